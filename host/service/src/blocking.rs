//! Waiting for a condition on a space's cells, like `retry` in software transactional memory.
//!
//! A strict transaction tests the condition. If that does not hold, the lane's leader is left with
//! the transaction's read set, and wakes it once any of that is written. Locks of both kinds,
//! barriers and the wait for a job's end are all such transactions, so none keeps state on a leader.

use crate::Env;
use atoll_model::{Code, Level, Result};
use atoll_txn::{Session, Transaction};
use std::time::Duration;

/// What one transaction has found.
pub(crate) enum Readiness<T> {
    /// The wait is over, provided that the transaction commits.
    Ready(T),
    /// It is to run again: at once if it has written, and otherwise when something that it has read
    /// changes, or after this time.
    Blocked(Duration),
}

/// Runs `body` in one transaction after another, until one is ready or fails.
pub(crate) async fn until_ready<T: Send, F>(
    session: &mut Session,
    env: &impl Env,
    mut body: impl FnMut(Transaction) -> F + Send,
) -> Result<T>
where
    F: Future<Output = (Transaction, Result<Readiness<T>>)> + Send,
{
    loop {
        let (transaction, readiness) = body(session.begin(Level::Strict).await?).await;
        let ended = match readiness {
            Err(error) => session.abandon(transaction).await.and(Err(error)),
            Ok(Readiness::Ready(value)) => session.commit(transaction).await.map(|_| Some(value)),
            Ok(Readiness::Blocked(_)) if transaction.has_writes() => {
                session.commit(transaction).await.map(|_| None)
            }
            // Only a sleep is ever cut short. A commit that was dropped would have no known outcome.
            Ok(Readiness::Blocked(time)) => {
                let woken = env.timeout(time, session.wait(transaction)).await;
                woken.unwrap_or(Ok(())).map(|()| None)
            }
        };
        match ended {
            Ok(Some(value)) => return Ok(value),
            Err(error) if error.code != Code::Retry => return Err(error),
            Ok(None) | Err(_) => {}
        }
    }
}
