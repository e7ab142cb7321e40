//! Writes the store to disk behind the log, without stopping it.
//!
//! A checkpoint notes each lane's position, then writes the cells that were dirty at that moment,
//! a bounded flush at a time and each in its newest state. Its last flush records the positions. So
//! the disk always has every change up to its position, and perhaps later ones, which replaying the
//! log passes over. What the node holds goes out with the very next flush, so that the disk never
//! claims a region whose cells are being deleted.

use super::{Holder, LaneNote};
use crate::context::Context;
use atoll_model::{LaneId, SpaceId, Version, codec};
use atoll_store::Flush;
use std::collections::{BTreeMap, BTreeSet};

/// What a cell adds to a flush besides its bytes, so that small ones also make a bounded flush.
const CELL_OVERHEAD: usize = 128;

pub(super) struct Checkpointer {
    pub changed_spaces: BTreeSet<SpaceId>,
    pub changed_lanes: BTreeSet<LaneId>,
    /// Whether someone is waiting for the next checkpoint.
    pub is_urgent: bool,
    erased: BTreeSet<SpaceId>,
    running: Option<Running>,
    is_flushing: bool,
    finished_ms: u64,
}

struct Running {
    positions: BTreeMap<LaneId, u64>,
    /// How many cells of each space are still to be written.
    remaining: Vec<(SpaceId, usize)>,
}

impl Checkpointer {
    pub fn new(cx: &Context) -> Self {
        let (changed_spaces, changed_lanes, erased) = Default::default();
        let finished_ms = cx.now.steady_ms;
        Self {
            changed_spaces,
            changed_lanes,
            is_urgent: false,
            erased,
            running: None,
            is_flushing: false,
            finished_ms,
        }
    }

    pub fn erase(&mut self, space: SpaceId) {
        self.erased.insert(space);
        self.changed_spaces.remove(&space);
    }
}

impl Holder {
    /// Starts a checkpoint if one is due.
    pub(super) fn checkpoint_if_due(&mut self, cx: &Context) {
        let is_awaited =
            |it: &super::Following| it.note.durable < it.flush_to && it.flush_to <= it.position;
        let is_due = self.checkpointer.is_urgent
            || cx.since(self.checkpointer.finished_ms) >= cx.config.checkpoint_interval_ms
            || self.lanes.values().any(|it| !it.spaces.is_empty() && is_awaited(it));
        if is_due {
            self.start_checkpoint(cx);
        }
    }

    /// Starts a checkpoint, unless one is running or the disk is up to date.
    pub fn start_checkpoint(&mut self, cx: &Context) {
        let checkpointer = &mut self.checkpointer;
        if checkpointer.running.is_some() {
            return;
        }
        let moved = self
            .lanes
            .iter()
            .filter(|(_, it)| it.position > it.note.durable && !it.spaces.is_empty());
        let positions: BTreeMap<_, _> = moved.map(|(&lane, it)| (lane, it.position)).collect();
        let remaining: Vec<_> = self.store.dirty().collect();
        for space in &self.copier.spaces {
            let parts = self.spaces.get_mut(space).into_iter().flat_map(|held| &mut held.parts);
            for copy in
                parts.filter_map(|part| part.copy.as_mut()).filter(|it| it.reached != it.saved)
            {
                copy.saving = copy.reached.clone();
                checkpointer.changed_spaces.insert(*space);
            }
        }
        (checkpointer.is_urgent, checkpointer.finished_ms) = (false, cx.now.steady_ms);
        let is_clean = checkpointer.changed_spaces.is_empty() && checkpointer.erased.is_empty();
        if !(is_clean && positions.is_empty() && remaining.is_empty()) {
            checkpointer.running = Some(Running { positions, remaining });
        }
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpointer.running.is_some()
    }

    /// The next write of the running checkpoint, once the one before it is done.
    pub fn poll_flush(&mut self, cx: &Context) -> Option<Flush> {
        let checkpointer = &mut self.checkpointer;
        let running = checkpointer.running.as_mut().filter(|_| !checkpointer.is_flushing)?;
        checkpointer.is_flushing = true;
        let mut flush = Flush {
            erased: std::mem::take(&mut checkpointer.erased).into_iter().collect(),
            ..Flush::default()
        };
        let mut bytes = 0;
        while bytes < cx.config.flush_bytes
            && let Some((space, count)) = running.remaining.pop()
        {
            checkpointer.changed_spaces.insert(space);
            let mut left = count;
            while left > 0 && bytes < cx.config.flush_bytes {
                left -= 1;
                let Some((key, cell)) = self.store.take_dirty(space) else { continue };
                bytes += CELL_OVERHEAD + cell.as_ref().map_or(0, |cell| cell.bytes.len());
                flush.cells.push((space, key, cell));
            }
            running.remaining.extend((left > 0).then_some((space, left)));
        }

        let is_last = running.remaining.is_empty();
        if is_last {
            checkpointer.changed_spaces.extend(&self.copier.spaces);
            checkpointer.changed_lanes.extend(running.positions.keys());
        }
        for space in std::mem::take(&mut checkpointer.changed_spaces) {
            let Some(mut held) = self.spaces.get(&space).cloned() else { continue };
            // The disk has only the newest version of each cell.
            let newest = Version::end_of(self.lanes[&held.lane].position);
            for part in &mut held.parts {
                part.floor = part.floor.max(newest);
                part.copy
                    .iter_mut()
                    .filter(|_| is_last)
                    .for_each(|copy| copy.saved = copy.saving.clone());
            }
            flush.spaces.push((space, codec::encode(&held)));
        }
        for lane in std::mem::take(&mut checkpointer.changed_lanes) {
            let note = self.lanes[&lane].note;
            let reached = running.positions.get(&lane).copied().filter(|_| is_last);
            flush.lanes.push((
                lane,
                codec::encode(&LaneNote { durable: reached.unwrap_or(note.durable), ..note }),
            ));
        }
        Some(flush)
    }

    pub fn handle_flushed(&mut self, cx: &Context) {
        assert!(
            std::mem::take(&mut self.checkpointer.is_flushing),
            "a flush finished that never started"
        );
        let Some(finished) = self.checkpointer.running.take_if(|it| it.remaining.is_empty()) else {
            return;
        };
        self.checkpointer.finished_ms = cx.now.steady_ms;
        for (lane, position) in finished.positions {
            self.lanes.entry(lane).or_default().note.durable = position;
        }
        for space in &self.copier.spaces {
            let parts = self.spaces.get_mut(space).into_iter().flat_map(|held| &mut held.parts);
            parts
                .filter_map(|part| part.copy.as_mut())
                .for_each(|copy| copy.saved = copy.saving.clone());
        }
    }
}
