//! One worker of a job, and the transactions that it opens.

use crate::backend::JobBackend;
use crate::{Level, Locks, Name, Result, Tx, ensure, locks};
use serde::Deserialize;
use std::cell::Cell;
use std::fmt;
use std::time::Duration;

/// What a transaction may see of others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    /// Strictly serializable, as a function is.
    #[default]
    Strict,
    /// It reads one snapshot, and conflicts only over what it writes. Write skew can occur.
    Snapshot,
    /// It reads this node's replicas, and commits locally until [`Job::sync`]. Updates can be lost.
    Release,
}

/// Which nodes are sent an object's new bytes whenever it changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// Those that the space's policy picks. This takes an earlier hint back.
    Auto,
    /// The node of the worker that gives the hint.
    Mine,
    /// The node that validates the space's commits.
    Validator,
    /// All nodes.
    Everyone,
}

pub(crate) struct Identity {
    pub job: String,
    pub index: u32,
    pub count: u32,
    pub incarnation: u32,
    pub scratch: String,
}

/// A job, as one of its workers sees it.
///
/// ```
/// use atoll_sdk::testing::{Space, Workers, json};
/// use atoll_sdk::{Consistency::Strict, Job, Result};
///
/// #[atoll_sdk::job]
/// fn roll_call(job: &Job) -> Result<String> {
///     let (mine, present) = (job.key(job.index()), job.key("present"));
///     job.transact(Strict, |tx| {
///         // The mark commits with the work, so a worker that is started again counts once.
///         if tx.stat(&mine)?.is_none() {
///             tx.set(&mine, "")?;
///             tx.add(&present, 1)?;
///         }
///         Ok(())
///     })?;
///     job.barrier(1)?;
///     Ok(String::from_utf8(job.wait_for(|tx| tx.get(&present))?)?)
/// }
///
/// # fn main() -> Result<()> {
/// assert_eq!(Space::new().run_job("roll_call", Workers::unlucky(3), json!({}))?, "3");
/// # Ok(())
/// # }
/// ```
pub struct Job {
    identity: Identity,
    tx: Tx,
    backend: Box<dyn JobBackend>,
    is_locking: Cell<bool>,
}

impl Job {
    pub(crate) fn new(identity: Identity, tx: Tx, backend: impl JobBackend + 'static) -> Self {
        Self { identity, tx, backend: Box::new(backend), is_locking: Cell::new(false) }
    }

    /// The job's id.
    pub fn id(&self) -> &str {
        &self.identity.job
    }

    /// Which worker this is, from 0.
    pub fn index(&self) -> u32 {
        self.identity.index
    }

    /// How many workers the job has.
    pub fn workers(&self) -> u32 {
        self.identity.count
    }

    /// 1 at this worker's first start, and more at each later one.
    pub fn incarnation(&self) -> u32 {
        self.identity.incarnation
    }

    /// A key of this job's own, the same for all workers. It is deleted when the job has ended.
    pub fn key(&self, name: impl fmt::Display) -> String {
        format!("{}{name}", self.identity.scratch)
    }

    /// Lets a strict transaction return before it is logged, if it uses only keys that this worker has
    /// used before and nobody else writes.
    ///
    /// Should such a commit be undone, the worker is started again. Nothing outside the worker ever sees
    /// one that is not logged. [`Self::sync`] waits until all are.
    pub fn allow_local_commits(&self, is_allowed: bool) {
        self.backend.allow_local_commits(is_allowed);
    }

    /// Runs `work` as one transaction, again after each conflict. An error rolls it back.
    ///
    /// What `work` does to anything but the transaction is not undone. Transactions do not nest.
    pub fn transact<T>(
        &self,
        level: Consistency,
        mut work: impl FnMut(&Tx) -> Result<T>,
    ) -> Result<T> {
        loop {
            self.backend.begin(level);
            if let Some(result) = self.end(work(&self.tx)) {
                return result;
            }
        }
    }

    /// Runs `look` as a strict transaction until it gives `Some`, and commits that one. After
    /// `None` it is rolled back, and the worker sleeps until something that it read changes.
    pub fn wait_for<T>(&self, mut look: impl FnMut(&Tx) -> Result<Option<T>>) -> Result<T> {
        loop {
            if let Some(found) = self.wait_for_at_most(Duration::MAX, &mut look)? {
                return Ok(found);
            }
        }
    }

    /// As [`Self::wait_for`], but gives `None` once `patience` has passed.
    pub fn wait_for_at_most<T>(
        &self,
        patience: Duration,
        mut look: impl FnMut(&Tx) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let patience_ms = u64::try_from(patience.as_nanos().div_ceil(1_000_000)).ok();
        let until_ms = patience_ms.map(|ms| self.tx.now_ms().saturating_add(ms));
        loop {
            let left_ms = until_ms.map(|until_ms| until_ms.saturating_sub(self.tx.now_ms()));
            self.backend.begin(Consistency::Strict);
            match look(&self.tx) {
                Ok(None) => {
                    let is_over = match left_ms {
                        Some(0) => self.backend.abort(),
                        _ => !self.backend.wait(left_ms),
                    };
                    if is_over {
                        return Ok(None);
                    }
                }
                found => {
                    if let Some(result) = self.end(found) {
                        return result;
                    }
                }
            }
        }
    }

    /// Says who should be sent an object's changes, from the commit of `tx` on.
    pub fn hint<'a>(&self, _tx: &Tx, name: impl Into<Name<'a>>, hint: Hint) -> Result<()> {
        self.backend.hint(name.into(), hint)
    }

    /// Publishes what this worker has committed under [`Consistency::Release`], and catches up
    /// with what others have. A barrier does so too, and so does returning.
    pub fn sync(&self) -> Result<()> {
        self.backend.sync()
    }

    /// Sleeps until each worker has reached a barrier of at least this number, or has returned.
    ///
    /// Use rising numbers. A worker that is started again then passes the old barriers at once.
    pub fn barrier(&self, number: u32) -> Result<()> {
        self.backend.barrier(number)
    }

    /// Runs `work`, and then gives up the [`Locks`] that it has taken. If `work` passes on the
    /// error `deadlock` of one of them, it is then run again.
    ///
    /// What `work` has committed by then stays, so it should take its locks before it writes.
    pub fn with_locks<T>(&self, work: impl FnMut(&Locks<'_>) -> Result<T>) -> Result<T> {
        // An inner call could not give up the outer one's locks, and so could not end a deadlock.
        ensure!(
            !self.is_locking.replace(true),
            code = "invalid",
            "`with_locks` does not nest: pass the `Locks` on instead"
        );
        let result = locks::run(&*self.backend, &self.tx, work);
        self.is_locking.set(false);
        result
    }

    /// Says how far this worker is. Those who watch the job see the sums over all workers. A
    /// `total` of 0 is unknown.
    pub fn progress(&self, done: u64, total: u64) {
        self.backend.progress(done, total);
    }

    /// Writes a line to the job's log, and to the node's.
    pub fn log(&self, level: Level, message: impl fmt::Display) {
        self.tx.log(level, message);
    }

    /// Ends the open transaction. `None` means that it was lost, and its result with it.
    fn end<T>(&self, result: Result<T>) -> Option<Result<T>> {
        match result {
            Ok(value) => self.backend.commit().map(|held| held.then_some(value)).transpose(),
            Err(error) => self.backend.abort().then_some(Err(error)),
        }
    }
}
