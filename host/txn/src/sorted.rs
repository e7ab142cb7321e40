//! A map by cell key that costs one small allocation while it has few entries, as most have.

use atoll_model::{CellKey, CellRange};
use std::collections::BTreeMap;

/// Past this, an insertion would move too much of the list.
const MAX_FEW: usize = 16;

/// At most one of the two has entries.
pub(crate) struct Sorted<V> {
    few: Vec<(CellKey, V)>,
    many: BTreeMap<CellKey, V>,
}

impl<V> Default for Sorted<V> {
    fn default() -> Self {
        Self { few: Vec::new(), many: BTreeMap::new() }
    }
}

impl<V> Sorted<V> {
    pub fn is_empty(&self) -> bool {
        self.few.is_empty() && self.many.is_empty()
    }

    #[inline]
    pub fn get(&self, key: &CellKey) -> Option<&V> {
        if !self.many.is_empty() {
            return self.many.get(key);
        }
        self.few.iter().find(|it| it.0 == *key).map(|it| &it.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&CellKey, &V)> {
        self.few.iter().map(|(key, value)| (key, value)).chain(&self.many)
    }

    pub fn keys_in<'a>(
        &'a self,
        range: &CellRange,
    ) -> impl Iterator<Item = &'a CellKey> + use<'a, V> {
        let few = self.few[self.place_of(&range.start)..self.place_of(&range.end)].iter();
        few.map(|it| &it.0).chain(self.many.range(&range.start..&range.end).map(|it| it.0))
    }

    #[inline]
    pub fn insert(&mut self, key: CellKey, value: V) {
        if self.few.len() == MAX_FEW || !self.many.is_empty() {
            self.many.extend(self.few.drain(..).chain([(key, value)]));
            return;
        }
        let at = self.place_of(&key);
        match self.few.get_mut(at).filter(|it| it.0 == key) {
            Some(entry) => entry.1 = value,
            None => self.few.insert(at, (key, value)),
        }
    }

    pub fn remove(&mut self, key: &CellKey) {
        self.few.retain(|it| it.0 != *key);
        self.many.remove(key);
    }

    /// All entries, in order of their keys.
    pub fn into_list(self) -> Vec<(CellKey, V)> {
        if self.many.is_empty() { self.few } else { self.many.into_iter().collect() }
    }

    fn place_of(&self, key: &CellKey) -> usize {
        self.few.partition_point(|it| it.0 < *key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_tree_on_either_side_of_the_change_over() {
        let key = |number: u8| CellKey::from_bytes(&[number]);
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut sorted, mut tree) = (Sorted::default(), BTreeMap::new());
            for value in 0..rng.u32(..80) {
                let [changed, asked] = [(); 2].map(|()| rng.u8(..30));
                if rng.u8(..4) == 0 {
                    sorted.remove(&key(changed));
                    tree.remove(&key(changed));
                } else {
                    sorted.insert(key(changed), value);
                    tree.insert(key(changed), value);
                }
                assert_eq!(sorted.is_empty(), tree.is_empty(), "seed {seed}");
                assert_eq!(sorted.get(&key(asked)), tree.get(&key(asked)), "seed {seed}");
                let range = CellRange { start: key(asked), end: key(asked + 7) };
                let expected = tree.keys().filter(|key| range.contains(key));
                assert!(sorted.keys_in(&range).eq(expected), "seed {seed}");
                assert!(sorted.iter().eq(&tree), "seed {seed}");
            }
            assert_eq!(sorted.into_list(), Vec::from_iter(tree), "seed {seed}");
        }
    }
}
