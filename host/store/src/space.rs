//! The cells of one space on one node, in all their live versions.
//!
//! A hash table has each cell's newest version, and an ordered set has the keys. A version that is
//! replaced moves to the back of one queue, linked from its successor. So the queue is in order of
//! replacement, and collecting old versions only pops its front: a link that points before the
//! front leads nowhere.

use crate::slab::{SlabPool, Slot};
use atoll_model::item::Size;
use atoll_model::{Cell, CellKey, CellKind, CellRange, Head, Prefix, Version};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// Sizes are counted for prefixes of this depth, so no region may be deeper.
pub const SIZE_DEPTH: u8 = 12;
/// A scan stops after looking at this many cells, whether or not it wanted them.
const SCAN_STEPS: usize = 8192;
/// A scan stops once it has this many bytes.
const SCAN_BYTES: usize = 1 << 20;
/// What a cell costs in the hash table and the ordered set, at their usual load.
const INDEX_BYTES: usize = 160;

/// What to scan for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    /// The keys to look at.
    pub range: CellRange,
    /// Only cells in these regions, which are in order, count.
    pub regions: Vec<Prefix>,
    /// The most cells to give.
    pub limit: u32,
    /// From the end of the range.
    pub reverse: bool,
}

/// What a scan found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanPage {
    /// The cells, in the scan's order.
    pub cells: Vec<(CellKey, Cell)>,
    /// The last key that was looked at, if the scan stopped before the end of its range.
    pub stopped_at: Option<CellKey>,
}

struct Stored {
    version: Version,
    /// `None` for a deletion.
    slot: Option<Slot>,
    /// The number of the version before this one in `Space::replaced`, if there is one. Numbers
    /// wrap, so a link counts only if what it leads to was replaced by this version.
    previous: u32,
    has_previous: bool,
    /// Whether it neither expires nor is large, so that replacing it need not read it.
    is_plain: bool,
    /// Whether, as the newest version, its key is in `Space::dirty`.
    is_dirty: bool,
}

/// One line of the processor's cache.
#[repr(align(64))]
struct Entry {
    key: CellKey,
    newest: Stored,
}

const _: () = assert!(size_of::<Entry>() == 64);

#[derive(Default)]
pub(crate) struct Space {
    hasher: ahash::RandomState,
    entries: HashTable<Entry>,
    order: BTreeSet<CellKey>,
    /// Old versions, each with the version that replaced it. They are numbered from `collected`.
    replaced: VecDeque<(Version, Stored)>,
    collected: u32,
    deletions: VecDeque<(Version, CellKey)>,
    /// Keys whose state on disk is out of date.
    dirty: VecDeque<CellKey>,
    sizes: BTreeMap<u64, Size>,
    expiring: BTreeSet<(u64, CellKey)>,
    /// Records of runs whose owner may have stopped pointing at them.
    doubtful_runs: BTreeSet<CellKey>,
    key_bytes: usize,
}

impl Space {
    pub fn get(&self, pool: &SlabPool, key: &CellKey, at: Version) -> Option<Cell> {
        let mut stored = &self.entry(key)?.newest;
        while stored.version > at {
            let (by, old) =
                self.replaced.get(stored.previous.wrapping_sub(self.collected) as usize)?;
            stored = (stored.has_previous && *by == stored.version).then_some(old)?;
        }
        Some(Cell { version: stored.version, bytes: pool.get(stored.slot.as_ref()?).to_vec() })
    }

    pub fn newest_version(&self, key: &CellKey) -> Option<Version> {
        Some(self.entry(key)?.newest.version)
    }

    pub fn scan(&self, pool: &SlabPool, scan: &Scan, at: Version) -> ScanPage {
        let mut page = ScanPage::default();
        if scan.range.is_empty() {
            return page;
        }
        let wanted = |key: &CellKey| {
            let place = key.place();
            let next = scan.regions.partition_point(|region| region.last() < place);
            scan.regions.get(next).is_some_and(|region| region.contains(place))
        };
        let mut keys = self.order.range(&scan.range.start..&scan.range.end);
        let mut next = || if scan.reverse { keys.next_back() } else { keys.next() };
        let (mut steps, mut bytes) = (0, 0);
        while let Some(key) = next() {
            if wanted(key)
                && let Some(cell) = self.get(pool, key, at)
            {
                bytes += key.as_bytes().len() + cell.bytes.len();
                page.cells.push((key.clone(), cell));
            }
            steps += 1;
            if page.cells.len() >= scan.limit as usize || steps == SCAN_STEPS || bytes >= SCAN_BYTES
            {
                page.stopped_at = next().map(|_| key.clone());
                break;
            }
        }
        page
    }

    pub fn hash(&self, key: &CellKey) -> u64 {
        self.hasher.hash_one(key.as_bytes())
    }

    /// Has the processor fetch the entry that most likely has this hash.
    pub fn touch(&self, hash: u64) {
        std::hint::black_box(self.entries.find(hash, |_| true).map(|entry| entry.newest.version));
    }

    /// Adds a version, unless the cell already has one as new. So a change may be applied twice,
    /// or after a copy that includes it.
    pub fn put(
        &mut self,
        pool: &mut SlabPool,
        key: &CellKey,
        version: Version,
        bytes: Option<&[u8]>,
        dirty: bool,
    ) {
        let hash = self.hash(key);
        let (mut old_size, is_plain) = (0, bytes.is_none_or(Head::is_plain));
        if let Some(entry) = self.entries.find_mut(hash, |entry| entry.key == *key) {
            if entry.newest.version >= version {
                return;
            }
            let previous = self.collected.wrapping_add(self.replaced.len() as u32);
            let slot = bytes.map(|bytes| pool.insert(bytes));
            let is_dirty = dirty || entry.newest.is_dirty;
            let newest = Stored { version, slot, previous, has_previous: true, is_plain, is_dirty };
            let old = std::mem::replace(&mut entry.newest, newest);
            if is_dirty && !old.is_dirty {
                self.dirty.push_back(key.clone());
            }
            if let Some(slot) = &old.slot {
                old_size = key.as_bytes().len() + slot.len();
                if !old.is_plain {
                    self.unindex(key, pool.get(slot));
                }
            }
            self.replaced.push_back((version, old));
        } else {
            let newest = Stored {
                version,
                slot: bytes.map(|bytes| pool.insert(bytes)),
                previous: 0,
                has_previous: false,
                is_plain,
                is_dirty: dirty,
            };
            let rehash = |entry: &Entry| self.hasher.hash_one(entry.key.as_bytes());
            self.entries.insert_unique(hash, Entry { key: key.clone(), newest }, rehash);
            self.order.insert(key.clone());
            self.key_bytes += key.as_bytes().len();
            self.dirty.extend(dirty.then(|| key.clone()));
        }
        match bytes.map(Head::expiry_of) {
            None => self.deletions.push_back((version, key.clone())),
            Some(Some(time)) => _ = self.expiring.insert((time, key.clone())),
            Some(None) if key.is(CellKind::Run) => _ = self.doubtful_runs.insert(key.clone()),
            Some(None) => {}
        }
        self.resize(key, old_size, bytes.map_or(0, |bytes| key.as_bytes().len() + bytes.len()));
    }

    /// Drops what no read at `floor` or later can see. Says whether any old versions remain.
    pub fn collect(&mut self, pool: &mut SlabPool, floor: Version, keep_deletions: bool) -> bool {
        while let Some((_, old)) = self.replaced.pop_front_if(|(by, _)| *by <= floor) {
            self.collected = self.collected.wrapping_add(1);
            old.slot.into_iter().for_each(|slot| pool.free(slot));
        }
        let is_due = |(version, _): &mut (Version, CellKey)| !keep_deletions && *version <= floor;
        while let Some((version, key)) = self.deletions.pop_front_if(is_due) {
            if self.entry(&key).is_some_and(|entry| entry.newest.version == version) {
                self.remove(pool, &key);
            }
        }
        !self.replaced.is_empty() || !self.deletions.is_empty()
    }

    /// Looks at up to `steps` cells from the key `first` on, and forgets those whose place is not
    /// to be kept, on disk too. Gives the key to go on from.
    pub fn retain(
        &mut self,
        pool: &mut SlabPool,
        first: &CellKey,
        steps: usize,
        keep: impl Fn(u64) -> bool,
    ) -> Option<CellKey> {
        let mut keys = self.order.range(first..);
        let unwanted: Vec<_> =
            keys.by_ref().take(steps).filter(|it| !keep(it.place())).cloned().collect();
        let next = keys.next().cloned();
        for key in unwanted {
            self.remove(pool, &key);
            self.dirty.push_back(key);
        }
        next
    }

    /// Takes it apart, a cell with each item. It goes by key, so that a simulation repeats.
    pub fn into_remains(self) -> impl Iterator<Item = Option<Slot>> + Send {
        let Self { hasher, mut entries, order, replaced, .. } = self;
        let newest = order.into_iter().map(move |key| {
            let found = entries.find_entry(hasher.hash_one(key.as_bytes()), |it| it.key == key);
            found.ok()?.remove().0.newest.slot
        });
        newest.chain(replaced.into_iter().map(|(_, old)| old.slot))
    }

    pub fn dirty_count(&self) -> usize {
        self.dirty.len()
    }

    /// The key that has been dirty longest, with its newest state.
    pub fn take_dirty(&mut self, pool: &SlabPool) -> Option<(CellKey, Option<Cell>)> {
        let key = self.dirty.pop_front()?;
        let hash = self.hash(&key);
        let cell = self.entries.find_mut(hash, |entry| entry.key == key).and_then(|entry| {
            entry.newest.is_dirty = false;
            let bytes = pool.get(entry.newest.slot.as_ref()?).to_vec();
            Some(Cell { version: entry.newest.version, bytes })
        });
        Some((key, cell))
    }

    pub fn size_of(&self, region: Prefix) -> Size {
        let mut whole = Size::default();
        self.sizes.range(region.start()..=region.last()).for_each(|(_, &part)| whole += part);
        whole
    }

    pub fn index_bytes(&self) -> usize {
        // A key too long to be inline is on the heap twice.
        self.entries.len() * INDEX_BYTES
            + 2 * self.key_bytes
            + self.replaced.len() * size_of::<(Version, Stored)>()
            + (self.dirty.len() + self.expiring.len()) * size_of::<(u64, CellKey)>()
    }

    /// Cells that have expired, and records of runs that their owner no longer points at.
    pub fn garbage(&mut self, pool: &SlabPool, now_ms: u64) -> impl Iterator<Item = &CellKey> {
        let doubtful: Vec<_> =
            (0..SCAN_STEPS).map_while(|_| self.doubtful_runs.pop_first()).collect();
        let orphans: Vec<_> = doubtful.into_iter().filter(|it| self.is_orphan(pool, it)).collect();
        let count = orphans.len();
        self.doubtful_runs.extend(orphans);
        let expired = self.expiring.iter().take_while(move |(time, _)| *time <= now_ms);
        self.doubtful_runs.iter().take(count).chain(expired.map(|(_, key)| key))
    }

    fn is_orphan(&self, pool: &SlabPool, record: &CellKey) -> bool {
        let newest = |key| Head::decode(self.get(pool, key, Version::MAX)?.bytes).ok();
        let Some((run, owner)) = record.as_run() else { return false };
        newest(record).is_some_and(|record| record.expires_at_ms.is_none())
            && newest(&owner).and_then(|head| head.run()).is_none_or(|owned| owned.id != run)
    }

    fn entry(&self, key: &CellKey) -> Option<&Entry> {
        self.entries.find(self.hash(key), |entry| entry.key == *key)
    }

    fn remove(&mut self, pool: &mut SlabPool, key: &CellKey) {
        let hash = self.hash(key);
        let Ok(found) = self.entries.find_entry(hash, |entry| entry.key == *key) else { return };
        let (entry, _) = found.remove();
        self.order.remove(key);
        self.key_bytes -= key.as_bytes().len();
        if let Some(slot) = entry.newest.slot {
            self.unindex(key, pool.get(&slot));
            self.resize(key, key.as_bytes().len() + slot.len(), 0);
            pool.free(slot);
        }
    }

    /// Notes that `bytes` are no longer the newest of `key`.
    fn unindex(&mut self, key: &CellKey, bytes: &[u8]) {
        if let Some(time) = Head::expiry_of(bytes) {
            self.expiring.remove(&(time, key.clone()));
        }
        if Head::is_run(bytes)
            && let Some(run) = Head::decode(bytes.to_vec()).ok().and_then(|head| head.run())
        {
            self.doubtful_runs.insert(CellKey::run(run.id, key));
        }
    }

    fn resize(&mut self, key: &CellKey, old: usize, new: usize) {
        if old != new {
            let size =
                self.sizes.entry(Prefix::around(key.place(), SIZE_DEPTH).start()).or_default();
            size.bytes = size.bytes + new as u64 - old as u64;
            if key.is(CellKind::Key) || key.is(CellKind::Id) {
                size.items = size.items + u64::from(new > 0) - u64::from(old > 0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_the_numbers_have_lapped_leads_nowhere() {
        let (mut space, pool) = (Space::default(), &mut SlabPool::default());
        let [idle, busy] = [b"a", b"b"].map(|key| CellKey::new(CellKind::Key, key));
        (1..=2).for_each(|at| space.put(pool, &idle, Version(at), Some(&[0]), true));
        space.collect(pool, Version(2), false);
        space.collected = u32::MAX;
        (3..=5).for_each(|at| space.put(pool, &busy, Version(at), Some(&[0]), true));
        let version = |key, at| space.get(pool, key, Version(at)).map(|cell| cell.version.0);
        assert_eq!([2, 3, 4].map(|at| version(&busy, at)), [None, Some(3), Some(4)]);
        assert_eq!(version(&idle, 1), None);
    }
}
