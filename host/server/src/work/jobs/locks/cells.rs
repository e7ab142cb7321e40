//! The steps of locking, each within one transaction.
//!
//! A lock has a cell for its queue. A worker has one that lists the queues that it is in, and one
//! that names the lock that it waits for. Whoever lets it in removes that one, so a release wakes
//! only those who get the lock. No cell outlasts the requests that it tells of.

use super::queue::{Owner, Queue};
use crate::work::jobs::records::{self, Keys, lock_key};
use ahash::{AHashMap, AHashSet};
use atoll_model::job::LockMode;
use atoll_model::{Code, Error, Result};
use atoll_txn::Transaction;
use serde_bytes::ByteBuf;

/// The locks that one worker may have.
pub const MAX_LOCKS: usize = 64;

/// What has become of a request.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Holding,
    Waiting,
    /// It would have to wait, and may not.
    Out,
}

/// Puts a request in a lock's queue.
pub async fn ask(
    transaction: &mut Transaction,
    me: &Owner,
    name: &[u8],
    mode: LockMode,
    may_wait: bool,
) -> Result<Standing> {
    let (mut queue, mut names) = (queue(transaction, name).await?, asked(transaction, me).await?);
    let has_locks = !names.is_empty();
    match queue.mode_of(me) {
        Some(held) if held >= mode => return Ok(Standing::Holding),
        Some(_) => {}
        None if names.len() < MAX_LOCKS => names.push(name.to_vec().into()),
        None => return Err(Error::limit("another lock", "the most locks of a worker", MAX_LOCKS)),
    }
    queue.join(me, mode);
    let must_wait = !queue.blockers(me).is_empty();
    if must_wait && !may_wait {
        return Ok(Standing::Out);
    }
    records::store(transaction, lock_key(name), &queue)?;
    set_asked(transaction, me, &names)?;
    if !must_wait {
        return Ok(Standing::Holding);
    }
    // Nobody waits for a worker that has nothing.
    if has_locks {
        refuse_cycle(transaction, me, name, queue).await?;
    }
    transaction.store(Keys(&me.job).awaited(me.index), name.to_vec(), None)?;
    Ok(Standing::Waiting)
}

/// Looks after a request that had to wait, and takes it back unless it `may_wait` longer.
pub async fn look(transaction: &mut Transaction, me: &Owner, may_wait: bool) -> Result<Standing> {
    let key = Keys(&me.job).awaited(me.index);
    let Some(name) = transaction.load(&key).await? else { return Ok(Standing::Holding) };
    if may_wait {
        return Ok(Standing::Waiting);
    }
    transaction.waive_room();
    transaction.remove(key)?;
    if !leave(transaction, me, &name).await? {
        release(transaction, me, &[name]).await?;
    }
    Ok(Standing::Out)
}

/// Takes a worker out of the queues of these locks.
pub async fn release(transaction: &mut Transaction, me: &Owner, names: &[Vec<u8>]) -> Result<()> {
    let is_meant = |name: &ByteBuf| names.iter().any(|meant| meant[..] == name[..]);
    let (gone, kept): (Vec<_>, Vec<_>) =
        asked(transaction, me).await?.into_iter().partition(is_meant);
    for name in &gone {
        while leave(transaction, me, name).await? {}
    }
    if gone.is_empty() { Ok(()) } else { set_asked(transaction, me, &kept) }
}

/// Takes a worker out of all queues. It must be fenced by this transaction, or before it.
pub async fn forfeit(transaction: &mut Transaction, owner: &Owner) -> Result<()> {
    let names = Vec::from_iter(asked(transaction, owner).await?.into_iter().map(ByteBuf::into_vec));
    if names.is_empty() {
        return Ok(());
    }
    transaction.remove(Keys(&owner.job).awaited(owner.index))?;
    release(transaction, owner, &names).await
}

/// The workers of a job that are in any queue.
pub async fn owners(transaction: &mut Transaction, job: &str, workers: u32) -> Result<Vec<Owner>> {
    let mut owners = Vec::new();
    for index in 0..workers {
        if transaction.metadata(&Keys(job).asked(index)).await?.is_some() {
            owners.push(Owner::new(job, index));
        }
    }
    Ok(owners)
}

/// Takes a worker's latest request out of a queue, and says whether it has another there.
async fn leave(transaction: &mut Transaction, me: &Owner, name: &[u8]) -> Result<bool> {
    let mut queue = queue(transaction, name).await?;
    for heir in queue.leave(me) {
        transaction.remove(Keys(&heir.job).awaited(heir.index))?;
    }
    if queue.is_empty() {
        transaction.remove(lock_key(name))?;
    } else {
        records::store(transaction, lock_key(name), &queue)?;
    }
    Ok(queue.mode_of(me).is_some())
}

/// Follows who waits for whom, from the request that `me` has just put in `joined`. Only a new
/// request can close a cycle, so any that there is leads back to `me`.
async fn refuse_cycle(
    transaction: &mut Transaction,
    me: &Owner,
    name: &[u8],
    joined: Queue,
) -> Result<()> {
    let (mut ahead, mut seen) = (joined.blockers(me), AHashSet::new());
    let mut queues = AHashMap::from([(name.to_vec(), joined)]);
    while let Some(owner) = ahead.pop() {
        if !seen.insert(owner.clone()) {
            continue;
        }
        let key = Keys(&owner.job).awaited(owner.index);
        let Some(awaited) = transaction.load(&key).await? else { continue };
        if !queues.contains_key(&awaited) {
            let loaded = queue(transaction, &awaited).await?;
            queues.insert(awaited.clone(), loaded);
        }
        let blockers = queues[&awaited].blockers(&owner);
        if blockers.contains(me) {
            let (name, awaited) = (name.escape_ascii(), awaited.escape_ascii());
            let message = format!(
                "a wait for the lock \"{name}\" would never end: it depends on worker {} of job {}, \
                 which waits for this worker at \"{awaited}\"; give up that lock and try again",
                owner.index, owner.job
            );
            return Err(Error::new(Code::Deadlock, message));
        }
        ahead.extend(blockers.into_iter().filter(|blocker| !seen.contains(blocker)));
    }
    Ok(())
}

async fn queue(transaction: &mut Transaction, name: &[u8]) -> Result<Queue> {
    Ok(records::load(transaction, lock_key(name)).await?.unwrap_or_default())
}

async fn asked(transaction: &mut Transaction, owner: &Owner) -> Result<Vec<ByteBuf>> {
    Ok(records::load(transaction, Keys(&owner.job).asked(owner.index)).await?.unwrap_or_default())
}

fn set_asked(transaction: &mut Transaction, owner: &Owner, names: &[ByteBuf]) -> Result<()> {
    let key = Keys(&owner.job).asked(owner.index);
    if names.is_empty() {
        transaction.remove(key)
    } else {
        records::store(transaction, key, &names)
    }
}
