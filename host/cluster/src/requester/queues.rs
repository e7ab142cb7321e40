//! The queues in which each tenant's long scans wait for a holder.
//!
//! A large page takes the holder's lock and the link for a millisecond, and other tenants' commits
//! queue behind it. So large pages come one at a time. But a scan that asks for many cells often
//! finds few, or waits for a disk, and each that does lets more of its queue go at once.

use atoll_model::{NodeId, TenantId};
use atoll_store::ScanPage;
use std::collections::{BTreeMap, VecDeque};

/// A scan for no more cells than this cannot find a large page, and needs no queue.
pub(crate) const SHORT_SCAN_CELLS: u32 = 32;
const SMALL_PAGE_CELLS: usize = 256;
const SMALL_PAGE_BYTES: u64 = 256 << 10;
const MAX_WINDOW: usize = 64;

/// A holder and a tenant.
pub(crate) type QueueId = (NodeId, TenantId);

pub(super) fn is_large(page: &ScanPage) -> bool {
    page.cells.len() > SMALL_PAGE_CELLS || page.bytes() > SMALL_PAGE_BYTES
}

struct Queue<T> {
    /// Bounded by the requests that the frontends admit.
    waiting: VecDeque<T>,
    in_flight: usize,
    /// How many may be in flight.
    window: usize,
}

pub(super) struct ScanQueues<T>(BTreeMap<QueueId, Queue<T>>);

impl<T> Default for ScanQueues<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> ScanQueues<T> {
    pub fn push(&mut self, id: QueueId, scan: T) {
        let new = || Queue { waiting: VecDeque::new(), in_flight: 0, window: 1 };
        self.0.entry(id).or_insert_with(new).waiting.push_back(scan);
    }

    /// The next that is still wanted, if it may be sent. It is in flight until [`Self::end`].
    pub fn pop(&mut self, id: QueueId, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
        let queue = self.0.get_mut(&id).filter(|queue| queue.in_flight < queue.window)?;
        let next = std::iter::from_fn(|| queue.waiting.pop_front()).find(is_wanted);
        queue.in_flight += usize::from(next.is_some());
        if queue.in_flight == 0 {
            self.0.remove(&id);
        }
        next
    }

    /// Notes that one no longer keeps the holder busy.
    pub fn end(&mut self, id: QueueId, was_large: bool) {
        let Some(queue) = self.0.get_mut(&id) else { return };
        queue.in_flight -= 1;
        queue.window = if was_large { 1 } else { MAX_WINDOW.min(queue.window + 1) };
        if queue.in_flight == 0 && queue.waiting.is_empty() {
            self.0.remove(&id);
        }
    }

    /// Drops a holder's queues, of which nothing is in flight any more.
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
        let mut queues = ScanQueues::default();
        let take = |queues: &mut ScanQueues<u8>, id| {
            Vec::from_iter(std::iter::from_fn(|| queues.pop(id, |_| true)))
        };
        (0..4).for_each(|scan| queues.push(own, scan));
        queues.push(other, 9);
        assert_eq!((take(&mut queues, own), take(&mut queues, other)), (vec![0], vec![9]));
        for (was_large, sent) in [(false, &[1, 2][..]), (true, &[]), (true, &[3]), (true, &[])] {
            queues.end(own, was_large);
            assert_eq!(take(&mut queues, own), sent);
        }
        queues.end(other, false);
        assert!(queues.0.is_empty());
    }

    #[test]
    fn scans_that_nobody_waits_for_are_dropped_and_widen_nothing() {
        let (id, mut queues) = ((NodeId(1), TenantId(1)), ScanQueues::default());
        (0..9).for_each(|scan| queues.push(id, scan));
        let is_wanted = |scan: &u8| (5..7).contains(scan);
        for scan in [5, 6] {
            assert_eq!([(); 2].map(|()| queues.pop(id, is_wanted)), [Some(scan), None]);
            queues.end(id, true);
        }
        assert_eq!(queues.pop(id, is_wanted), None);
        assert!(queues.0.is_empty());
    }
}
