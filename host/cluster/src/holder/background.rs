//! The reads of the disk that no request waits for, one at a time.
//!
//! - Cells that are due for sweeping are looked up in the disk's index.
//! - A space that fits in memory is read into it, after which not even a scan needs the disk.
//! - A scan that keeps coming back to one key, as to the head of a queue, has what follows read ahead.
//! - Now and then all files are read, so that damage is found while another copy is good.

use super::Holder;
use crate::SpaceRef;
use crate::context::Context;
use atoll_model::{CellKey, CellRange, Prefix, SpaceId, Version};
use atoll_store::tier::{Load, Loaded};
use atoll_store::{Overlay, Scan, ScanPage};
use std::collections::{BTreeMap, VecDeque};

/// The rows of the index that one read looks at.
const DUE_ROWS: usize = 4_096;
/// The wait after a pass over a space's due cells.
const DUE_PAUSE_MS: u64 = 1_000;

/// How many scans that needed the disk are remembered, and how many read-aheads may wait.
const MISSED_SCANS: usize = 64;
/// A read-ahead takes so many cells beyond those that the scan has asked for.
const READ_AHEAD_CELLS: u32 = 512;
const SCRUB_BYTES_PER_MS: u64 = 20 << 10;

enum BackgroundScan {
    Due(SpaceId),
    Fill(Box<Fill>),
    Scrub,
}

/// The read of a range into memory.
struct Fill {
    space: SpaceRef,
    at: Version,
    scan: Scan,
    overlay: Overlay,
    /// Whether it is to go on to the end of the space.
    is_warming: bool,
}

/// A space of which the disk has cells to sweep, now or later.
#[derive(Default)]
struct Due {
    first_ms: u64,
    /// Where the pass that is under way goes on.
    next: Option<(u64, CellKey)>,
    paused_until_ms: u64,
    found: VecDeque<CellKey>,
}

#[derive(Default)]
pub(super) struct BackgroundScans {
    running: Option<(u64, BackgroundScan)>,
    due: BTreeMap<SpaceId, Due>,
    /// None of those is due before this.
    earliest_ms: u64,
    cold: Vec<SpaceId>,
    /// The space that is being read into memory, and the key before which that is done.
    warming: Option<(SpaceId, CellKey)>,
    /// Where the latest scans that needed the disk began.
    missed: VecDeque<(SpaceId, CellKey)>,
    read_aheads: VecDeque<(SpaceId, Scan)>,
    /// The file at which the scrub that is under way goes on, and when.
    scrubbing: Option<(u64, u64)>,
    scrubbed_ms: u64,
}

impl BackgroundScans {
    pub fn new(cx: &Context) -> Self {
        Self { scrubbed_ms: cx.now.steady_ms, ..Self::default() }
    }

    pub fn awaits(&self, id: u64) -> bool {
        self.running.as_ref().is_some_and(|(awaited, _)| *awaited == id)
    }

    /// Notes when spaces next have a cell to sweep on disk.
    pub fn note_due(&mut self, times: impl IntoIterator<Item = (SpaceId, Option<u64>)>) {
        for (space, time_ms) in times {
            self.earliest_ms = self.earliest_ms.min(time_ms.unwrap_or(u64::MAX));
            match time_ms {
                Some(time_ms) => self.due.entry(space).or_default().first_ms = time_ms,
                None => _ = self.due.remove(&space),
            }
        }
    }

    /// The spaces in which it has found cells to sweep.
    pub fn with_due(&self) -> impl Iterator<Item = SpaceId> {
        self.due.iter().filter(|(_, due)| !due.found.is_empty()).map(|(&space, _)| space)
    }

    pub fn take_due(&mut self, space: SpaceId, limit: usize) -> impl Iterator<Item = CellKey> {
        let found = self.due.get_mut(&space).map(|due| &mut due.found);
        found.into_iter().flat_map(move |found| found.drain(..limit.min(found.len())))
    }
}

impl Holder {
    /// Has those of the `cold` spaces read into memory that fit.
    pub(super) fn warm_up(&mut self, mut cold: Vec<SpaceId>) {
        if cold.is_empty() || !self.background.cold.is_empty() || self.background.warming.is_some()
        {
            return;
        }
        let most = (self.budget.all_cells / 8 * 7).saturating_sub(self.budget.others.cells);
        let needed = |space: &SpaceId| self.store.memory_needed(*space);
        if self.spaces.keys().map(needed).sum::<u64>() > most {
            let mut left = most.saturating_sub(self.memory());
            cold.sort_by_cached_key(needed);
            cold.retain(|it| left.checked_sub(needed(it)).map(|rest| left = rest).is_some());
        }
        self.background.cold = cold;
    }

    /// Has cells read ahead if a scan from the same key has needed the disk before. One that pages
    /// through a space never comes back, and so leaves memory as it is.
    pub(super) fn note_scan_missed(&mut self, cx: &mut Context, space: SpaceId, scan: &Scan) {
        let BackgroundScans { missed, read_aheads, .. } = &mut self.background;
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

    pub(super) fn start_background_scan(&mut self, cx: &mut Context) {
        if self.background.running.is_some() || self.damage.is_some() {
            return;
        }
        let next = (self.next_due(cx).or_else(|| self.next_scrub(cx)))
            .or_else(|| self.next_read_ahead())
            .or_else(|| self.next_warm());
        if let Some((space, load, purpose)) = next {
            let id = cx.rng.u64(..);
            self.misses.load(id, space, load);
            self.background.running = Some((id, purpose));
        }
    }

    /// Takes what the disk has given; `None` if it has failed.
    pub(super) fn finish_background_scan(&mut self, cx: &mut Context, loaded: Option<Loaded>) {
        match (self.background.running.take().map(|(_, purpose)| purpose), loaded) {
            (Some(BackgroundScan::Due(space)), Some(Loaded::Due(rows))) => {
                self.note_rows(cx, space, rows)
            }
            (Some(BackgroundScan::Fill(fill)), loaded) => {
                let Fill { space, at, scan, overlay, is_warming } = *fill;
                if let Some(Loaded::Page(stored)) = loaded
                    && self.all_regions(space, at).is_some_and(|now| now == scan.regions)
                {
                    let rest = self.fill_range(cx, space, &scan, overlay.over(stored, &scan));
                    if is_warming {
                        self.background.warming = Some((space.id, rest.start));
                    }
                }
                self.unpin(space.lane, at);
                self.start_background_scan(cx);
            }
            (Some(BackgroundScan::Scrub), Some(Loaded::Scrubbed(file))) => {
                let due_ms = |bytes| cx.now.steady_ms + bytes / SCRUB_BYTES_PER_MS;
                self.background.scrubbing = file.map(|file| (file.next, due_ms(file.bytes)));
            }
            _ => {}
        }
    }

    /// The time in the lane that is furthest ahead.
    pub(super) fn latest_time_ms(&self, cx: &Context) -> u64 {
        self.lanes.values().map(|it| it.time_ms(cx)).max().unwrap_or(0)
    }

    fn next_due(&mut self, cx: &Context) -> Option<(SpaceId, Load, BackgroundScan)> {
        let latest_ms = self.latest_time_ms(cx);
        (self.background.earliest_ms <= latest_ms).then_some(())?;
        self.background.earliest_ms =
            self.background.due.values().map(|it| it.first_ms).min().unwrap_or(u64::MAX);
        let has_room = |due: &Due| due.found.len() < DUE_ROWS / 2;
        let rested =
            self.background.due.iter().filter(|it| it.1.paused_until_ms <= cx.now.steady_ms);
        let ready = rested
            .filter(|(_, due)| due.first_ms <= latest_ms && has_room(due))
            .filter_map(|(&space, due)| {
                let held = self.spaces.get(&space)?;
                // Memory knows when its own cells expire, but not every run that has been orphaned.
                let now_ms = match self.store.is_whole(space, Version::MAX) {
                    true => 0,
                    false => self.lanes[&held.lane].time_ms(cx),
                };
                let is_due =
                    due.first_ms <= now_ms && held.parts.iter().any(|it| it.is_primary(cx));
                is_due.then_some((space, due, now_ms))
            });
        let (space, due, now_ms) = ready.min_by_key(|(_, due, _)| due.paused_until_ms)?;
        let first = due.next.clone().unwrap_or((0, CellRange::all().start));
        Some((space, Load::Due { first, now_ms, limit: DUE_ROWS }, BackgroundScan::Due(space)))
    }

    fn note_rows(&mut self, cx: &Context, space: SpaceId, rows: Vec<(u64, CellKey)>) {
        let (Some(due), Some(held)) =
            (self.background.due.get_mut(&space), self.spaces.get(&space))
        else {
            return;
        };
        let last = rows.last().filter(|_| rows.len() == DUE_ROWS);
        due.next = last.map(|(time_ms, key)| (*time_ms, key.successor()));
        due.paused_until_ms = cx.now.steady_ms + if last.is_some() { 0 } else { DUE_PAUSE_MS };
        let is_mine = |key: &CellKey| {
            held.readable(key, Version::MAX).is_some_and(|part| part.is_primary(cx))
                && !self.store.is_dirty(space, key)
        };
        due.found.extend(rows.into_iter().map(|(_, key)| key).filter(is_mine));
    }

    fn next_read_ahead(&mut self) -> Option<(SpaceId, Load, BackgroundScan)> {
        loop {
            let (space, scan) = self.background.read_aheads.pop_front()?;
            let range = self.store.uncovered(space, &scan.range, scan.reverse);
            let started =
                range.and_then(|range| self.start_fill(space, Scan { range, ..scan }, false));
            if started.is_some() {
                return started;
            }
        }
    }

    fn next_warm(&mut self) -> Option<(SpaceId, Load, BackgroundScan)> {
        loop {
            let next = || Some((self.background.cold.pop()?, CellRange::all().start));
            let (space, done_before) = self.background.warming.take().or_else(next)?;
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
    ) -> Option<(SpaceId, Load, BackgroundScan)> {
        let space = SpaceRef { id, lane: self.spaces.get(&id)?.lane };
        let at = Version::end_of(self.lanes[&space.lane].position);
        let scan = Scan { regions: self.all_regions(space, at)?, ..scan };
        let overlay = self.store.scan(id, &scan, at);
        let load = Load::Scan(overlay.rest.clone()?);
        self.pin(space.lane, at);
        let fill = Fill { space, at, scan, overlay, is_warming };
        Some((id, load, BackgroundScan::Fill(fill.into())))
    }

    /// The regions that the node has of a space, if it has any, and each in full at `at`.
    fn all_regions(&self, space: SpaceRef, at: Version) -> Option<Vec<Prefix>> {
        let regions: Vec<_> =
            self.spaces.get(&space.id)?.parts.iter().map(|it| it.prefix).collect();
        (!regions.is_empty() && self.has_regions(space, &regions, at)).then_some(regions)
    }

    /// Keeps a page, and gives what is left of the scan's range. Whatever has been evicted from its
    /// part meanwhile is in the page, since the watermark has waited for that.
    fn fill_range(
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

    fn next_scrub(&mut self, cx: &Context) -> Option<(SpaceId, Load, BackgroundScan)> {
        let BackgroundScans { scrubbing, scrubbed_ms, .. } = &mut self.background;
        let (first, due_ms) =
            scrubbing.unwrap_or((0, scrubbed_ms.saturating_add(cx.config.scrub_interval_ms)));
        // The files are the same for all shards, so one of them is enough.
        (cx.owns_region(0) && due_ms <= cx.now.steady_ms).then_some(())?;
        (*scrubbing, *scrubbed_ms) = (None, cx.now.steady_ms);
        Some((SpaceId::default(), Load::Scrub(first), BackgroundScan::Scrub))
    }
}
