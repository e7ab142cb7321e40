//! Typed references to allocated objects.

use super::json;
use crate::{Name, Result, Tx};
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

/// The id of an allocated object that holds a `V`. It is serialised as a string, since many JSON
/// readers round a large number.
///
/// ```
/// use atoll_sdk::Id;
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Link { value: u32, next: Option<Id<Link>> }
///
/// # atoll_sdk::testing::Space::new().run(|tx| {
/// let tail = Id::allocate(tx, &Link { value: 2, next: None })?;
/// let head = Id::allocate_near(tx, &Link { value: 1, next: Some(tail) }, tail)?;
/// assert_eq!(head.require(tx)?.next, Some(tail));
/// # Ok(()) }).unwrap();
/// ```
pub struct Id<V>(u64, PhantomData<fn() -> V>);

impl<V> Id<V> {
    /// Takes an id from [`Tx::allocate`] to name a `V`.
    pub const fn from_raw(id: u64) -> Self {
        Self(id, PhantomData)
    }

    /// The bare id.
    pub const fn raw(self) -> u64 {
        self.0
    }
}

impl<V: Serialize + DeserializeOwned> Id<V> {
    /// Stores `value` under a new id.
    pub fn allocate(tx: &Tx, value: &V) -> Result<Self> {
        tx.allocate(json::encode(value)?, None).map(Self::from_raw)
    }

    /// Stores `value` under a new id, in the same region as `near`.
    pub fn allocate_near<'a>(tx: &Tx, value: &V, near: impl Into<Name<'a>>) -> Result<Self> {
        tx.allocate(json::encode(value)?, Some(near.into())).map(Self::from_raw)
    }

    /// The value, unless it was removed.
    pub fn get(self, tx: &Tx) -> Result<Option<V>> {
        json::get(tx, self.into())
    }

    /// The value, or an error with the code `not_found`.
    pub fn require(self, tx: &Tx) -> Result<V> {
        json::require(tx, self.into())
    }

    /// Replaces the value, which must exist.
    pub fn set(self, tx: &Tx, value: &V) -> Result<()> {
        tx.set(self, json::encode(value)?)
    }

    /// Changes a value that must exist. It keeps its expiry, and the stored fields that `V` does not
    /// name.
    pub fn update(self, tx: &Tx, change: impl FnOnce(V) -> V) -> Result<()> {
        json::update(tx, self.into(), change)
    }

    /// Removes the object, if it is there.
    pub fn remove(self, tx: &Tx) -> Result<()> {
        tx.delete(self)
    }
}

impl<V> From<Id<V>> for Name<'_> {
    fn from(id: Id<V>) -> Self {
        Self::Id(id.0)
    }
}

impl<V> Serialize for Id<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de, V> Deserialize<'de> for Id<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let invalid = |_| de::Error::invalid_value(de::Unexpected::Str(&text), &"an object id");
        text.parse().map(Self::from_raw).map_err(invalid)
    }
}

// Deriving these would demand the same of `V`.

impl<V> Clone for Id<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Id<V> {}

impl<V> PartialEq for Id<V> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<V> Eq for Id<V> {}

impl<V> Hash for Id<V> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl<V> fmt::Debug for Id<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Id({})", self.0)
    }
}
