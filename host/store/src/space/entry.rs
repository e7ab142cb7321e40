//! What memory has of one cell.

use crate::sizes::size_of_cell;
use crate::slab::{SlabPool, Slot};
use atoll_model::{Cell, CellKey, CellRef, Head, Version};

/// `previous` leads to the version before this one.
pub const HAS_PREVIOUS: u8 = 1;
/// It neither expires nor is large, so that replacing it need not read it.
pub const PLAIN: u8 = 2;
/// No flush has taken it. As the newest version, its key is among the dirty.
pub const DIRTY: u8 = 4;
/// A flush with some version of the cell is on its way.
pub const FLUSHING: u8 = 8;
/// CLOCK's reference bit: the cell has been used since the hand last passed it.
pub const REFERENCED: u8 = 16;
/// The cell has been read since it came into memory.
pub const READ: u8 = 32;

/// One version.
pub struct CellVersion {
    pub version: Version,
    /// `None` for a deletion, or for a cell that the disk was found not to have.
    pub slot: Option<Slot>,
    /// The number of the version before this one in `Space::replaced`, if there is one. Numbers
    /// wrap, so a link counts only if what it leads to was replaced by this version.
    pub previous: u32,
    /// Matches the cell's entry in a queue for eviction; 0 for none.
    pub tag: u16,
    pub flags: u8,
}

impl CellVersion {
    pub fn new(pool: &mut SlabPool, version: Version, bytes: Option<&[u8]>, flags: u8) -> Self {
        let flags = flags | if bytes.is_none_or(Head::is_plain) { PLAIN } else { 0 };
        Self { version, slot: bytes.map(|bytes| pool.insert(bytes)), previous: 0, tag: 0, flags }
    }

    pub fn has(&self, any_of: u8) -> bool {
        self.flags & any_of != 0
    }

    pub fn cell(&self, pool: &SlabPool) -> Option<Cell> {
        CellRef::copied(self.borrowed(pool))
    }

    pub fn borrowed<'a>(&'a self, pool: &'a SlabPool) -> Option<CellRef<'a>> {
        Some(CellRef { version: self.version, bytes: pool.get(self.slot.as_ref()?) })
    }

    pub fn size(&self, key: &CellKey) -> u32 {
        size_of_cell(key, self.slot.as_ref().map(Slot::len))
    }
}

/// One line of the processor's cache.
#[repr(align(64))]
pub struct Entry {
    pub key: CellKey,
    pub newest: CellVersion,
}

const _: () = assert!(size_of::<Entry>() == 64);
