//! A machine's disk. As with the real files, a write survives a crash whole or not at all.

use atoll_model::{LaneId, SpaceId};
use atoll_store::log::{Images, Record};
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
    pub unsynced_write: Option<Vec<(LaneId, Record)>>,
    pub unsynced_flush: Option<Flush>,
    /// When the last two writes to the log began. All that was logged before the first is synced.
    pub writes_began_us: [u64; 2],
    /// Nothing finishes before this time.
    pub stalled_until_us: u64,
    /// When a [`Spindle`] will have done all that it has been given.
    pub busy_until_us: u64,
    /// Whether the checkpoint's file, until it is replaced, fails its checksums.
    pub is_damaged: bool,
}

impl Disk {
    pub fn sync_write(&mut self) {
        for (lane, record) in self.unsynced_write.take().into_iter().flatten() {
            self.images.entry(lane).or_default().apply(record);
        }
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
        self.unsynced_write.take_if(|_| rng.bool());
        self.unsynced_flush.take_if(|_| rng.bool());
        self.sync_write();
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
