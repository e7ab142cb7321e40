//! Measures the room on the disk, and keeps some for the log.
//!
//! | Part of `disk_reserve` | Is for |
//! |---|---|
//! | The first quarter | Writes that were accepted before the disk was full |
//! | The middle half | Deletes, and the tables that a compaction writes before it frees any |
//! | The last quarter, up to 32 MiB | The log, and so elections and deletes, when all else is taken |
//!
//! Another program can fill the disk at a stroke, so the node holds that last part as a file of
//! ballast, which it cuts shorter whenever the log needs room.

use atoll_cluster::DiskSpace;
use atoll_store::tier::Compaction;
use bytesize::ByteSize;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate, statvfs};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

const MAX_BALLAST_BYTES: u64 = 32 << 20;
/// As much as the log grows by at a time, so that the checkpoint finds none of it left over.
const LOG_STEP_BYTES: u64 = 256 << 10;
/// What a node needs for its small files and its first elections.
const START_BYTES: u64 = 1 << 20;
/// More than a node can fill before it next looks.
const AMPLE_BYTES: u64 = 1 << 30;

pub struct Room {
    folder: PathBuf,
    reserve: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The files that cannot be written, each with the error.
    failures: BTreeMap<&'static str, String>,
    ballast_bytes: u64,
    /// The part of that which only the log may have.
    log_bytes: u64,
    was_faulty: bool,
    /// The most that a compaction takes before it frees any.
    compaction_bytes: u64,
    /// As last measured.
    space: DiskSpace,
}

impl Room {
    /// Also makes the room that a start takes, if the disk is full.
    pub fn new(folder: &Path, reserve: u64) -> Self {
        let room = Self { folder: folder.to_owned(), reserve, state: Mutex::default() };
        room.state.lock().ballast_bytes = room.ballast_bytes();
        let lacking = START_BYTES.saturating_sub(room.free_bytes());
        room.cut_ballast(|bytes| bytes.min(room.whole_ballast_bytes()).saturating_sub(lacking));

        // Or else a checkpoint that is too large for the disk would leave the log nothing.
        let mut state = room.state.lock();
        let bytes = state.ballast_bytes + room.free_bytes() / 2;
        room.grow_ballast(&mut state, bytes.min(room.whole_ballast_bytes()));
        drop(state);
        room
    }

    /// Notes that a file cannot be written, or that it can again.
    pub(super) fn note_failure(&self, file: &'static str, error: Option<String>) {
        let failures = &mut self.state.lock().failures;
        match error {
            Some(error) => failures.insert(file, error),
            None => failures.remove(file),
        };
    }

    /// Notes the most room that a compaction takes, and what the checkpoint asks of the node.
    pub(super) fn note_checkpoint(
        &self,
        room_bytes: u64,
        memory_bytes: u64,
        compaction: Compaction,
    ) {
        let mut state = self.state.lock();
        state.compaction_bytes = room_bytes;
        state.space = DiskSpace { memory_bytes, compaction, ..state.space };
    }

    /// Whether writes are refused for lack of room, or soon may be.
    pub(super) fn is_short(&self) -> bool {
        self.state.lock().space.spare_bytes <= self.reserve / 2
    }

    /// Whether there is room for files that only save time.
    pub(super) fn is_ample(&self) -> bool {
        let state = self.state.lock();
        state.failures.is_empty() && state.space.spare_bytes >= AMPLE_BYTES
    }

    /// Frees a little of the ballast, and says whether there was any.
    pub(super) fn release_for_log(&self) -> bool {
        self.cut_ballast(|bytes| bytes.saturating_sub(LOG_STEP_BYTES))
    }

    /// Frees half of the ballast, since only a finished checkpoint lets the log shrink.
    pub(super) fn release_for_checkpoint(&self) {
        let log_bytes = self.state.lock().log_bytes;
        self.cut_ballast(|_| log_bytes);
    }

    /// Frees the ballast for a conversion, after which it is made again. Gives the room there is then.
    pub(super) fn release_all(&self) -> u64 {
        self.cut_ballast(|_| 0);
        self.free_bytes()
    }

    /// The room on the disk, and why it can take no more data, if it cannot.
    pub(super) fn measure(&self) -> (DiskSpace, Option<String>) {
        let mut state = self.state.lock();
        // An operator who is short of room may have deleted it.
        state.ballast_bytes = self.ballast_bytes();
        let whole = self.whole_ballast_bytes();
        let missing = whole.saturating_sub(state.ballast_bytes);
        if missing > 0 && state.failures.is_empty() && self.free_bytes() >= missing + whole {
            self.grow_ballast(&mut state, whole);
        }

        let free_bytes = self.free_bytes();
        let beyond_reserve = state.compaction_bytes.saturating_sub(self.reserve / 2);
        let unused = free_bytes.saturating_add(state.ballast_bytes).saturating_sub(beyond_reserve);
        let fault = match state.failures.first_key_value() {
            Some((file, error)) => Some(format!("its disk fails to write the {file}: {error}")),
            None if unused < self.reserve => Some(format!(
                "its disk is full, {} MiB short of the disk_reserve of {}; delete objects, or free \
                 some room",
                (self.reserve - unused).div_ceil(1 << 20),
                ByteSize(self.reserve)
            )),
            None => None,
        };
        match (std::mem::replace(&mut state.was_faulty, fault.is_some()), &fault) {
            (false, Some(cause)) => tracing::error!("this node refuses writes: {cause}"),
            (true, None) => tracing::info!("the disk takes writes again"),
            _ => {}
        }
        let spare_bytes = unused.saturating_sub(self.reserve / 4 * 3);
        let delete_bytes = (state.space.compaction != Compaction::Done && unused < self.reserve)
            .then(|| free_bytes.saturating_sub(state.compaction_bytes));
        state.space = DiskSpace { free_bytes, spare_bytes, delete_bytes, ..state.space };
        (state.space, fault)
    }

    fn free_bytes(&self) -> u64 {
        statvfs(&self.folder).map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize))
    }

    fn whole_ballast_bytes(&self) -> u64 {
        MAX_BALLAST_BYTES.min(self.reserve / 4)
    }

    /// If that fails, the node does with what it has.
    fn grow_ballast(&self, state: &mut State, bytes: u64) {
        let grow = || -> io::Result<()> {
            let file = File::options().create(true).append(true).open(self.ballast())?;
            Ok(fallocate(&file, FallocateFlags::empty(), 0, bytes)?)
        };
        if grow().is_ok() {
            state.ballast_bytes = bytes;
        }
        state.log_bytes = state.ballast_bytes / 2;
    }

    /// Cuts the ballast to what `keep` makes of its length, and says whether that has freed any.
    fn cut_ballast(&self, keep: impl FnOnce(u64) -> u64) -> bool {
        let bytes = &mut self.state.lock().ballast_bytes;
        let kept = keep(*bytes);
        let cut = || File::options().write(true).open(self.ballast())?.set_len(kept);
        let is_cut = kept < *bytes && cut().is_ok();
        if is_cut {
            *bytes = kept;
        }
        is_cut
    }

    fn ballast_bytes(&self) -> u64 {
        fs::metadata(self.ballast()).map_or(0, |file| file.len())
    }

    fn ballast(&self) -> PathBuf {
        self.folder.join("ballast")
    }
}
