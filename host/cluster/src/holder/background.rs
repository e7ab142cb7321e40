//! The reads of the disk that no request waits for, one at a time.
//!
//! - Cells that are due for sweeping are looked up in the disk's index.
//! - A space that fits in memory is read into it, after which not even a scan needs the disk.
//! - Now and then the whole file is read, so that damage is found while another copy is good.

use super::Holder;
use crate::SpaceRef;
use crate::context::Context;
use atoll_model::{CellKey, CellRange, SpaceId, Version};
use atoll_store::tier::{Load, Loaded};
use atoll_store::{Overlay, Scan, ScanPage};
use std::collections::{BTreeMap, VecDeque};

/// The rows of the index that one read looks at.
const DUE_ROWS: usize = 4_096;
/// The wait after a pass over a space's due cells.
const DUE_PAUSE_MS: u64 = 1_000;

enum BackgroundScan {
    Due(SpaceId),
    Warm { space: SpaceRef, at: Version, scan: Scan, overlay: Overlay },
    Scrub,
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

/// A space that is being read into memory.
struct Warming {
    space: SpaceId,
    rest: CellRange,
    /// The store's count for it at the start.
    evictions: u64,
}

#[derive(Default)]
pub(super) struct BackgroundScans {
    running: Option<(u64, BackgroundScan)>,
    due: BTreeMap<SpaceId, Due>,
    /// None of those is due before this.
    earliest_ms: u64,
    cold: Vec<SpaceId>,
    warming: Option<Warming>,
    /// The row at which the scrub that is under way goes on.
    scrubbing: Option<Vec<u8>>,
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

    pub(super) fn start_background_scan(&mut self, cx: &mut Context) {
        if self.background.running.is_some() || self.damage.is_some() {
            return;
        }
        let next = self.next_due(cx).or_else(|| self.next_warm()).or_else(|| self.next_scrub(cx));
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
            (Some(BackgroundScan::Warm { space, at, scan, overlay }), loaded) => {
                let warming = self.background.warming.take();
                if let (Some(warming), Some(Loaded::Page(stored))) = (warming, loaded)
                    && self.has_regions(space, &scan.regions, at)
                {
                    self.warm(cx, warming, overlay.over(stored, &scan));
                }
                self.unpin(space.lane, at);
                if self.background.warming.is_some() || !self.background.cold.is_empty() {
                    self.start_background_scan(cx);
                }
            }
            (Some(BackgroundScan::Scrub), Some(Loaded::Scrubbed(next))) => {
                self.background.scrubbing = next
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

    fn next_warm(&mut self) -> Option<(SpaceId, Load, BackgroundScan)> {
        let warming = self.background.warming.take().or_else(|| {
            let space = self.background.cold.pop()?;
            Some(Warming { space, rest: CellRange::all(), evictions: self.store.evictions(space) })
        })?;
        let held = self.spaces.get(&warming.space).filter(|held| !held.parts.is_empty())?;
        let space = SpaceRef { id: warming.space, lane: held.lane };
        let at = Version::end_of(self.lanes[&held.lane].position);
        let regions: Vec<_> = held.parts.iter().map(|part| part.prefix).collect();
        self.has_regions(space, &regions, at).then_some(())?;
        let scan = Scan { range: warming.rest.clone(), regions, limit: u32::MAX, reverse: false };
        let overlay = self.store.scan(space.id, &scan, at);
        self.pin(space.lane, at);
        self.background.warming = Some(warming);
        Some((
            space.id,
            Load::Scan(scan.clone()),
            BackgroundScan::Warm { space, at, scan, overlay },
        ))
    }

    fn warm(&mut self, cx: &Context, warming: Warming, page: ScanPage) {
        let Warming { space, rest, evictions } = warming;
        let Some(held) = self.spaces.get(&space) else { return };
        if self.store.evictions(space) != evictions {
            return;
        }
        for (key, cell) in &page.cells {
            self.store.install(space, (key, Some(cell)), held.rank_of(cx, key), false);
        }
        match page.stopped_at {
            Some(last) => {
                let rest = rest.cut_after(&last, false).1;
                self.background.warming = Some(Warming { space, rest, evictions });
            }
            None => {
                self.store.note_whole(space, Version::end_of(self.lanes[&held.lane].position));
                self.lender.end_all(space);
            }
        }
    }

    fn next_scrub(&mut self, cx: &Context) -> Option<(SpaceId, Load, BackgroundScan)> {
        // The file is the same for all shards, so one of them is enough.
        let is_due = cx.owns_region(0)
            && cx.since(self.background.scrubbed_ms) >= cx.config.scrub_interval_ms;
        let first = self.background.scrubbing.take().or_else(|| is_due.then(Vec::new))?;
        self.background.scrubbed_ms = cx.now.steady_ms;
        Some((SpaceId::default(), Load::Scrub(first), BackgroundScan::Scrub))
    }
}
