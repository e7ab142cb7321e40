//! How a space's cells go to the disk, leave memory, and come back.

use super::dirty::DirtyKey;
use super::record::{CellVersion, DIRTY, FLUSHING, READ, REFERENCED, TOMBSTONE};
use super::{Space, Tagged};
use crate::sizes::Sizes;
use crate::slab::SlabPool;
use crate::tier::Change;
use atoll_model::{Cell, CellKey, CellRange, CellRef, SpaceId, Version};

/// What becomes of the cell at the front of a queue for eviction.
pub(crate) enum Eviction {
    /// The queue's entry is out of date: the cell is gone, dirty, or queued anew.
    Stale,
    /// It has been used, and goes to the back.
    SecondChance,
    /// It is gone. One that had been read comes with its content.
    Evicted(Option<(CellKey, Cell)>),
}

impl Space {
    /// The cell that has been dirty longest in its state at `watermark`, unless the disk has that. If it
    /// has changed since, it is dirty anew. `expected` gets the change that this should make to the disk.
    pub fn take_dirty(
        &mut self,
        pool: &mut SlabPool,
        space: SpaceId,
        watermark: Version,
        expected: &mut Sizes,
    ) -> Option<Change> {
        self.watermark = self.watermark.max(watermark);
        let (DirtyKey { key, stored, is_known, .. }, is_void) = self.dirty.pop()?;
        if is_void {
            self.sizes.resize(&key, 0, stored.size);
            return None;
        }
        let record = self.index.find(pool, key.as_bytes()).expect("a dirty cell is in memory");
        let newest = record.newest(pool);
        let is_newest = newest.version <= watermark;
        let taken = self.history.at(newest, watermark).filter(|it| it.has(DIRTY));
        if !is_newest {
            let (stored, is_known) = taken.map_or((stored, is_known), |it| it.summary(&key));
            self.dirty.push(self.dirty_key(&key, stored, is_known), newest.size(&key));
        }
        expected.resize(&key, stored.size, taken?.size(&key));
        let cell = CellRef::copied(taken?.cell());
        let flags = record.flags_mut(pool);
        *flags = (*flags | FLUSHING) & !if is_newest { DIRTY } else { 0 };
        Some(Change { space, key, cell, stored: is_known.then_some(stored) })
    }

    /// Notes that the disk has what was taken of a cell. If the cell takes `tag`, it is to be queued
    /// for eviction under the name that this gives.
    pub fn note_flushed(&mut self, pool: &mut SlabPool, key: &CellKey, tag: u16) -> Option<Tagged> {
        let record = self.index.find(pool, key.as_bytes())?;
        *record.flags_mut(pool) &= !FLUSHING;
        let newest = Some(record.newest(pool)).filter(|newest| !newest.has(DIRTY))?;
        if newest.bytes.is_none() {
            self.remove(pool, key, record);
            return None;
        }
        (record.tag(pool) == 0).then(|| {
            record.set_tag(pool, tag);
            self.hash(key).tagged(tag)
        })
    }

    /// Keeps what the disk has of a cell, unless memory has any of it. Then as [`Self::note_flushed`].
    pub fn install(
        &mut self,
        pool: &mut SlabPool,
        key: &CellKey,
        cell: Option<&Cell>,
        tag: u16,
        is_read: bool,
    ) -> Option<Tagged> {
        if self.index.find(pool, key.as_bytes()).is_some() {
            return None;
        }
        let version = cell.map_or(Version::default(), |cell| cell.version);
        let bytes = cell.map(|cell| &cell.bytes[..]);
        let flags = if is_read { READ } else { 0 } | if cell.is_none() { TOMBSTONE } else { 0 };
        self.insert(pool, key, CellVersion { version, previous: 0, flags, bytes }, tag);
        bytes.inspect(|bytes| self.garbage.note(key, bytes));
        Some(self.hash(key).tagged(tag))
    }

    /// A cell that was written without being in memory lacks its older versions, so snapshots before
    /// that write still need the disk.
    pub fn note_covered(&mut self, pool: &SlabPool, range: CellRange) {
        let newest = self.order.range(pool, &range).map(|record| record.newest(pool));
        let lacking = newest.filter(|&newest| self.history.at(newest, self.watermark).is_none());
        let from = lacking.filter(|newest| newest.has(DIRTY | FLUSHING)).map(|it| it.version).max();
        self.coverage.add(range, from.unwrap_or_default());
    }

    pub fn uncovered(&self, range: &CellRange, reverse: bool) -> CellRange {
        self.coverage.rest_of(range, reverse, Version::MAX)
    }

    pub fn has_tagged(&self, pool: &SlabPool, tagged: Tagged) -> bool {
        self.index.find_tagged(pool, tagged).is_some()
    }

    pub fn is_dirty(&self, pool: &SlabPool, key: &CellKey) -> bool {
        self.index
            .find(pool, key.as_bytes())
            .is_some_and(|it| it.newest(pool).has(DIRTY | FLUSHING))
    }

    pub fn try_evict(&mut self, pool: &mut SlabPool, tagged: Tagged) -> Eviction {
        let Some(record) = self.index.find_tagged(pool, tagged) else { return Eviction::Stale };
        let newest = record.newest(pool);
        if newest.has(DIRTY | FLUSHING) {
            record.set_tag(pool, 0);
            return Eviction::Stale;
        }
        if newest.has(REFERENCED) {
            *record.flags_mut(pool) &= !REFERENCED;
            return Eviction::SecondChance;
        }
        let key = CellKey::from_bytes(record.key(pool));
        if newest.bytes.is_some() {
            self.coverage.remove(&key);
        }
        let cell = CellRef::copied(newest.cell().filter(|_| newest.has(READ)));
        self.remove(pool, &key, record);
        Eviction::Evicted(cell.map(|cell| (key, cell)))
    }
}
