//! Counters that many transactions can raise at once.

use crate::{Key, Map, Result, Tx};

/// Signed 64-bit counters under a prefix. Adds never conflict with each other, but a transaction
/// that also reads a counter conflicts with every add to it.
///
/// ```
/// const VISITS: atoll_sdk::Counters<str> = atoll_sdk::Counters::new("visits/");
///
/// # atoll_sdk::testing::Space::new().run(|tx| {
/// VISITS.add(tx, "home", 2)?;
/// assert_eq!(VISITS.get(tx, "home")?, 2);
/// assert_eq!(VISITS.get(tx, "shop")?, 0);
/// # Ok(()) }).unwrap();
/// ```
pub struct Counters<K: ?Sized>(Map<K, i64>);

impl<K: Key + ?Sized> Counters<K> {
    /// The counters whose keys start with `prefix`.
    pub const fn new(prefix: &'static str) -> Self {
        Self(Map::new(prefix))
    }

    /// Adds to a counter, as [`Tx::add`] does.
    pub fn add(&self, tx: &Tx, key: &K, delta: i64) -> Result<()> {
        tx.add(&self.0.key(key), delta)
    }

    /// The count, which is 0 if nothing was ever added.
    pub fn get(&self, tx: &Tx, key: &K) -> Result<i64> {
        Ok(self.0.get(tx, key)?.unwrap_or(0))
    }

    /// Removes a counter, if it is there.
    pub fn remove(&self, tx: &Tx, key: &K) -> Result<()> {
        self.0.remove(tx, key)
    }

    /// All counters in key order, fetched a page at a time.
    pub fn iter<'a>(
        &self,
        tx: &'a Tx,
    ) -> impl Iterator<Item = Result<(K::Owned, i64)>> + use<'a, K> {
        self.0.iter(tx)
    }
}
