//! Weighs what a node has accepted against the room on its disk.
//!
//! A write takes most of its room long after it is answered, when it reaches the checkpoint. So the
//! free bytes alone say too little: writers wait, and the checkpoint hurries, while what is still to
//! come might not fit. The estimate errs high, which costs only an early checkpoint.

use crate::DiskSpace;

/// What a byte of a cell may take in the checkpoint, whose pages can be a third full.
const AMPLIFICATION: u64 = 3;
/// The checkpoint copies each page that it changes, and frees the old one only after the flush. One
/// cell may change a leaf and a branch, in both the cells and the index of expiry times.
const COPIED_BYTES_PER_CELL: u64 = 16 << 10;
/// The pages that earlier flushes have freed within the file are enough for so few.
const LEAST_FLUSH_CELLS: u64 = 64;
/// Trimming a shorter log would free too little to be worth a checkpoint.
const LEAST_LOG_BYTES: u64 = 1 << 20;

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
    /// are not in the checkpoint yet.
    pub fn recount(&mut self, space: DiskSpace, unapplied_bytes: u64, unflushed_bytes: u64) {
        self.space = space;
        self.pending_bytes =
            unflushed_bytes * AMPLIFICATION + unapplied_bytes * (1 + AMPLIFICATION);
    }

    /// Counts a commit, which goes to the log and then to the checkpoint. Until the next
    /// recount it is taken that every other shard accepts as much.
    pub fn count_commit(&mut self, bytes: u64) {
        self.pending_bytes += bytes * (1 + AMPLIFICATION) * self.shards;
    }

    /// Whether new data must wait for the checkpoint.
    pub fn is_used_up(&self) -> bool {
        self.pending_bytes > self.space.spare_bytes
    }

    /// Whether to checkpoint now, so that writers need not wait.
    pub fn is_half_used(&self) -> bool {
        self.pending_bytes > self.space.spare_bytes / 2
    }

    /// The most cells in a flush, so that its copies take at most half of what is free.
    pub fn flush_cells(&self) -> usize {
        let cells = (self.space.free_bytes / 2 / COPIED_BYTES_PER_CELL).max(LEAST_FLUSH_CELLS);
        usize::try_from(cells).unwrap_or(usize::MAX)
    }

    /// The bytes of logs above which they should be trimmed for the disk's sake.
    pub fn log_bytes(&self) -> u64 {
        self.space.spare_bytes.max(LEAST_LOG_BYTES)
    }
}
