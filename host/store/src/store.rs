//! All the cells that a node holds, over one slab pool.

use crate::slab::{SlabPool, Slot};
use crate::space::{Scan, ScanPage, Space};
use atoll_model::item::Size;
use atoll_model::{Cell, CellKey, CellRange, Prefix, SpaceId, Version};
use std::collections::BTreeMap;

/// A multi-version store with an ordered index.
///
/// It does not know which regions or versions it has in full. Its owner does, and reads only those.
#[derive(Default)]
pub struct Store {
    pool: SlabPool,
    spaces: BTreeMap<SpaceId, Space>,
    remains: Vec<Box<dyn Iterator<Item = Option<Slot>> + Send>>,
}

impl Store {
    /// The newest version of a cell that is no newer than `at`.
    pub fn get(&self, space: SpaceId, key: &CellKey, at: Version) -> Option<Cell> {
        self.spaces.get(&space)?.get(&self.pool, key, at)
    }

    /// The version of a cell's last write, unless that was a deletion and has been collected.
    pub fn newest_version(&self, space: SpaceId, key: &CellKey) -> Option<Version> {
        self.spaces.get(&space)?.newest_version(key)
    }

    /// One bounded step of a scan at `at`.
    pub fn scan(&self, space: SpaceId, scan: &Scan, at: Version) -> ScanPage {
        self.spaces.get(&space).map(|space| space.scan(&self.pool, scan, at)).unwrap_or_default()
    }

    /// Writes a cell, or deletes it, unless it already has a version as new.
    pub fn put(&mut self, space: SpaceId, key: &CellKey, version: Version, bytes: Option<&[u8]>) {
        self.spaces.entry(space).or_default().put(&mut self.pool, key, version, bytes, true);
    }

    /// Brings the entries of cells that are about to be written into the processor's cache. In so
    /// tight a loop the misses overlap, as they do not between one write and the next.
    pub fn prefetch<'a>(&self, cells: impl Iterator<Item = (SpaceId, &'a CellKey)>) {
        let found = cells.filter_map(|(id, key)| self.spaces.get(&id).map(|it| (it, it.hash(key))));
        found.collect::<Vec<_>>().into_iter().for_each(|(space, hash)| space.touch(hash));
    }

    /// As [`Self::put`], for a cell that comes from the disk and so need not go back to it.
    pub fn load(&mut self, space: SpaceId, key: &CellKey, version: Version, bytes: &[u8]) {
        self.spaces.entry(space).or_default().put(&mut self.pool, key, version, Some(bytes), false);
    }

    /// Drops the versions that no read at `floor` or later can see, and says whether old ones
    /// remain. Deletions must be kept while a copy may still bring what they deleted.
    pub fn collect(&mut self, space: SpaceId, floor: Version, keep_deletions: bool) -> bool {
        let space = self.spaces.get_mut(&space);
        space.is_some_and(|space| space.collect(&mut self.pool, floor, keep_deletions))
    }

    /// Forgets the cells whose place is not to be kept, and marks them for deletion on disk.
    pub fn retain(&mut self, space: SpaceId, keep: impl Fn(u64) -> bool) {
        self.retain_some(space, &CellRange::all().start, usize::MAX, keep);
    }

    /// As [`Self::retain`], for up to `steps` cells from the key `first` on. Gives the key to go on from.
    pub fn retain_some(
        &mut self,
        space: SpaceId,
        first: &CellKey,
        steps: usize,
        keep: impl Fn(u64) -> bool,
    ) -> Option<CellKey> {
        self.spaces.get_mut(&space)?.retain(&mut self.pool, first, steps, keep)
    }

    /// Forgets a whole space. The caller erases it on disk, and has [`Self::release`] free its memory.
    pub fn remove(&mut self, space: SpaceId) {
        if let Some(space) = self.spaces.remove(&space) {
            self.remains.push(Box::new(space.into_remains()));
        }
    }

    /// Takes up to `steps` steps towards freeing the spaces that have been removed.
    pub fn release(&mut self, steps: usize) {
        for _ in 0..steps {
            let Some(remains) = self.remains.last_mut() else { return };
            match remains.next() {
                Some(slot) => slot.into_iter().for_each(|slot| self.pool.free(slot)),
                None => _ = self.remains.pop(),
            }
        }
    }

    /// The spaces that differ from the disk, each with how many of its cells do.
    pub fn dirty(&self) -> impl Iterator<Item = (SpaceId, usize)> {
        let counts = self.spaces.iter().map(|(&id, space)| (id, space.dirty_count()));
        counts.filter(|&(_, count)| count > 0)
    }

    /// The newest state of the cell that has differed from the disk longest. However often it was
    /// written, it comes once.
    pub fn take_dirty(&mut self, space: SpaceId) -> Option<(CellKey, Option<Cell>)> {
        self.spaces.get_mut(&space)?.take_dirty(&self.pool)
    }

    /// Up to `limit` cells in wanted places that have expired, or are records of orphaned runs.
    pub fn garbage(
        &mut self,
        space: SpaceId,
        now_ms: u64,
        limit: usize,
        wanted: impl Fn(u64) -> bool,
    ) -> Vec<CellKey> {
        let Some(space) = self.spaces.get_mut(&space) else { return Vec::new() };
        // Cells in other places are their primaries' to sweep, and looking past them is bounded.
        let garbage = space.garbage(&self.pool, now_ms).take(limit * 16);
        garbage.filter(|key| wanted(key.place())).take(limit).cloned().collect()
    }

    /// The tenant's objects in a region, and the bytes of all its live keys and values.
    pub fn size_of(&self, space: SpaceId, region: Prefix) -> Size {
        self.spaces.get(&space).map(|space| space.size_of(region)).unwrap_or_default()
    }

    /// The memory of slabs, indexes and old versions, as it counts against `limit`. It takes a step
    /// for each space.
    ///
    /// Scattered deletions empty few slabs, yet must make room. So free slots do not count, up to
    /// an eighth of the limit.
    pub fn memory(&self, limit: u64) -> u64 {
        let slabs = self.pool.bytes_in_use() - self.pool.bytes_free().min(limit as usize / 8);
        (slabs + self.spaces.values().map(Space::index_bytes).sum::<usize>()) as u64
    }
}
