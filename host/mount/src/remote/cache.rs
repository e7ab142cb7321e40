//! What small objects held when they were last seen.

use ahash::AHashMap;
use std::time::Instant;

/// The cache has two generations of this size. When the young one is full, the old one goes.
const GENERATION_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 128;

/// An object's bytes, or `None` if it is missing.
pub type Value = Option<Vec<u8>>;

#[derive(Default)]
pub struct Cache {
    young: AHashMap<Vec<u8>, Seen>,
    old: AHashMap<Vec<u8>, Seen>,
    young_bytes: usize,
}

struct Seen {
    /// `None` if all that is known is that anything seen before `at` is out of date.
    value: Option<Value>,
    at: Instant,
}

impl Cache {
    pub fn get(&self, key: &[u8]) -> Option<(Value, Instant)> {
        let seen = self.seen(key)?;
        Some((seen.value.clone()?, seen.at))
    }

    /// Notes what an object held at some time from `at` on, unless something later is known.
    pub fn note(&mut self, key: &[u8], value: Option<Value>, at: Instant) {
        if self.seen(key).is_some_and(|seen| seen.at > at) {
            return;
        }
        if self.young_bytes > GENERATION_BYTES {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        let bytes = value.iter().flatten().map(Vec::len).sum::<usize>();
        self.young_bytes += ENTRY_BYTES + key.len() + bytes;
        self.young.insert(key.into(), Seen { value, at });
    }

    fn seen(&self, key: &[u8]) -> Option<&Seen> {
        self.young.get(key).or_else(|| self.old.get(key))
    }
}
