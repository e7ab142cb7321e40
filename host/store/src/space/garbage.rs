//! The cells in memory that may be due for sweeping. The disk has an index of its own.

use crate::scan::SCAN_STEPS;
use crate::tier::{is_orphan, record_of};
use atoll_model::{Cell, CellKey, CellKind, Head};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Garbage {
    expiring: BTreeSet<(u64, CellKey)>,
    /// Apart from those, so that calls that cannot be made keep nothing from being swept.
    timers: BTreeSet<(u64, CellKey)>,
    /// Records of runs whose owner may have stopped pointing at them.
    orphan_candidates: BTreeSet<CellKey>,
    /// Those of the keys in `expiring` and `timers`.
    key_bytes: usize,
}

impl Garbage {
    /// About its memory. A tree's nodes are two thirds full, and a long key is on the heap.
    pub fn memory(&self) -> usize {
        let count = self.expiring.len() + self.timers.len() + self.orphan_candidates.len();
        count * size_of::<(u64, CellKey)>() * 3 / 2 + self.key_bytes
    }

    /// The time from which [`Self::due`] may give anything.
    #[inline]
    pub fn first_ms(&self) -> Option<u64> {
        let times = [&self.expiring, &self.timers].into_iter().filter_map(|it| Some(it.first()?.0));
        times.chain(self.orphan_candidates.first().map(|_| 0)).min()
    }

    /// Notes that `bytes` are the newest of `key`.
    pub fn note(&mut self, key: &CellKey, bytes: &[u8]) {
        match Head::expiry_of(bytes) {
            Some(time) => {
                let is_new = self.set_for(key).insert((time, key.clone()));
                self.key_bytes += usize::from(is_new) * key.as_bytes().len();
            }
            None if key.is(CellKind::Run) => _ = self.orphan_candidates.insert(key.clone()),
            None => {}
        }
    }

    /// Notes that they no longer are.
    pub fn note_replaced(&mut self, key: &CellKey, bytes: &[u8]) {
        self.forget(key, bytes);
        self.orphan_candidates.extend(record_of(key, bytes));
    }

    /// Notes that they have left memory.
    pub fn forget(&mut self, key: &CellKey, bytes: &[u8]) {
        if Head::expiry_of(bytes).is_some_and(|time| self.set_for(key).remove(&(time, key.clone())))
        {
            self.key_bytes -= key.as_bytes().len();
        }
    }

    /// Looks at the first candidates, and gives how many of them `newest` shows to be orphans.
    pub fn find_orphans(&mut self, newest: impl Fn(&CellKey) -> Option<Option<Cell>>) -> usize {
        let shows_orphan = |key: &CellKey| {
            let (record, owner) = (newest(key)??, newest(&key.as_run()?.1)?);
            Some(is_orphan(key, &record.bytes, owner.as_ref().map(|cell| &cell.bytes[..])))
        };
        let candidates = (0..SCAN_STEPS).map_while(|_| self.orphan_candidates.pop_first());
        let orphans: Vec<_> = candidates.filter(|key| shows_orphan(key) == Some(true)).collect();
        let count = orphans.len();
        self.orphan_candidates.extend(orphans);
        count
    }

    /// That many orphans and then the cells that have expired; and the timers that have.
    pub fn due(&self, orphans: usize, now_ms: u64) -> [impl Iterator<Item = &CellKey>; 2] {
        [(orphans, &self.expiring), (0, &self.timers)].map(|(orphans, expiring)| {
            let expired = expiring.iter().take_while(move |(time, _)| *time <= now_ms);
            self.orphan_candidates.iter().take(orphans).chain(expired.map(|(_, key)| key))
        })
    }

    fn set_for(&mut self, key: &CellKey) -> &mut BTreeSet<(u64, CellKey)> {
        if key.is(CellKind::Timer) { &mut self.timers } else { &mut self.expiring }
    }
}
