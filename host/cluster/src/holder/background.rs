//! The reads of the disk that no request waits for, one at a time.
//!
//! - Cells that are due for sweeping are looked up in the disk's index.
//! - Ranges are read into memory (`fill`).
//! - Now and then all files are read, so that damage is found while another copy is good.

use super::Holder;
use super::fill::Fill;
use crate::context::Context;
use atoll_model::{CellKey, CellRange, SpaceId, Version};
use atoll_store::tier::{Load, Loaded};

use std::collections::{BTreeMap, VecDeque};

/// The rows of the index that one read looks at.
const DUE_ROWS: usize = 4_096;
/// The wait after a pass over a space's due cells.
const DUE_PAUSE_MS: u64 = 1_000;
const SCRUB_BYTES_PER_MS: u64 = 20 << 10;

enum BackgroundScan {
    Due(SpaceId),
    Fill(Box<Fill>),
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

#[derive(Default)]
pub(super) struct BackgroundScans {
    running: Option<(u64, BackgroundScan)>,
    due: BTreeMap<SpaceId, Due>,
    /// None of those is due before this.
    earliest_ms: u64,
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
    pub(super) fn start_background_scan(&mut self, cx: &mut Context) {
        if self.background.running.is_some() || self.damage.is_some() {
            return;
        }
        let next = self.next_due(cx).or_else(|| self.next_scrub(cx)).or_else(|| {
            let (space, load, fill) = self.next_fill()?;
            Some((space, load, BackgroundScan::Fill(fill.into())))
        });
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
                self.finish_fill(cx, *fill, loaded);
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
