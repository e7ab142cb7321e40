//! A space's entries by key, in a hash table that grows a part at a time.
//!
//! One table would need its old and its new array at once, which for small cells is most of a
//! node's memory, and would hold up all requests while it moved.

use super::entry::Entry;
use atoll_model::CellKey;
use hashbrown::HashTable;

const PARTS: usize = 16;

#[derive(Default)]
pub(super) struct Entries {
    hasher: ahash::RandomState,
    parts: [HashTable<Entry>; PARTS],
    count: usize,
}

/// A table goes by a hash's lowest bits and its highest seven, so these are free.
fn part_of(hash: u64) -> usize {
    (hash >> 48) as usize % PARTS
}

impl Entries {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn hash(&self, key: &CellKey) -> u64 {
        self.hasher.hash_one(key)
    }

    /// The entry that most likely has this hash.
    pub fn guess(&self, hash: u64) -> Option<&Entry> {
        self.parts[part_of(hash)].find(hash, |_| true)
    }

    pub fn get(&self, key: &CellKey) -> Option<&Entry> {
        let hash = self.hash(key);
        self.parts[part_of(hash)].find(hash, |entry| entry.key == *key)
    }

    pub fn get_mut(&mut self, key: &CellKey) -> Option<&mut Entry> {
        let hash = self.hash(key);
        self.parts[part_of(hash)].find_mut(hash, |entry| entry.key == *key)
    }

    /// Adds an entry whose key has none.
    pub fn insert(&mut self, entry: Entry) {
        let hash = self.hash(&entry.key);
        let rehash = |entry: &Entry| self.hasher.hash_one(&entry.key);
        let part = &mut self.parts[part_of(hash)];
        // Left to itself, a table that is half full would double for the marks that evictions leave.
        if part.len() == part.capacity() {
            let roomy = HashTable::with_capacity(part.len() + part.len() / 8 + 1);
            for moved in std::mem::replace(part, roomy) {
                part.insert_unique(rehash(&moved), moved, rehash);
            }
        }
        part.insert_unique(hash, entry, rehash);
        self.count += 1;
    }

    pub fn remove(&mut self, key: &CellKey) -> Option<Entry> {
        let hash = self.hash(key);
        let part = &mut self.parts[part_of(hash)];
        let (entry, _) = part.find_entry(hash, |entry| entry.key == *key).ok()?.remove();
        if part.len() < part.capacity() / 8 {
            part.shrink_to_fit(|entry| self.hasher.hash_one(&entry.key));
        }
        self.count -= 1;
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::slab::SlabPool;
    use crate::space::entry::CellVersion;
    use atoll_model::{CellKind, Version};

    #[test]
    fn keys_that_come_and_go_do_not_grow_the_table() {
        // The parts are then 61% full, give or take 1%.
        const KEPT: u64 = 2_500 * PARTS as u64;
        let (mut entries, pool) = (Entries::default(), &mut SlabPool::default());
        let key = |number: u64| CellKey::new(CellKind::Key, &number.to_be_bytes());
        for number in 0..12 * KEPT {
            let newest = CellVersion::new(pool, Version(number), None, 0);
            entries.insert(Entry { key: key(number), newest });
            if let Some(oldest) = number.checked_sub(KEPT) {
                assert_eq!(entries.remove(&key(oldest)).unwrap().newest.version, Version(oldest));
                assert!(entries.get(&key(oldest)).is_none());
            }
        }
        assert_eq!(entries.count(), KEPT as usize);
        assert_eq!(entries.parts.each_ref().map(HashTable::num_buckets), [4_096; PARTS]);
    }
}
