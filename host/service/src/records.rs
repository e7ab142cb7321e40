//! The host's own state in a space: jobs and locks, as cells that tenants cannot name.

use atoll_model::{CellKey, CellKind, Error, Result, codec};
use atoll_txn::Transaction;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn key(name: impl AsRef<[u8]>) -> CellKey {
    CellKey::new(CellKind::Job, name.as_ref())
}

pub async fn load<T: DeserializeOwned>(
    transaction: &mut Transaction,
    key: CellKey,
) -> Result<Option<T>> {
    let Some(bytes) = transaction.load(&key).await? else { return Ok(None) };
    let damaged = |_| Error::internal("the record of a job or a lock is damaged");
    codec::decode(&bytes).map(Some).map_err(damaged)
}

pub fn store(transaction: &mut Transaction, key: CellKey, value: &impl Serialize) -> Result<()> {
    transaction.store(key, codec::encode(value), None)
}

/// A list that is empty has no cell.
pub async fn load_list<T: DeserializeOwned>(
    transaction: &mut Transaction,
    key: CellKey,
) -> Result<Vec<T>> {
    Ok(load(transaction, key).await?.unwrap_or_default())
}

pub fn store_list<T: Serialize>(
    transaction: &mut Transaction,
    key: CellKey,
    list: &[T],
) -> Result<()> {
    if list.is_empty() { transaction.remove(key) } else { store(transaction, key, &list) }
}
