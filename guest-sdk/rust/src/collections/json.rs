//! One object as a JSON value.

use super::unnamed;
use crate::buffer::{Buffer, Writer};
use crate::{Error, Name, Result, Tx, finite};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) fn encode<V: Serialize>(value: &V) -> Result<Buffer> {
    let mut writer = Writer::default();
    serde_json::to_writer(&mut writer, value)?;
    let json = writer.finish();
    finite::check(value, &json)?;
    Ok(json)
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

fn missing(name: Name<'_>) -> Error {
    Error::with_code("not_found", format!("{name} does not exist"))
}

pub(super) fn require<V: DeserializeOwned>(tx: &Tx, name: Name<'_>) -> Result<V> {
    get(tx, name)?.ok_or_else(|| missing(name))
}

pub(super) fn update<V: Serialize + DeserializeOwned>(
    tx: &Tx,
    name: Name<'_>,
    change: impl FnOnce(V) -> V,
) -> Result<()> {
    let stored = tx.backend.get(name)?.ok_or_else(|| missing(name))?;
    let value: V = decode(name, &stored)?;
    // Only an object has fields, and most were written by this very type.
    let before = stored.contains(&b'{').then(|| serde_json::to_vec(&value)).transpose()?;
    let after = encode(&change(value))?;
    let Some(before) = before.filter(|before| **before != *stored) else {
        return tx.backend.update(name, &after);
    };
    let fits = |json: &str| serde_json::from_str::<V>(json).is_ok();
    tx.backend.update(name, unnamed::keep(name, [&stored, &before, &after], &fits)?.as_bytes())
}
