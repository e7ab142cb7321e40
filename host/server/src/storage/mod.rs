//! The threads that write the log and the checkpoint.
//!
//! A write that fails is repeated until it works, and meanwhile the node refuses new data.

mod room;

pub use room::Room;

use crate::driver::Driver;
use crate::folder::{CHECKPOINT, Folder, LOG};
use crate::metrics::{Exposition, Histogram};
use anyhow::{Context, Result};
use atoll_model::LaneId;
use atoll_store::log::{Images, Record};
use atoll_store::{Checkpointed, Disk, Flush, Wal};
use std::fmt::Display;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

const SEGMENT_BYTES: u64 = 8 << 20;
const RETRY_TIME: Duration = Duration::from_millis(250);

static LOG_WRITES: Histogram = Histogram::new();
static FLUSHES: Histogram = Histogram::new();

pub fn expose(page: &mut Exposition) {
    page.histogram("log_write_seconds", "Writes to the log, each with its sync", &LOG_WRITES);
    page.histogram("checkpoint_write_seconds", "Writes to the checkpoint", &FLUSHES);
}

pub struct Storage {
    wal: Wal,
    disk: Disk,
}

impl Storage {
    /// Opens the files, and gives what they hold.
    pub fn open(folder: &mut Folder) -> Result<(Self, Images, Checkpointed)> {
        let (log, checkpoint) = (folder.path(LOG), folder.path(CHECKPOINT));
        let (wal, images) = Wal::open(&log, SEGMENT_BYTES)
            .with_context(|| format!("cannot open {}", log.display()))?;
        let (disk, checkpointed) = Disk::open(&checkpoint)
            .with_context(|| format!("cannot open {}", checkpoint.display()))?;
        if !std::mem::replace(&mut folder.identity.has_storage, true) {
            folder.save_identity()?;
        }
        Ok((Self { wal, disk }, images, checkpointed))
    }

    pub fn start(
        self,
        driver: &Arc<Driver>,
        room: Room,
        writes: Receiver<Vec<(LaneId, Record)>>,
        flushes: Receiver<Flush>,
    ) -> Result<()> {
        let writer = Writer { driver: driver.clone(), room: Arc::new(room) };
        let (Self { wal, disk }, other) = (self, writer.clone());
        writer.report();
        thread::Builder::new().name("log".into()).spawn(move || writer.write_log(wal, &writes))?;
        thread::Builder::new()
            .name("checkpoint".into())
            .spawn(move || other.write_checkpoints(disk, &flushes))?;
        Ok(())
    }
}

#[derive(Clone)]
struct Writer {
    driver: Arc<Driver>,
    room: Arc<Room>,
}

impl Writer {
    fn write_log(&self, mut wal: Wal, writes: &Receiver<Vec<(LaneId, Record)>>) {
        let mut may_shrink = true;
        for records in writes {
            self.insist(LOG, &LOG_WRITES, || wal.append(&records));
            self.driver.step(|node| node.handle_written());
            may_shrink |= records.iter().any(|(_, record)| !matches!(record, Record::Entries(_)));
            while may_shrink {
                may_shrink = wal.delete_oldest().unwrap_or_else(|error| {
                    tracing::warn!(%error, "cannot delete an old part of the log");
                    false
                });
            }
        }
    }

    fn write_checkpoints(&self, mut disk: Disk, flushes: &Receiver<Flush>) {
        loop {
            match flushes.recv_timeout(RETRY_TIME) {
                Ok(mut flush) => {
                    self.insist(CHECKPOINT, &FLUSHES, || disk.write(&mut flush));
                    self.driver.step(|node| node.handle_flushed());
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.report();
        }
    }

    fn insist<E: Display>(
        &self,
        file: &'static str,
        times: &Histogram,
        mut write: impl FnMut() -> Result<(), E>,
    ) {
        let start = Instant::now();
        let mut has_failed = false;
        while let Err(error) = write() {
            self.room.note_failure(file, Some(error.to_string()));
            self.report();
            if std::mem::replace(&mut has_failed, true) {
                thread::sleep(RETRY_TIME);
            }
        }
        if has_failed {
            self.room.note_failure(file, None);
        }
        times.record(start.elapsed());
    }

    fn report(&self) {
        let fault = self.room.fault();
        self.driver.cluster.lock().handle_disk_fault(fault);
    }
}
