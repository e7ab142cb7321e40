//! A node's cells in memory: a write-back cache over the checkpoint, with CLOCK eviction.
//!
//! A write makes a cell dirty. A flush takes dirty cells to the disk, and only then do they join a
//! queue for eviction. The front of a queue is CLOCK's hand: a cell whose reference bit is set loses
//! the bit and goes round again, and any other is evicted. There is a queue for each [`Rank`], so
//! copies of what another node caches go before any single copy, but for the few most used.
//!
//! - No cell is evicted while the disk may lack a change of it.
//! - One flush is under way at a time, and its cells are marked clean before the next begins.
//! - Queue entries are deleted lazily. One counts only while its tag is that of its cell.
//!
//! `space` keeps the versions. Reading the disk after a miss is the caller's job.

use crate::queue::Queue;
use crate::scan::{Overlay, Scan};
use crate::sizes::Sizes;
use crate::slab::SlabPool;
use crate::space::{CELL_BYTES, Eviction, Space, Tagged};
use crate::tier::Change;
use atoll_model::item::Size;
use atoll_model::{Cell, CellKey, CellRange, CellRef, Prefix, SpaceId, Version};
use smallvec::SmallVec;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

/// The most cells that one call looks at to evict, or to clear the queues of stale entries.
const QUEUE_STEPS: usize = 1 << 16;
/// So many cells of a flush are prefetched at a time.
const PREFETCHED: usize = 64;
/// For this many single copies, one replicated cell may stay.
const SINGLES_FOR_REPLICATED: usize = 32;

/// How soon a clean cell is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// Another node is its home.
    Replicated,
    /// No other node is expected to have it in memory.
    Single,
}

/// Is given each single copy that is evicted after it has been read.
pub type Evicted<'a> = &'a mut dyn FnMut(SpaceId, CellKey, Cell);

struct Queued {
    space: SpaceId,
    cell: Tagged,
}

/// A multi-version store with an ordered index, in front of a disk.
///
/// It does not know which regions or versions it has in full. Its owner does, and reads only those.
#[derive(Default)]
pub struct Store {
    pool: SlabPool,
    spaces: BTreeMap<SpaceId, Space>,
    /// By rank.
    queues: [Queue<Queued>; 2],
    last_tag: u16,
    /// The cells of the flush that is on its way, and what it should do to the disk's sizes.
    flushing: Queue<(SpaceId, CellKey)>,
    expected: BTreeMap<SpaceId, Sizes>,
    /// How many dirty keys have ever been looked at.
    taken: usize,
    /// The cells of the last flush that have yet to be marked as clean.
    flushed: Queue<(SpaceId, CellKey)>,
    /// The spaces that may have cells to sweep, each after the time from which it may.
    sweepable: BTreeSet<(u64, SpaceId)>,
    /// The spaces whose sizes or wholeness may have changed since this was last taken.
    changed: Vec<SpaceId>,
    cell_count: usize,
    index_bytes: usize,
    dirty_bytes: usize,
}

impl Store {
    /// An empty store, in front of a disk that has spaces of these sizes.
    pub fn new(sizes: BTreeMap<SpaceId, Sizes>) -> Self {
        let spaces = sizes.into_iter().map(|(id, sizes)| (id, Space::on_disk(sizes)));
        Self { spaces: spaces.collect(), ..Self::default() }
    }

    /// The newest version of a cell that is no newer than `at`, unless only the disk knows.
    pub fn get(
        &mut self,
        space: SpaceId,
        key: &CellKey,
        at: Version,
    ) -> Option<Option<CellRef<'_>>> {
        self.spaces.get(&space).map_or(Some(None), |space| space.get(&mut self.pool, key, at))
    }

    /// The version of a cell's last write, if that is in memory.
    pub fn newest_version(&self, space: SpaceId, key: &CellKey) -> Option<Version> {
        self.spaces.get(&space)?.newest_version(&self.pool, key)
    }

    /// Whether no read of a space at `at` needs the disk.
    pub fn is_whole(&self, space: SpaceId, at: Version) -> bool {
        self.spaces.get(&space).is_none_or(|space| space.is_whole(at))
    }

    /// One bounded step of a scan at `at`.
    pub fn scan(&mut self, space: SpaceId, scan: &Scan, at: Version) -> Overlay {
        self.spaces
            .get_mut(&space)
            .map(|space| space.scan(&self.pool, scan, at))
            .unwrap_or_default()
    }

    /// Writes a cell, or deletes it, unless memory already has a version as new.
    pub fn put(&mut self, space: SpaceId, key: &CellKey, version: Version, bytes: Option<&[u8]>) {
        self.put_all(space, [(key, version, bytes)]);
    }

    /// As [`Self::put`], for many cells of one space.
    pub fn put_all<'a>(
        &mut self,
        space: SpaceId,
        cells: impl IntoIterator<Item = (&'a CellKey, Version, Option<&'a [u8]>)>,
    ) {
        if let Entry::Vacant(entry) = self.spaces.entry(space) {
            self.index_bytes += entry.insert(Space::empty()).index_bytes();
        }
        self.change(space, |space, pool| {
            cells
                .into_iter()
                .for_each(|(key, version, bytes)| space.put(pool, key, version, bytes));
        });
    }

    /// Brings the records of cells that are about to be used into the processor's cache. In loops
    /// as tight as these the misses overlap, as they do not between one use and the next.
    pub fn prefetch<'a>(&self, space: SpaceId, keys: impl Iterator<Item = &'a CellKey>) {
        let Some(space) = self.spaces.get(&space) else { return };
        let hashes: SmallVec<[_; PREFETCHED]> = keys.map(|key| space.hash(key)).collect();
        let records = hashes.into_iter().filter_map(|hash| space.guess(hash));
        let records: SmallVec<[_; PREFETCHED]> = records.collect();
        records.into_iter().for_each(|record| record.touch(&self.pool));
    }

    /// Keeps what a cell is at a snapshot from the watermark up, unless memory has any version of it.
    pub fn install(
        &mut self,
        space: SpaceId,
        key: &CellKey,
        cell: Option<&Cell>,
        rank: Rank,
        is_read: bool,
    ) {
        let tag = self.next_tag();
        if let Some(Some(cell)) =
            self.change(space, |it, pool| it.install(pool, key, cell, tag, is_read))
        {
            self.queues[rank as usize].push(Queued { space, cell });
        }
    }

    /// What is left of a range, from its start or in reverse from its end, once the part of which
    /// memory has every cell is passed. It is `None` if that is all.
    pub fn uncovered(&self, space: SpaceId, range: &CellRange, reverse: bool) -> Option<CellRange> {
        Some(self.spaces.get(&space)?.uncovered(range, reverse)).filter(|rest| !rest.is_empty())
    }

    /// Notes that every cell of a range has just been installed.
    pub fn note_covered(&mut self, space: SpaceId, range: CellRange) {
        self.change(space, |space, pool| space.note_covered(pool, range));
    }

    /// Notes that a purge has deleted cells of a space on disk, which its dirty cells do not know of.
    pub fn note_purged(&mut self, space: SpaceId) {
        self.change(space, |space, _| space.dirty.doubt_stored());
    }

    /// Drops the versions that no read at `watermark` or later can see, and says whether old ones remain.
    pub fn collect(&mut self, space: SpaceId, watermark: Version) -> bool {
        self.change(space, |space, pool| space.collect(pool, watermark)) == Some(true)
    }

    /// Looks at up to `steps` cells from the key `first` on, and forgets those that are not to be
    /// kept, by their places and newest versions. Gives the key to go on from.
    pub fn retain(
        &mut self,
        space: SpaceId,
        first: &CellKey,
        steps: usize,
        keep: impl Fn(u64, Version) -> bool,
    ) -> Option<CellKey> {
        self.change(space, |space, pool| space.retain(pool, first, steps, keep))?
    }

    /// Forgets a space of which neither memory nor the disk has a cell any more.
    pub fn remove(&mut self, space: SpaceId) {
        self.change(space, |space, _| *space = Space::default());
        self.spaces.remove(&space);
    }

    /// The spaces that differ from the disk, each with how many of its cells do.
    pub fn dirty(&self) -> impl Iterator<Item = (SpaceId, usize)> {
        let counts = self.spaces.iter().map(|(&id, space)| (id, space.dirty.len()));
        counts.filter(|&(_, count)| count > 0)
    }

    /// The version up to which flushes have taken every change of a space, unless they have taken all.
    pub fn clean_to(&self, space: SpaceId) -> Option<Version> {
        self.spaces.get(&space)?.dirty.clean_to()
    }

    /// About the memory of the cells that differ from the disk.
    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes as u64
    }

    /// Whether the disk may lack a change of a cell.
    pub fn is_dirty(&self, space: SpaceId, key: &CellKey) -> bool {
        self.spaces.get(&space).is_some_and(|space| space.is_dirty(&self.pool, key))
    }

    /// Takes the cell that has differed from the disk longest for the next flush, in its state at
    /// `watermark`, unless the disk has that. However often it was written, it comes once.
    pub fn take_dirty(&mut self, id: SpaceId, watermark: Version) -> Option<Change> {
        assert!(!self.has_unmarked(), "a cell could be marked as clean while it is flushed");
        self.taken += 1;
        if self.taken.is_multiple_of(PREFETCHED) {
            self.prefetch(id, self.spaces.get(&id)?.dirty.keys().take(PREFETCHED));
        }
        let mut expected = std::mem::take(self.expected.entry(id).or_default());
        let taken =
            self.change(id, |space, pool| space.take_dirty(pool, id, watermark, &mut expected));
        self.expected.insert(id, expected);
        taken.flatten().inspect(|change| self.flushing.push((id, change.key.clone())))
    }

    /// Notes that all that was taken is on disk, whose sizes have changed by `growth`. No more may
    /// be taken until [`Self::mark_clean`] has been through those cells.
    pub fn note_flushed(&mut self, growth: &BTreeMap<SpaceId, Sizes>) {
        assert!(!self.has_unmarked(), "the last flush's cells would never become clean");
        for (changes, sign) in [(&std::mem::take(&mut self.expected), -1), (growth, 1)] {
            for (&space, change) in changes {
                self.change(space, |space, _| space.sizes.add(change, sign));
            }
        }
        self.flushed = std::mem::take(&mut self.flushing);
    }

    /// Whether any cell of the last flush has yet to be marked as clean.
    pub fn has_unmarked(&self) -> bool {
        self.flushed.len() > 0
    }

    /// Lets up to `steps` cells of the last flush be evicted.
    pub fn mark_clean(&mut self, steps: usize, rank: impl Fn(SpaceId, &CellKey) -> Rank) {
        for step in 0..steps {
            if let Some(&(space, _)) = self.flushed.front().filter(|_| step % PREFETCHED == 0) {
                let next = self.flushed.iter().take(PREFETCHED).take_while(|it| it.0 == space);
                self.prefetch(space, next.map(|(_, key)| key));
            }
            let Some((space, key)) = self.flushed.pop() else { return };
            let tag = self.next_tag();
            if let Some(Some(cell)) =
                self.change(space, |it, pool| it.note_flushed(pool, &key, tag))
            {
                self.queues[rank(space, &key) as usize].push(Queued { space, cell });
            }
        }
    }

    /// Evicts until it is within `limit`, or for a bounded time. Gives how many cells went.
    pub fn evict(&mut self, limit: u64, evicted: Evicted<'_>) -> u64 {
        let mut count = 0;
        for _ in 0..QUEUE_STEPS {
            if self.memory(limit) <= limit {
                break;
            }
            let [replicated, single] = self.queues.each_ref().map(Queue::len);
            let has_surplus = replicated > single / SINGLES_FOR_REPLICATED;
            let rank = if has_surplus { Rank::Replicated } else { Rank::Single };
            let Some(next) = self.queues[rank as usize].pop() else { break };
            match self.change(next.space, |space, pool| space.try_evict(pool, next.cell)) {
                Some(Eviction::SecondChance) => self.queues[rank as usize].push(next),
                Some(Eviction::Evicted(cell)) => {
                    count += 1;
                    if let Some((key, cell)) = cell.filter(|_| rank == Rank::Single) {
                        evicted(next.space, key, cell);
                    }
                }
                Some(Eviction::Stale) | None => {}
            }
        }
        count
    }

    /// Clears the queues of the stale entries that deleted cells leave.
    pub fn tidy(&mut self) {
        let cells = self.cell_count();
        for queue in self.queues.iter_mut().filter(|queue| queue.len() > cells + cells / 2) {
            for _ in 0..queue.len().min(QUEUE_STEPS) {
                let is_valid = |it: &Queued| {
                    self.spaces
                        .get(&it.space)
                        .is_some_and(|own| own.has_tagged(&self.pool, it.cell))
                };
                queue.pop().filter(is_valid).into_iter().for_each(|kept| queue.push(kept));
            }
        }
    }

    /// How many cells are in memory.
    pub fn cell_count(&self) -> usize {
        self.cell_count
    }

    /// The spaces for which [`Self::size_of`] or [`Self::is_whole`] may say anything new since the
    /// last call.
    pub fn take_changed(&mut self) -> Vec<SpaceId> {
        for id in &self.changed {
            self.spaces.entry(*id).and_modify(Space::end_period);
        }
        std::mem::take(&mut self.changed)
    }

    /// The spaces for which [`Self::garbage`] may give anything at `now_ms`.
    pub fn sweepable(&self, now_ms: u64) -> impl Iterator<Item = SpaceId> {
        self.sweepable.iter().take_while(move |it| it.0 <= now_ms).map(|it| it.1)
    }

    /// Up to `limit` cells in wanted places that have expired, or are records of orphaned runs.
    /// Timers have a limit of their own.
    pub fn garbage(
        &mut self,
        space: SpaceId,
        now_ms: u64,
        limit: usize,
        wanted: impl Fn(u64) -> bool,
    ) -> Vec<CellKey> {
        let found = self.change(space, |space, pool| {
            // Cells in other places are their primaries' to sweep, and looking past them is bounded.
            let lists = space.garbage(pool, now_ms).into_iter().map(|keys| keys.take(limit * 16));
            lists
                .flat_map(|keys| keys.filter(|it| wanted(it.place())).take(limit))
                .cloned()
                .collect()
        });
        found.unwrap_or_default()
    }

    /// The tenant's objects in a region, and the bytes of all its live keys and values. A cell that
    /// was overwritten without being in memory counts twice until it is flushed.
    pub fn size_of(&self, space: SpaceId, region: Prefix) -> Size {
        self.spaces.get(&space).map(|space| space.sizes.of(region)).unwrap_or_default()
    }

    /// About the memory that all of a space would take.
    pub fn memory_needed(&self, space: SpaceId) -> u64 {
        let Size { items, bytes } = self.size_of(space, Prefix::ALL);
        bytes + bytes / 8 + items * (CELL_BYTES + size_of::<Queued>()) as u64
    }

    /// The memory of slabs, indexes and old versions, as it counts against `limit`.
    ///
    /// Scattered evictions empty few slabs, yet must make room. So free slots do not count, up to
    /// a sixteenth of the limit.
    pub fn memory(&self, limit: u64) -> u64 {
        let slabs = self.pool.bytes_in_use() - self.pool.bytes_free().min(limit as usize / 16);
        let queued = self.queues.iter().map(Queue::bytes).sum::<usize>();
        (slabs + self.index_bytes + queued) as u64
    }

    fn next_tag(&mut self) -> u16 {
        self.last_tag = self.last_tag.checked_add(1).unwrap_or(1);
        self.last_tag
    }

    /// Changes a space, if it is here, and keeps the totals.
    #[inline]
    fn change<T>(
        &mut self,
        id: SpaceId,
        change: impl FnOnce(&mut Space, &mut SlabPool) -> T,
    ) -> Option<T> {
        let space = self.spaces.get_mut(&id)?;
        if !std::mem::replace(&mut space.is_changed, true) {
            self.changed.push(id);
        }
        let old_ms = space.garbage_due_ms();
        self.cell_count -= space.cell_count();
        self.index_bytes -= space.index_bytes();
        self.dirty_bytes -= space.dirty.bytes;
        let result = change(space, &mut self.pool);
        let new_ms = space.garbage_due_ms();
        if new_ms != old_ms {
            old_ms.map(|old_ms| self.sweepable.remove(&(old_ms, id)));
            self.sweepable.extend(new_ms.map(|new_ms| (new_ms, id)));
        }
        self.cell_count += space.cell_count();
        self.index_bytes += space.index_bytes();
        self.dirty_bytes += space.dirty.bytes;
        Some(result)
    }
}
