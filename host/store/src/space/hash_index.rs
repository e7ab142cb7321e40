//! A space's records by key, in a hash table that grows a part at a time (linear hashing).
//!
//! One table would need its old and its new array at once, and would hold up all requests while it
//! read every key again. Here a part is split whenever the parts have become too few.

use super::record::Record;
use crate::slab::SlabPool;
use hashbrown::HashTable;

/// The records of a part, on average.
const PART_RECORDS: usize = 1 << 13;
/// A table goes by a hash's lowest bits and its highest seven, and the parts by those from here up.
const PART_SHIFT: u32 = 40;
const TAG_SHIFT: u32 = 24;
const TAG_BITS: u64 = (u16::MAX as u64) << TAG_SHIFT;

/// The hash of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyHash(u64);

/// Names a record for as long as it has its tag, wherever it moves: its key's hash, with the tag in
/// bits that the hash does not use.
#[derive(Clone, Copy)]
pub(crate) struct Tagged(u64);

impl KeyHash {
    pub fn tagged(self, tag: u16) -> Tagged {
        Tagged(self.0 | u64::from(tag) << TAG_SHIFT)
    }
}

pub(super) struct HashIndex {
    hasher: ahash::RandomState,
    parts: Vec<HashTable<Record>>,
    count: usize,
}

impl Default for HashIndex {
    fn default() -> Self {
        Self { hasher: ahash::RandomState::new(), parts: vec![HashTable::new()], count: 0 }
    }
}

impl HashIndex {
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        KeyHash(self.hasher.hash_one(key) & !TAG_BITS)
    }

    /// The record that most likely has this hash.
    #[inline]
    pub fn guess(&self, hash: KeyHash) -> Option<Record> {
        self.parts[self.part_of(hash)].find(hash.0, |_| true).copied()
    }

    #[inline]
    pub fn find(&self, pool: &SlabPool, key: &[u8]) -> Option<Record> {
        let hash = self.hash(key);
        self.parts[self.part_of(hash)].find(hash.0, |record| record.key(pool) == key).copied()
    }

    pub fn find_tagged(&self, pool: &SlabPool, Tagged(bits): Tagged) -> Option<Record> {
        let (hash, tag) = (KeyHash(bits & !TAG_BITS), (bits >> TAG_SHIFT) as u16);
        let is_meant = |it: &Record| it.tag(pool) == tag && self.hash(it.key(pool)) == hash;
        self.parts[self.part_of(hash)].find(hash.0, is_meant).copied()
    }

    /// Adds a record whose key has none.
    pub fn insert(&mut self, pool: &SlabPool, record: Record) {
        self.count += 1;
        if self.count > self.parts.len() * PART_RECORDS {
            let split = self.parts.len() - (1 << self.parts.len().ilog2());
            let records = std::mem::take(&mut self.parts[split]);
            self.parts[split] = HashTable::with_capacity(records.len() / 2);
            self.parts.push(HashTable::with_capacity(records.len() / 2));
            records.into_iter().for_each(|record| self.place(pool, record));
        }
        self.place(pool, record);
    }

    pub fn replace(&mut self, pool: &SlabPool, old: Record, new: Record) {
        let hash = self.hash(new.key(pool));
        let part = self.part_of(hash);
        *self.parts[part].find_mut(hash.0, |it| *it == old).expect("a record is indexed") = new;
    }

    pub fn remove(&mut self, pool: &SlabPool, record: Record) {
        let hash = self.hash(record.key(pool));
        let at = self.part_of(hash);
        let part = &mut self.parts[at];
        part.find_entry(hash.0, |it| *it == record).expect("a record is indexed").remove();
        if part.len() < part.capacity() / 8 {
            part.shrink_to_fit(|it| self.hasher.hash_one(it.key(pool)) & !TAG_BITS);
        }
        self.count -= 1;
    }

    #[inline]
    fn part_of(&self, hash: KeyHash) -> usize {
        let width = self.parts.len().next_power_of_two();
        let part = (hash.0 >> PART_SHIFT) as usize & (width - 1);
        if part < self.parts.len() { part } else { part - width / 2 }
    }

    fn place(&mut self, pool: &SlabPool, record: Record) {
        let hash = self.hash(record.key(pool));
        let at = self.part_of(hash);
        let rehash = |it: &Record| self.hasher.hash_one(it.key(pool)) & !TAG_BITS;
        let part = &mut self.parts[at];
        // Left to itself, a table that is half full would double for the marks that evictions leave.
        if part.len() == part.capacity() {
            let roomy = HashTable::with_capacity(part.len() + part.len() / 8 + 1);
            for moved in std::mem::replace(part, roomy) {
                part.insert_unique(rehash(&moved), moved, rehash);
            }
        }
        part.insert_unique(hash.0, record, rehash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::record::CellVersion;
    use atoll_model::{CellKey, Version};

    #[test]
    fn keys_that_come_and_go_are_found_and_do_not_grow_the_table() {
        // Five parts, of which three are then 61% full and two are half of those.
        const KEPT: u64 = 40_000;
        let (mut index, pool) = (HashIndex::default(), &mut SlabPool::default());
        for number in 0..6 * KEPT {
            let newest =
                CellVersion { version: Version(number), previous: 0, flags: 0, bytes: None };
            let record = Record::new(pool, &CellKey::from_bytes(&number.to_be_bytes()), newest, 7);
            index.insert(pool, record);
            let Some(oldest) = number.checked_sub(KEPT) else { continue };
            let key = oldest.to_be_bytes();
            let record = index.find(pool, &key).unwrap();
            assert_eq!(record.newest(pool).version, Version(oldest));
            let found = [7, 8].map(|tag| index.find_tagged(pool, index.hash(&key).tagged(tag)));
            assert_eq!(found, [Some(record), None]);
            index.remove(pool, record);
            record.free(pool);
            assert_eq!(index.find(pool, &key), None);
        }
        assert_eq!(index.count(), KEPT as usize);
        assert_eq!(index.parts.iter().map(HashTable::num_buckets).sum::<usize>(), 65_536);
    }
}
