//! A machine's disk. As with the real files, a write survives a crash whole or not at all.

use atoll_cluster::{LogWrite, Part};
use atoll_model::{LaneId, SpaceId};
use atoll_store::log::Images;
use atoll_store::tier::{self, Checkpointed, Fault, Flush, Flushed, Load, Loaded};
use std::collections::BTreeMap;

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
    /// The writes in the log's frame that is being synced, and those that wait for the next.
    pub frame: Vec<LogWrite>,
    pub queued: Vec<LogWrite>,
    pub unsynced_flush: Option<Flush>,
    /// For each part that waits for a write, when its records began to gather, and when they left.
    pub unsynced_us: BTreeMap<Part, [u64; 2]>,
    /// Nothing finishes before this time.
    pub stalled_until_us: u64,
    /// When a [`Spindle`] will have done all that it has been given.
    pub busy_until_us: u64,
    /// Whether the checkpoint's file, until it is replaced, fails its checksums.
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

    /// A flush that meets damage is given back.
    pub fn sync_flush(&mut self, rng: &mut fastrand::Rng) -> Option<Result<Flushed, Flush>> {
        let mut flush = self.unsynced_flush.take()?;
        if flush.is_fresh {
            (self.rows, self.is_damaged) = Default::default();
        } else if self.is_damaged && rng.bool() {
            return Some(Err(flush));
        }
        Some(Ok(tier::write(&mut self.rows, &mut flush).expect("the rows are whole")))
    }

    pub fn load(&self, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
        match self.is_damaged {
            true => Err(Fault::Damaged("a page fails its checksum".into())),
            false => tier::load(&self.rows, space, load),
        }
    }

    /// Cuts the power. Each unsynced write is as likely lost as not.
    pub fn crash(&mut self, rng: &mut fastrand::Rng) {
        if rng.bool() {
            self.frame.clear();
        }
        (self.queued, self.unsynced_us) = Default::default();
        self.unsynced_flush.take_if(|_| rng.bool());
        self.sync_frame();
        self.sync_flush(rng);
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
