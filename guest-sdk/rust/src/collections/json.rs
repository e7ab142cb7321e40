//! One object as a JSON value.

use crate::buffer::{Buffer, Writer};
use crate::{Error, Name, Result, Tx};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) fn encode<V: Serialize>(value: &V) -> Result<Buffer> {
    let mut writer = Writer::default();
    serde_json::to_writer(&mut writer, value)?;
    Ok(writer.finish())
}

pub(super) fn decode<V: DeserializeOwned>(name: Name<'_>, bytes: &[u8]) -> Result<V> {
    serde_json::from_slice(bytes).map_err(|error| {
        let wanted = std::any::type_name::<V>();
        Error::with_code("invalid_value", format!("{name} does not hold a {wanted}: {error}"))
    })
}

pub(super) fn get<V: DeserializeOwned>(tx: &Tx, name: Name<'_>) -> Result<Option<V>> {
    tx.backend.get(name)?.map(|bytes| decode(name, &bytes)).transpose()
}

pub(super) fn require<V: DeserializeOwned>(tx: &Tx, name: Name<'_>) -> Result<V> {
    get(tx, name)?.ok_or_else(|| Error::with_code("not_found", format!("{name} does not exist")))
}

pub(super) fn update<V: Serialize + DeserializeOwned>(
    tx: &Tx,
    name: Name<'_>,
    change: impl FnOnce(V) -> V,
) -> Result<()> {
    tx.set(name, encode(&change(require(tx, name)?))?)
}
