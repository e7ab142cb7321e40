//! The SDK's own records, as MessagePack: numbers come back exactly, and keep their place.

use crate::{Error, Result, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn decode<V: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<V> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        Error::with_code("invalid_value", format!("{key:?} is not as the job left it: {error}"))
    })
}

pub(crate) fn get<V: DeserializeOwned>(tx: &Tx, key: &str) -> Result<Option<V>> {
    tx.get(key)?.map(|bytes| decode(key, &bytes)).transpose()
}

pub(crate) fn set(tx: &Tx, key: &str, value: &impl Serialize) -> Result<()> {
    tx.set(key, rmp_serde::to_vec(value)?)
}
