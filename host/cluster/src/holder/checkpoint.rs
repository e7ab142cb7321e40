//! Writes the store to disk behind the log, without stopping it.
//!
//! A checkpoint writes the cells that were dirty when it began, the oldest first and a bounded flush at a
//! time, each in its state at the watermark of then. Every flush records a position for each lane: the
//! entry before the oldest change that it leaves unwritten, like the redo point of ARIES. So the log is
//! trimmed as flushes land. The disk always has every change up to its position, and perhaps later ones,
//! which replaying the log comes to again. What the node holds goes out with the very next flush, so
//! that the disk never claims a region whose cells are being deleted.
//!
//! Requests wait while the shard is locked, so a flush is gathered in short steps, and its cells are
//! marked as clean in such steps too.

use super::held::Reached;
use super::{Holder, LaneNote, LaneProgress};
use crate::context::Context;
use atoll_model::{LaneId, NodeId, SpaceId, Version, codec};
use atoll_store::Rank;
use atoll_store::tier::{Flush, Flushed};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// What a cell adds to a flush besides its bytes, so that small ones also make a bounded flush.
const CELL_OVERHEAD: usize = 160;
/// An urgent flush is gathered and marked in steps of this many times `flush_steps`.
const URGENT_STEPS: usize = 8;
/// A checkpoint starts once dirty cells have this part of the memory.
const DIRTY_PART: u64 = 5;
/// With this part it is urgent, since at a third of the memory writers are slowed.
const URGENT_PART: u64 = 4;
/// The wait after a flush that met damage, or a checkpoint that the watermarks let write nothing.
const PAUSE_MS: u64 = 250;
/// A holder asks for turns to write while it has read its disk within this time.
const READING_MS: u64 = 10_000;

#[derive(Default)]
pub(super) struct Checkpointer {
    pub changed_spaces: BTreeSet<SpaceId>,
    pub changed_lanes: BTreeSet<LaneId>,

    pub is_flushing: bool,
    /// A flush that is being put together, with the bytes that it has so far.
    gathered: Option<(Flush, usize)>,
    /// The bytes of the flush that is gathered or on its way, whose cells no longer count as dirty.
    taken_bytes: usize,
    /// The positions that the flush on its way records.
    claimed: BTreeMap<LaneId, u64>,
    running: Option<Running>,
    /// A flush that met damage, and is to be tried again.
    failed: Option<Flush>,
    /// How many checkpoints have finished.
    count: u64,
    finished_ms: u64,
    paused_until_ms: u64,
}

struct Running {
    /// The watermarks when it began.
    positions: BTreeMap<LaneId, u64>,
    /// How many cells of each space are still to be written.
    remaining: VecDeque<(SpaceId, usize)>,
    has_cells: bool,
}

impl Checkpointer {
    pub fn new(cx: &Context) -> Self {
        Self { finished_ms: cx.now.steady_ms, ..Self::default() }
    }

    pub fn handle_failure(&mut self, cx: &Context, flush: Flush) {
        (self.is_flushing, self.failed) = (false, Some(flush));
        self.paused_until_ms = cx.now.steady_ms + PAUSE_MS;
    }
}

impl Holder {
    /// Starts a checkpoint if one is due.
    pub(super) fn checkpoint_if_due(&mut self, cx: &Context) {
        let is_awaited = |it: &LaneProgress| {
            it.note.durable < it.flush_to && it.flush_to <= it.watermark.version.index()
        };
        let is_rested = self.checkpointer.paused_until_ms <= cx.now.steady_ms;
        // A shard with little to write would only take turns from those that have much.
        let has_its_share = self.dirty_bytes() >= cx.share_of(self.budget.others.dirty) / 2;
        let is_much = (self.is_dirtier_than(DIRTY_PART) && has_its_share) || cx.disk.is_half_used();
        let is_due = (is_rested && is_much)
            || cx.since(self.checkpointer.finished_ms) >= cx.config.checkpoint_interval_ms
            || self.lanes.values().any(|it| !it.spaces.is_empty() && is_awaited(it))
            || self.has_unsaved_copy();
        if is_due {
            self.start_checkpoint(cx);
        }
    }

    /// Starts a checkpoint of all that has been applied, whatever snapshots are in use, unless the
    /// disk is up to date. Says whether one is running.
    pub fn checkpoint_all(&mut self, cx: &Context) -> bool {
        self.raise_all_watermarks();
        self.start_checkpoint(cx);
        self.checkpointer.running.is_some()
    }

    /// About the bytes of the cells that the checkpoint has yet to take.
    pub fn unflushed_bytes(&self) -> u64 {
        self.store.dirty_bytes() + self.checkpointer.taken_bytes as u64
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpointer.count
    }

    fn has_unsaved_copy(&self) -> bool {
        self.copier.spaces.iter().filter_map(|space| self.spaces.get(space)).any(|held| {
            let watermark = self.lanes[&held.lane].watermark.version;
            let passed = held.parts.iter().filter(|part| part.watermark <= watermark);
            let mut copies = passed.filter_map(|part| part.copy.as_ref());
            copies.any(|copy| copy.reached == Reached::End && copy.saving != Reached::End)
        })
    }

    fn start_checkpoint(&mut self, cx: &Context) {
        let checkpointer = &mut self.checkpointer;
        // A flush that was made before it must not pass for its last.
        if checkpointer.running.is_some()
            || checkpointer.is_flushing
            || checkpointer.failed.is_some()
        {
            return;
        }
        let watermarks =
            self.lanes.iter().map(|(&lane, it)| (lane, it, it.watermark.version.index()));
        let moved = watermarks
            .filter(|(_, it, watermark)| *watermark > it.note.durable && !it.spaces.is_empty());
        let positions: BTreeMap<_, _> =
            moved.map(|(lane, _, watermark)| (lane, watermark)).collect();
        let remaining: VecDeque<_> = self.store.dirty().collect();
        for space in &self.copier.spaces {
            let Some(held) = self.spaces.get_mut(space) else { continue };
            let watermark = self.lanes[&held.lane].watermark.version;
            for part in &mut held.parts {
                let Some(copy) = &mut part.copy else { continue };
                if copy.passing.0 <= watermark {
                    let now = (part.watermark, copy.reached.clone());
                    copy.saving = std::mem::replace(&mut copy.passing, now).1;
                }
                if part.watermark <= watermark {
                    (copy.saving, copy.passing.1) = (copy.reached.clone(), copy.reached.clone());
                }
                checkpointer.changed_spaces.extend((copy.saving != copy.saved).then_some(*space));
            }
        }
        checkpointer.finished_ms = cx.now.steady_ms;
        if !(checkpointer.changed_spaces.is_empty() && positions.is_empty() && remaining.is_empty())
        {
            checkpointer.running = Some(Running { positions, remaining, has_cells: false });
        }
    }

    /// Whether it has anything for [`Self::poll_flush`].
    pub fn wants_flush(&self, cx: &Context) -> bool {
        let checkpointer = &self.checkpointer;
        match checkpointer.failed {
            Some(_) => checkpointer.paused_until_ms <= cx.now.steady_ms,
            None => checkpointer.running.is_some() || self.purges.needs_flush(),
        }
    }

    /// The other holders of the regions that may need a disk, if it has read its own lately.
    pub fn partners(&self, cx: &Context) -> BTreeSet<NodeId> {
        if self.misses.loaded_ms.is_none_or(|it| cx.since(it) >= READING_MS) {
            return BTreeSet::new();
        }
        let spilled = self.spaces.iter().filter(|it| !self.store.is_whole(*it.0, Version::MAX));
        let holders = spilled.flat_map(|(_, held)| &held.parts).flat_map(|part| &part.holders);
        holders.copied().filter(|&node| node != cx.me && !cx.is_suspect(node)).collect()
    }

    /// Takes a step towards the next write to the checkpoint, and gives that once it is whole.
    pub fn poll_flush(&mut self, cx: &Context) -> Option<Flush> {
        self.checkpointer.is_flushing = true;
        if self.checkpointer.failed.is_some() {
            return self.checkpointer.failed.take();
        }
        let (mut flush, mut bytes) = self.checkpointer.gathered.take().unwrap_or_default();
        let is_whole = self.add_cells(cx, &mut flush, &mut bytes);
        self.checkpointer.taken_bytes = bytes;
        if !is_whole {
            self.checkpointer.gathered = Some((flush, bytes));
            return None;
        }

        let purge_steps = cx.config.purge_steps.min(cx.disk.flush_bytes() / CELL_OVERHEAD);
        flush.purge = self.purges.take_step(&self.spaces, purge_steps);
        flush.is_urgent = self.is_urgent(cx);
        self.add_notes(&mut flush);
        Some(flush)
    }

    /// Whether writers may soon be slowed for the checkpoint's sake.
    pub fn is_urgent(&self, cx: &Context) -> bool {
        // It cannot see how long another node's log is.
        let is_awaited = |it: &LaneProgress| it.reporter.is_fed() && it.note.durable < it.flush_to;
        cx.stopping
            || cx.disk.is_half_used()
            || self.is_dirtier_than(URGENT_PART)
            || cx.logs.0 > cx.config.max_log / 8 * 5
            || self.lanes.values().any(is_awaited)
    }

    /// Whether writers are slowed because the disk is slow, as opposed to nearly full.
    pub fn is_behind(&self, cx: &Context) -> bool {
        let holds_log = |it: &LaneProgress| !it.spaces.is_empty() && it.note.durable < it.flush_to;
        let is_log_long = cx.logs.0 > cx.config.max_log / 4 * 3;
        self.checkpointer.running.is_some()
            && (self.max_rate().is_some() || (is_log_long && self.lanes.values().any(holds_log)))
    }

    fn flush_steps(&self, cx: &Context) -> usize {
        cx.config.flush_steps.saturating_mul(if self.is_urgent(cx) { URGENT_STEPS } else { 1 })
    }

    /// Marks some cells of the last flush as clean, and says whether any are left.
    pub fn mark_clean(&mut self, cx: &Context) -> bool {
        self.store.mark_clean(self.flush_steps(cx), |space, key| {
            self.spaces.get(&space).map_or(Rank::Replicated, |held| held.rank_of(cx, key))
        });
        self.store.has_unmarked()
    }

    /// Adds one step's cells, and says whether the flush has all that it takes.
    fn add_cells(&mut self, cx: &Context, flush: &mut Flush, bytes: &mut usize) -> bool {
        let mut steps = self.flush_steps(cx);
        let Checkpointer { running: Some(running), changed_spaces, .. } = &mut self.checkpointer
        else {
            return true;
        };
        let most_bytes = cx.config.flush_bytes.min(cx.disk.flush_bytes());
        // A list that doubled as it grew would be copied while the shard is locked.
        if flush.cells.is_empty() {
            let left: usize = running.remaining.iter().map(|(_, left)| left).sum();
            flush.cells.reserve(left.min(most_bytes.div_ceil(CELL_OVERHEAD)));
        }
        while *bytes < most_bytes
            && steps > 0
            && let Some((space, mut left)) = running.remaining.pop_front()
        {
            let Some(held) = self.spaces.get(&space) else { continue };
            let watermark = self.lanes[&held.lane].watermark.version;
            changed_spaces.insert(space);
            while left > 0 && steps > 0 && *bytes < most_bytes {
                (left, steps, *bytes) = (left - 1, steps - 1, *bytes + CELL_OVERHEAD);
                let Some(mut change) = self.store.take_dirty(space, watermark) else { continue };
                // A purge deletes rows behind memory's back.
                change.stored.take_if(|_| !held.leftovers.is_empty());
                *bytes += change.key.as_bytes().len()
                    + change.cell.as_ref().map_or(0, |it| it.bytes.len());
                flush.cells.push(change);
            }
            // Spaces take turns, since a lane's position waits for the one that is furthest behind.
            running.remaining.extend((left > 0).then_some((space, left)));
        }
        running.has_cells |= !flush.cells.is_empty();
        *bytes >= most_bytes || running.remaining.is_empty()
    }

    /// The lanes whose positions rise once the cells that have been taken are on disk.
    fn new_positions(&self) -> BTreeMap<LaneId, u64> {
        let Some(Running { positions, remaining, .. }) = &self.checkpointer.running else {
            return BTreeMap::new();
        };
        let mut reached: BTreeMap<_, _> =
            positions.keys().map(|&it| (it, self.lanes[&it].watermark.version.index())).collect();
        for (space, _) in self.store.dirty() {
            let lane = self.spaces.get(&space).and_then(|held| reached.get_mut(&held.lane));
            if let Some((reached, clean_to)) = lane.zip(self.store.clean_to(space)) {
                *reached = clean_to.index().min(*reached);
            }
        }
        reached.retain(|lane, reached| {
            *reached = if remaining.is_empty() { positions[lane].max(*reached) } else { *reached };
            *reached > self.lanes[lane].note.durable
        });
        reached
    }

    fn add_notes(&mut self, flush: &mut Flush) {
        self.checkpointer.claimed = self.new_positions();
        let Checkpointer { running, changed_spaces, changed_lanes, claimed, .. } =
            &mut self.checkpointer;
        changed_lanes.extend(claimed.keys());
        let ending = running.as_ref().filter(|running| running.remaining.is_empty());
        if ending.is_some() {
            changed_spaces.extend(&self.copier.spaces);
        }
        for space in std::mem::take(changed_spaces) {
            let note = self.spaces.get(&space).cloned().map(|mut held| {
                // The disk has only one version of each cell.
                let newest = self.lanes[&held.lane].watermark.version;
                for part in &mut held.parts {
                    part.watermark = part.watermark.max(newest);
                    if let Some(copy) = part.copy.as_mut().filter(|_| ending.is_some()) {
                        copy.saved = copy.saving.clone();
                    }
                }
                codec::encode(&held)
            });
            flush.spaces.push((space, note));
        }
        for lane in std::mem::take(changed_lanes) {
            let note = self.lanes[&lane].note;
            let note =
                LaneNote { durable: claimed.get(&lane).copied().unwrap_or(note.durable), ..note };
            flush.lanes.push((lane, codec::encode(&note)));
        }
    }

    pub fn handle_flushed(&mut self, cx: &Context, flushed: Flushed) {
        let was_flushing = std::mem::take(&mut self.checkpointer.is_flushing);
        assert!(was_flushing, "a flush finished that never started");
        self.checkpointer.taken_bytes = 0;

        for (lane, position) in std::mem::take(&mut self.checkpointer.claimed) {
            self.lanes.entry(lane).or_default().note.durable = position;
        }
        self.store.note_flushed(&flushed.growth);
        self.background.note_due(flushed.due_ms);
        if let Some(space) = self.purges.handle_flushed(flushed.purge_next) {
            self.note_purged(space);
        }
        if let Some(finished) = self.checkpointer.running.take_if(|it| it.remaining.is_empty()) {
            self.finish_checkpoint(cx, finished);
        }
        // Under load, or during a purge, the disk should not idle until the next tick.
        self.checkpoint_if_due(cx);
    }

    fn finish_checkpoint(&mut self, cx: &Context, finished: Running) {
        self.checkpointer.finished_ms = cx.now.steady_ms;
        self.checkpointer.count += 1;
        if !finished.has_cells {
            self.checkpointer.paused_until_ms = cx.now.steady_ms + PAUSE_MS;
        }
        for space in &self.copier.spaces {
            let parts = self.spaces.get_mut(space).into_iter().flat_map(|held| &mut held.parts);
            parts
                .filter_map(|part| part.copy.as_mut())
                .for_each(|copy| copy.saved = copy.saving.clone());
        }
    }

    fn note_purged(&mut self, space: SpaceId) {
        let held = self.spaces.get_mut(&space).expect("a space stays until it is purged");
        held.leftovers.clear();
        self.store.note_purged(space);
        if held.parts.is_empty() {
            self.spaces.remove(&space);
            self.store.remove(space);
        }
        self.checkpointer.changed_spaces.insert(space);
    }
}
