//! Finds, among many key prefixes, those that a key starts with.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};

/// Values filed under prefixes. It also serves as an interval index: a range is filed under the
/// prefix that all its keys share, and whoever finds it checks its bounds.
pub struct PrefixIndex<T>(BTreeMap<Vec<u8>, BTreeSet<T>>);

impl<T> Default for PrefixIndex<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

/// How many bytes two keys have in common at their start.
pub fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl<T: Ord> PrefixIndex<T> {
    /// Files `value` under `prefix`.
    pub fn insert(&mut self, prefix: &[u8], value: T) {
        self.0.entry(prefix.to_vec()).or_default().insert(value);
    }

    /// Undoes [`Self::insert`].
    pub fn remove(&mut self, prefix: &[u8], value: &T) {
        if self.0.get_mut(prefix).is_some_and(|values| values.remove(value) && values.is_empty()) {
            self.0.remove(prefix);
        }
    }

    /// The prefixes of `key` that have values, the longest first.
    ///
    /// All that sorts between a prefix of the key and the key starts with that prefix. So each step
    /// takes the key's predecessor, and cuts the key down to what the two have in common.
    pub fn find(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &BTreeSet<T>)> {
        let mut rest = Some(key);
        std::iter::from_fn(move || {
            loop {
                let key = rest.take()?;
                let (prefix, values) =
                    self.0.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
                let common = &key[..common_prefix_len(prefix, key)];
                if common.len() == prefix.len() {
                    rest = common.split_last().map(|(_, shorter)| shorter);
                    return Some((&prefix[..], values));
                }
                rest = Some(common);
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_comparison_with_every_prefix_finds() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut index, mut all) = (PrefixIndex::default(), Vec::<(Vec<u8>, u32)>::new());
        for id in 0..2_000 {
            let [prefix, key] =
                [5, 7].map(|most| Vec::from_iter((0..rng.u8(..most)).map(|_| rng.u8(..3))));
            index.insert(&prefix, id);
            all.push((prefix, id));
            while all.len() > rng.usize(..200) {
                let (prefix, id) = all.swap_remove(rng.usize(..all.len()));
                index.remove(&prefix, &id);
            }
            let found: BTreeSet<_> = index.find(&key).flat_map(|(_, ids)| ids).collect();
            let expected = all.iter().filter(|it| key.starts_with(&it.0)).map(|it| &it.1);
            assert_eq!(found, expected.collect());
        }
        all.iter().for_each(|(prefix, id)| index.remove(prefix, id));
        assert!(index.0.is_empty());
    }
}
