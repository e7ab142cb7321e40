//! The validator's window: a lane's recent writes, with their bytes.
//!
//! It has every write after its watermark, so it can validate a snapshot at or above that. It also
//! has every write that is not applied yet, and is where transactions on the leader read those.

use crate::ReadSet;
use atoll_model::{Cell, CellKey, CellRange, CellRef, SpaceId, Version};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use smallvec::SmallVec;
use std::collections::{BTreeMap, VecDeque};

/// Beyond this or a part of `memory`, applied writes are dropped even if a snapshot is older, which
/// then starts over.
const MAX_BYTES: usize = 64 << 20;
const MEMORY_PART: u64 = 16;

pub(crate) struct Recent {
    pub version: Version,
    space: SpaceId,
    key: CellKey,
    /// `None` for a deletion. Small values are inline, so that their allocations stay short-lived.
    pub bytes: Option<SmallVec<[u8; 16]>>,
    hash: u64,
    /// The number of the write of this cell before it; 0 for none.
    previous: u64,
}

impl Recent {
    pub fn cell(&self) -> Option<CellRef<'_>> {
        self.bytes.as_ref().map(|bytes| CellRef { version: self.version, bytes })
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.key.as_bytes().len() + self.bytes.as_ref().map_or(0, SmallVec::len)
    }
}

pub(crate) struct Window {
    hasher: ahash::RandomState,
    /// In order of version, and numbered from 1.
    writes: VecDeque<Recent>,
    dropped: u64,
    /// The number of each cell's latest write.
    latest: HashTable<u64>,
    watermark: Version,
    bytes: usize,
    /// The most writes that it has had since it last shrank.
    peak: usize,
}

impl Window {
    pub fn new(watermark: Version) -> Self {
        let (hasher, writes, latest) = Default::default();
        Self { hasher, writes, dropped: 0, latest, watermark, bytes: 0, peak: 0 }
    }

    pub fn watermark(&self) -> Version {
        self.watermark
    }

    /// Whether writes that are not applied yet take up so much that no more should be accepted.
    pub fn is_overfull(&self) -> bool {
        self.bytes > 2 * MAX_BYTES
    }

    pub fn push(&mut self, version: Version, space: SpaceId, key: CellKey, bytes: Option<Vec<u8>>) {
        let hash = self.hasher.hash_one((space, &key));
        let number = self.dropped + self.writes.len() as u64 + 1;
        let write = |number: &u64| &self.writes[(number - self.dropped - 1) as usize];
        let is_same = |it: &u64| write(it).space == space && write(it).key == key;
        let previous = match self.latest.entry(hash, is_same, |it| write(it).hash) {
            Entry::Occupied(mut entry) => std::mem::replace(entry.get_mut(), number),
            Entry::Vacant(entry) => {
                entry.insert(number);
                0
            }
        };
        let bytes = bytes.map(|bytes| match bytes.len() {
            ..=16 => SmallVec::from_slice(&bytes),
            _ => SmallVec::from_vec(bytes),
        });
        let write = Recent { version, space, key, bytes, hash, previous };
        self.bytes += write.size();
        self.writes.push_back(write);
        self.peak = self.peak.max(self.writes.len());
    }

    /// Gives back the room of a burst that is over, which would keep it out of the processor's cache.
    pub fn shrink(&mut self) {
        let room = std::mem::replace(&mut self.peak, self.writes.len());
        if self.writes.capacity() > 2 * room {
            self.writes.shrink_to(room);
            self.latest
                .shrink_to(room, |number| self.writes[(number - self.dropped - 1) as usize].hash);
        }
    }

    /// The last write of a cell up to `at`, if it is in the window.
    pub fn find(&self, space: SpaceId, key: &CellKey, at: Version) -> Option<&Recent> {
        self.writes.front()?;
        let is_same =
            |it: &u64| self.write(*it).is_some_and(|it| it.space == space && it.key == *key);
        let hash = self.hasher.hash_one((space, key));
        let mut write = self.write(*self.latest.find(hash, is_same)?)?;
        while write.version > at {
            write = self.write(write.previous)?;
        }
        Some(write)
    }

    /// The state at `at` of the cells in `range` that were written after `after`.
    pub fn overlay(
        &self,
        space: SpaceId,
        range: &CellRange,
        after: Version,
        at: Version,
    ) -> BTreeMap<CellKey, Option<Cell>> {
        let mut cells = BTreeMap::new();
        for write in self.newest_first(after) {
            if write.version <= at && write.space == space && range.contains(&write.key) {
                cells.entry(write.key.clone()).or_insert_with(|| CellRef::copied(write.cell()));
            }
        }
        cells
    }

    /// Whether anything in `reads` was written after `snapshot`, which is at or above the watermark.
    pub fn conflicts(&self, space: SpaceId, reads: &ReadSet, snapshot: Version) -> bool {
        // Walk whichever is shorter: the writes since the snapshot, or the keys that were read.
        let more_writes_than_keys = self.writes.len().checked_sub(reads.keys.len() + 1);
        if reads.ranges.is_empty()
            && more_writes_than_keys.is_some_and(|at| self.writes[at].version > snapshot)
        {
            let latest = |key| self.find(space, key, Version::MAX);
            return reads.keys.iter().filter_map(latest).any(|write| write.version > snapshot);
        }
        self.newest_first(snapshot).any(|write| write.space == space && reads.covers(&write.key))
    }

    /// Drops the writes that no snapshot from `oldest` on can conflict with, but none after `applied`.
    pub fn trim(&mut self, oldest: Version, applied: Version, memory: u64) {
        let most = (memory / MEMORY_PART).min(MAX_BYTES as u64) as usize;
        let before = self.watermark;
        loop {
            let through = if self.bytes > most { applied } else { oldest.min(applied) };
            let Some(write) = self.writes.pop_front_if(|it| it.version <= through) else { break };
            self.dropped += 1;
            self.bytes -= write.size();
            self.watermark = write.version;
            if let Ok(entry) = self.latest.find_entry(write.hash, |&it| it == self.dropped) {
                entry.remove();
            }
        }
        assert!((before..=applied).contains(&self.watermark), "the watermark falls or runs ahead");
    }

    fn write(&self, number: u64) -> Option<&Recent> {
        self.writes.get(number.checked_sub(self.dropped + 1)? as usize)
    }

    fn newest_first(&self, after: Version) -> impl Iterator<Item = &Recent> {
        self.writes.iter().rev().take_while(move |write| write.version > after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::CellKind;

    #[test]
    fn the_window_agrees_with_a_list_of_all_writes() {
        let key = |number: u8| CellKey::new(CellKind::Key, &[number]);
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut window, mut all) = (Window::new(Version(0)), Vec::new());
            for version in 1..150 {
                let (space, written) = (SpaceId(rng.u64(..2)), rng.u8(..16));
                window.push(Version(version), space, key(written), Some(vec![version as u8]));
                all.push((version, space, written));
                window.trim(
                    Version(version.saturating_sub(rng.u64(3..30))),
                    Version(version),
                    u64::MAX,
                );

                if version % 7 == 0 {
                    window.shrink();
                }
                let snapshot = rng.u64(window.watermark().0..=version);
                let keys: Vec<_> = (0..rng.u8(..4)).map(|_| rng.u8(..16)).collect();
                let ranges: Vec<_> =
                    (0..rng.u8(..3)).map(|_| rng.u8(..14)).map(|it| it..it + 2).collect();
                let mut reads = ReadSet {
                    keys: keys.iter().copied().map(key).collect(),
                    ranges: ranges
                        .iter()
                        .map(|it| CellRange { start: key(it.start), end: key(it.end) })
                        .collect(),
                };
                reads.normalize();
                let was_read =
                    |it: &u8| keys.contains(it) || ranges.iter().any(|range| range.contains(it));
                let expected =
                    all.iter().any(|it| it.0 > snapshot && it.1 == space && was_read(&it.2));
                assert_eq!(
                    window.conflicts(space, &reads, Version(snapshot)),
                    expected,
                    "seed {seed}"
                );

                let last =
                    all.iter().rfind(|it| it.0 <= snapshot && (it.1, it.2) == (space, written));
                let expected = last.map(|it| Version(it.0)).filter(|&it| it > window.watermark());
                assert_eq!(
                    window.find(space, &key(written), Version(snapshot)).map(|it| it.version),
                    expected
                );
            }
        }
    }
}
