//! Keeps room on the disk for the writes that a node has already promised.
//!
//! New data is refused while less than `disk_reserve` is free. Another program can still fill the
//! disk at a stroke, so the node also owns a file of ballast, which it deletes then. That leaves
//! enough for the writes in flight, for elections and for deletions.

use bytesize::ByteSize;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

const MAX_BALLAST_BYTES: u64 = 32 << 20;

pub struct Room {
    folder: PathBuf,
    reserve: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The files that cannot be written, each with the error.
    failures: BTreeMap<&'static str, String>,
    has_ballast: bool,
    was_faulty: bool,
}

impl Room {
    pub fn new(folder: &Path, reserve: u64) -> Self {
        let room = Self { folder: folder.to_owned(), reserve, state: Mutex::default() };
        // Starting takes a little room too.
        _ = fs::remove_file(room.ballast());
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

    /// Why the disk can take no more data, if it cannot.
    pub(super) fn fault(&self) -> Option<String> {
        let mut state = self.state.lock();
        let free = rustix::fs::statvfs(&self.folder)
            .map_or(u64::MAX, |it| it.f_bavail.saturating_mul(it.f_frsize));
        let ballast_bytes = MAX_BALLAST_BYTES.min(self.reserve / 2);
        if state.has_ballast && (free < ballast_bytes || !state.failures.is_empty()) {
            let removed = fs::remove_file(self.ballast());
            state.has_ballast = removed.is_err_and(|error| error.kind() != ErrorKind::NotFound);
        } else if !state.has_ballast
            && state.failures.is_empty()
            && free >= self.reserve.saturating_add(ballast_bytes)
        {
            // If it cannot be made, the node does without.
            _ = self.make_ballast(ballast_bytes);
            state.has_ballast = true;
        }

        let fault = match state.failures.first_key_value() {
            Some((file, error)) => Some(format!("its disk fails to write the {file}: {error}")),
            None if free < self.reserve => Some(format!(
                "its disk is full, with less than the disk_reserve of {} free; free some room",
                ByteSize(self.reserve)
            )),
            None => None,
        };
        match (std::mem::replace(&mut state.was_faulty, fault.is_some()), &fault) {
            (false, Some(cause)) => tracing::error!("this node refuses writes: {cause}"),
            (true, None) => tracing::info!("the disk takes writes again"),
            _ => {}
        }
        fault
    }

    fn make_ballast(&self, bytes: u64) -> io::Result<()> {
        let file = File::create(self.ballast())?;
        Ok(rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, bytes)?)
    }

    fn ballast(&self) -> PathBuf {
        self.folder.join("ballast")
    }
}
