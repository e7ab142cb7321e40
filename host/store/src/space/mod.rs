//! One space's cells in memory, under multi-version concurrency control (MVCC).
//!
//! A write adds a version and never changes one, so a snapshot read takes no lock and is never
//! blocked: it follows the cell's version chain, newest first, to the first that is not too new.
//!
//! ```text
//! entries    a@9 -> #2    b@7 -> #1              the newest versions, in a hash table
//! replaced   #0 a@2    #1 b@4    #2 a@5 -> #0    the old ones, in order of replacement
//! ```
//!
//! At snapshot 6, `a` is `a@5` and `b` is `b@4`. Garbage collection pops the queue's front for as
//! long as that was replaced at or below the GC watermark, and a link that points before the front
//! leads nowhere. A deletion is a tombstone version. An ordered set of the keys serves scans.
//!
//! - A cell's versions rise. A write that is not newer is ignored, so replaying the log is harmless.
//! - The disk is given no version above the watermark, and memory keeps all that the disk lacks. So
//!   where memory has no version of a cell up to a snapshot, the disk has the right one.
//!
//! Nothing here detects conflicts or knows which snapshots are in use. A lane's leader does both.

mod entries;
mod entry;
mod garbage;
mod spill;

pub(crate) use spill::Eviction;

use crate::scan::{Overlay, SCAN_BYTES, SCAN_STEPS, Scan};
use crate::sizes::{Sizes, size_of_cell};
use crate::slab::SlabPool;
use atoll_model::{CellKey, CellRef, Version};
use entries::Entries;
use entry::{CellVersion, DIRTY, Entry, FLUSHING, HAS_PREVIOUS, PLAIN, READ, REFERENCED};
use garbage::Garbage;
use spill::DirtyKeys;
use std::collections::{BTreeSet, VecDeque};

/// What a cell costs in the hash table and the ordered set, at their usual load.
pub(crate) const INDEX_BYTES: usize = 176;

#[derive(Default)]
pub(crate) struct Space {
    entries: Entries,
    order: BTreeSet<CellKey>,
    /// Deletions that only wait for a flush. While the disk is not read, scans need not pass them.
    tombstones: BTreeSet<CellKey>,
    /// Old versions, each with the version that replaced it. They are numbered from `collected`.
    replaced: VecDeque<(Version, CellVersion)>,
    collected: u32,
    deletions: VecDeque<(Version, CellKey)>,
    pub dirty: DirtyKeys,
    /// Those of the disk, as the dirty cells are expected to change them.
    pub sizes: Sizes,
    garbage: Garbage,
    key_bytes: usize,
    /// Snapshots before this may need the disk.
    pub whole_from: Version,
    /// How many cells it has ever lost to eviction.
    pub evictions: u64,
    /// Whether the store lists it as changed.
    pub is_changed: bool,
}

impl Space {
    /// A space of which the disk has this much, and memory nothing yet.
    pub fn on_disk(sizes: Sizes) -> Self {
        Self { sizes, whole_from: Version::MAX, ..Self::default() }
    }

    pub fn is_whole(&self, at: Version) -> bool {
        self.whole_from <= at && self.whole_from != Version::MAX
    }

    /// A cell at `at`, unless only the disk knows. It counts as a use.
    pub fn get<'a>(
        &'a mut self,
        pool: &'a SlabPool,
        key: &CellKey,
        at: Version,
    ) -> Option<Option<CellRef<'a>>> {
        let is_whole = self.is_whole(at);
        let stored = self.entries.get_mut(key).and_then(|entry| {
            entry.newest.flags |= REFERENCED | READ;
            version_at(&self.replaced, self.collected, &entry.newest, at)
        });
        stored.map(|stored| stored.borrowed(pool)).or(is_whole.then_some(None))
    }

    pub fn newest_version(&self, key: &CellKey) -> Option<Version> {
        Some(self.entries.get(key)?.newest.version)
    }

    pub fn scan(&self, pool: &SlabPool, scan: &Scan, at: Version) -> Overlay {
        let mut page = Overlay::default();
        if scan.range.is_empty() {
            return page;
        }
        let mut keys = self.order.range(&scan.range.start..&scan.range.end);
        let mut next = || if scan.reverse { keys.next_back() } else { keys.next() };
        let (mut steps, mut bytes, mut found) = (0, 0, 0);
        while let Some(key) = next() {
            if scan.wants(key.place())
                && let Some(stored) = self.stored_at(key, at)
            {
                bytes += stored.size(key) as usize;
                found += u32::from(stored.slot.is_some());
                page.cells.push((key.clone(), stored.cell(pool)));
            }
            steps += 1;
            if found >= scan.limit || steps == SCAN_STEPS || bytes >= SCAN_BYTES {
                page.stopped_at = next().map(|_| key.clone());
                break;
            }
        }
        page
    }

    pub fn hash(&self, key: &CellKey) -> u64 {
        self.entries.hash(key)
    }

    /// Has the processor fetch the entry that most likely has this hash.
    pub fn touch(&self, hash: u64) {
        std::hint::black_box(self.entries.guess(hash).map(|entry| entry.newest.version));
    }

    /// Adds a version, unless the cell already has one as new. So a change may be applied twice,
    /// or after a copy that includes it.
    pub fn put(
        &mut self,
        pool: &mut SlabPool,
        key: &CellKey,
        version: Version,
        bytes: Option<&[u8]>,
    ) {
        let (mut old_size, new_size) = (0, size_of_cell(key, bytes.map(<[u8]>::len)));
        if let Some(entry) = self.entries.get_mut(key) {
            if entry.newest.version >= version {
                return;
            }
            let flags = HAS_PREVIOUS | DIRTY | REFERENCED | entry.newest.flags & (FLUSHING | READ);
            let newest = CellVersion {
                previous: self.collected.wrapping_add(self.replaced.len() as u32),
                tag: entry.newest.tag,
                ..CellVersion::new(pool, version, bytes, flags)
            };
            let old = std::mem::replace(&mut entry.newest, newest);
            old_size = old.size(key);
            if !old.has(DIRTY) {
                self.dirty.push(key.clone(), old_size, new_size);
            } else if new_size > old_size {
                self.dirty.grow(new_size - old_size);
            }
            match &old.slot {
                Some(slot) if !old.has(PLAIN) => self.garbage.note_replaced(key, pool.get(slot)),
                Some(_) => {}
                None => self.order.extend(self.tombstones.take(key)),
            }
            self.replaced.push_back((version, old));
        } else {
            self.insert(key, CellVersion::new(pool, version, bytes, DIRTY));
            self.dirty.push(key.clone(), 0, new_size);
        }
        match bytes {
            Some(bytes) => self.garbage.note(key, bytes),
            None => self.deletions.push_back((version, key.clone())),
        }
        self.sizes.resize(key, old_size, new_size);
    }

    /// Drops what no read at `watermark` or later can see. Says whether any old versions remain.
    pub fn collect(&mut self, pool: &mut SlabPool, watermark: Version) -> bool {
        while let Some((_, old)) = self.replaced.pop_front_if(|(by, _)| *by <= watermark) {
            self.collected = self.collected.wrapping_add(1);
            old.slot.into_iter().for_each(|slot| pool.free(slot));
        }
        while let Some((version, key)) = self.deletions.pop_front_if(|it| it.0 <= watermark) {
            if self.is_whole(watermark) && self.newest_version(&key) == Some(version) {
                self.tombstones.extend(self.order.take(&key));
            }
        }
        !self.replaced.is_empty() || !self.deletions.is_empty()
    }

    /// Looks at up to `steps` cells from the key `first` on, and forgets those that are not to be
    /// kept, by their places and newest versions. Gives the key to go on from.
    pub fn retain(
        &mut self,
        pool: &mut SlabPool,
        first: &CellKey,
        steps: usize,
        keep: impl Fn(u64, Version) -> bool,
    ) -> Option<CellKey> {
        self.expose_tombstones();
        let is_unwanted =
            |key: &&CellKey| self.newest_version(key).is_some_and(|it| !keep(key.place(), it));
        let mut keys = self.order.range(first..);
        let unwanted: Vec<_> = keys.by_ref().take(steps).filter(is_unwanted).cloned().collect();
        let next = keys.next().cloned();
        unwanted.iter().for_each(|key| self.remove(pool, key));
        next
    }

    /// The time from which it may have cells to sweep.
    pub fn garbage_due_ms(&self) -> Option<u64> {
        self.garbage.first_ms()
    }

    pub fn cell_count(&self) -> usize {
        self.entries.count()
    }

    pub fn index_bytes(&self) -> usize {
        // A key too long to be inline is on the heap once more for each place that names it.
        self.entries.count() * INDEX_BYTES
            + 3 * self.key_bytes
            + self.replaced.len() * size_of::<(Version, CellVersion)>()
            + (self.dirty.len() + self.garbage.len()) * size_of::<(u64, CellKey)>()
    }

    /// Cells that have expired, and records of runs that their owner no longer points at.
    pub fn garbage(&mut self, pool: &SlabPool, now_ms: u64) -> [impl Iterator<Item = &CellKey>; 2] {
        let mut garbage = std::mem::take(&mut self.garbage);
        let orphans = garbage.find_orphans(|key| match self.stored_at(key, Version::MAX) {
            Some(stored) => Some(stored.cell(pool)),
            None => self.is_whole(Version::MAX).then_some(None),
        });
        self.garbage = garbage;
        self.garbage.due(orphans, now_ms)
    }

    fn stored_at(&self, key: &CellKey, at: Version) -> Option<&CellVersion> {
        version_at(&self.replaced, self.collected, &self.entries.get(key)?.newest, at)
    }

    fn newest_mut(&mut self, key: &CellKey) -> Option<&mut CellVersion> {
        Some(&mut self.entries.get_mut(key)?.newest)
    }

    fn insert(&mut self, key: &CellKey, newest: CellVersion) {
        self.entries.insert(Entry { key: key.clone(), newest });
        self.order.insert(key.clone());
        self.key_bytes += key.as_bytes().len();
    }

    fn remove(&mut self, pool: &mut SlabPool, key: &CellKey) {
        let Some(Entry { newest, .. }) = self.entries.remove(key) else { return };
        _ = self.order.remove(key) || self.tombstones.remove(key);
        self.key_bytes -= key.as_bytes().len();
        if newest.has(DIRTY) {
            self.sizes.resize(key, newest.size(key), 0);
        }
        if let Some(slot) = newest.slot {
            self.garbage.forget(key, pool.get(&slot));
            pool.free(slot);
        }
    }

    fn expose_tombstones(&mut self) {
        self.order.extend(std::mem::take(&mut self.tombstones));
    }
}

fn version_at<'a>(
    replaced: &'a VecDeque<(Version, CellVersion)>,
    collected: u32,
    mut stored: &'a CellVersion,
    at: Version,
) -> Option<&'a CellVersion> {
    while stored.version > at {
        let (by, old) = replaced.get(stored.previous.wrapping_sub(collected) as usize)?;
        stored = (stored.has(HAS_PREVIOUS) && *by == stored.version).then_some(old)?;
    }
    Some(stored)
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::CellKind;

    #[test]
    fn a_link_that_the_numbers_have_lapped_leads_nowhere() {
        let (mut space, pool) = (Space::default(), &mut SlabPool::default());
        let [idle, busy] = [b"a", b"b"].map(|key| CellKey::new(CellKind::Key, key));
        (1..=2).for_each(|at| space.put(pool, &idle, Version(at), Some(&[0])));
        space.collect(pool, Version(2));
        space.collected = u32::MAX;
        (3..=5).for_each(|at| space.put(pool, &busy, Version(at), Some(&[0])));
        let version = |key, at| space.stored_at(key, Version(at)).map(|cell| cell.version.0);
        assert_eq!([2, 3, 4].map(|at| version(&busy, at)), [None, Some(3), Some(4)]);
        assert_eq!(version(&idle, 1), None);
    }
}
