//! A machine's disk. As with the real files, a write survives a crash whole or not at all.
//!
//! Each flush adds a run, and the disk asks for steps of compaction until it has one again. Those
//! change no row, but take turns and time from flushes, and may meet damage.

use atoll_cluster::{CheckpointWrite, DiskSpace, LogWrite, Part};
use atoll_model::{LaneId, SpaceId};
use atoll_store::log::Images;
use atoll_store::tier::{self, Checkpointed, Compaction, Fault, Flush, Flushed, Load, Loaded};
use std::collections::BTreeMap;

/// With so many runs the disk wants compaction, and with twice as many before any further flush.
const MANY_RUNS: u32 = 4;
pub(super) const DAMAGE: &str = "a block fails its checksum";

/// A checkpoint's disk that does one thing after the other, each in a fixed time.
#[derive(Clone, Copy, Debug)]
pub struct Spindle {
    /// The time of a read.
    pub read_us: u64,
    /// What each cell adds to the time of a flush.
    pub cell_us: u64,
}

#[derive(Default)]
pub(super) struct Disk {
    pub images: Images,
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
    runs: u32,
    /// Its room, unless that has no end.
    pub room: Option<DiskSpace>,
    /// The writes in the log's frame that is being synced, and those that wait for the next.
    pub frame: Vec<LogWrite>,
    pub queued: Vec<LogWrite>,
    pub unsynced_write: Option<CheckpointWrite>,
    /// For each part that waits for a write, when its records began to gather, and when they left.
    pub unsynced_us: BTreeMap<Part, [u64; 2]>,
    /// Nothing finishes before this time.
    pub stalled_until_us: u64,
    /// When a [`Spindle`] will have done all that it has been given.
    pub busy_until_us: u64,
    /// Whether the checkpoint, until it is replaced, fails its checksums.
    pub is_damaged: bool,
}

impl Disk {
    /// Takes a part's write.
    pub fn queue(&mut self, write: LogWrite, now_us: u64) {
        let began_us = self.unsynced_us.get(&write.part).map_or(now_us, |[_, left_us]| *left_us);
        self.unsynced_us.insert(write.part, [began_us, now_us]);
        self.queued.push(write);
    }

    /// Puts all that waits into a frame, unless one is being synced. Says whether it has.
    pub fn start_frame(&mut self) -> bool {
        let is_due = self.frame.is_empty() && !self.queued.is_empty();
        if is_due {
            self.frame = std::mem::take(&mut self.queued);
        }
        is_due
    }

    /// Stores the frame, and gives its writes without their records.
    pub fn sync_frame(&mut self) -> Vec<LogWrite> {
        for (lane, record) in self.frame.iter_mut().flat_map(|write| write.records.drain(..)) {
            self.images.entry(lane).or_default().apply(record);
        }
        std::mem::take(&mut self.frame)
    }

    /// `None` if it meets damage.
    pub fn flush(&mut self, flush: &mut Flush, rng: &mut fastrand::Rng) -> Option<Flushed> {
        if flush.is_fresh {
            (self.runs, self.is_damaged) = Default::default();
        } else if self.is_damaged && rng.bool() {
            return None;
        }
        self.runs += 1;
        Some(tier::write_to_map(&mut self.rows, flush).expect("the rows are whole"))
    }

    /// Takes a step of compaction, and gives the damage that it has met, if any.
    pub fn compact(&mut self, rng: &mut fastrand::Rng) -> Option<String> {
        self.runs = rng.u32(..self.runs.max(1)).max(1);
        (self.is_damaged && rng.bool()).then(|| DAMAGE.into())
    }

    pub fn space(&self) -> DiskSpace {
        let compaction = match self.runs / MANY_RUNS {
            0 => Compaction::Done,
            1 => Compaction::Wanted,
            _ => Compaction::Overdue,
        };
        DiskSpace { compaction, ..self.room.unwrap_or(DiskSpace::UNLIMITED) }
    }

    pub fn load(&self, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
        match self.is_damaged {
            true => Err(Fault::Damaged(DAMAGE.into())),
            false => tier::load(&self.rows, space, load),
        }
    }

    /// Cuts the power. Each unsynced write is as likely lost as not.
    pub fn crash(&mut self, rng: &mut fastrand::Rng) {
        if rng.bool() {
            self.frame.clear();
        }
        (self.queued, self.unsynced_us) = Default::default();
        self.sync_frame();
        if let Some(CheckpointWrite::Flush(mut flush)) =
            self.unsynced_write.take().filter(|_| rng.bool())
        {
            self.flush(&mut flush, rng);
        }
    }

    pub fn checkpoint(&self) -> Checkpointed {
        tier::open(&self.rows).expect("the rows are whole")
    }

    /// Whether the stored log may make this node the coordinator's only voter.
    pub fn may_vote_alone(&self) -> bool {
        self.images.get(&LaneId::COORDINATOR).is_none_or(|image| {
            image.base.voters.len() < 2 || image.entries.iter().any(|entry| entry.changes_members)
        })
    }

    pub fn row_count(&self) -> usize {
        self.rows.len()
    }
}
