//! A map from cells to anything, in the order in which they were last used.

use atoll_model::{CellKey, CellRange, SpaceId};
use std::collections::BTreeMap;

pub(super) type Name = (SpaceId, CellKey);

/// What an entry costs besides its value's own allocations and its key's bytes.
const ENTRY_BYTES: usize = 200;

pub(super) struct Recency<T> {
    entries: BTreeMap<Name, (u64, T)>,
    oldest_first: BTreeMap<u64, Name>,
    uses: u64,
    key_bytes: usize,
}

impl<T> Default for Recency<T> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), oldest_first: BTreeMap::new(), uses: 0, key_bytes: 0 }
    }
}

impl<T> Recency<T> {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn memory(&self) -> u64 {
        (self.entries.len() * ENTRY_BYTES + 2 * self.key_bytes) as u64
    }

    pub fn peek(&self, name: &Name) -> Option<&T> {
        self.entries.get(name).map(|(_, value)| value)
    }

    /// As [`Self::peek`], and it counts as a use.
    pub fn get(&mut self, name: &Name) -> Option<&mut T> {
        let (used, value) = self.entries.get_mut(name)?;
        let name = self.oldest_first.remove(used)?;
        self.uses += 1;
        *used = self.uses;
        self.oldest_first.insert(self.uses, name);
        Some(value)
    }

    /// Gives the value that it replaces.
    pub fn insert(&mut self, name: Name, value: T) -> Option<T> {
        let old = self.remove(&name);
        self.uses += 1;
        self.key_bytes += name.1.as_bytes().len();
        self.oldest_first.insert(self.uses, name.clone());
        self.entries.insert(name, (self.uses, value));
        old
    }

    pub fn remove(&mut self, name: &Name) -> Option<T> {
        let (used, value) = self.entries.remove(name)?;
        self.oldest_first.remove(&used);
        self.key_bytes -= name.1.as_bytes().len();
        Some(value)
    }

    pub fn oldest(&self) -> Option<&T> {
        self.peek(self.oldest_first.first_key_value()?.1)
    }

    pub fn pop_oldest(&mut self) -> Option<(Name, T)> {
        let name = self.oldest_first.first_key_value()?.1.clone();
        self.remove(&name).map(|value| (name, value))
    }

    /// Takes out the entries of some spaces. It takes a step for each space that has any.
    pub fn remove_spaces(&mut self, is_gone: impl Fn(SpaceId) -> bool) -> Vec<T> {
        let (mut next, mut removed) = (SpaceId(0), Vec::new());
        while let Some(name) = self.first_from(next) {
            match is_gone(name.0) {
                true => removed.extend(self.remove(&name)),
                false => next = SpaceId(name.0.0 + 1),
            }
        }
        removed
    }

    fn first_from(&self, space: SpaceId) -> Option<Name> {
        self.entries.range((space, CellRange::all().start)..).next().map(|(name, _)| name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_list_in_order_of_use() {
        for seed in 0..30 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut map, mut list) = (Recency::default(), Vec::<(Name, u32)>::new());
            for step in 0..300 {
                let name = (SpaceId(rng.u64(..3)), CellKey::from_bytes(&[rng.u8(..6)]));
                let old = list.iter().position(|it| it.0 == name).map(|at| list.remove(at).1);
                match rng.u8(..12) {
                    0..6 => {
                        assert_eq!(map.insert(name.clone(), step), old);
                        list.push((name, step));
                    }
                    6..10 => {
                        assert_eq!(map.get(&name).copied(), old);
                        list.extend(old.map(|old| (name, old)));
                    }
                    10 => assert_eq!(map.remove(&name), old),
                    _ => {
                        map.remove_spaces(|space| space == name.0);
                        list.retain(|it| it.0.0 != name.0);
                    }
                }
            }
            assert_eq!(Vec::from_iter(std::iter::from_fn(|| map.pop_oldest())), list);
            assert_eq!(map.memory(), 0);
        }
    }
}
