//! One typed value under a fixed key.

use crate::{Map, Result, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::time::Duration;

/// One value under a fixed key.
///
/// ```
/// const MOTTO: atoll_sdk::Single<String> = atoll_sdk::Single::new("motto");
///
/// # atoll_sdk::testing::Space::new().run(|tx| {
/// MOTTO.set(tx, &"festina lente".to_owned())?;
/// assert_eq!(MOTTO.require(tx)?, "festina lente");
/// # Ok(()) }).unwrap();
/// ```
pub struct Single<V>(Map<str, V>);

impl<V: Serialize + DeserializeOwned> Single<V> {
    /// The value under `key`.
    pub const fn new(key: &'static str) -> Self {
        Self(Map::new(key))
    }

    /// The value, if there is one.
    pub fn get(&self, tx: &Tx) -> Result<Option<V>> {
        self.0.get(tx, "")
    }

    /// The value, or an error with the code `not_found`.
    pub fn require(&self, tx: &Tx) -> Result<V> {
        self.0.require(tx, "")
    }

    /// Stores a value that never expires.
    pub fn set(&self, tx: &Tx, value: &V) -> Result<()> {
        self.0.set(tx, "", value)
    }

    /// Stores a value that expires after `ttl`.
    pub fn set_with_ttl(&self, tx: &Tx, value: &V, ttl: Duration) -> Result<()> {
        self.0.set_with_ttl(tx, "", value, ttl)
    }

    /// Changes a value that must exist. It keeps its expiry, and the stored fields that `V` does not
    /// name.
    pub fn update(&self, tx: &Tx, change: impl FnOnce(V) -> V) -> Result<()> {
        self.0.update(tx, "", change)
    }

    /// Removes the value, if there is one.
    pub fn remove(&self, tx: &Tx) -> Result<()> {
        self.0.remove(tx, "")
    }
}
