//! Jobs that take locks.

use crate::jobs::number;
use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Consistency, Job, LockMode, Locks, Result};
use serde::{Deserialize, Serialize};
use std::time::Duration;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Shared(String),
    Exclusive(String),
    /// Each with its patience in milliseconds.
    TryShared(String, u64),
    TryExclusive(String, u64),
    Release(String),
    /// Sets a key.
    Mark(String),
    /// Sleeps until a key is set.
    Await(String),
    /// Panics, so that only the host can free the locks.
    Panic,
}

#[derive(Default, Serialize)]
struct Story {
    /// Whether each try got its lock.
    tries: Vec<bool>,
    /// The message of each deadlock.
    deadlocks: Vec<String>,
}

impl Step {
    fn take(&self, job: &Job, locks: &Locks<'_>, tries: &mut Vec<bool>) -> Result<()> {
        let mut attempt = |name, mode, patience_ms| {
            locks.try_for(name, mode, Duration::from_millis(patience_ms)).map(|got| tries.push(got))
        };
        match self {
            Self::Shared(name) => locks.shared(name),
            Self::Exclusive(name) => locks.exclusive(name),
            Self::TryShared(name, ms) => attempt(name, LockMode::Shared, *ms),
            Self::TryExclusive(name, ms) => attempt(name, LockMode::Exclusive, *ms),
            Self::Release(name) => locks.release(name),
            Self::Mark(key) => job.transact(Strict, |tx| tx.set(key, "")),
            Self::Await(key) => job.wait_for(|tx| tx.stat(key)).map(drop),
            Self::Panic => panic!("boom"),
        }
    }
}

/// Takes the steps in order, and again from the first after a deadlock.
#[atoll_sdk::job]
fn locking(job: &Job, steps: Vec<Step>) -> Result<Story> {
    let mut story = Story::default();
    job.with_locks(|locks| {
        let result = steps.iter().try_for_each(|step| step.take(job, locks, &mut story.tries));
        let deadlock = result.as_ref().err().filter(|error| error.code() == "deadlock");
        story.deadlocks.extend(deadlock.map(|error| error.message().to_owned()));
        result
    })?;
    Ok(story)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Turns {
    /// The counter's key, and the lock's name.
    key: String,
    level: Consistency,
    locked: bool,
}

/// Until the key `{key}/stop` is set, workers read a counter in one transaction and raise it in
/// another. Gives the counter, and how often it was raised.
#[atoll_sdk::job]
fn turns(job: &Job, Turns { key, level, locked }: Turns) -> Result<[u64; 2]> {
    let (stop, raised) = (format!("{key}/stop"), job.key("raised"));
    let turn = |locks: &Locks<'_>| {
        // At the release level, this pins a snapshot from before the lock.
        if job.transact(level, |tx| tx.stat(&stop))?.is_some() {
            return Ok(false);
        }
        if locked {
            locks.exclusive(&key)?;
        }
        let seen = job.transact(level, |tx| number(tx, &key))?;
        job.transact(level, |tx| {
            tx.set(&key, (seen + 1).to_string())?;
            tx.add(&raised, 1).map(|()| true)
        })
    };
    while job.with_locks(turn)? {
        job.sync()?;
    }
    job.barrier(1)?;
    job.transact(Strict, |tx| Ok([number(tx, &key)?, number(tx, &raised)?]))
}
