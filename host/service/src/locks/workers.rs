//! Locks for workers: first come, first served, with deadlock detection.
//!
//! A lock has a cell for its queue. A worker has one that lists the queues that it is in, and one
//! that names the lock that it waits for. Whoever lets it in removes that one, so a release wakes
//! only those who get the lock. No cell outlasts the requests that it tells of. Of two requests that
//! close a cycle together, the later one sees the earlier, since both are strict transactions.
//!
//! There are no leases. A worker's locks go in the transaction that claims or closes its assignment,
//! or after the one that removes it, so it can commit nothing once another has them. That also
//! settles a request whose outcome is unknown: the worker is started again, and its claim takes
//! away whatever it had.
//!
//! A strict transaction first publishes the worker's local commits and drops their snapshot. So at
//! every level, a holder sees all that the one before has committed.

use super::MAX_NAME_BYTES;
use super::queue::{Queue, WorkerId};
use crate::blocking::{Readiness, until_ready};
use crate::{Env, records};
use ahash::{AHashMap, AHashSet};
use atoll_model::job::LockMode;
use atoll_model::{CellKey, Code, Error, Result};
use atoll_txn::{Session, Transaction, body};
use serde_bytes::ByteBuf;
use std::time::Duration;

/// The locks that one worker may have.
const MAX_LOCKS: usize = 64;

/// Resolves once `me` has the lock, or with `false` once `patience` has passed.
pub async fn lock(
    session: &mut Session,
    env: &impl Env,
    me: &WorkerId,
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
    let start = env.now();
    let body = body!(|transaction| {
        let left = patience.saturating_sub(env.now() - start);
        if transaction.load(&me.awaited()).await?.is_none() {
            return request(transaction, me, name, mode, left).await;
        }
        if left.is_zero() {
            return withdraw(transaction, me, name).await.map(|()| Readiness::Ready(false));
        }
        Ok(Readiness::Blocked(left))
    });
    until_ready(session, env, body).await
}

/// Gives up those of these locks that `me` has.
pub async fn unlock(
    session: &mut Session,
    env: &impl Env,
    me: &WorkerId,
    names: &[Vec<u8>],
) -> Result<()> {
    if names.len() > MAX_LOCKS {
        let what = format!("giving up {} locks", names.len());
        return Err(Error::limit(what, "the most locks of a worker", MAX_LOCKS));
    }
    let body = body!(|transaction| {
        transaction.waive_room();
        release(transaction, me, |name| names.iter().any(|meant| meant == name)).await?;
        Ok(Readiness::Ready(()))
    });
    until_ready(session, env, body).await
}

/// Takes a worker out of all queues. It must be fenced by this transaction, or before it.
pub async fn revoke(transaction: &mut Transaction, worker: &WorkerId) -> Result<()> {
    if release(transaction, worker, |_| true).await? {
        transaction.remove(worker.awaited())?;
    }
    Ok(())
}

/// Whether a worker is in any queue.
pub async fn has_requests(transaction: &mut Transaction, worker: &WorkerId) -> Result<bool> {
    Ok(transaction.metadata(&worker.requested()).await?.is_some())
}

/// Puts a request in a lock's queue, unless it has been granted, or would have to wait and may not.
async fn request(
    transaction: &mut Transaction,
    me: &WorkerId,
    name: &[u8],
    mode: LockMode,
    patience: Duration,
) -> Result<Readiness<bool>> {
    let mut queue = load_queue(transaction, name).await?;
    if queue.mode_of(me) >= Some(mode) {
        return Ok(Readiness::Ready(true));
    }
    let mut names: Vec<ByteBuf> = records::load_list(transaction, me.requested()).await?;
    let has_locks = !names.is_empty();
    if queue.mode_of(me).is_none() {
        if names.len() >= MAX_LOCKS {
            return Err(Error::limit("another lock", "the most locks of a worker", MAX_LOCKS));
        }
        names.push(name.to_vec().into());
    }
    queue.join(me, mode);
    let must_wait = !queue.blockers(me).is_empty();
    if must_wait && patience.is_zero() {
        return Ok(Readiness::Ready(false));
    }
    records::store_list(transaction, queue_key(name), &queue.0)?;
    records::store_list(transaction, me.requested(), &names)?;
    if !must_wait {
        return Ok(Readiness::Ready(true));
    }
    // Nobody waits for a worker that has nothing.
    if has_locks {
        refuse_cycle(transaction, me, name, queue).await?;
    }
    transaction.store(me.awaited(), name.to_vec(), None)?;
    Ok(Readiness::Blocked(patience))
}

/// Takes back a request that waits. If it was for an upgrade, the worker keeps its share.
async fn withdraw(transaction: &mut Transaction, me: &WorkerId, name: &[u8]) -> Result<()> {
    transaction.waive_room();
    transaction.remove(me.awaited())?;
    if !leave(transaction, me, name).await? {
        release(transaction, me, |other| other == name).await?;
    }
    Ok(())
}

/// Takes a worker out of the queues of the locks that are meant, and says whether it was in any.
async fn release(
    transaction: &mut Transaction,
    me: &WorkerId,
    is_meant: impl Fn(&[u8]) -> bool,
) -> Result<bool> {
    let mut names: Vec<ByteBuf> = records::load_list(transaction, me.requested()).await?;
    let gone: Vec<_> = names.extract_if(.., |name| is_meant(name)).collect();
    if gone.is_empty() {
        return Ok(false);
    }
    for name in &gone {
        while leave(transaction, me, name).await? {}
    }
    records::store_list(transaction, me.requested(), &names).map(|()| true)
}

/// Takes a worker's latest request out of a queue, and says whether it has another there.
async fn leave(transaction: &mut Transaction, me: &WorkerId, name: &[u8]) -> Result<bool> {
    let mut queue = load_queue(transaction, name).await?;
    for successor in queue.leave(me) {
        transaction.remove(successor.awaited())?;
    }
    records::store_list(transaction, queue_key(name), &queue.0)?;
    Ok(queue.mode_of(me).is_some())
}

/// Searches the wait-for graph, from the request that `me` has just put in `joined`. Only a new
/// request can close a cycle, so any that there is leads back to `me`.
async fn refuse_cycle(
    transaction: &mut Transaction,
    me: &WorkerId,
    name: &[u8],
    joined: Queue,
) -> Result<()> {
    let (mut ahead, mut seen) = (joined.blockers(me), AHashSet::new());
    let mut queues = AHashMap::from([(name.to_vec(), joined)]);
    while let Some(worker) = ahead.pop() {
        if !seen.insert(worker.clone()) {
            continue;
        }
        let Some(awaited) = transaction.load(&worker.awaited()).await? else { continue };
        if !queues.contains_key(&awaited) {
            let loaded = load_queue(transaction, &awaited).await?;
            queues.insert(awaited.clone(), loaded);
        }
        let blockers = queues[&awaited].blockers(&worker);
        if blockers.contains(me) {
            let (name, awaited) = (name.escape_ascii(), awaited.escape_ascii());
            let message = format!(
                "a wait for the lock \"{name}\" would never end: it depends on worker {} of job {}, \
                 which waits for this worker at \"{awaited}\"; give up that lock and try again",
                worker.index, worker.job
            );
            return Err(Error::new(Code::Deadlock, message));
        }
        ahead.extend(blockers.into_iter().filter(|blocker| !seen.contains(blocker)));
    }
    Ok(())
}

/// A lock belongs to no one job.
fn queue_key(name: &[u8]) -> CellKey {
    records::key([b"lock/", name].concat())
}

async fn load_queue(transaction: &mut Transaction, name: &[u8]) -> Result<Queue> {
    records::load_list(transaction, queue_key(name)).await.map(Queue)
}
