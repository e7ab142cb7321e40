//! Weighs what a node has accepted against the room on its disk.
//!
//! A write takes half of its room long after it is answered, when it reaches the checkpoint. So the
//! free bytes alone say too little: writers wait, and the checkpoint hurries, while what is still to
//! come might not fit. The estimate errs high, which costs only an early checkpoint.

use crate::DiskSpace;
use crate::lane::rate_for;

/// What a byte of a commit may take: once in the log, and twice as a row with its index entries.
const AMPLIFICATION: u64 = 3;
/// What is not in the checkpoint yet may take this part of what is free, even if it only deletes.
const PENDING_PART: u64 = 4;
const LEAST_FLUSH_BYTES: u64 = 64 << 10;
/// Less of a log or a backlog is not worth a checkpoint.
const LEAST_BYTES: u64 = 1 << 20;

pub(crate) struct DiskBudget {
    space: DiskSpace,
    shards: u64,
    /// The room that accepted writes may yet take.
    pending_bytes: u64,
}

impl DiskBudget {
    pub fn new(shards: usize) -> Self {
        Self { space: DiskSpace::UNLIMITED, shards: shards as u64, pending_bytes: 0 }
    }

    /// Starts the count anew, from the node's bytes of commits that are not applied yet, and of cells that
    /// are not in the checkpoint yet. A cell takes less room there than in memory.
    pub fn recount(&mut self, space: DiskSpace, unapplied_bytes: u64, unflushed_bytes: u64) {
        self.space = space;
        self.pending_bytes = unflushed_bytes + unapplied_bytes * AMPLIFICATION;
    }

    /// Counts a commit, which goes to the log and then to the checkpoint. Until the next
    /// recount it is taken that every other shard accepts as much.
    pub fn count_commit(&mut self, bytes: u64) {
        self.pending_bytes += bytes * AMPLIFICATION * self.shards;
    }

    /// Whether new data must wait for the checkpoint.
    pub fn is_used_up(&self) -> bool {
        self.pending_bytes > self.space.spare_bytes
    }

    /// Whether even deletes must wait, for a compaction that their tombstones would leave no room.
    pub fn is_reclaiming(&self) -> bool {
        self.space.delete_bytes.is_some_and(|most| self.pending_bytes >= most)
    }

    /// Whether to checkpoint now, so that writers need not wait.
    pub fn is_half_used(&self) -> bool {
        self.pending_bytes > self.space.spare_bytes / 2
    }

    /// The bytes a second that may be committed. Deletes are never refused, and their tombstones take
    /// room before they free any, so this is what keeps them from filling the disk.
    pub fn max_rate(&self) -> Option<u64> {
        let most =
            self.space.spare_bytes.max(self.space.free_bytes / PENDING_PART).max(LEAST_BYTES);
        rate_for(self.pending_bytes, most / 2..most)
    }

    /// The most bytes in a flush, so that some of them fit wherever there is any room.
    pub fn flush_bytes(&self) -> usize {
        let bytes = (self.space.free_bytes / PENDING_PART).max(LEAST_FLUSH_BYTES);
        usize::try_from(bytes).unwrap_or(usize::MAX)
    }

    /// The bytes of logs above which they should be trimmed for the disk's sake.
    pub fn log_bytes(&self) -> u64 {
        self.space.spare_bytes.max(LEAST_BYTES)
    }
}
