//! The lines in which each tenant's long scans wait for a holder.
//!
//! A large page takes the holder's lock and the link for a millisecond, and other tenants' commits
//! queue behind it. So large pages come one at a time. But a scan that asks for many cells often
//! finds few, or waits for a disk, and each that does lets more of its line go at once.

use atoll_model::{NodeId, TenantId};
use atoll_store::ScanPage;
use std::collections::{BTreeMap, VecDeque};

/// A scan for no more cells than this cannot find a large page, and needs no line.
pub(crate) const SHORT_SCAN_CELLS: u32 = 32;
const SMALL_PAGE_CELLS: usize = 256;
const SMALL_PAGE_BYTES: u64 = 256 << 10;
const MAX_WINDOW: usize = 64;

/// A holder and a tenant.
pub(crate) type LineId = (NodeId, TenantId);

pub(super) fn is_large(page: &ScanPage) -> bool {
    page.cells.len() > SMALL_PAGE_CELLS || page.bytes() > SMALL_PAGE_BYTES
}

struct Line<T> {
    /// Bounded by the requests that the frontends admit.
    waiting: VecDeque<T>,
    in_flight: usize,
    /// How many may be in flight.
    window: usize,
}

pub(super) struct Lines<T>(BTreeMap<LineId, Line<T>>);

impl<T> Default for Lines<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Lines<T> {
    pub fn push(&mut self, id: LineId, scan: T) {
        let new = || Line { waiting: VecDeque::new(), in_flight: 0, window: 1 };
        self.0.entry(id).or_insert_with(new).waiting.push_back(scan);
    }

    /// The next that is still wanted, if it may be sent. It is in flight until [`Self::end`].
    pub fn pop(&mut self, id: LineId, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
        let line = self.0.get_mut(&id).filter(|line| line.in_flight < line.window)?;
        let next = std::iter::from_fn(|| line.waiting.pop_front()).find(is_wanted);
        line.in_flight += usize::from(next.is_some());
        if line.in_flight == 0 {
            self.0.remove(&id);
        }
        next
    }

    /// Notes that one no longer keeps the holder busy.
    pub fn end(&mut self, id: LineId, was_large: bool) {
        let Some(line) = self.0.get_mut(&id) else { return };
        line.in_flight -= 1;
        line.window = if was_large { 1 } else { MAX_WINDOW.min(line.window + 1) };
        if line.in_flight == 0 && line.waiting.is_empty() {
            self.0.remove(&id);
        }
    }

    /// Drops a holder's lines, of which nothing is in flight any more.
    pub fn forget(&mut self, holder: NodeId) {
        self.0.retain(|id, _| id.0 != holder);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_pages_widen_a_line_and_a_large_one_narrows_it_for_its_own_tenant_alone() {
        let [own, other] = [1, 2].map(|tenant| (NodeId(1), TenantId(tenant)));
        let mut lines = Lines::default();
        let take = |lines: &mut Lines<u8>, id| {
            Vec::from_iter(std::iter::from_fn(|| lines.pop(id, |_| true)))
        };
        (0..4).for_each(|scan| lines.push(own, scan));
        lines.push(other, 9);
        assert_eq!((take(&mut lines, own), take(&mut lines, other)), (vec![0], vec![9]));
        for (was_large, sent) in [(false, &[1, 2][..]), (true, &[]), (true, &[3]), (true, &[])] {
            lines.end(own, was_large);
            assert_eq!(take(&mut lines, own), sent);
        }
        lines.end(other, false);
        assert!(lines.0.is_empty());
    }

    #[test]
    fn scans_that_nobody_waits_for_are_dropped_and_widen_nothing() {
        let (id, mut lines) = ((NodeId(1), TenantId(1)), Lines::default());
        (0..9).for_each(|scan| lines.push(id, scan));
        let is_wanted = |scan: &u8| (5..7).contains(scan);
        for scan in [5, 6] {
            assert_eq!([(); 2].map(|()| lines.pop(id, is_wanted)), [Some(scan), None]);
            lines.end(id, true);
        }
        assert_eq!(lines.pop(id, is_wanted), None);
        assert!(lines.0.is_empty());
    }
}
