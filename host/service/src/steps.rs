//! The steps that run no guest.

use crate::{Condition, Expected, Step, Value, locks, reply};
use atoll_model::{CellKey, Code, Error, Head, Name, Objects, Result, codec};
use atoll_txn::Transaction;
use bytes::Bytes;

/// Takes a step if it need not wait for anything, as most need not, and gives its reply.
pub(crate) fn take_at_once(step: &Step, transaction: &mut Transaction) -> Result<Option<Bytes>> {
    match step {
        Step::Get { key } => {
            let head = transaction.head_of(Name::Key(key))?;
            return transaction.try_load_with_version(&head, reply::of_object);
        }
        Step::Set {
            key,
            value: Value::Whole(value),
            ttl_ms,
            condition: None,
            expires_at_ms: None,
        } => transaction.store(
            transaction.head_of(Name::Key(key))?,
            Head::room_for(value),
            *ttl_ms,
        )?,
        Step::Delete { key, condition: None } => {
            transaction.remove(transaction.head_of(Name::Key(key))?)?
        }
        _ => return Ok(None),
    }
    Ok(Some(Bytes::new()))
}

/// Takes any step, and gives its reply.
pub(crate) async fn take(step: &Step, transaction: &mut Transaction) -> Result<Bytes> {
    if step.only_reads() {
        transaction.keep_hot_replicas();
    }
    match step {
        Step::Call(_) | Step::Due { .. } => {
            unreachable!("a call touches objects through its guest")
        }
        Step::Get { key } => {
            let head = transaction.head_of(Name::Key(key))?;
            let found = transaction.load_with_version(&head).await?;
            return Ok(reply::of_object(
                found.as_ref().map(|(value, version)| (&value[..], *version)),
            ));
        }
        Step::Set { key, value, ttl_ms, condition, expires_at_ms } => {
            let head = head_if(transaction, key, condition.as_deref()).await?;
            let left_ms = expires_at_ms.map(|time_ms| time_ms.saturating_sub(transaction.now_ms()));
            let ttl_ms = left_ms.or(*ttl_ms);
            match value {
                _ if left_ms == Some(0) => transaction.remove(head)?,
                Value::Whole(value) => transaction.store(head, Head::room_for(value), ttl_ms)?,
                Value::Staged(run) => transaction.publish(head, *run, ttl_ms).await?,
            }
        }
        Step::Delete { key, condition } => {
            let head = head_if(transaction, key, condition.as_deref()).await?;
            transaction.remove(head)?;
        }
        Step::Add { key, delta } => transaction.add(Name::Key(key), *delta).await?,
        Step::Check { key, expected } => check(transaction, key, expected).await?,
        Step::Ranged(ranged) => return Box::pin(ranged.take(transaction)).await,
        Step::CheckLock { name, owner } => {
            Box::pin(locks::check_lease(transaction, name, owner)).await?
        }
        Step::Item(request) => {
            return Ok(codec::encode(&Box::pin(transaction.act(request)).await?).into());
        }
        Step::Flush { start, at_ms } => {
            let rest = Box::pin(transaction.flush(start.as_ref(), *at_ms)).await?;
            return Ok(codec::encode(&rest).into());
        }
    }
    Ok(Bytes::new())
}

async fn head_if(
    transaction: &mut Transaction,
    key: &[u8],
    condition: Option<&Condition>,
) -> Result<CellKey> {
    let head = transaction.head_of(Name::Key(key))?;
    if let Some(condition) = condition {
        condition.check(transaction.metadata(&head).await?.map(|metadata| metadata.version))?;
    }
    Ok(head)
}

async fn check(transaction: &mut Transaction, key: &[u8], expected: &Expected) -> Result<()> {
    let head = transaction.head_of(Name::Key(key))?;
    let fault = match (transaction.metadata(&head).await?, expected) {
        (None, Expected::Exists(false)) | (Some(_), Expected::Exists(true)) => return Ok(()),
        (None, _) => "does not exist".into(),
        (Some(_), Expected::Exists(false)) => "exists".into(),
        (Some(found), Expected::Version(version)) if found.version == *version => return Ok(()),
        (Some(found), Expected::Version(_)) => format!("has version {}", found.version),
        (Some(found), Expected::Value(value)) => {
            if found.size == value.len() as u64
                && transaction.load(&head).await?.is_some_and(|found| found == *value)
            {
                return Ok(());
            }
            "has another value".into()
        }
    };
    let key = String::from_utf8_lossy(key);
    Err(Error::new(Code::PreconditionFailed, format!("the check fails: {key:?} {fault}")))
}
