//! The threads of the checkpoint: one that flushes and compacts, and some that read.

use super::clock_file::ClockFile;
use super::{RETRY_TIME, Writer};
use crate::driver::Driver;
use crate::folder::CHECKPOINT;
use crate::metrics::{Exposition, Histogram};
use atoll_cluster::{CheckpointWrite, DiskRead, Input};
use atoll_runtime::priority;
use atoll_store::tier::{Compaction, Fault, Flush};
use atoll_store::{Disk, DiskStats};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// The time that requests get between two steps of gathering a flush.
const STEP_PAUSE: Duration = Duration::from_micros(200);

static FLUSHES: Histogram = Histogram::new();
static COMPACTIONS: Histogram = Histogram::new();
static LOADS: Histogram = Histogram::new();
static STATS: Mutex<Option<DiskStats>> = Mutex::new(None);

pub fn expose(page: &mut Exposition) {
    page.histogram("checkpoint_write_seconds", "Flushes to the checkpoint", &FLUSHES);
    page.histogram("compaction_seconds", "Steps of compaction", &COMPACTIONS);
    page.histogram("checkpoint_read_seconds", "Reads of the checkpoint", &LOADS);
    let stats = STATS.lock().unwrap_or_default();
    page.gauge("checkpoint_bytes", "The checkpoint's files", stats.file_bytes);
    page.gauge(
        "checkpoint_dead_bytes",
        "Its rows that wait to be compacted away",
        stats.dead_bytes,
    );
    page.gauge("checkpoint_runs", "The sorted runs that a read may consult", stats.runs);
    page.gauge("compaction_backlog_bytes", "What merges have yet to read", stats.backlog_bytes);
}

pub fn read(driver: &Arc<Driver>, disk: &Disk, reads: &Mutex<Receiver<DiskRead>>) {
    let next = || reads.lock().recv();
    while let Ok(DiskRead { part, id, space, load }) = next() {
        let start = Instant::now();
        let result = disk.load(space, &load);
        LOADS.record(start.elapsed());
        driver.step(part, [Input::Loaded(id, result)]);
    }
}

pub(super) struct CheckpointWriter {
    pub writer: Writer,
    pub clock: ClockFile,
    /// Whether the last step of compaction has failed, which is logged once.
    pub is_failing: bool,
}

impl CheckpointWriter {
    pub fn run(mut self, wanted: &Receiver<()>) {
        // It works in short stints, each of which would otherwise wait out another thread's slice.
        priority::wake_promptly();
        while wanted.recv_timeout(RETRY_TIME) != Err(RecvTimeoutError::Disconnected) {
            match self.gather() {
                Some(CheckpointWrite::Flush(flush)) => self.flush(flush),
                Some(CheckpointWrite::Compaction { is_urgent }) => self.compact(is_urgent),
                None => self.report(),
            }
            self.clock.save(&self.writer.driver.cluster);
        }
    }

    fn gather(&self) -> Option<CheckpointWrite> {
        loop {
            let mut control = self.writer.driver.cluster.control();
            let write = control.poll_flush();
            if write.is_some() || !control.has_flush_steps() {
                return write;
            }
            drop(control);
            thread::sleep(STEP_PAUSE);
        }
    }

    fn flush(&self, mut flush: Flush) {
        let write = || match at_priority(flush.is_urgent, || self.writer.disk.write(&mut flush)) {
            Err(Fault::Failed(cause)) => {
                self.writer.room.release_for_checkpoint();
                // On a full disk, dead rows may be all that there is to free.
                if self.writer.disk.compaction(true) != Compaction::Done {
                    _ = self.writer.disk.compact(true);
                }
                Err(cause)
            }
            result => Ok(result),
        };
        let result = self.writer.insist(CHECKPOINT, &FLUSHES, write);
        // The node is about to stop counting the flush as pending.
        self.report();
        // A flush that has worked is freed here, and under no lock.
        let result = result.map_err(|damage| (std::mem::take(&mut flush), damage.to_string()));
        self.writer.driver.control(|control| control.handle_flushed(result));
    }

    /// A step that fails is not insisted on, since a flush may free the room that it lacks.
    fn compact(&mut self, is_urgent: bool) {
        let start = Instant::now();
        let result = at_priority(is_urgent, || self.writer.disk.compact(is_urgent));
        COMPACTIONS.record(start.elapsed());
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        let damage = match result {
            Ok(()) => None,
            Err(Fault::Damaged(cause)) => Some(cause),
            Err(Fault::Failed(cause)) => {
                if !was_failing {
                    tracing::warn!("cannot compact the checkpoint, and will keep trying: {cause}");
                }
                self.writer.room.release_for_checkpoint();
                None
            }
        };
        self.report();
        self.writer.driver.control(|control| control.handle_compacted(damage));
    }

    fn report(&self) {
        let (room, stats) = (&self.writer.room, self.writer.disk.stats());
        *STATS.lock() = Some(stats);
        room.note_checkpoint(
            stats.compaction_bytes,
            self.writer.disk.memory(),
            self.writer.disk.compaction(room.is_short()),
        );
        self.writer.report();
    }
}

/// Work that no writer waits for gives way to requests.
fn at_priority<T: Send>(
    is_urgent: bool,
    work: impl FnOnce() -> Result<T, Fault> + Send,
) -> Result<T, Fault> {
    if is_urgent { work() } else { priority::in_background(work)? }
}
