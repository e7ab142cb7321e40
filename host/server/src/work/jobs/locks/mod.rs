//! Shared and exclusive locks for workers.
//!
//! A lock is a `queue` of requests. The queues, and what each worker has asked for, are `cells` of
//! the space, which only strict transactions change. So a new leader has nothing to rebuild, and of
//! two requests that close a cycle together, the later one sees the earlier.
//!
//! There are no leases. A worker's locks go in the transaction that claims or closes its post, or
//! after the one that removes it, so it can commit nothing once another has them. That also settles
//! a request whose outcome is unknown: the worker is started again, and its claim takes away
//! whatever it had.
//!
//! Each step begins a strict transaction, which first publishes the worker's local commits and
//! drops their snapshot. So at every level, a holder sees all that the one before has committed.

mod cells;
mod queue;

pub use cells::{forfeit, owners};
pub use queue::Owner;

use atoll_model::job::LockMode;
use atoll_model::{Code, Error, Level, Result};
use atoll_txn::{Session, Transaction};
use cells::{MAX_LOCKS, Standing};
use std::time::{Duration, Instant};
use tokio::time::timeout;

const MAX_NAME_BYTES: usize = 256;

/// Resolves once `me` has the lock, or with `false` once `patience` has passed.
pub async fn lock(
    session: &mut Session,
    me: &Owner,
    name: &[u8],
    mode: LockMode,
    patience: Duration,
) -> Result<bool> {
    if name.is_empty() {
        return Err(Error::invalid("a lock's name must have at least one byte"));
    }
    if name.len() > MAX_NAME_BYTES {
        let what = format!("a name of {} bytes", name.len());
        return Err(Error::limit(what, "the longest name of a lock", MAX_NAME_BYTES));
    }
    let (start, mut is_queued) = (Instant::now(), false);
    loop {
        let mut transaction = session.begin(Level::Strict).await?;
        let left = patience.saturating_sub(start.elapsed());
        let standing = if is_queued {
            cells::look(&mut transaction, me, !left.is_zero()).await
        } else {
            cells::ask(&mut transaction, me, name, mode, !left.is_zero()).await
        };
        if is_queued && standing == Ok(Standing::Waiting) {
            // Only the sleep is cut short. A commit that was dropped would have no known outcome.
            unless_lost(timeout(left, session.wait(transaction)).await.unwrap_or(Ok(())))?;
            continue;
        }
        match end(session, transaction, standing).await? {
            Some(Standing::Holding) => return Ok(true),
            Some(Standing::Out) => return Ok(false),
            Some(Standing::Waiting) => is_queued = true,
            None => {}
        }
    }
}

/// Gives up those of these locks that `me` has.
pub async fn unlock(session: &mut Session, me: &Owner, names: &[Vec<u8>]) -> Result<()> {
    if names.len() > MAX_LOCKS {
        let what = format!("giving up {} locks", names.len());
        return Err(Error::limit(what, "the most locks of a worker", MAX_LOCKS));
    }
    loop {
        let mut transaction = session.begin(Level::Strict).await?;
        transaction.waive_room();
        let released = cells::release(&mut transaction, me, names).await;
        if end(session, transaction, released).await?.is_some() {
            return Ok(());
        }
    }
}

/// Commits, or after an error rolls back. `None` means that the transaction must run again.
async fn end<T>(
    session: &mut Session,
    transaction: Transaction,
    result: Result<T>,
) -> Result<Option<T>> {
    unless_lost(match result {
        Ok(value) => session.commit(transaction).await.map(|_| value),
        Err(error) => session.abandon(transaction).await.and(Err(error)),
    })
}

fn unless_lost<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.code == Code::Retry => Ok(None),
        result => result.map(Some),
    }
}
