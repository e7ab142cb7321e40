//! Spreads a flush out, so that it holds neither a core nor the disk for long.
//!
//! The kernel lets a busy thread run for milliseconds, and the log's sync waits for whatever else
//! is being synced. So a throttled write rests between time slices, and syncs a little at a time.
//! The state is the thread's own, since redb stands between the rows and the pages.

use std::cell::RefCell;
use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

const SLICE: Duration = Duration::from_micros(250);
const SYNC_BYTES: usize = 64 << 10;
/// The steps from one look at the clock to the next.
const STEPS: u32 = 16;
/// After this it goes at full speed, since whoever waits for it may have come to be in a hurry.
const LONGEST: Duration = Duration::from_secs(3);

thread_local! {
    static THROTTLE: RefCell<Option<Throttle>> = const { RefCell::new(None) };
}

struct Throttle {
    /// Opened anew. Linux tells each open file of a failed sync, so redb's still hears of it.
    file: Option<File>,
    end: Instant,
    slice_end: Instant,
    steps: u32,
    unsynced_bytes: usize,
    is_committing: bool,
}

impl Throttle {
    fn step(&mut self) {
        self.steps = (self.steps + 1) % STEPS;
        let is_sync_due = self.unsynced_bytes >= SYNC_BYTES;
        if !is_sync_due && (self.steps != 0 || Instant::now() < self.slice_end) {
            return;
        }
        match self.file.as_ref().filter(|_| is_sync_due) {
            Some(file) => _ = file.sync_data(),
            None => std::thread::sleep(SLICE),
        }
        self.unsynced_bytes *= usize::from(!is_sync_due);
        self.slice_end = Instant::now() + SLICE;
    }
}

/// Throttles what `write` does to the file at `path`.
pub fn throttled<T>(path: &Path, write: impl FnOnce() -> T) -> T {
    let file = cfg!(target_os = "linux").then(|| File::open(path).ok()).flatten();
    let (end, slice_end) = (Instant::now() + LONGEST, Instant::now() + SLICE);
    THROTTLE.set(Some(Throttle {
        file,
        end,
        slice_end,
        steps: 0,
        unsynced_bytes: 0,
        is_committing: false,
    }));
    let result = write();
    THROTTLE.set(None);
    result
}

/// Notes a small piece of work, and rests or syncs if that is due. No reader may be waiting.
pub fn step() {
    THROTTLE.with_borrow_mut(|throttle| {
        throttle.iter_mut().for_each(Throttle::step);
        throttle.take_if(|throttle| throttle.slice_end > throttle.end);
    });
}

pub fn begin_commit() {
    THROTTLE.with_borrow_mut(|throttle| {
        throttle.iter_mut().for_each(|throttle| throttle.is_committing = true)
    });
}

/// Before the commit, redb writes pages under a lock that readers need, so that is no time to rest.
pub fn note_written(bytes: usize) {
    let may_rest = THROTTLE.with_borrow_mut(|throttle| {
        throttle.iter_mut().for_each(|throttle| throttle.unsynced_bytes += bytes);
        throttle.as_ref().is_some_and(|throttle| throttle.is_committing)
    });
    if may_rest {
        step();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_are_synced_between_rows_and_in_the_commit_but_not_as_they_are_evicted() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let unsynced =
            || THROTTLE.with_borrow(|throttle| throttle.as_ref().map_or(0, |it| it.unsynced_bytes));
        throttled(file.path(), || {
            note_written(SYNC_BYTES);
            assert_eq!(unsynced(), SYNC_BYTES);
            step();
            assert_eq!(unsynced(), 0);
            begin_commit();
            note_written(SYNC_BYTES);
            assert_eq!(unsynced(), 0);
        });
        note_written(SYNC_BYTES);
        assert_eq!(unsynced(), 0);
    }
}
