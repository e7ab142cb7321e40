//! Group commit: the records of one part's Raft groups gather while its last write is on its way to
//! the disk, and leave together as the next.
//!
//! Each part of a node numbers its own writes, and is told by that number when one is synced. The
//! driver may put those of several parts into one frame, but none can take another's for its own.

use crate::{LogWrite, Part};
use atoll_model::LaneId;
use atoll_store::log::Record;

/// A write that takes this long means that the disk is full or failing.
const STUCK_MS: u64 = 2_000;

/// Writes are numbered from 1, and at most one is in flight.
#[derive(Default)]
pub(crate) struct Journal {
    gathered: Vec<(LaneId, Record)>,
    started: u64,
    finished: u64,
    /// The ticks that the write in flight has taken.
    ticks: u64,
}

impl Journal {
    /// Adds a record, and gives the number of the write that will carry it.
    pub fn push(&mut self, lane: LaneId, record: Record) -> u64 {
        self.gathered.push((lane, record));
        self.started + 1
    }

    /// The number of the write that carries the latest record.
    pub fn latest(&self) -> u64 {
        self.started + u64::from(!self.gathered.is_empty())
    }

    pub fn is_writing(&self) -> bool {
        self.started > self.finished
    }

    pub fn is_idle(&self) -> bool {
        !self.is_writing() && self.gathered.is_empty()
    }

    pub fn tick(&mut self) {
        self.ticks += u64::from(self.is_writing());
    }

    pub fn is_stuck(&self) -> bool {
        self.ticks * crate::TICK_MS > STUCK_MS
    }

    pub fn is_synced(&self, write: u64) -> bool {
        write <= self.finished
    }

    pub fn start_write(&mut self, part: Part) -> Option<LogWrite> {
        if self.is_writing() || self.gathered.is_empty() {
            return None;
        }
        self.started += 1;
        Some(LogWrite { part, sequence: self.started, records: std::mem::take(&mut self.gathered) })
    }

    pub fn finish_write(&mut self, sequence: u64) {
        assert!(
            self.is_writing() && sequence == self.started,
            "a write finished that never started"
        );
        (self.finished, self.ticks) = (self.started, 0);
    }
}
