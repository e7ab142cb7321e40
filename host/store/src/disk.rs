//! The checkpoint: the newest version of every cell that a node holds, written behind the log.

use crate::Store;
use atoll_model::{Cell, CellKey, LaneId, SpaceId, Version};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// A big-endian space id and a cell key, to a little-endian version and the cell's bytes.
const CELLS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("cells");
const SPACES: TableDefinition<u64, &[u8]> = TableDefinition::new("spaces");
const LANES: TableDefinition<u32, &[u8]> = TableDefinition::new("lanes");
const CACHE_BYTES: usize = 16 << 20;

/// One atomic write to the checkpoint, in the order of its fields.
#[derive(Clone, Debug, Default)]
pub struct Flush {
    /// Spaces to erase, with their cells.
    pub erased: Vec<SpaceId>,
    /// Cells to write or delete. Of two with one key, the later counts.
    pub cells: Vec<(SpaceId, CellKey, Option<Cell>)>,
    /// The holder's notes on spaces, which the disk does not read.
    pub spaces: Vec<(SpaceId, Vec<u8>)>,
    /// The same for lanes.
    pub lanes: Vec<(LaneId, Vec<u8>)>,
}

/// What all flushes so far add up to.
#[derive(Default)]
pub struct Checkpointed {
    /// The cells.
    pub store: Store,
    /// The latest note on each space.
    pub spaces: BTreeMap<SpaceId, Vec<u8>>,
    /// The latest note on each lane.
    pub lanes: BTreeMap<LaneId, Vec<u8>>,
}

/// The checkpoint's file.
pub struct Disk {
    path: PathBuf,
    /// `None` after an error, since redb must then be opened anew.
    database: Option<Database>,
}

impl Disk {
    /// Opens or makes the file, and reads all of it.
    pub fn open(path: &Path) -> Result<(Self, Checkpointed), redb::Error> {
        let database = open_database(path)?;
        if database.begin_read()?.list_tables()?.next().is_none() {
            write(&database, &Flush::default())?;
        }
        let transaction = database.begin_read()?;
        let mut found = Checkpointed::default();
        for row in transaction.open_table(CELLS)?.iter()? {
            let (key, value) = row?;
            let (Some((space, key)), Some((version, bytes))) =
                (key.value().split_first_chunk(), value.value().split_first_chunk())
            else {
                return Err(redb::Error::Corrupted("a cell is cut short".into()));
            };
            let (space, version) = (u64::from_be_bytes(*space), u64::from_le_bytes(*version));
            found.store.load(SpaceId(space), &CellKey::from_bytes(key), Version(version), bytes);
        }
        for row in transaction.open_table(SPACES)?.iter()? {
            let (space, note) = row?;
            found.spaces.insert(SpaceId(space.value()), note.value().to_vec());
        }
        for row in transaction.open_table(LANES)?.iter()? {
            let (lane, note) = row?;
            found.lanes.insert(LaneId(lane.value()), note.value().to_vec());
        }
        drop(transaction);
        Ok((Self { path: path.to_owned(), database: Some(database) }, found))
    }

    /// Writes and syncs a flush. After an error the call may be repeated.
    pub fn write(&mut self, flush: &mut Flush) -> Result<(), redb::Error> {
        // In key order, neighbouring writes share pages. The sort is stable.
        flush.cells.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        let database = match self.database.take() {
            Some(database) => database,
            None => open_database(&self.path)?,
        };
        write(&database, flush)?;
        self.database = Some(database);
        Ok(())
    }
}

fn open_database(path: &Path) -> Result<Database, redb::DatabaseError> {
    Database::builder().set_cache_size(CACHE_BYTES).create(path)
}

fn write(database: &Database, flush: &Flush) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    {
        let mut cells = transaction.open_table(CELLS)?;
        let mut spaces = transaction.open_table(SPACES)?;
        let mut lanes = transaction.open_table(LANES)?;
        for space in &flush.erased {
            let (start, end) = (space.0.to_be_bytes(), (space.0 + 1).to_be_bytes());
            cells.retain_in(&start[..]..&end[..], |_, _| false)?;
            spaces.remove(space.0)?;
        }
        let (mut row_key, mut row_value) = (Vec::new(), Vec::new());
        for (space, key, cell) in &flush.cells {
            row_key.clear();
            row_key.extend_from_slice(&space.0.to_be_bytes());
            row_key.extend_from_slice(key.as_bytes());
            if let Some(cell) = cell {
                row_value.clear();
                row_value.extend_from_slice(&cell.version.0.to_le_bytes());
                row_value.extend_from_slice(&cell.bytes);
                cells.insert(&row_key[..], &row_value[..])?;
            } else {
                cells.remove(&row_key[..])?;
            }
        }
        for (space, note) in &flush.spaces {
            spaces.insert(space.0, &note[..])?;
        }
        for (lane, note) in &flush.lanes {
            lanes.insert(lane.0, &note[..])?;
        }
    }
    Ok(transaction.commit()?)
}
