//! How a space's cells go to the disk, leave memory, and come back.

use super::entry::{CellVersion, DIRTY, FLUSHING, READ, REFERENCED};
use super::{INDEX_BYTES, Space};
use crate::sizes::Sizes;
use crate::slab::SlabPool;
use atoll_model::{Cell, CellKey, Version};
use std::collections::VecDeque;

struct DirtyKey {
    key: CellKey,
    /// The size that the disk is taken to have of it: 0 if it was written without being read.
    stored_size: u32,
    charge: u32,
}

/// The keys whose state on disk is out of date, the oldest first.
#[derive(Default)]
pub(crate) struct DirtyKeys {
    keys: VecDeque<DirtyKey>,
    /// About the memory that they keep from being evicted.
    pub bytes: usize,
}

impl DirtyKeys {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn push(&mut self, key: CellKey, stored_size: u32, size: u32) {
        let charge = size + INDEX_BYTES as u32;
        self.bytes += charge as usize;
        self.keys.push_back(DirtyKey { key, stored_size, charge });
    }

    /// Counts what a dirty cell has grown by. Its own key is not at hand, so the last one is charged,
    /// which is flushed no sooner.
    pub(super) fn grow(&mut self, bytes: u32) {
        let Some(last) = self.keys.back_mut() else { return };
        let charge = last.charge.saturating_add(bytes);
        self.bytes += (charge - std::mem::replace(&mut last.charge, charge)) as usize;
    }

    fn pop(&mut self) -> Option<(CellKey, u32)> {
        let DirtyKey { key, stored_size, charge } = self.keys.pop_front()?;
        self.bytes -= charge as usize;
        Some((key, stored_size))
    }
}

/// What becomes of the cell at the front of a queue for eviction.
pub(crate) enum Eviction {
    /// The queue's entry is out of date: the cell is gone, dirty, or queued anew.
    Stale,
    /// It has been used, and goes to the back.
    SecondChance,
    /// It is gone. One that had been read comes with its content.
    Evicted(Option<Cell>),
}

impl Space {
    /// The key that has been dirty longest with its state at `watermark`, unless the disk has that. If it
    /// has changed since, it is dirty anew. `expected` gets the change that this should make to the disk.
    pub fn take_dirty(
        &mut self,
        pool: &SlabPool,
        watermark: Version,
        expected: &mut Sizes,
    ) -> Option<(CellKey, Option<Cell>)> {
        let (key, stored_size) = self.dirty.pop()?;
        let Some(newest) = self.entries.get(&key).map(|it| &it.newest).filter(|it| it.has(DIRTY))
        else {
            self.sizes.resize(&key, 0, stored_size);
            return None;
        };
        let (is_newest, newest_size) = (newest.version <= watermark, newest.size(&key));
        let taken = self.stored_at(&key, watermark).filter(|it| it.has(DIRTY));
        let (size, cell) = taken.map(|it| (it.size(&key), it.cell(pool))).unzip();
        if !is_newest {
            self.dirty.push(key.clone(), size.unwrap_or(stored_size), newest_size);
        }
        expected.resize(&key, stored_size, size?);
        let flags = &mut self.newest_mut(&key)?.flags;
        *flags = (*flags | FLUSHING) & !if is_newest { DIRTY } else { 0 };
        Some((key, cell?))
    }

    /// Notes that the disk has what was taken of a cell. Says whether the cell has taken `tag`,
    /// and so is to be queued for eviction.
    pub fn note_flushed(&mut self, pool: &mut SlabPool, key: &CellKey, tag: u16) -> bool {
        let Some(newest) = self.newest_mut(key) else { return false };
        newest.flags &= !FLUSHING;
        let is_clean = !newest.has(DIRTY);
        if is_clean && newest.slot.is_none() {
            self.remove(pool, key);
        } else if is_clean && newest.tag == 0 {
            newest.tag = tag;
            return true;
        }
        false
    }

    /// Keeps what the disk has of a cell, unless memory has any of it. Says whether it did.
    pub fn install(
        &mut self,
        pool: &mut SlabPool,
        key: &CellKey,
        cell: Option<&Cell>,
        tag: u16,
        is_read: bool,
    ) -> bool {
        if self.entries.get(key).is_some() {
            return false;
        }
        let version = cell.map_or(Version::default(), |cell| cell.version);
        let (bytes, flags) = (cell.map(|cell| &cell.bytes[..]), if is_read { READ } else { 0 });
        self.insert(key, CellVersion { tag, ..CellVersion::new(pool, version, bytes, flags) });
        bytes.into_iter().for_each(|bytes| self.garbage.note(key, bytes));
        true
    }

    pub fn has_tag(&self, key: &CellKey, tag: u16) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.newest.tag == tag)
    }

    pub fn is_dirty(&self, key: &CellKey) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.newest.has(DIRTY | FLUSHING))
    }

    pub fn try_evict(&mut self, pool: &mut SlabPool, key: &CellKey, tag: u16) -> Eviction {
        let Some(newest) = self.newest_mut(key).filter(|it| it.tag == tag) else {
            return Eviction::Stale;
        };
        if newest.has(DIRTY | FLUSHING) {
            newest.tag = 0;
            return Eviction::Stale;
        }
        if newest.has(REFERENCED) {
            newest.flags &= !REFERENCED;
            return Eviction::SecondChance;
        }
        let cell = newest.has(READ).then(|| newest.cell(pool)).flatten();
        self.remove(pool, key);
        self.expose_tombstones();
        (self.whole_from, self.evictions) = (Version::MAX, self.evictions + 1);
        Eviction::Evicted(cell)
    }
}
