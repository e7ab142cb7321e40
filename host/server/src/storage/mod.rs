//! The threads that write the log, and that write and read the checkpoint.
//!
//! A write that fails is repeated until it works, and meanwhile the node refuses new data. Damage to
//! the checkpoint is the node's to deal with.

mod clock_file;
mod room;

pub use room::Room;

use crate::driver::{Driver, Queues};
use crate::folder::{ADVICE, CHECKPOINT, CLOCK, Folder, LOG};
use crate::metrics::{Exposition, Histogram};
use anyhow::{Context, Result, anyhow};
use atoll_cluster::{DiskRead, Input, LogWrite};
use atoll_model::LaneId;
use atoll_runtime::priority;
use atoll_store::log::{Images, Record};
use atoll_store::tier::{Checkpointed, Fault, Flush};
use atoll_store::{Disk, Wal};
use clock_file::ClockFile;
use parking_lot::Mutex;
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

const SEGMENT_BYTES: u64 = 8 << 20;
const RETRY_TIME: Duration = Duration::from_millis(250);
/// The room on the disk is measured each time that the log has grown by this much.
const MEASURE_BYTES: usize = 1 << 20;
/// The time that requests get between two steps of gathering a flush.
const STEP_PAUSE: Duration = Duration::from_micros(200);
/// How many reads of the checkpoint may be with the disk at once.
const READERS: usize = 8;
/// The part of `memory` that caches the checkpoint's pages, most of them its index's.
const CACHE_PART: u64 = 32;

static LOG_WRITES: Histogram = Histogram::new();
static FLUSHES: Histogram = Histogram::new();
static LOADS: Histogram = Histogram::new();

pub fn expose(page: &mut Exposition) {
    page.histogram("log_write_seconds", "Writes to the log, each with its sync", &LOG_WRITES);
    page.histogram("checkpoint_write_seconds", "Writes to the checkpoint", &FLUSHES);
    page.histogram("checkpoint_read_seconds", "Reads of the checkpoint", &LOADS);
}

pub struct Storage {
    wal: Wal,
    disk: Disk,
    clock: ClockFile,
    writes: Receiver<LogWrite>,
    flushes: Receiver<()>,
    reads: Receiver<DiskRead>,
}

impl Storage {
    /// Opens the files, and gives what they hold.
    pub fn open(folder: &mut Folder, memory: u64) -> Result<(Self, Queues, Images, Checkpointed)> {
        let (log, checkpoint) = (folder.path(LOG), folder.path(CHECKPOINT));
        let (wal, images) = Wal::open(&log, SEGMENT_BYTES.min(memory / 8))
            .with_context(|| format!("cannot open {}", log.display()))?;
        let opened = Disk::open(&checkpoint, (memory / CACHE_PART) as usize);
        let (disk, checkpointed) = opened.map_err(|fault| match fault {
            Fault::Damaged(cause) => {
                anyhow!("{} is damaged: {cause}. {ADVICE}", checkpoint.display())
            }
            Fault::Failed(cause) => anyhow!("cannot open {}: {cause}", checkpoint.display()),
        })?;
        if !std::mem::replace(&mut folder.identity.has_storage, true) {
            folder.save_identity()?;
        }
        let ((to_write, writes), (to_flush, flushes), (to_read, reads)) =
            (channel(), sync_channel(1), channel());
        let queues = Queues { writes: to_write, flush_wanted: to_flush, reads: to_read };
        let clock = ClockFile::new(folder.path(CLOCK));
        Ok((Self { wal, disk, clock, writes, flushes, reads }, queues, images, checkpointed))
    }

    pub fn start(self, driver: &Arc<Driver>, room: Room) -> Result<()> {
        let Self { wal, disk, clock, writes, flushes, reads } = self;
        clock.resume(&driver.cluster);
        let (disk, reads) = (Arc::new(disk), Arc::new(Mutex::new(reads)));
        let named = |name: &str| thread::Builder::new().name(name.into());
        for _ in 0..READERS {
            let (driver, disk, reads) = (driver.clone(), disk.clone(), reads.clone());
            named("reader").spawn(move || read_checkpoint(&driver, &disk, &reads))?;
        }
        let writer = Writer { driver: driver.clone(), room: Arc::new(room) };
        let other = writer.clone();
        writer.report();
        named("log").spawn(move || writer.write_log(wal, &writes))?;
        named("checkpoint").spawn(move || other.write_checkpoints(&disk, clock, &flushes))?;
        Ok(())
    }
}

fn read_checkpoint(driver: &Arc<Driver>, disk: &Disk, reads: &Mutex<Receiver<DiskRead>>) {
    let next = || reads.lock().recv();
    while let Ok(DiskRead { part, id, space, load }) = next() {
        let start = Instant::now();
        let result = disk.load(space, &load);
        LOADS.record(start.elapsed());
        driver.step(part, [Input::Loaded(id, result)]);
    }
}

/// Says whether there was one to delete.
fn delete_segment(wal: &mut Wal) -> bool {
    let deleted = wal.delete_oldest().unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot delete an old part of the log");
        None
    });
    // If no thread can be started, the file is closed here.
    deleted.map(|file| thread::Builder::new().spawn(move || drop(file))).is_some()
}

fn entry_bytes(records: &[(LaneId, Record)]) -> usize {
    let bytes = |(_, record): &(LaneId, Record)| match record {
        Record::Entries(entries) => entries.iter().map(|entry| entry.data.len()).sum::<usize>(),
        _ => 0,
    };
    records.iter().map(bytes).sum()
}

#[derive(Clone)]
struct Writer {
    driver: Arc<Driver>,
    room: Arc<Room>,
}

impl Writer {
    fn write_log(&self, mut wal: Wal, writes: &Receiver<LogWrite>) {
        priority::wake_promptly();
        let (mut may_shrink, mut unmeasured_bytes, mut waiting) = (true, 0, Vec::new());
        loop {
            // Old segments go one at a time, between the writes.
            if waiting.is_empty() && !may_shrink {
                waiting.extend(writes.recv().ok());
            }
            // All that waits shares one frame, and so one sync. A part has one write at most.
            let mut taken: Vec<_> = waiting.drain(..).chain(writes.try_iter()).collect();
            if !taken.is_empty() {
                let records: Vec<_> =
                    taken.iter_mut().flat_map(|it| it.records.drain(..)).collect();
                self.insist(LOG, &LOG_WRITES, || self.append(&mut wal, &records));
                waiting.extend(writes.try_iter());
                self.driver.finish_writes(&taken, waiting.is_empty());
                unmeasured_bytes += entry_bytes(&records);
                if unmeasured_bytes >= MEASURE_BYTES {
                    unmeasured_bytes = 0;
                    self.report();
                }
                may_shrink |= records.iter().any(|it| !matches!(it.1, Record::Entries(_)));
            } else if !may_shrink {
                return;
            }
            may_shrink = may_shrink && delete_segment(&mut wal);
        }
    }

    /// On a full disk it takes as much of the ballast as it needs.
    fn append(&self, wal: &mut Wal, records: &[(LaneId, Record)]) -> io::Result<()> {
        loop {
            let Err(error) = wal.append(records) else { return Ok(()) };
            // The disk may be full of them.
            while delete_segment(wal) {}
            let is_full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
            if !is_full || !self.room.release_for_log() {
                return Err(error);
            }
        }
    }

    fn write_checkpoints(&self, disk: &Disk, mut clock: ClockFile, wanted: &Receiver<()>) {
        // It works in short stints, each of which would otherwise wait out another thread's slice.
        priority::wake_promptly();
        while wanted.recv_timeout(RETRY_TIME) != Err(RecvTimeoutError::Disconnected) {
            if let Some(mut flush) = self.gather_flush() {
                let write = || match priority::in_background(|| disk.write(&mut flush)) {
                    Ok(Err(Fault::Failed(cause))) => {
                        self.room.release_for_checkpoint();
                        Err(cause)
                    }
                    result => result.map_err(|error| format!("cannot start a thread: {error}")),
                };
                let result = self.insist(CHECKPOINT, &FLUSHES, write);
                // The node is about to stop counting the flush as pending.
                self.report();
                // A flush that has worked is freed here, and under no lock.
                let result =
                    result.map_err(|damage| (std::mem::take(&mut flush), damage.to_string()));
                self.driver.control(|control| control.handle_flushed(result));
            }
            self.report();
            clock.save(&self.driver.cluster);
        }
    }

    fn gather_flush(&self) -> Option<Flush> {
        loop {
            let mut control = self.driver.cluster.control();
            let flush = control.poll_flush();
            if flush.is_some() || !control.has_flush_steps() {
                return flush;
            }
            drop(control);
            thread::sleep(STEP_PAUSE);
        }
    }

    fn insist<T, E: Display>(
        &self,
        file: &'static str,
        times: &Histogram,
        mut write: impl FnMut() -> Result<T, E>,
    ) -> T {
        let start = Instant::now();
        let mut has_failed = false;
        let written = loop {
            let error = match write() {
                Ok(written) => break written,
                Err(error) => error,
            };
            self.room.note_failure(file, Some(error.to_string()));
            self.report();
            if std::mem::replace(&mut has_failed, true) {
                thread::sleep(RETRY_TIME);
            }
        };
        if has_failed {
            self.room.note_failure(file, None);
        }
        times.record(start.elapsed());
        written
    }

    fn report(&self) {
        let (space, fault) = self.room.measure();
        self.driver.cluster.control().handle_disk_space(space, fault);
    }
}
