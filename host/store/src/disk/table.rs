//! Sorted string tables: immutable files of rows in order of key.
//!
//! `lsm-tree` gives their format: checksummed blocks, a partitioned index and Bloom filter, and the
//! block cache. A table is opened at its first use, so a start takes no step for each of them.

use super::throttle::Throttle;
use crate::tier::Fault;
use bytes::Bytes;
use lsm_tree::table::Writer;
use lsm_tree::table::filter::standard_bloom::Builder as Filter;
use lsm_tree::{Cache, Checksum, DescriptorTable, InternalValue, SeqNo, Slice, ValueType};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

const OPEN_FILES: usize = 512;
/// The end of a file, with its table of contents and its id. `lsm-tree` allocates by the numbers in that before
/// it checks them, so it has a checksum of ours.
const FOOTER_BYTES: u64 = 1 << 10;
/// What an open table takes besides the roots of its index and filter.
const READER_BYTES: u64 = 1 << 10;
/// A block has room for so many keys, be it of rows or of the index. So the index's root, which stays
/// in memory, is at most a thousandth of a table, however long the keys are.
const KEYS_IN_BLOCK: usize = 32;
const EIO: i32 = 5;

/// A key with its value, or with `None` for a tombstone.
pub struct Row {
    pub key: Slice,
    pub value: Option<Slice>,
}

impl Row {
    pub fn bytes(&self) -> u64 {
        (self.key.len() + self.value.as_ref().map_or(0, |value| value.len())) as u64
    }
}

impl From<InternalValue> for Row {
    fn from(item: InternalValue) -> Self {
        let is_tombstone = item.is_tombstone();
        Self { key: item.key.user_key, value: (!is_tombstone).then_some(item.value) }
    }
}

/// What the manifest says of a table.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TableInfo {
    pub id: u64,
    pub file_bytes: u64,
    /// The sum of [`Row::bytes`].
    pub row_bytes: u64,
    pub has_tombstones: bool,
    pub checksum: u32,
    pub footer_checksum: u32,
}

/// A key, hashed once for the filters of all tables.
pub struct Probe<'a> {
    pub key: &'a [u8],
    hash: u64,
}

impl<'a> Probe<'a> {
    pub fn new(key: &'a [u8]) -> Self {
        Self { key, hash: Filter::get_hash(key) }
    }
}

/// Whether a read leaves its blocks in the cache. Those of a compaction are not read again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    On,
    Off,
}

/// The folder, and what its tables share.
pub struct Folder {
    pub path: PathBuf,
    cache: Arc<Cache>,
    no_cache: Arc<Cache>,
    descriptors: Arc<DescriptorTable>,
    next_id: AtomicU64,
    reader_bytes: AtomicU64,
}

impl Folder {
    pub fn new(path: &Path, cache_bytes: u64, next_id: u64) -> Arc<Self> {
        Arc::new(Self {
            path: path.to_owned(),
            cache: Arc::new(Cache::with_capacity_bytes(cache_bytes)),
            no_cache: Arc::new(Cache::with_capacity_bytes(0)),
            descriptors: Arc::new(DescriptorTable::new(OPEN_FILES)),
            next_id: next_id.into(),
            reader_bytes: 0.into(),
        })
    }

    /// The memory of cached blocks and open tables.
    pub fn memory(&self) -> u64 {
        self.cache.size() + self.reader_bytes.load(Relaxed)
    }

    /// Deletes the tables that a crash has left behind.
    pub fn remove_all_but(&self, is_kept: impl Fn(u64) -> bool) -> io::Result<()> {
        for file in fs::read_dir(&self.path)? {
            let path = file?.path();
            let id =
                path.file_name().and_then(|it| it.to_str()?.strip_suffix(".table")?.parse().ok());
            if id.is_some_and(|id| !is_kept(id)) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

/// One file. Unless the manifest lists it, it is deleted once no reader has it.
pub struct Table {
    pub info: TableInfo,
    folder: Arc<Folder>,
    reader: OnceLock<lsm_tree::Table>,
    is_listed: AtomicBool,
}

impl Table {
    pub fn new(folder: &Arc<Folder>, info: TableInfo, is_listed: bool) -> Self {
        Self { info, folder: folder.clone(), reader: OnceLock::new(), is_listed: is_listed.into() }
    }

    pub fn set_listed(&self, is_listed: bool) {
        self.is_listed.store(is_listed, Relaxed);
    }

    pub fn get(&self, probe: &Probe) -> Result<Option<Row>, Fault> {
        let found = self.reader()?.get(probe.key, SeqNo::MAX, probe.hash);
        Ok(found.map_err(|error| self.fault(error))?.map(Row::from))
    }

    pub fn rows(
        &self,
        bounds: (Bound<Slice>, Bound<Slice>),
        caching: Caching,
    ) -> Result<impl DoubleEndedIterator<Item = Result<Row, Fault>> + use<'_>, Fault> {
        let reader = match caching {
            Caching::On => self.reader()?.clone(),
            Caching::Off => self.open(&self.folder.no_cache)?,
        };
        Ok(reader.range(bounds).map(|item| item.map(Row::from).map_err(|it| self.fault(it))))
    }

    /// Reads the whole file, with the rows that newer ones hide.
    pub fn verify(&self) -> Result<(), Fault> {
        let found =
            File::open(self.path()).and_then(checksum).map_err(|it| self.fault(it.into()))?;
        if found == self.info.checksum { Ok(()) } else { Err(self.damage("it fails its checksum")) }
    }

    fn reader(&self) -> Result<&lsm_tree::Table, Fault> {
        if let Some(reader) = self.reader.get() {
            return Ok(reader);
        }
        let reader = self.open(&self.folder.cache)?;
        Ok(self.reader.get_or_init(|| {
            self.folder.reader_bytes.fetch_add(memory_of(&reader), Relaxed);
            reader
        }))
    }

    fn open(&self, cache: &Arc<Cache>) -> Result<lsm_tree::Table, Fault> {
        let footer = File::open(self.path()).and_then(|file| footer_checksum(&file));
        if footer.map_err(|error| self.fault(error.into()))? != self.info.footer_checksum {
            return Err(self.damage("its footer fails its checksum"));
        }
        let (unused, descriptors) = (Checksum::from_raw(0), Some(self.folder.descriptors.clone()));
        lsm_tree::Table::recover(
            self.path(),
            unused,
            0,
            0,
            cache.clone(),
            descriptors,
            false,
            false,
        )
        .map_err(|error| self.fault(error))
    }

    fn path(&self) -> PathBuf {
        self.folder.path.join(self.name())
    }

    fn name(&self) -> String {
        format!("{:012}.table", self.info.id)
    }

    fn fault(&self, error: lsm_tree::Error) -> Fault {
        match error {
            lsm_tree::Error::Io(error) if is_damage(&error) => self.damage(&error.to_string()),
            lsm_tree::Error::Io(error) => Fault::Failed(format!("{}: {error}", self.name())),
            _ => self.damage("a block fails its checksum"),
        }
    }

    fn damage(&self, cause: &str) -> Fault {
        Fault::Damaged(format!("{}: {cause}", self.name()))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.folder.reader_bytes.fetch_sub(self.reader.get().map_or(0, memory_of), Relaxed);
        self.folder.descriptors.remove_for_table(&(0, self.info.id).into());
        if !self.is_listed.load(Relaxed) {
            // If this fails, the next start deletes it.
            _ = fs::remove_file(self.path());
        }
    }
}

/// A table that is being written.
pub struct TableWriter {
    table: Table,
    writer: Writer,
    /// Opened anew. Linux tells each open file of a failed sync, so the writer's still hears of it.
    file: File,
    first: Slice,
    last: Slice,
}

/// A table that is synced, with its first key and its last.
pub struct Written {
    pub table: Arc<Table>,
    pub first: Bytes,
    pub last: Bytes,
}

impl TableWriter {
    /// No key may be longer than `key_bytes`.
    pub fn new(folder: &Arc<Folder>, first: Slice, key_bytes: usize) -> Result<Self, Fault> {
        let id = folder.next_id.fetch_add(1, Relaxed);
        let table = Table::new(folder, TableInfo { id, ..TableInfo::default() }, false);
        let writer = Writer::new(table.path(), id, 0).map_err(write_fault)?;
        let block_bytes = (key_bytes * KEYS_IN_BLOCK) as u32;
        let writer = writer.use_partitioned_index().use_partitioned_filter();
        let writer = writer.use_data_block_size(block_bytes).use_meta_partition_size(block_bytes);
        let file = File::open(table.path())?;
        Ok(Self { table, writer, file, last: first.clone(), first })
    }

    pub fn row_bytes(&self) -> u64 {
        self.table.info.row_bytes
    }

    pub fn push(&mut self, row: Row, throttle: &mut Throttle) -> Result<(), Fault> {
        let info = &mut self.table.info;
        assert!(info.row_bytes == 0 || *self.last < *row.key, "a table's keys rise");
        info.row_bytes += row.bytes();
        info.has_tombstones |= row.value.is_none();
        throttle.note_written(&self.file, row.bytes());
        self.last = row.key.clone();
        let item = match row.value {
            Some(value) => InternalValue::from_components(row.key, value, 0, ValueType::Value),
            None => InternalValue::new_tombstone(row.key, 0),
        };
        self.writer.write(item).map_err(write_fault)
    }

    /// Syncs the file and its name.
    pub fn finish(self) -> Result<Written, Fault> {
        let Self { mut table, writer, file, first, last } = self;
        writer.finish().map_err(write_fault)?;
        table.info.file_bytes = file.metadata()?.len();
        table.info.footer_checksum = footer_checksum(&file)?;
        table.info.checksum = checksum(file)?;
        let [first, last] = [first, last].map(|key| Bytes::copy_from_slice(&key));
        Ok(Written { table: Arc::new(table), first, last })
    }
}

/// Whether a failed read means that a file is not what was written.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound)
        || error.raw_os_error() == Some(EIO)
}

fn write_fault(error: lsm_tree::Error) -> Fault {
    match error {
        lsm_tree::Error::Io(error) => error.into(),
        error => Fault::Failed(error.to_string()),
    }
}

fn memory_of(reader: &lsm_tree::Table) -> u64 {
    let filter_root = reader.regions.filter_tli.map_or(0, |block| block.size());
    READER_BYTES + reader.pinned_block_index_size() as u64 + u64::from(filter_root)
}

fn checksum(mut file: File) -> io::Result<u32> {
    let (mut hasher, mut buffer) = (crc32fast::Hasher::new(), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.finalize()),
            length => hasher.update(&buffer[..length]),
        }
    }
}

fn footer_checksum(file: &File) -> io::Result<u32> {
    let length = file.metadata()?.len();
    let mut footer = vec![0; length.min(FOOTER_BYTES) as usize];
    file.read_exact_at(&mut footer, length.saturating_sub(FOOTER_BYTES))?;
    Ok(crc32fast::hash(&footer))
}
