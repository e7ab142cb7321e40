//! Cells: the units that are stored, versioned and checked for conflicts.
//!
//! A small object is one cell, its head. A large one is a head that points at a run, a record of
//! that run, and a cell for each block. The first byte of a cell's key says which kind it is, so
//! a tenant's keys can never name a block or a module.

use crate::key_bytes::KeyBytes;
use crate::{Name, Version};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::fmt;

/// Consecutive blocks that share a place, so that a read of them goes to one node.
const STRIPE_BLOCKS: u32 = 64;

/// What a cell holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum CellKind {
    /// One block of a run.
    Block = b'b',
    /// The head of a module's history, or of the code of one of its versions.
    Code = b'c',
    /// The head of an object with an allocated id.
    Id = b'i',
    /// The head of a record of a job.
    Job = b'j',
    /// The head of an object with a key.
    Key = b'k',
    /// The digest of the code that a module runs.
    Module = b'm',
    /// The reply to a request that had an idempotency key. With no key, a delayed flush's deadline.
    Reply = b'p',
    /// The record of a run. It is placed with the head that owns the run.
    Run = b'r',
    /// The head of the plan of a scheduled call.
    Schedule = b's',
    /// An empty cell that expires when the schedule with the same id is due.
    Timer = b't',
}

/// Names a run of blocks. It is random, and never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunId(#[serde(with = "serde_bytes")] pub [u8; 16]);

/// The key of a cell within its space.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CellKey(KeyBytes);

impl CellKey {
    /// The key of the given kind whose remainder is `rest`.
    #[inline]
    pub fn new(kind: CellKind, rest: &[u8]) -> Self {
        Self(KeyBytes::join([&[kind as u8], rest]))
    }

    /// A key as [`Self::as_bytes`] gave it.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(KeyBytes::join([bytes]))
    }

    /// The head of the named object.
    #[inline]
    pub fn head(name: Name<'_>) -> Self {
        match name {
            Name::Key(key) => Self::new(CellKind::Key, key),
            Name::Id(id) => Self::new(CellKind::Id, &id.to_be_bytes()),
        }
    }

    /// One block of a run.
    pub fn block(run: RunId, index: u32) -> Self {
        Self(KeyBytes::join([&[CellKind::Block as u8], &run.0, &index.to_be_bytes()]))
    }

    /// The record of a run that belongs, or is being staged to belong, to the head `owner`.
    pub fn run(run: RunId, owner: &Self) -> Self {
        Self(KeyBytes::join([&[CellKind::Run as u8], &run.0, &owner.0]))
    }

    /// The run and its owner, if this is the key of a run's record.
    pub fn as_run(&self) -> Option<(RunId, Self)> {
        let (run, owner) = self.0.strip_prefix(&[CellKind::Run as u8])?.split_first_chunk()?;
        Some((RunId(*run), Self::from_bytes(owner)))
    }

    /// The run, if this is the key of one of its blocks or of its record.
    pub fn run_of(&self) -> Option<RunId> {
        let is_of_run = self.is(CellKind::Block) || self.is(CellKind::Run);
        self.rest().first_chunk().filter(|_| is_of_run).map(|id| RunId(*id))
    }

    /// Whether it is a block, and not the first of its stripe.
    pub fn is_within_stripe(&self) -> bool {
        let index = self.0.last_chunk().map(|index| u32::from_be_bytes(*index));
        self.is(CellKind::Block) && index.is_some_and(|index| index % STRIPE_BLOCKS != 0)
    }

    /// The kind byte, then the remainder.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The key without its kind byte.
    pub fn rest(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }

    /// Whether it is of this kind.
    pub fn is(&self, kind: CellKind) -> bool {
        self.0.first() == Some(&(kind as u8))
    }

    /// Whether it is the head of a tenant's object.
    pub fn is_object(&self) -> bool {
        self.is(CellKind::Key) || self.is(CellKind::Id)
    }

    /// The least key that is greater than this one.
    pub fn successor(&self) -> Self {
        Self(KeyBytes::join([&self.0, &[0]]))
    }

    /// Where the cell lies in its space's 64-bit range, which decides its region.
    pub fn place(&self) -> u64 {
        Self::place_of(&self.0)
    }

    /// [`Self::place`] for a key's bytes. Tenants can forge collisions, so this is no table hash.
    pub fn place_of(key: &[u8]) -> u64 {
        let top = |bytes: &[u8]| u64::from(crc32fast::hash(bytes)) << 32;
        let Some((&kind, rest)) = key.split_first() else { return 0 };
        if kind == CellKind::Id as u8
            && let Ok(id) = rest.try_into()
        {
            u64::from_be_bytes(id)
        } else if kind == CellKind::Block as u8
            && let Some((run, index)) = rest.split_last_chunk()
        {
            // Reversing the stripe's bits deals consecutive stripes out evenly to all regions.
            top(run) ^ u64::from(u32::from_be_bytes(*index) / STRIPE_BLOCKS).reverse_bits()
        } else if kind == CellKind::Run as u8
            && let Some(owner) = rest.get(size_of::<RunId>()..)
        {
            Self::place_of(owner)
        } else {
            top(rest)
        }
    }
}

impl fmt::Debug for CellKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.0.escape_ascii())
    }
}

impl Serialize for CellKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for CellKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = CellKey;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a cell key")
            }

            fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<CellKey, E> {
                Ok(CellKey::from_bytes(bytes))
            }
        }
        deserializer.deserialize_bytes(Visitor)
    }
}

/// The cell keys from `start` up to, but without, `end`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CellRange {
    /// The first key that may be in the range.
    pub start: CellKey,
    /// The first key past the range.
    pub end: CellKey,
}

impl CellRange {
    /// Every cell of a space.
    pub fn all() -> Self {
        Self { start: CellKey::from_bytes(&[]), end: CellKey::from_bytes(&[u8::MAX]) }
    }

    /// The cells of one kind whose remainders lie from `start` up to `end`.
    pub fn within(kind: CellKind, start: &[u8], end: Option<&[u8]>) -> Self {
        let end = match end {
            Some(end) => CellKey::new(kind, end),
            None => CellKey::from_bytes(&[kind as u8 + 1]),
        };
        Self { start: CellKey::new(kind, start), end }
    }

    /// Whether `key` lies in it.
    pub fn contains(&self, key: &CellKey) -> bool {
        self.start <= *key && *key < self.end
    }

    /// Whether no key lies in it.
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// Cuts it just past `last`, as seen from the direction of a scan: what the scan has covered,
    /// and what is left.
    pub fn cut_after(&self, last: &CellKey, reverse: bool) -> (Self, Self) {
        let cut = if reverse { last.clone() } else { last.successor() };
        let lower = Self { start: self.start.clone(), end: cut.clone() };
        let upper = Self { start: cut, end: self.end.clone() };
        if reverse { (upper, lower) } else { (lower, upper) }
    }
}

/// A cell's content at one version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cell {
    /// The commit that wrote it.
    pub version: Version,
    /// Its bytes. Those of a head are read by [`crate::Head`].
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}

/// A [`Cell`] that borrows its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CellRef<'a> {
    /// The commit that wrote it.
    pub version: Version,
    pub bytes: &'a [u8],
}

impl Cell {
    /// Lends its bytes.
    pub fn borrowed(&self) -> CellRef<'_> {
        CellRef { version: self.version, bytes: &self.bytes }
    }
}

impl CellRef<'_> {
    /// Copies the bytes of a cell, if there is one.
    pub fn copied(cell: Option<CellRef<'_>>) -> Option<Cell> {
        cell.map(|CellRef { version, bytes }| Cell { version, bytes: bytes.to_vec() })
    }
}
