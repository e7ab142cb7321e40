//! Locks for clients: on ranges of numbers, as `fcntl` has them, and held on a lease.
//!
//! A lock is one cell, which expires with its last hold. Unlike a job's worker, a client cannot be
//! fenced when it is given up on, so it fences itself: a txn can check that its owner has the lock.

use super::MAX_NAME_BYTES;
use crate::blocking::{Readiness, until_ready};
use crate::context::Context;
use crate::{Env, Host, records};
use atoll_cluster::SpaceRef;
use atoll_model::lock::{Hold, Mode, Reply, Request};
use atoll_model::{CellKey, Code, Error, Objects, Result, codec};
use atoll_txn::{Session, Transaction, body};
use std::sync::Arc;
use std::time::Duration;

const MAX_HOLDS: usize = 1_024;
const DEFAULT_TTL_MS: u64 = 30_000;
const MAX_TTL_MS: u64 = 86_400_000;
const MAX_WAIT_MS: u64 = 60_000;

/// Grants, renews and releases clients' locks.
pub struct Leases<H: Host> {
    cx: Arc<Context<H>>,
}

impl<H: Host> Leases<H> {
    pub(crate) fn new(cx: Arc<Context<H>>) -> Self {
        Self { cx }
    }

    /// Does what is asked of the lock `name`, or says who is still in the way after `wait_ms`.
    pub async fn request(&self, space: SpaceRef, name: &[u8], asked: &Request) -> Result<Reply> {
        check_request(asked)?;
        let Context { cluster, env, .. } = &*self.cx;
        let (key, deadline) = (&key(name)?, env.now() + Duration::from_millis(asked.wait_ms));
        // Most requests end here, without a session and the replicas that it would keep.
        let reply = transact!(cluster, space, |it| apply(it, key, asked).await)?;
        if reply.blocker.is_none() || asked.wait_ms == 0 {
            return Ok(reply);
        }
        let body = body!(|transaction| {
            let reply = apply(transaction, key, asked).await?;
            let left = deadline.saturating_sub(env.now());
            let Some(blocker) = reply.blocker.as_ref().filter(|_| !left.is_zero()) else {
                return Ok(Readiness::Ready(reply));
            };
            let lasts = Duration::from_millis(blocker.expires_at_ms - transaction.now_ms());
            Ok(Readiness::Blocked(left.min(lasts)))
        });
        until_ready(&mut Session::new(cluster.clone(), space, None), env, body).await
    }
}

/// Fails unless `owner` has some of the lock.
pub async fn check_lease(transaction: &mut Transaction, name: &[u8], owner: &[u8]) -> Result<()> {
    let holds = load(transaction, &key(name)?).await?;
    let lost = || Error::new(Code::PreconditionFailed, "the check fails: the owner lacks the lock");
    holds.iter().any(|hold| hold.owner.as_bytes() == owner).then_some(()).ok_or_else(lost)
}

fn check_request(asked: &Request) -> Result<()> {
    for (holds, otherwise) in [
        ((1..=MAX_NAME_BYTES).contains(&asked.owner.len()), "an owner has 1 to 256 bytes"),
        (asked.end.is_none_or(|end| end > asked.start), "end must be above start"),
        (asked.ttl_ms.is_none_or(|it| (1..=MAX_TTL_MS).contains(&it)), "ttl_ms is 1 to 86400000"),
        (asked.wait_ms <= MAX_WAIT_MS, "wait_ms is at most 60000"),
    ] {
        holds.then_some(()).ok_or_else(|| Error::invalid(otherwise))?;
    }
    Ok(())
}

fn key(name: &[u8]) -> Result<CellKey> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(Error::invalid(format!("a lock's name has 1 to {MAX_NAME_BYTES} bytes")));
    }
    Ok(records::key([b"lease/", name].concat()))
}

/// The holds that have not expired.
async fn load(transaction: &mut Transaction, key: &CellKey) -> Result<Vec<Hold>> {
    let mut holds: Vec<Hold> = records::load_list(transaction, key.clone()).await?;
    let Some(last_ms) = holds.iter().map(|hold| hold.expires_at_ms).max() else { return Ok(holds) };
    // Setting the lane's time back moves the cell's expiry, which is the last hold's, and not its bytes.
    let ends_ms = transaction.metadata(key).await?.and_then(|cell| cell.expires_at_ms);
    let set_back_ms = ends_ms.map_or(0, |ends_ms| last_ms.saturating_sub(ends_ms));
    for hold in &mut holds {
        hold.expires_at_ms = hold.expires_at_ms.saturating_sub(set_back_ms);
    }
    holds.retain(|hold| hold.expires_at_ms > transaction.now_ms());
    Ok(holds)
}

/// One try of a request. It writes nothing if another's hold is in the way.
async fn apply(transaction: &mut Transaction, key: &CellKey, asked: &Request) -> Result<Reply> {
    let (before, now_ms) = (load(transaction, key).await?, transaction.now_ms());
    match before.iter().find(|hold| hold.owner == asked.owner) {
        None if asked.if_held => {
            return Err(Error::new(Code::PreconditionFailed, "the owner has none of the lock"));
        }
        Some(own) if own.serial > asked.serial && asked.mode != Mode::Renew && !asked.test => {
            return Err(Error::new(Code::Conflict, "the owner has since sent a higher serial"));
        }
        _ => {}
    }
    let mut holds = before.clone();
    let reply = asked.apply_to(&mut holds, now_ms + asked.ttl_ms.unwrap_or(DEFAULT_TTL_MS));
    if holds.len() > MAX_HOLDS {
        return Err(Error::limit("another range", "the most ranges of a lock", MAX_HOLDS));
    }
    // A tenant that is out of room must still be able to keep or give up what it has.
    if holds.len() <= before.len() {
        transaction.waive_room();
    }
    match holds.iter().map(|hold| hold.expires_at_ms).max() {
        _ if holds == before => {}
        Some(last_ms) => {
            transaction.store(key.clone(), codec::encode(&holds), Some(last_ms - now_ms))?
        }
        None => transaction.remove(key.clone())?,
    }
    Ok(reply)
}
