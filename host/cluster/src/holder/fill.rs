//! Reads ranges of a space into memory, after which not even a scan there needs the disk.
//!
//! - Warming does that to all of a space that fits, as after a start.
//! - A scan that keeps coming back to one key, as to the head of a queue, has what follows read ahead.

use super::Holder;
use crate::SpaceRef;
use crate::context::Context;
use atoll_model::{CellKey, CellRange, Prefix, SpaceId, Version};
use atoll_store::tier::{Load, Loaded};
use atoll_store::{Overlay, Scan, ScanPage};
use std::collections::VecDeque;

/// How many scans that needed the disk are remembered, and how many read-aheads may wait.
const MISSED_SCANS: usize = 64;
/// A read-ahead takes so many cells beyond those that the scan has asked for.
const READ_AHEAD_CELLS: u32 = 512;

/// The read of a range into memory.
pub(super) struct Fill {
    space: SpaceRef,
    at: Version,
    scan: Scan,
    overlay: Overlay,
    /// Whether it is to go on to the end of the space.
    is_warming: bool,
}

/// The reads that are wanted.
#[derive(Default)]
pub(super) struct Fills {
    /// The spaces that wait to be warmed.
    cold: Vec<SpaceId>,
    /// The space that is being read into memory, and the key before which that is done.
    warming: Option<(SpaceId, CellKey)>,
    /// Where the latest scans that needed the disk began.
    missed: VecDeque<(SpaceId, CellKey)>,
    read_aheads: VecDeque<(SpaceId, Scan)>,
}

impl Holder {
    /// Has those of the `cold` spaces read into memory that fit.
    pub(super) fn warm_up(&mut self, mut cold: Vec<SpaceId>) {
        if cold.is_empty() || !self.fills.cold.is_empty() || self.fills.warming.is_some() {
            return;
        }
        let most = (self.budget.all_cells / 8 * 7).saturating_sub(self.budget.others.cells);
        let needed = |space: &SpaceId| self.store.memory_needed(*space);
        if self.spaces.keys().map(needed).sum::<u64>() > most {
            let mut left = most.saturating_sub(self.memory());
            cold.sort_by_cached_key(needed);
            cold.retain(|it| left.checked_sub(needed(it)).map(|rest| left = rest).is_some());
        }
        self.fills.cold = cold;
    }

    /// Has cells read ahead if a scan from the same key has needed the disk before. One that pages
    /// through a space never comes back, and so leaves memory as it is.
    pub(super) fn note_scan_missed(&mut self, cx: &mut Context, space: SpaceId, scan: &Scan) {
        let Fills { missed, read_aheads, .. } = &mut self.fills;
        let origin =
            (space, if scan.reverse { &scan.range.end } else { &scan.range.start }.clone());
        if !missed.contains(&origin) {
            missed.truncate(MISSED_SCANS - 1);
            return missed.push_front(origin);
        }
        let is_waiting = read_aheads.iter().any(|it| it.0 == space && it.1.range == scan.range);
        if !is_waiting && read_aheads.len() < MISSED_SCANS {
            let limit = scan.limit.saturating_add(READ_AHEAD_CELLS);
            read_aheads.push_back((space, Scan { limit, ..scan.clone() }));
        }
        self.start_background_scan(cx);
    }

    /// The next read to make, if any is wanted.
    pub(super) fn next_fill(&mut self) -> Option<(SpaceId, Load, Fill)> {
        self.next_read_ahead().or_else(|| self.next_warm())
    }

    /// Takes what the disk has given; `None` if it has failed.
    pub(super) fn finish_fill(&mut self, cx: &Context, fill: Fill, loaded: Option<Loaded>) {
        let Fill { space, at, scan, overlay, is_warming } = fill;
        if let Some(Loaded::Page(stored)) = loaded
            && self.all_regions(space, at).is_some_and(|now| now == scan.regions)
        {
            let rest = self.keep_page(cx, space, &scan, overlay.over(stored, &scan));
            if is_warming {
                self.fills.warming = Some((space.id, rest.start));
            }
        }
        self.unpin(space.lane, at);
    }

    fn next_read_ahead(&mut self) -> Option<(SpaceId, Load, Fill)> {
        loop {
            let (space, scan) = self.fills.read_aheads.pop_front()?;
            let range = self.store.uncovered(space, &scan.range, scan.reverse);
            let started =
                range.and_then(|range| self.start_fill(space, Scan { range, ..scan }, false));
            if started.is_some() {
                return started;
            }
        }
    }

    fn next_warm(&mut self) -> Option<(SpaceId, Load, Fill)> {
        loop {
            let next = || Some((self.fills.cold.pop()?, CellRange::all().start));
            let (space, done_before) = self.fills.warming.take().or_else(next)?;
            match self.store.uncovered(space, &CellRange::all(), false) {
                None => self.lender.end_all(space),
                // A cell has been evicted since, so the space does not fit after all.
                Some(range) if range.start < done_before => {}
                Some(range) => {
                    let scan = Scan { range, regions: Vec::new(), limit: u32::MAX, reverse: false };
                    if let started @ Some(_) = self.start_fill(space, scan, true) {
                        return started;
                    }
                }
            }
        }
    }

    /// Starts `scan` over all regions that the node has of a space.
    fn start_fill(
        &mut self,
        id: SpaceId,
        scan: Scan,
        is_warming: bool,
    ) -> Option<(SpaceId, Load, Fill)> {
        let space = SpaceRef { id, lane: self.spaces.get(&id)?.lane };
        let at = Version::end_of(self.lanes[&space.lane].position);
        let scan = Scan { regions: self.all_regions(space, at)?, ..scan };
        let overlay = self.store.scan(id, &scan, at);
        let load = Load::Scan(overlay.rest.clone()?);
        self.pin(space.lane, at);
        Some((id, load, Fill { space, at, scan, overlay, is_warming }))
    }

    /// The regions that the node has of a space, if it has any, and each in full at `at`.
    fn all_regions(&self, space: SpaceRef, at: Version) -> Option<Vec<Prefix>> {
        let regions: Vec<_> =
            self.spaces.get(&space.id)?.parts.iter().map(|it| it.prefix).collect();
        (!regions.is_empty() && self.has_regions(space, &regions, at)).then_some(regions)
    }

    /// Keeps a page, and gives what is left of the scan's range. Whatever has been evicted from its
    /// part meanwhile is in the page, since the watermark has waited for that.
    fn keep_page(
        &mut self,
        cx: &Context,
        space: SpaceRef,
        scan: &Scan,
        page: ScanPage,
    ) -> CellRange {
        let held = &self.spaces[&space.id];
        for (key, cell) in &page.cells {
            self.store.install(space.id, key, Some(cell), held.rank_of(cx, key), false);
        }
        let (done, rest) = match &page.stopped_at {
            Some(last) => scan.range.cut_after(last, scan.reverse),
            None => (
                scan.range.clone(),
                CellRange { start: scan.range.end.clone(), ..scan.range.clone() },
            ),
        };
        self.store.note_covered(space.id, done);
        rest
    }
}
