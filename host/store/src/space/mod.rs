//! One space's cells in memory, under multi-version concurrency control (MVCC).
//!
//! A write adds a version and keeps the old ones, so a snapshot read is never blocked: it follows the
//! cell's version chain, newest first, to the first that is not too new.
//!
//! ```text
//! records    a@9 -> #2    b@7 -> #1              the newest versions, by hash and in order
//! history    #0 a@2    #1 b@4    #2 a@5 -> #0    the old ones, in order of replacement
//! ```
//!
//! At snapshot 6, `a` is `a@5` and `b` is `b@4`. Garbage collection pops the history's front for as
//! long as that was replaced at or below the GC watermark, and a link that points before the front
//! leads nowhere. A deletion is a version too, and stays as a tombstone until it is flushed.
//!
//! - A cell's versions rise. A write that is not newer is ignored, so replaying the log is harmless.
//! - The disk is given no version above the watermark, and memory keeps all that the disk lacks. So
//!   where memory has no version of a cell up to a snapshot, the disk has the right one.
//!
//! Nothing here detects conflicts or knows which snapshots are in use. A lane's leader does both.

mod coverage;
mod dirty;
mod garbage;
mod hash_index;
mod history;
mod order;
mod record;
mod spill;

pub(crate) use hash_index::{KeyHash, Tagged};
pub(crate) use spill::Eviction;

use crate::queue::Queue;
use crate::scan::{Overlay, SCAN_BYTES, SCAN_STEPS, Scan};
use crate::sizes::Sizes;
use crate::slab::SlabPool;
use crate::tier::Summary;
use atoll_model::{CellKey, CellRange, CellRef, Head, Version};
use coverage::Coverage;
use dirty::{DirtyKey, DirtyKeys};
use garbage::Garbage;
use hash_index::HashIndex;
use history::History;
use order::Order;
use record::{CellVersion, DIRTY, FLUSHING, HAS_PREVIOUS, READ, REFERENCED, Record, TOMBSTONE};

/// What a record costs in the hash table and the order, at their usual load.
const INDEX_BYTES: usize = 20;
/// What a cell takes besides its key and bytes.
pub(crate) const CELL_BYTES: usize = record::HEADER_BYTES + INDEX_BYTES;

#[derive(Default)]
pub(crate) struct Space {
    index: HashIndex,
    order: Order,
    /// The cells that every snapshot finds absent. Only a scan that reads the disk must pass them.
    tombstones: Order,
    history: History,
    /// The deletions above the watermark.
    deletions: Queue<(Version, CellKey)>,
    deleted_key_bytes: usize,
    watermark: Version,
    coverage: Coverage,
    pub dirty: DirtyKeys,
    /// Those of the disk, as the dirty cells are expected to change them.
    pub sizes: Sizes,
    garbage: Garbage,
    /// Whether the store lists it as changed.
    pub is_changed: bool,
}

impl Space {
    pub fn empty() -> Self {
        let mut space = Self::default();
        space.coverage.add(CellRange::all(), Version::default());
        space
    }

    /// A space of which the disk has this much, and memory nothing yet.
    pub fn on_disk(sizes: Sizes) -> Self {
        Self { sizes, ..Self::default() }
    }

    pub fn is_whole(&self, at: Version) -> bool {
        self.coverage.covers(&CellRange::all(), at)
    }

    /// A cell at `at`, unless only the disk knows. It counts as a use.
    pub fn get<'a>(
        &'a self,
        pool: &'a mut SlabPool,
        key: &CellKey,
        at: Version,
    ) -> Option<Option<CellRef<'a>>> {
        let found = self.index.find(pool, key.as_bytes()).and_then(|record| {
            *record.flags_mut(pool) |= REFERENCED | READ;
            self.history.at(record.newest(pool), at)
        });
        found.map(CellVersion::cell).or_else(|| self.coverage.has(key, at).then_some(None))
    }

    pub fn newest_version(&self, pool: &SlabPool, key: &CellKey) -> Option<Version> {
        Some(self.index.find(pool, key.as_bytes())?.newest(pool).version)
    }

    pub fn scan(&mut self, pool: &SlabPool, scan: &Scan, at: Version) -> Overlay {
        let mut page = Overlay::default();
        let mut rest = self.coverage.rest_of(&scan.range, scan.reverse, at);
        self.coverage.note_scan(&scan.range, scan.reverse);
        self.walk(pool, &self.order, scan, at, &mut page);
        if let Some(last) = &page.stopped_at {
            let walked = scan.range.cut_after(last, scan.reverse).0;
            rest = CellRange { start: rest.start.max(walked.start), end: rest.end.min(walked.end) };
        }
        if !rest.is_empty() {
            let mut rest = Scan { range: rest, ..scan.clone() };
            self.walk(pool, &self.tombstones, &rest, at, &mut page);
            // Each of those may hide a cell that the disk gives.
            let absent = page.cells.iter().filter(|(_, cell)| cell.is_none()).count();
            rest.limit = rest.limit.saturating_add(absent as u32);
            page.rest = Some(rest);
        }
        page
    }

    pub fn hash(&self, key: &CellKey) -> KeyHash {
        self.index.hash(key.as_bytes())
    }

    /// The record that most likely has this hash.
    pub fn guess(&self, hash: KeyHash) -> Option<Record> {
        self.index.guess(hash)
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
        let mut new = CellVersion { version, previous: 0, flags: DIRTY, bytes };
        let (mut old_size, new_size) = (0, new.size(key));
        if let Some(record) = self.index.find(pool, key.as_bytes()) {
            let old = record.newest(pool);
            if old.version >= version {
                return;
            }
            old_size = old.size(key);
            if !old.has(DIRTY) {
                let (stored, is_known) = old.summary(key);
                self.dirty.push(self.dirty_key(key, stored, is_known), new_size);
            } else if new_size > old_size {
                self.dirty.grow(new_size - old_size);
            }
            if let Some(old) = old.bytes.filter(|bytes| !Head::is_plain(bytes)) {
                self.garbage.note_replaced(key, old);
            }
            if old.has(TOMBSTONE) {
                self.tombstones.remove(key, record);
                self.order.insert(pool, key, record);
            }
            new.previous = self.history.push(old, version);
            new.flags |= HAS_PREVIOUS | REFERENCED | old.flags & (FLUSHING | READ);
            self.update(pool, key, record, new);
        } else {
            self.insert(pool, key, new, 0);
            let is_known = self.coverage.has(key, Version::MAX);
            self.dirty.push(self.dirty_key(key, Summary::default(), is_known), new_size);
        }
        match bytes {
            Some(bytes) => self.garbage.note(key, bytes),
            None => {
                self.deletions.push((version, key.clone()));
                self.deleted_key_bytes += key.as_bytes().len();
            }
        }
        self.sizes.resize(key, old_size, new_size);
    }

    /// Drops what no read at `watermark` or later can see. Says whether any old versions remain.
    pub fn collect(&mut self, pool: &mut SlabPool, watermark: Version) -> bool {
        self.watermark = self.watermark.max(watermark);
        self.history.collect(watermark);
        while let Some((version, key)) = self.deletions.pop_if(|it| it.0 <= watermark) {
            self.deleted_key_bytes -= key.as_bytes().len();
            let record = self.index.find(pool, key.as_bytes());
            let is_meant =
                |it: CellVersion| it.version == version && it.bytes.is_none() && !it.has(TOMBSTONE);
            if let Some(record) = record.filter(|record| is_meant(record.newest(pool))) {
                *record.flags_mut(pool) |= TOMBSTONE;
                self.order.remove(&key, record);
                self.tombstones.insert(pool, &key, record);
            }
        }
        self.history.memory > 0 || self.deletions.len() > 0
    }

    /// Ends a period of changes, and gives back the room that its old versions took.
    pub fn end_period(&mut self) {
        self.is_changed = false;
        self.history.shrink();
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
        let (mut range, mut unwanted) =
            (CellRange { start: first.clone(), ..CellRange::all() }, Vec::new());
        for order in [&self.order, &self.tombstones] {
            let is_kept =
                |it: &Record| keep(CellKey::place_of(it.key(pool)), it.newest(pool).version);
            let mut records = order.range(pool, &range);
            unwanted.extend(records.by_ref().take(steps).filter(|it| !is_kept(it)));
            let next = records.next().map(|record| CellKey::from_bytes(record.key(pool)));
            drop(records);
            range.end = next.unwrap_or(range.end);
        }
        for record in unwanted {
            self.remove(pool, &CellKey::from_bytes(record.key(pool)), record);
        }
        (range.end != CellRange::all().end).then_some(range.end)
    }

    /// The time from which it may have cells to sweep.
    pub fn garbage_due_ms(&self) -> Option<u64> {
        self.garbage.first_ms()
    }

    pub fn cell_count(&self) -> usize {
        self.index.count()
    }

    /// Its memory outside the slabs.
    pub fn index_bytes(&self) -> usize {
        self.index.count() * INDEX_BYTES
            + self.order.overhead_bytes
            + self.tombstones.overhead_bytes
            + self.history.memory
            + self.deletions.bytes()
            + self.deleted_key_bytes
            + self.coverage.memory
            + self.dirty.memory()
            + self.garbage.memory()
    }

    /// Cells that have expired, and records of runs that their owner no longer points at.
    pub fn garbage(&mut self, pool: &SlabPool, now_ms: u64) -> [impl Iterator<Item = &CellKey>; 2] {
        let orphans =
            self.garbage.find_orphans(|key| match self.index.find(pool, key.as_bytes()) {
                Some(record) => Some(CellRef::copied(record.newest(pool).cell())),
                None => self.coverage.has(key, Version::MAX).then_some(None),
            });
        self.garbage.due(orphans, now_ms)
    }

    /// Adds what one of the orders has of a scan to `page`, and notes where it has stopped short.
    fn walk(&self, pool: &SlabPool, order: &Order, scan: &Scan, at: Version, page: &mut Overlay) {
        let mut records = order.range(pool, &scan.range);
        let mut next = || if scan.reverse { records.next_back() } else { records.next() };
        let (mut steps, mut bytes, mut found) = (0, 0, 0);
        while let Some(record) = next() {
            let key = record.key(pool);
            if scan.wants(key)
                && let Some(seen) = self.history.at(record.newest(pool), at)
            {
                bytes += key.len() + seen.bytes.map_or(0, <[u8]>::len);
                found += u32::from(seen.bytes.is_some());
                page.cells.push((CellKey::from_bytes(key), CellRef::copied(seen.cell())));
            }
            steps += 1;
            if found >= scan.limit.max(1) || steps == SCAN_STEPS || bytes >= SCAN_BYTES {
                let is_end = next().is_none() && self.coverage.covers(&scan.range, at);
                page.stopped_at = (!is_end).then(|| CellKey::from_bytes(key));
                break;
            }
        }
    }

    fn dirty_key(&self, key: &CellKey, stored: Summary, is_known: bool) -> DirtyKey {
        DirtyKey { key: key.clone(), clean_to: self.watermark, stored, is_known }
    }

    fn insert(&mut self, pool: &mut SlabPool, key: &CellKey, newest: CellVersion, tag: u16) {
        let record = Record::new(pool, key, newest, tag);
        self.index.insert(pool, record);
        if newest.has(TOMBSTONE) { &mut self.tombstones } else { &mut self.order }
            .insert(pool, key, record);
    }

    #[inline]
    fn update(&mut self, pool: &mut SlabPool, key: &CellKey, record: Record, newest: CellVersion) {
        let moved = record.update(pool, key, newest);
        if moved != record {
            self.index.replace(pool, record, moved);
            self.order.replace(key, record, moved);
            record.free(pool);
        }
    }

    fn remove(&mut self, pool: &mut SlabPool, key: &CellKey, record: Record) {
        let newest = record.newest(pool);
        self.index.remove(pool, record);
        if newest.has(TOMBSTONE) { &mut self.tombstones } else { &mut self.order }
            .remove(key, record);
        if newest.has(DIRTY) {
            self.sizes.resize(key, newest.size(key), 0);
            self.dirty.void(key);
        }
        newest.bytes.inspect(|bytes| self.garbage.forget(key, bytes));
        record.free(pool);
    }
}
