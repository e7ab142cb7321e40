//! A cell's key and its newest version, side by side in one slot.
//!
//! ```text
//! version u64  previous u32  length of bytes u32  length of key u16  tag u16  flags u8  key  bytes
//! ```
//!
//! So the key is stored once, the indexes have only the slot's six bytes, and a look-up that has found
//! the key has the value in the same line of the processor's cache.

use crate::sizes::size_of_cell;
use crate::slab::{SlabPool, SlotId};
use crate::tier::Summary;
use atoll_model::{CellKey, CellRef, Version};

/// `previous` leads to the version before this one.
pub const HAS_PREVIOUS: u8 = 1;
/// It is a deletion, or a cell that the disk was found not to have.
const ABSENT: u8 = 2;
/// No flush has taken it. As the newest version, its key is among the dirty.
pub const DIRTY: u8 = 4;
/// A flush with some version of the cell is on its way.
pub const FLUSHING: u8 = 8;
/// CLOCK's reference bit: the cell has been used since the hand last passed it.
pub const REFERENCED: u8 = 16;
/// The cell has been read since it came into memory.
pub const READ: u8 = 32;
/// Every snapshot finds it absent, so it is among `Space::tombstones` and not in `Space::order`.
pub const TOMBSTONE: u8 = 64;

const PREVIOUS_AT: usize = 8;
const LENGTH_AT: usize = 12;
const KEY_LENGTH_AT: usize = 16;
const TAG_AT: usize = 18;
const FLAGS_AT: usize = 20;
pub const HEADER_BYTES: usize = 21;
/// Moving a record takes a search of the order, which is not worth it to save this little.
const SLACK_BYTES: usize = 128;
const TOUCHED_BYTES: usize = 128;

/// One version of a cell.
#[derive(Clone, Copy)]
pub struct CellVersion<'a> {
    pub version: Version,
    /// The number of the version before this one in `Space::history`, if there is one.
    pub previous: u32,
    pub flags: u8,
    /// `None` if the cell is absent.
    pub bytes: Option<&'a [u8]>,
}

impl<'a> CellVersion<'a> {
    pub fn has(self, any_of: u8) -> bool {
        self.flags & any_of != 0
    }

    pub fn cell(self) -> Option<CellRef<'a>> {
        Some(CellRef { version: self.version, bytes: self.bytes? })
    }

    pub fn size(self, key: &CellKey) -> u32 {
        size_of_cell(key, self.bytes.map(<[u8]>::len))
    }

    /// What the disk's indexes make of it, and whether that is all they need.
    pub fn summary(self, key: &CellKey) -> (Summary, bool) {
        let known = Summary::of(key, self.bytes);
        (known.unwrap_or_else(|| Summary::partial(key, self.bytes)), known.is_some())
    }
}

/// Names a record for as long as it stays in its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record(SlotId);

impl Record {
    pub fn new(pool: &mut SlabPool, key: &CellKey, newest: CellVersion, tag: u16) -> Self {
        let key = key.as_bytes();
        let key_length = u16::try_from(key.len()).expect("`max_key` is far lower");
        let record = Self(pool.allocate_any(length_of(key, newest)));
        let slot = pool.bytes_from_mut(record.0);
        set(slot, KEY_LENGTH_AT, key_length.to_ne_bytes());
        slot[HEADER_BYTES..][..key.len()].copy_from_slice(key);
        record.set_tag(pool, tag);
        record.write(pool, key, newest);
        record
    }

    /// Puts a new version in the place of the newest, and gives the record, which may have moved.
    /// If so, the caller frees the old one once the indexes have the new.
    #[inline]
    pub fn update(self, pool: &mut SlabPool, key: &CellKey, newest: CellVersion) -> Self {
        let (capacity, length) = (pool.capacity(self.0), length_of(key.as_bytes(), newest));
        let slack = if newest.bytes.is_some() { capacity / 4 } else { SLACK_BYTES };
        if length > capacity || capacity - length > slack {
            return Self::new(pool, key, newest, self.tag(pool));
        }
        self.write(pool, key.as_bytes(), newest);
        self
    }

    /// Has the processor fetch the record's first lines.
    #[inline]
    pub fn touch(self, pool: &SlabPool) {
        let slot = pool.bytes_from(self.0);
        let last = pool.capacity(self.0).min(TOUCHED_BYTES) - 1;
        std::hint::black_box(slot[0] | slot[last / 2] | slot[last]);
    }

    pub fn free(self, pool: &mut SlabPool) {
        pool.release_any(self.0);
    }

    #[inline]
    pub fn key(self, pool: &SlabPool) -> &[u8] {
        let slot = pool.bytes_from(self.0);
        &slot[HEADER_BYTES..][..u16::from_ne_bytes(get(slot, KEY_LENGTH_AT)).into()]
    }

    #[inline]
    pub fn newest(self, pool: &SlabPool) -> CellVersion<'_> {
        let slot = pool.bytes_from(self.0);
        let start = HEADER_BYTES + usize::from(u16::from_ne_bytes(get(slot, KEY_LENGTH_AT)));
        let (length, flags) = (u32::from_ne_bytes(get(slot, LENGTH_AT)) as usize, slot[FLAGS_AT]);
        CellVersion {
            version: Version(u64::from_ne_bytes(get(slot, 0))),
            previous: u32::from_ne_bytes(get(slot, PREVIOUS_AT)),
            flags: flags & !ABSENT,
            bytes: (flags & ABSENT == 0).then(|| &slot[start..][..length]),
        }
    }

    #[inline]
    pub fn flags_mut(self, pool: &mut SlabPool) -> &mut u8 {
        &mut pool.bytes_from_mut(self.0)[FLAGS_AT]
    }

    /// Matches the cell's entry in a queue for eviction; 0 for none.
    pub fn tag(self, pool: &SlabPool) -> u16 {
        u16::from_ne_bytes(get(pool.bytes_from(self.0), TAG_AT))
    }

    pub fn set_tag(self, pool: &mut SlabPool, tag: u16) {
        set(pool.bytes_from_mut(self.0), TAG_AT, tag.to_ne_bytes());
    }

    #[inline]
    fn write(self, pool: &mut SlabPool, key: &[u8], newest: CellVersion) {
        let (slot, bytes) = (pool.bytes_from_mut(self.0), newest.bytes.unwrap_or_default());
        let length = u32::try_from(bytes.len()).expect("a cell is smaller than a transaction");
        set(slot, 0, newest.version.0.to_ne_bytes());
        set(slot, PREVIOUS_AT, newest.previous.to_ne_bytes());
        set(slot, LENGTH_AT, length.to_ne_bytes());
        slot[FLAGS_AT] = newest.flags | if newest.bytes.is_none() { ABSENT } else { 0 };
        slot[HEADER_BYTES + key.len()..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn length_of(key: &[u8], newest: CellVersion) -> usize {
    HEADER_BYTES + key.len() + newest.bytes.map_or(0, <[u8]>::len)
}

#[inline]
fn get<const LENGTH: usize>(slot: &[u8], at: usize) -> [u8; LENGTH] {
    *slot[at..HEADER_BYTES].first_chunk().expect("a field lies in the header")
}

#[inline]
fn set<const LENGTH: usize>(slot: &mut [u8], at: usize, field: [u8; LENGTH]) {
    slot[at..at + LENGTH].copy_from_slice(&field);
}
