//! Records in order of key: a B+ tree whose leaves have only the records' slots.

use super::record::Record;
use crate::slab::SlabPool;
use atoll_model::{CellKey, CellRange};
use std::collections::BTreeMap;
use std::ops::Bound;

const LEAF_RECORDS: usize = 128;
/// A leaf's array grows by so many at a time.
const GROWTH_RECORDS: usize = 16;
/// What a leaf costs besides its records and its key.
const LEAF_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct Order {
    /// Each after a key that is no higher than its own, and higher than those before. None is empty.
    leaves: BTreeMap<CellKey, Vec<Record>>,
    /// Its memory, apart from what each record takes.
    pub overhead_bytes: usize,
}

impl Order {
    /// Adds a record whose key has none.
    pub fn insert(&mut self, pool: &SlabPool, key: &CellKey, record: Record) {
        let Some((_, leaf)) = self.leaves.range_mut(..=key).next_back() else {
            return self.add_leaf(CellRange::all().start, vec![record]);
        };
        let at = position(pool, leaf, key);
        if leaf.len() == leaf.capacity() {
            leaf.reserve_exact(GROWTH_RECORDS);
        }
        leaf.insert(at, record);
        if leaf.len() >= LEAF_RECORDS {
            // Keys that come in rising order will not come back to fill the lower part.
            let upper =
                leaf.split_off(if at + 1 == leaf.len() { at / 8 * 7 } else { leaf.len() / 2 });
            leaf.shrink_to_fit();
            self.add_leaf(CellKey::from_bytes(upper[0].key(pool)), upper);
        }
    }

    pub fn replace(&mut self, key: &CellKey, old: Record, new: Record) {
        let (_, leaf, at) = self.locate(key, old);
        leaf[at] = new;
    }

    pub fn remove(&mut self, key: &CellKey, record: Record) {
        let (bound, leaf, at) = self.locate(key, record);
        leaf.remove(at);
        if leaf.is_empty() {
            let bound = bound.clone();
            self.leaves.remove(&bound);
            self.overhead_bytes -= LEAF_BYTES + bound.as_bytes().len();
        } else if leaf.capacity() - leaf.len() > 2 * GROWTH_RECORDS {
            leaf.shrink_to_fit();
        }
    }

    pub fn range<'a>(
        &'a self,
        pool: &'a SlabPool,
        range: &'a CellRange,
    ) -> impl DoubleEndedIterator<Item = Record> {
        let CellRange { start, end } = range;
        let first = self.leaves.range(..=start).next_back().map_or(start, |(bound, _)| bound);
        let bounds = (Bound::Included(first), Bound::Excluded(end.max(first)));
        self.leaves.range::<CellKey, _>(bounds).flat_map(move |(bound, leaf)| {
            let leaf = &leaf[if bound < start { position(pool, leaf, start) } else { 0 }..];
            let is_within = leaf.last().is_none_or(|last| last.key(pool) < end.as_bytes());
            leaf[..if is_within { leaf.len() } else { position(pool, leaf, end) }].iter().copied()
        })
    }

    fn add_leaf(&mut self, bound: CellKey, records: Vec<Record>) {
        self.overhead_bytes += LEAF_BYTES + bound.as_bytes().len();
        self.leaves.insert(bound, records);
    }

    /// Comparing slots reads no key, so it is quicker than a binary search.
    fn locate(&mut self, key: &CellKey, record: Record) -> (&CellKey, &mut Vec<Record>, usize) {
        let (bound, leaf) = self.leaves.range_mut(..=key).next_back().expect("a record has a leaf");
        let at = leaf.iter().position(|it| *it == record).expect("a record is in its leaf");
        (bound, leaf, at)
    }
}

fn position(pool: &SlabPool, leaf: &[Record], key: &CellKey) -> usize {
    leaf.partition_point(|record| record.key(pool) < key.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::record::CellVersion;

    #[test]
    fn its_ranges_are_those_of_a_plain_map() {
        for seed in 0..6 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut order, mut model, pool) =
                (Order::default(), BTreeMap::new(), &mut SlabPool::default());
            let key = |number: u16| CellKey::from_bytes(&number.to_be_bytes());
            for step in 0..6_000u16 {
                let key_now =
                    key([rng.u16(..2_000), step % 2_000, 2_000 - step % 2_000][seed as usize % 3]);
                let newest =
                    CellVersion { version: Default::default(), previous: 0, flags: 0, bytes: None };
                let new = Record::new(pool, &key_now, newest, 0);
                match model.insert(key_now.clone(), new) {
                    None => order.insert(pool, &key_now, new),
                    Some(old) if rng.u8(..10) == 0 => order.replace(&key_now, old, new),
                    Some(old) => {
                        order.remove(&key_now, old);
                        model.remove(&key_now);
                    }
                }
                if step % 20 == 0 {
                    let range =
                        CellRange { start: key(rng.u16(..2_100)), end: key(rng.u16(..2_100)) };
                    let wanted = || model.iter().filter(|it| range.contains(it.0)).map(|it| *it.1);
                    assert!(order.range(pool, &range).eq(wanted()), "seed {seed}");
                    assert!(order.range(pool, &range).rev().eq(wanted().rev()), "seed {seed}");
                }
            }
        }
    }
}
