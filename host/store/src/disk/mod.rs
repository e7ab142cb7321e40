//! The checkpoint's file: the rows of [`crate::tier`] in a B-tree, over pages with checksums.

mod pages;
#[cfg(test)]
mod tests;
mod throttle;

use crate::tier::{self, Checkpointed, Fault, Flush, Flushed, Load, Loaded, Rows, RowsMut, Visit};
use crate::wal::sync_folder_of;
use atoll_model::SpaceId;
use pages::Pages;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};
use redb::{
    CompactionMode, Database, ReadOnlyTable, ReadableDatabase, ReadableTable, Table,
    TableDefinition,
};
use std::fs;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
const COMPACTION_CACHE_BYTES: usize = 16 << 20;

/// The open file. One thread at a time may write, while any number read.
pub struct Disk {
    path: PathBuf,
    cache_bytes: usize,
    database: RwLock<Option<Database>>,
    /// After any error, redb must be opened anew.
    has_failed: AtomicBool,
    doubt: Mutex<Option<Doubt>>,
}

/// A flush whose commit has failed, and may have taken effect all the same. Writing it again would
/// then find the sizes changed already, and report no growth.
struct Doubt {
    flushed: Flushed,
    /// A row that it changes, and that row's new value.
    key: Vec<u8>,
    value: Option<Vec<u8>>,
}

/// A table of redb's.
struct InFile<T>(T);

fn fault(error: impl Into<redb::Error>) -> Fault {
    match error.into() {
        redb::Error::Io(error)
            if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            Fault::Damaged(error.to_string())
        }
        redb::Error::Corrupted(cause) => Fault::Damaged(cause),
        // redb takes a file that has lost all its pages for a new one.
        redb::Error::TableDoesNotExist(_) => Fault::Damaged("it has lost its rows".into()),
        error => Fault::Failed(error.to_string()),
    }
}

impl Disk {
    /// Opens or makes the file, with `cache_bytes` of memory for its pages.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<(Self, Checkpointed), Fault> {
        let (database, has_failed, doubt) = Default::default();
        let disk = Self { path: path.to_owned(), cache_bytes, database, has_failed, doubt };
        if !path.exists() {
            disk.write(&mut Flush { is_fresh: true, ..Flush::default() })?;
        }
        let found = disk.read(tier::open)?;
        Ok((disk, found))
    }

    /// Gives the free pages of a file that is not open back to the file system. It reads the whole
    /// file, so it is a last resort.
    pub fn compact(path: &Path) -> Result<(), Fault> {
        let mut database = open_database(path, COMPACTION_CACHE_BYTES)?;
        database.compact(CompactionMode::Balanced).map(drop).map_err(fault)
    }

    /// Writes and syncs a flush. After an error the next call must be for the same flush, or for a
    /// fresh one.
    pub fn write(&self, flush: &mut Flush) -> Result<Flushed, Fault> {
        let mut doubt = self.doubt.lock();
        if !flush.is_fresh {
            let is_urgent = flush.is_urgent;
            let mut write = || self.with(|database| write(database, flush, &mut doubt));
            return if is_urgent { write() } else { throttle::throttled(&self.path, write) };
        }
        *doubt = None;
        // The new file takes the old one's place whole, or not at all.
        let unfinished = self.path.with_extension("tmp");
        _ = fs::remove_file(&unfinished);
        let fresh = open_database(&unfinished, self.cache_bytes)?;
        let flushed = write(&fresh, flush, &mut None)?;
        let mut database = self.database.write();
        fs::rename(&unfinished, &self.path).map_err(fault)?;
        *database = Some(fresh);
        sync_folder_of(&self.path).map_err(fault)?;
        Ok(flushed)
    }

    /// Reads from one space.
    pub fn load(&self, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
        self.read(|rows| tier::load(rows, space, load))
    }

    fn read<T>(
        &self,
        read: impl FnOnce(&InFile<ReadOnlyTable<Bytes, Bytes>>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.with(|database| {
            read(&InFile(database.begin_read().map_err(fault)?.open_table(ROWS).map_err(fault)?))
        })
    }

    fn with<T>(&self, act: impl FnOnce(&Database) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut database = self.database.read();
        if database.is_none() || self.has_failed.load(Relaxed) {
            drop(database);
            let mut closed = self.database.write();
            if self.has_failed.swap(false, Relaxed) || closed.is_none() {
                *closed = None;
                *closed = Some(open_database(&self.path, self.cache_bytes)?);
            }
            database = RwLockWriteGuard::downgrade(closed);
        }
        let database = database.as_ref().expect("it has been opened");
        act(database).inspect_err(|_| self.has_failed.store(true, Relaxed))
    }
}

fn open_database(path: &Path, cache_bytes: usize) -> Result<Database, Fault> {
    let pages = Pages::open(path).map_err(fault)?;
    Database::builder().set_cache_size(cache_bytes).create_with_backend(pages).map_err(fault)
}

fn write(
    database: &Database,
    flush: &mut Flush,
    doubt: &mut Option<Doubt>,
) -> Result<Flushed, Fault> {
    let mut transaction = database.begin_write().map_err(fault)?;
    // Without this, opening the file after a crash would read all of it.
    transaction.set_quick_repair(true);
    let mut rows = InFile(transaction.open_table(ROWS).map_err(fault)?);
    let found = doubt.as_ref().map(|doubt| rows.get(&doubt.key)).transpose()?;
    if let Some(doubt) = doubt.take().filter(|doubt| found.as_ref() == Some(&doubt.value)) {
        // The file has been opened anew since, which has written and synced its header.
        return Ok(doubt.flushed);
    }
    let flushed = tier::write(&mut rows, flush)?;
    let witness = flushed.resized_row().map(|key| rows.get(&key).map(|value| (key, value)));
    let witness = witness.transpose()?;
    drop(rows);
    throttle::begin_commit();
    match transaction.commit() {
        Ok(()) => Ok(flushed),
        Err(error) => {
            *doubt = witness.map(|(key, value)| Doubt { flushed, key, value });
            Err(fault(error))
        }
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Rows for InFile<T> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.0.get(key).map_err(fault)?.map(|value| value.value().to_vec()))
    }

    fn walk(&self, range: Range<&[u8]>, reverse: bool, visit: Visit<'_>) -> Result<(), Fault> {
        let mut rows = self.0.range(range).map_err(fault)?;
        while let Some(row) = if reverse { rows.next_back() } else { rows.next() } {
            let (key, value) = row.map_err(fault)?;
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

impl RowsMut for InFile<Table<'_, Bytes, Bytes>> {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>, Fault> {
        let old = match value {
            Some(value) => self.0.insert(key, value),
            None => self.0.remove(key),
        };
        Ok(old.map_err(fault)?.map(|old| old.value().to_vec()))
    }

    fn give_way(&self) {
        throttle::step();
    }
}
