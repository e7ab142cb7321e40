//! The ranges of keys of which memory has every cell, so that reads there need no disk.
//!
//! A new space is covered from end to end. An eviction takes one key out, and reading a range from
//! the disk puts it back. So the head of a queue is served from memory though its space has spilled.

use atoll_model::{CellKey, CellRange, Version};

/// Beyond this, the range that has been unused longest is forgotten.
const MAX_RANGES: usize = 64;

#[derive(Clone)]
struct Covered {
    range: CellRange,
    /// Snapshots before this may need the disk.
    from: Version,
    /// When a scan last began in it; 0 for never.
    used_at: u64,
}

#[derive(Default)]
pub(super) struct Coverage {
    /// In order. No two overlap or touch.
    ranges: Vec<Covered>,
    uses: u64,
    pub memory: usize,
}

impl Coverage {
    pub fn covers(&self, range: &CellRange, at: Version) -> bool {
        let covered = self.find(&range.start).map(|found| &self.ranges[found]);
        covered.is_some_and(|it| it.from <= at && range.end <= it.range.end)
    }

    #[inline]
    pub fn has(&self, key: &CellKey, at: Version) -> bool {
        self.find(key).is_some_and(|found| self.ranges[found].from <= at)
    }

    /// What is left of a scan's range once it has come to the end of what is covered.
    pub fn rest_of(&self, range: &CellRange, reverse: bool, at: Version) -> CellRange {
        let entered = self.entered_by(range, reverse).map(|found| &self.ranges[found]);
        match entered.filter(|it| it.from <= at).map(|it| &it.range) {
            Some(covered) if reverse => CellRange { end: covered.start.clone(), ..range.clone() },
            Some(covered) => CellRange { start: covered.end.clone(), ..range.clone() },
            None => range.clone(),
        }
    }

    pub fn note_scan(&mut self, range: &CellRange, reverse: bool) {
        self.uses += 1;
        self.entered_by(range, reverse).inspect(|&found| self.ranges[found].used_at = self.uses);
    }

    pub fn add(&mut self, range: CellRange, from: Version) {
        if range.is_empty() {
            return;
        }
        let first = self.ranges.partition_point(|it| it.range.end < range.start);
        let end = self.ranges.partition_point(|it| it.range.start <= range.end);
        let mut joined = Covered { range, from, used_at: self.uses };
        for Covered { range, from, .. } in self.ranges.drain(first..end) {
            joined.range.start = joined.range.start.min(range.start);
            joined.range.end = joined.range.end.max(range.end);
            joined.from = joined.from.max(from);
        }
        self.ranges.insert(first, joined);
        self.bound();
    }

    pub fn remove(&mut self, key: &CellKey) {
        let Some(found) = self.find(key) else { return };
        let Covered { range, from, used_at } = self.ranges.remove(found);
        // The pieces of a range that no scan wants are not worth their memory.
        if used_at > 0 {
            let pieces = [
                CellRange { end: key.clone(), ..range.clone() },
                CellRange { start: key.successor(), ..range },
            ];
            let pieces = pieces.into_iter().filter(|piece| !piece.is_empty());
            self.ranges.splice(found..found, pieces.map(|range| Covered { range, from, used_at }));
        }
        self.bound();
    }

    fn entered_by(&self, range: &CellRange, reverse: bool) -> Option<usize> {
        let is_below = |it: &Covered| it.range.start < range.end && range.end <= it.range.end;
        if reverse { self.ranges.iter().position(is_below) } else { self.find(&range.start) }
    }

    fn find(&self, key: &CellKey) -> Option<usize> {
        let next = self.ranges.partition_point(|it| it.range.end <= *key);
        self.ranges.get(next).is_some_and(|it| it.range.start <= *key).then_some(next)
    }

    fn bound(&mut self) {
        if self.ranges.len() > MAX_RANGES {
            let unused = (0..self.ranges.len()).min_by_key(|&at| self.ranges[at].used_at);
            self.ranges.remove(unused.expect("there are ranges"));
        }
        self.ranges.shrink_to(2 * self.ranges.len());
        let keys = self.ranges.iter().flat_map(|it| [&it.range.start, &it.range.end]);
        self.memory =
            size_of_val(&self.ranges[..]) + keys.map(|key| key.as_bytes().len()).sum::<usize>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_claims_no_key_that_was_removed_and_keeps_the_range_in_use() {
        let key = |number: u8| CellKey::from_bytes(&[number]);
        for seed in 0..20 {
            let (mut rng, mut coverage) = (fastrand::Rng::with_seed(seed), Coverage::default());
            let (mut model, in_use) = ([None; 250], CellRange { start: key(251), end: key(253) });
            coverage.add(in_use.clone(), Version(0));
            for step in 1..400 {
                let start = rng.u8(..250);
                if rng.u8(..8) == 0 {
                    let end = rng.u8(start..=250);
                    coverage.add(CellRange { start: key(start), end: key(end) }, Version(step));
                    model[start.into()..end.into()]
                        .iter_mut()
                        .for_each(|it| _ = it.get_or_insert(step));
                    assert!((start..end).all(|it| coverage.has(&key(it), Version(step))));
                } else {
                    coverage.remove(&key(start));
                    model[usize::from(start)] = None;
                }
                let at = rng.u64(..=step);
                let is_covered =
                    |number: u8| model[usize::from(number)].is_some_and(|from| from <= at);
                assert!((0..250).all(|it| is_covered(it) || !coverage.has(&key(it), Version(at))));
                assert!(coverage.rest_of(&in_use, rng.bool(), Version(at)).is_empty());
                coverage.note_scan(&in_use, rng.bool());
                assert!(coverage.ranges.len() <= MAX_RANGES);
            }
        }
    }
}
