//! Typed values under a prefix.

use super::json;
use crate::backend::Joined;
use crate::buffer::{Buffer, Writer};
use crate::{Error, Key, KeyRange, Name, Result, ScanOptions, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::marker::PhantomData;
use std::time::Duration;

/// An ordered map. Each entry is an object of its own, whose key is the prefix and then `K`.
///
/// ```
/// use atoll_sdk::{Map, Result};
///
/// const STOCK: Map<str, u32> = Map::new("stock/");
///
/// # atoll_sdk::testing::Space::new().run(|tx| {
/// STOCK.set(tx, "tea", &3)?;
/// STOCK.update(tx, "tea", |left| left - 1)?;
/// assert_eq!(STOCK.iter(tx).collect::<Result<Vec<_>>>()?, [("tea".to_owned(), 2)]);
/// assert_eq!(tx.get("stock/tea")?.unwrap(), b"2");
/// # Ok(()) }).unwrap();
/// ```
pub struct Map<K: ?Sized, V> {
    prefix: &'static str,
    types: PhantomData<fn(&K) -> V>,
}

impl<K: Key + ?Sized, V: Serialize + DeserializeOwned> Map<K, V> {
    /// The map of all keys that start with `prefix`. End it with a separator, so that `user/` does
    /// not take in `users/`.
    pub const fn new(prefix: &'static str) -> Self {
        Self { prefix, types: PhantomData }
    }

    /// The value, if there is one.
    pub fn get(&self, tx: &Tx, key: &K) -> Result<Option<V>> {
        json::get(tx, Name::Key(&self.key(key)))
    }

    /// The value, or an error with the code `not_found`.
    pub fn require(&self, tx: &Tx, key: &K) -> Result<V> {
        json::require(tx, Name::Key(&self.key(key)))
    }

    /// The values of several keys, with at most one round trip to each node.
    pub fn get_many<'a>(
        &self,
        tx: &Tx,
        keys: impl IntoIterator<Item = &'a K>,
    ) -> Result<Vec<Option<V>>>
    where
        K: 'a,
    {
        let (keys, mut joined) = (keys.into_iter(), Joined::default());
        joined.lengths.reserve(keys.size_hint().0);
        keys.for_each(|key| joined.push(Some(&self.write_key(key))));
        let found = tx.backend.get_joined(&mut joined)?;
        let mut values = Vec::with_capacity(joined.lengths.len());
        for (key, value) in joined.iter().flatten().zip(found.iter()) {
            values.push(value.map(|bytes| json::decode(Name::Key(key), bytes)).transpose()?);
        }
        Ok(values)
    }

    /// Whether there is a value, without fetching it.
    pub fn contains(&self, tx: &Tx, key: &K) -> Result<bool> {
        Ok(tx.stat(&self.key(key))?.is_some())
    }

    /// Stores a value that never expires.
    pub fn set(&self, tx: &Tx, key: &K, value: &V) -> Result<()> {
        tx.set(&self.key(key), json::encode(value)?)
    }

    /// Stores a value that expires after `ttl`.
    pub fn set_with_ttl(&self, tx: &Tx, key: &K, value: &V, ttl: Duration) -> Result<()> {
        tx.set_with_ttl(&self.key(key), json::encode(value)?, ttl)
    }

    /// Changes a value that must exist. It keeps its expiry, and the stored fields that `V` does not
    /// name.
    pub fn update(&self, tx: &Tx, key: &K, change: impl FnOnce(V) -> V) -> Result<()> {
        json::update(tx, Name::Key(&self.key(key)), change)
    }

    /// Removes the value, if there is one.
    pub fn remove(&self, tx: &Tx, key: &K) -> Result<()> {
        tx.delete(&self.key(key))
    }

    /// All entries in key order, fetched a page at a time.
    pub fn iter<'a>(
        &self,
        tx: &'a Tx,
    ) -> impl Iterator<Item = Result<(K::Owned, V)>> + use<'a, K, V> {
        self.entries(tx, KeyRange::with_prefix(self.prefix), false)
    }

    /// The entries from `start` onwards.
    pub fn iter_from<'a>(
        &self,
        tx: &'a Tx,
        start: &K,
    ) -> impl Iterator<Item = Result<(K::Owned, V)>> + use<'a, K, V> {
        let start = self.key(start).into_vec();
        self.entries(tx, KeyRange { start, ..KeyRange::with_prefix(self.prefix) }, false)
    }

    /// All entries, from the last key to the first.
    pub fn iter_reverse<'a>(
        &self,
        tx: &'a Tx,
    ) -> impl Iterator<Item = Result<(K::Owned, V)>> + use<'a, K, V> {
        self.entries(tx, KeyRange::with_prefix(self.prefix), true)
    }

    fn entries<'a>(
        &self,
        tx: &'a Tx,
        range: KeyRange,
        reverse: bool,
    ) -> impl Iterator<Item = Result<(K::Owned, V)>> + use<'a, K, V> {
        let prefix = self.prefix;
        tx.iter(range, ScanOptions { reverse, keys_only: false }).map(move |entry| {
            let (key, value) = entry?;
            let name = Name::Key(&key);
            let own = K::decode(&key[prefix.len()..]).ok_or_else(|| {
                Error::with_code("invalid_value", format!("{name} is no key of the map {prefix:?}"))
            })?;
            Ok((own, json::decode(name, &value)?))
        })
    }

    pub(super) fn key(&self, key: &K) -> Buffer {
        self.write_key(key).finish()
    }

    fn write_key(&self, key: &K) -> Writer {
        let mut writer = Writer::default();
        writer.push(self.prefix.as_bytes());
        writer.push(&key.encode());
        writer
    }
}
