//! The checkpoint: every cell that a node holds, written behind the log, with its indexes.
//!
//! It is one ordered map of rows, which [`crate::Disk`] keeps in files and the simulator in memory.
//! Numbers in keys are big-endian, and those in values little-endian.
//!
//! ```text
//! 'c' space key          version bytes    a cell
//! 'd' space time key                      a cell that is due for sweeping from that time on
//! 'l' lane               note             the holder's note on a lane
//! 's' space              note             and on a space
//! 'z' space prefix       objects bytes    the size of a smallest region
//! ```

mod map;
mod read;
mod write;

pub use map::write_to_map;
pub use read::{load, open};
pub use write::write;

use crate::scan::{Scan, ScanPage};
pub use crate::sizes::Sizes;
use crate::sizes::size_of_cell;
use atoll_model::{Cell, CellKey, Head, LaneId, Prefix, SpaceId, Version};
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::ops::Range;
use std::{fmt, io};

const CELL: u8 = b'c';
pub(crate) const DUE: u8 = b'd';
const LANE: u8 = b'l';
const SPACE: u8 = b's';
const SIZE: u8 = b'z';
const VERSION_BYTES: usize = size_of::<Version>();
/// A walk over cells stops after this many bytes, whether or not it wanted them.
const WALK_BYTES: usize = 8 << 20;

/// Why the disk did not do as asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// What it gives is not what it was given.
    Damaged(String),
    /// Anything else, which may pass.
    Failed(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Damaged(cause) | Self::Failed(cause)) = self;
        formatter.write_str(cause)
    }
}

impl std::error::Error for Fault {}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Is shown a row's key and value, and says whether to go on.
pub type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool, Fault>;

/// An ordered map of bytes.
pub trait Rows {
    /// The value of a row.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault>;

    /// Visits the rows of a range that is not empty, in order or in reverse.
    fn walk(&self, range: Range<&[u8]>, reverse: bool, visit: Visit<'_>) -> Result<(), Fault>;

    /// As [`Self::walk`] in order, over rows that are not worth caching.
    fn walk_once(&self, range: Range<&[u8]>, visit: Visit<'_>) -> Result<(), Fault> {
        self.walk(range, false, visit)
    }

    /// Checks the first of its files from the number `first` on, if it has any.
    fn scrub(&self, _first: u64) -> Result<Option<Scrubbed>, Fault> {
        Ok(None)
    }
}

/// Takes the changes that one write makes to such a map.
pub trait Batch {
    /// Sets or removes a row, whose old value had the length `old`. Keys come in rising order.
    fn put(&mut self, key: &[u8], value: Option<&[u8]>, old: Option<usize>) -> Result<(), Fault>;

    /// Removes all that a range had before this write.
    fn clear(&mut self, range: Range<Vec<u8>>);

    /// Is called every few microseconds of a write, and may let other work run.
    fn give_way(&mut self) {}
}

/// Whether the disk needs a step of compaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compaction {
    /// It needs none.
    #[default]
    Done,
    /// When no flush waits.
    Wanted,
    /// Before the next flush.
    Overdue,
}

/// What the indexes need to know of a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// That of its key and bytes; 0 if there is no such cell.
    pub(crate) size: u32,
    /// When it expires. The time 0 is for orphans.
    due_ms: Option<NonZeroU64>,
}

impl Summary {
    /// That of a cell, unless it points at a run, for which the indexes need its bytes.
    pub(crate) fn of(key: &CellKey, bytes: Option<&[u8]>) -> Option<Self> {
        (!bytes.is_some_and(Head::is_run)).then(|| Self::partial(key, bytes))
    }

    pub(crate) fn partial(key: &CellKey, bytes: Option<&[u8]>) -> Self {
        let due_ms = bytes.and_then(Head::expiry_of).and_then(|it| NonZeroU64::new(it.max(1)));
        Self { size: size_of_cell(key, bytes.map(<[u8]>::len)), due_ms }
    }
}

/// A cell to write or delete.
#[derive(Clone, Debug)]
pub struct Change {
    /// Its space.
    pub space: SpaceId,
    /// Its key.
    pub key: CellKey,
    /// `None` deletes it.
    pub cell: Option<Cell>,
    /// What the disk has of it, if that is known, which spares reading the old row.
    pub stored: Option<Summary>,
}

impl Change {
    pub(crate) fn cell_id(&self) -> (SpaceId, &CellKey) {
        (self.space, &self.key)
    }

    /// Finds out what the disk has of the cell.
    pub(crate) fn read_stored(
        &mut self,
        get: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>, Fault>,
    ) -> Result<(), Fault> {
        let row = get(&row_key(CELL, self.space, &[self.key.as_bytes()]))?;
        let cell = row.as_deref().map(decode_cell).transpose()?;
        self.stored = Summary::of(&self.key, cell.map(|(_, bytes)| bytes));
        Ok(())
    }
}

/// One atomic write to the checkpoint.
#[derive(Clone, Debug, Default)]
pub struct Flush {
    /// Whether to start from no rows at all.
    pub is_fresh: bool,
    /// Of two with one key, the later counts.
    pub cells: Vec<Change>,
    /// A step in deleting the cells of regions that have been given up.
    pub purge: Option<Purge>,
    /// The holder's notes on spaces, which the disk does not read. `None` removes one.
    pub spaces: Vec<(SpaceId, Option<Vec<u8>>)>,
    /// The same for lanes.
    pub lanes: Vec<(LaneId, Vec<u8>)>,
    /// Whether to write at full speed, at the cost of requests' latency.
    pub is_urgent: bool,
}

impl Flush {
    /// Puts its cells in order of key. Those with one key stay in their order.
    pub(crate) fn sort(&mut self, batch: &mut impl Batch) {
        self.cells.sort_by(|one, other| {
            batch.give_way();
            one.cell_id().cmp(&other.cell_id())
        });
    }
}

/// The regions whose cells stay, in order, each with a version that they must be newer than.
#[derive(Clone, Debug, Default)]
pub struct Kept(pub Vec<(Prefix, Version)>);

impl Kept {
    /// Whether a cell stays.
    pub fn has(&self, place: u64, version: Version) -> bool {
        let next = self.0.get(self.0.partition_point(|(region, _)| region.last() < place));
        next.is_some_and(|(region, after)| region.contains(place) && version > *after)
    }
}

/// Looks at some cells of a space, and deletes those that are not kept.
#[derive(Clone, Debug)]
pub struct Purge {
    /// The space.
    pub space: SpaceId,
    /// The key to start at.
    pub first: CellKey,
    /// The most cells to look at.
    pub steps: usize,
    /// What stays.
    pub kept: Kept,
}

/// What came of a [`Flush`].
#[derive(Debug, Default)]
pub struct Flushed {
    /// How the spaces that it touched have grown.
    pub growth: BTreeMap<SpaceId, Sizes>,
    /// When spaces next have a cell to sweep, where that may have changed.
    pub due_ms: Vec<(SpaceId, Option<u64>)>,
    /// The key at which its purge is to go on, unless that has reached the end.
    pub purge_next: Option<CellKey>,
}

/// One read of a space in the checkpoint.
#[derive(Clone, Debug)]
pub enum Load {
    /// These cells.
    Cells(Vec<CellKey>),
    /// One step of a scan.
    Scan(Scan),
    /// Up to `limit` cells that are due for sweeping by `now_ms`, from `first` on.
    Due {
        /// A time and a key.
        first: (u64, CellKey),
        /// The time.
        now_ms: u64,
        /// The most to give.
        limit: usize,
    },
    /// The first file from this number on, only to have it checked.
    Scrub(u64),
}

/// What came of a [`Load`].
#[derive(Debug)]
pub enum Loaded {
    /// For `Cells`, in the same order.
    Cells(Vec<Option<Cell>>),
    /// For `Scan`.
    Page(ScanPage),
    /// For `Due`, each with its time.
    Due(Vec<(u64, CellKey)>),
    /// For `Scrub`, unless no file was left.
    Scrubbed(Option<Scrubbed>),
}

/// A file that has been found whole.
#[derive(Debug)]
pub struct Scrubbed {
    /// The number to go on from.
    pub next: u64,
    /// Its size.
    pub bytes: u64,
}

/// What a node reads of the checkpoint when it starts. It has no cells.
#[derive(Debug, Default)]
pub struct Checkpointed {
    /// The sizes of the spaces that have cells.
    pub sizes: BTreeMap<SpaceId, Sizes>,
    /// When spaces next have a cell to sweep.
    pub due_ms: BTreeMap<SpaceId, u64>,
    /// The latest note on each space.
    pub spaces: BTreeMap<SpaceId, Vec<u8>>,
    /// The latest note on each lane.
    pub lanes: BTreeMap<LaneId, Vec<u8>>,
}

/// The key of the record of the run that the head `key` points at with `bytes`.
pub(crate) fn record_of(key: &CellKey, bytes: &[u8]) -> Option<CellKey> {
    let head = Head::is_run(bytes).then(|| Head::decode(bytes.to_vec()))?.ok()?;
    Some(CellKey::run(head.run()?.id, key))
}

/// Whether the record `key` has no expiry, though its `owner` does not point at it.
pub(crate) fn is_orphan(key: &CellKey, record: &[u8], owner: Option<&[u8]>) -> bool {
    let owned = key.as_run().zip(owner).and_then(|((_, head), bytes)| record_of(&head, bytes));
    Head::expiry_of(record).is_none() && owned.as_ref() != Some(key)
}

fn row_key(table: u8, space: SpaceId, rest: &[&[u8]]) -> Vec<u8> {
    let mut key = Vec::with_capacity(64);
    key.push(table);
    key.extend_from_slice(&space.0.to_be_bytes());
    rest.iter().for_each(|part| key.extend_from_slice(part));
    key
}

/// All keys that a space may have in a table.
fn rows_of(table: u8, space: SpaceId) -> Result<Range<Vec<u8>>, Fault> {
    let no_space = || Fault::Damaged("a row of the checkpoint is of no space".into());
    let next = SpaceId(space.0.checked_add(1).ok_or_else(no_space)?);
    Ok(row_key(table, space, &[])..row_key(table, next, &[]))
}

/// What follows the table and the space.
fn rest_of(row_key: &[u8]) -> &[u8] {
    row_key.get(9..).unwrap_or_default()
}

/// Splits eight bytes off the front.
fn split(bytes: &[u8]) -> Result<([u8; 8], &[u8]), Fault> {
    let cut_short = || Fault::Damaged("a row of the checkpoint is cut short".into());
    bytes.split_first_chunk().map(|(first, rest)| (*first, rest)).ok_or_else(cut_short)
}

fn decode_cell(value: &[u8]) -> Result<(Version, &[u8]), Fault> {
    split(value).map(|(version, bytes)| (Version(u64::from_le_bytes(version)), bytes))
}

fn decode_size(value: &[u8]) -> Result<[i64; 2], Fault> {
    let (objects, rest) = split(value)?;
    Ok([objects, split(rest)?.0].map(i64::from_le_bytes))
}
