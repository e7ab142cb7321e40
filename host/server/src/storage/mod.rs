//! The threads that write the log, and that write and read the checkpoint.
//!
//! A write that fails is repeated until it works, and meanwhile the node refuses new data. Damage to
//! the checkpoint is the node's to deal with.

mod checkpoint;
mod clock_file;
mod convert;
mod room;

pub use room::Room;

use crate::Settings;
use crate::driver::{Driver, Queues};
use crate::folder::{ADVICE, CHECKPOINT, CLOCK, Folder, LOG};
use crate::metrics::{Exposition, Histogram};
use anyhow::{Context, Result, anyhow};
use atoll_cluster::{DiskRead, LogWrite};
use atoll_model::LaneId;
use atoll_runtime::priority;
use atoll_store::log::{Images, Record};
use atoll_store::tier::{Checkpointed, Fault};
use atoll_store::{Disk, DiskOptions, Wal};
use checkpoint::CheckpointWriter;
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
/// How many reads of the checkpoint may be with the disk at once.
const READERS: usize = 8;
/// The part of `memory` that may cache the checkpoint's filters, indexes and rows.
const CACHE_PART: u64 = 16;
/// A segment is at most this part of `disk_reserve`, since one that is mostly trimmed still stays.
const SEGMENT_PART: u64 = 16;
const LEAST_SEGMENT_BYTES: u64 = 256 << 10;
/// How long a trimmed segment waits to be used again. It is more than lies between two checkpoints.
const SPARE_TIME: Duration = Duration::from_secs(20);

static LOG_WRITES: Histogram = Histogram::new();

pub fn expose(page: &mut Exposition) {
    page.histogram("log_write_seconds", "Writes to the log, each with its sync", &LOG_WRITES);
    checkpoint::expose(page);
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
    pub fn open(
        folder: &mut Folder,
        room: &Room,
        settings: &Settings,
    ) -> Result<(Self, Queues, Images, Checkpointed)> {
        let Settings { memory, disk_reserve, .. } = *settings;
        let options = DiskOptions { cache_bytes: memory / CACHE_PART, reserve_bytes: disk_reserve };
        convert::convert_if_old(folder, room, options)?;
        let (log, checkpoint) = (folder.path(LOG), folder.path(CHECKPOINT));
        let segment_bytes = (disk_reserve / SEGMENT_PART).clamp(LEAST_SEGMENT_BYTES, SEGMENT_BYTES);
        let (wal, images) = Wal::open(&log, segment_bytes.min(memory / 8))
            .with_context(|| format!("cannot open {}", log.display()))?;
        let opened = Disk::open(&checkpoint, options);
        let (disk, checkpointed) = opened.map_err(|fault| match fault {
            Fault::Damaged(cause) => {
                anyhow!("{} is damaged: {cause}. {ADVICE}", checkpoint.display())
            }
            Fault::Failed(cause) => anyhow!("cannot open {}: {cause}", checkpoint.display()),
        })?;
        disk.note_log_end(wal.end())
            .map_err(|cause| anyhow!("{} is damaged: {cause}. {ADVICE}", log.display()))?;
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
            named("reader").spawn(move || checkpoint::read(&driver, &disk, &reads))?;
        }
        let writer = Writer { driver: driver.clone(), room: Arc::new(room), disk };
        let checkpoints = CheckpointWriter { writer: writer.clone(), clock, is_failing: false };
        writer.report();
        named("log").spawn(move || writer.write_log(wal, &writes))?;
        named("checkpoint").spawn(move || checkpoints.run(&flushes))?;
        Ok(())
    }
}

/// Retires a segment, or deletes a spare one that has waited for `spare_time`. Says whether it has.
fn shrink(wal: &mut Wal, spare_time: Duration) -> bool {
    let mut shrink = || {
        let deleted = wal.delete_spare(spare_time)?;
        // If no thread can be started, the file is closed here.
        let has_deleted =
            deleted.map(|it| thread::Builder::new().spawn(move || drop(it))).is_some();
        io::Result::Ok(has_deleted || wal.retire_oldest()?)
    };
    shrink().unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot delete an old part of the log");
        false
    })
}

fn entry_bytes(records: &[(LaneId, Record)]) -> usize {
    let bytes = |(_, record): &(LaneId, Record)| match record {
        Record::Entries(entries) => entries.iter().map(|entry| entry.data.len()).sum::<usize>(),
        _ => 0,
    };
    records.iter().map(bytes).sum()
}

/// What the threads that write have in common.
#[derive(Clone)]
struct Writer {
    driver: Arc<Driver>,
    room: Arc<Room>,
    disk: Arc<Disk>,
}

impl Writer {
    fn write_log(&self, mut wal: Wal, writes: &Receiver<LogWrite>) {
        priority::wake_promptly();
        let (mut may_shrink, mut unmeasured_bytes, mut waiting) = (true, 0, Vec::new());
        let mut shrunk = Instant::now();
        loop {
            // Old segments go one at a time, between the writes.
            if waiting.is_empty() && !may_shrink {
                match writes.recv_timeout(if wal.has_spares() { RETRY_TIME } else { Duration::MAX })
                {
                    Err(RecvTimeoutError::Disconnected) => return,
                    write => waiting.extend(write),
                }
            }
            // All that waits shares one frame, and so one sync. A part has one write at most.
            let mut taken: Vec<_> = waiting.drain(..).chain(writes.try_iter()).collect();
            if !taken.is_empty() {
                let records: Vec<_> =
                    taken.iter_mut().flat_map(|it| it.records.drain(..)).collect();
                self.insist(LOG, &LOG_WRITES, || self.append(&mut wal, &records));
                self.disk.note_log_end(wal.end()).expect("an open log only grows");
                waiting.extend(writes.try_iter());
                self.driver.finish_writes(&taken, waiting.is_empty());
                unmeasured_bytes += entry_bytes(&records);
                if unmeasured_bytes >= MEASURE_BYTES {
                    unmeasured_bytes = 0;
                    self.report();
                }
                may_shrink |= records.iter().any(|it| !matches!(it.1, Record::Entries(_)));
            }
            if may_shrink || (wal.has_spares() && shrunk.elapsed() >= RETRY_TIME) {
                let spare_time = if self.room.is_ample() { SPARE_TIME } else { Duration::ZERO };
                (may_shrink, shrunk) = (shrink(&mut wal, spare_time), Instant::now());
            }
        }
    }

    /// On a full disk it takes as much of the ballast as it needs.
    fn append(&self, wal: &mut Wal, records: &[(LaneId, Record)]) -> io::Result<()> {
        loop {
            let Err(error) = wal.append(records) else { return Ok(()) };
            // The disk may be full of them.
            while shrink(wal, Duration::ZERO) {}
            let is_full = matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
            if !is_full || !self.room.release_for_log() {
                return Err(error);
            }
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
