//! Converts the checkpoint of data folder format 3, which is one redb file.
//!
//! Its rows are those of today, so they are copied in order as one run, through buffers of a fixed
//! size. The old file keeps its rows, and the caller deletes it once the new checkpoint counts.

mod pages;

use super::{Disk, DiskOptions};
use crate::tier::{self, Batch, DUE, Fault, Rows, Visit};
use atoll_model::Prefix;
use pages::Pages;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use std::ops::Range;
use std::path::Path;

type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");
const CACHE_BYTES: usize = 8 << 20;
/// What an object takes in a table besides its key and value, with some to spare.
const ROW_OVERHEAD_BYTES: u64 = 32;

/// The old file, open.
pub struct OldCheckpoint {
    rows: ReadOnlyTable<Bytes, Bytes>,
    _database: Database,
}

impl OldCheckpoint {
    /// Opens the file, which must exist.
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let pages = Pages::open(path).map_err(fault)?;
        let database = Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(pages);
        let database = database.map_err(fault)?;
        let rows = database.begin_read().map_err(fault)?.open_table(ROWS).map_err(fault)?;
        Ok(Self { rows, _database: database })
    }

    /// About the most room that its rows take once converted.
    pub fn converted_bytes(&self) -> Result<u64, Fault> {
        let sizes = tier::open(self)?.sizes.into_values().map(|sizes| sizes.of(Prefix::ALL));
        let mut bytes =
            sizes.map(|it| it.bytes + it.bytes / 16 + it.items * ROW_OVERHEAD_BYTES).sum();
        self.walk(&[DUE][..]..&[DUE + 1], false, &mut |key, _| {
            bytes += key.len() as u64 + ROW_OVERHEAD_BYTES;
            Ok(true)
        })?;
        Ok(bytes)
    }

    /// Makes a checkpoint of these rows in `folder`. `progress` is told the bytes so far.
    pub fn convert(
        &self,
        folder: &Path,
        options: DiskOptions,
        converted_bytes: u64,
        mut progress: impl FnMut(u64),
    ) -> Result<(), Fault> {
        let (disk, mut bytes) = (Disk::open(folder, options)?.0, 0);
        disk.writer.into_inner().add_run(true, true, converted_bytes, |_, batch| {
            self.walk(super::run::ALL, false, &mut |key, value| {
                bytes += (key.len() + value.len()) as u64;
                progress(bytes);
                batch.put(key, Some(value), None).map(|()| true)
            })
        })
    }
}

impl Rows for OldCheckpoint {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.rows.get(key).map_err(fault)?.map(|value| value.value().to_vec()))
    }

    fn walk(&self, range: Range<&[u8]>, reverse: bool, visit: Visit<'_>) -> Result<(), Fault> {
        let mut rows = self.rows.range(range).map_err(fault)?;
        while let Some(row) = if reverse { rows.next_back() } else { rows.next() } {
            let (key, value) = row.map_err(fault)?;
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

fn fault(error: impl Into<redb::Error>) -> Fault {
    match error.into() {
        redb::Error::Io(error) if super::table::is_damage(&error) => {
            Fault::Damaged(error.to_string())
        }
        redb::Error::Corrupted(cause) => Fault::Damaged(cause),
        // redb takes a file that has lost all its pages for a new one.
        redb::Error::TableDoesNotExist(_) => Fault::Damaged("it has lost its rows".into()),
        error => Fault::Failed(error.to_string()),
    }
}
