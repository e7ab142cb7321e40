//! A machine's disk. As with the real files, a write survives a crash whole or not at all.

use atoll_model::{Cell, CellKey, LaneId, SpaceId};
use atoll_store::log::{Images, Record};
use atoll_store::{Checkpointed, Flush};
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Disk {
    pub images: Images,
    cells: BTreeMap<SpaceId, BTreeMap<CellKey, Cell>>,
    spaces: BTreeMap<SpaceId, Vec<u8>>,
    lanes: BTreeMap<LaneId, Vec<u8>>,
    pub unsynced_write: Option<Vec<(LaneId, Record)>>,
    pub unsynced_flush: Option<Flush>,
    /// No write finishes before this time.
    pub stalled_until_us: u64,
}

impl Disk {
    pub fn sync_write(&mut self) {
        for (lane, record) in self.unsynced_write.take().into_iter().flatten() {
            self.images.entry(lane).or_default().apply(record);
        }
    }

    pub fn sync_flush(&mut self) {
        let Some(flush) = self.unsynced_flush.take() else { return };
        for space in flush.erased {
            self.cells.remove(&space);
            self.spaces.remove(&space);
        }
        for (space, key, cell) in flush.cells {
            let cells = self.cells.entry(space).or_default();
            match cell {
                Some(cell) => cells.insert(key, cell),
                None => cells.remove(&key),
            };
        }
        self.spaces.extend(flush.spaces);
        self.lanes.extend(flush.lanes);
    }

    /// Cuts the power. Each unsynced write is as likely lost as not.
    pub fn crash(&mut self, rng: &mut fastrand::Rng) {
        self.unsynced_write.take_if(|_| rng.bool());
        self.unsynced_flush.take_if(|_| rng.bool());
        self.sync_write();
        self.sync_flush();
    }

    pub fn checkpoint(&self) -> Checkpointed {
        let (spaces, lanes) = (self.spaces.clone(), self.lanes.clone());
        let mut found = Checkpointed { spaces, lanes, ..Checkpointed::default() };
        for (&space, cells) in &self.cells {
            for (key, cell) in cells {
                found.store.load(space, key, cell.version, &cell.bytes);
            }
        }
        found
    }
}
