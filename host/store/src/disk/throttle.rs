//! Spreads a flush or a compaction out, so that it holds neither a core nor the disk for long.
//!
//! The kernel lets a busy thread run for milliseconds, and the log's sync waits for whatever else
//! is being synced. So a throttled write rests between time slices, and syncs a little at a time.

use std::fs::File;
use std::time::{Duration, Instant};

const SLICE: Duration = Duration::from_micros(250);
const SYNC_BYTES: u64 = 64 << 10;
/// The steps from one look at the clock to the next.
const STEPS: u32 = 64;
/// After this it goes at full speed, since whoever waits for it may have come to be in a hurry.
const LONGEST: Duration = Duration::from_millis(500);

pub struct Throttle {
    /// `None` at full speed.
    end: Option<Instant>,
    slice_end: Instant,
    steps: u32,
    unsynced_bytes: u64,
}

impl Throttle {
    pub fn new(is_urgent: bool) -> Self {
        let now = Instant::now();
        let end = (!is_urgent).then_some(now + LONGEST);
        Self { end, slice_end: now + SLICE, steps: 0, unsynced_bytes: 0 }
    }

    /// Notes a small piece of work, and rests if that is due.
    pub fn step(&mut self) {
        self.steps = (self.steps + 1) % STEPS;
        if self.steps == 0 && self.end.is_some() && Instant::now() >= self.slice_end {
            std::thread::sleep(SLICE);
            self.start_slice();
        }
    }

    pub fn note_written(&mut self, file: &File, bytes: u64) {
        self.unsynced_bytes += bytes;
        if self.end.is_some() && self.unsynced_bytes >= SYNC_BYTES {
            // The writer's own sync reports any error.
            _ = file.sync_data();
            self.unsynced_bytes = 0;
            self.start_slice();
        }
        self.step();
    }

    fn start_slice(&mut self) {
        self.slice_end = Instant::now() + SLICE;
        self.end.take_if(|end| *end < self.slice_end);
    }
}
