//! A queue of numbered tasks, each of which takes effect once.
//!
//! Worker `i` starts with task `i`, so that work which recurs stays where its data is. The rest are
//! taken from a shared cursor. Each worker has a record of what it holds, which changes in the same
//! transaction as the task's own writes. So a worker that is started again finds its task either
//! still held or done. Taking is a short transaction of its own, so that no conflict over the
//! cursor costs a task's work.

use crate::{Consistency, Job, Result, Tx, packed};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Hand {
    Holding(u32),
    Empty,
    /// Empty, and so is the queue.
    Finished,
}

/// One batch of tasks, numbered from 0, that a job's workers share.
///
/// ```
/// use atoll_sdk::testing::{Space, Workers, json};
/// use atoll_sdk::{Consistency, Job, Result, WorkQueue};
///
/// #[atoll_sdk::job]
/// fn sum(job: &Job) -> Result<()> {
///     let queue = WorkQueue::new(job, "terms", 101);
///     queue.work(Consistency::Strict, |tx, task| tx.add("sum", task.into()))
/// }
///
/// # fn main() -> Result<()> {
/// let space = Space::new();
/// space.run_job("sum", Workers::unlucky(4), json!({}))?;
/// assert_eq!(space.run(|tx| tx.get("sum"))?.unwrap(), b"5050");
/// # Ok(())
/// # }
/// ```
pub struct WorkQueue<'a> {
    job: &'a Job,
    prefix: String,
    batch: u64,
    tasks: u32,
}

impl<'a> WorkQueue<'a> {
    /// A queue of `tasks` tasks. All workers give the same name and number.
    pub fn new(job: &'a Job, name: &str, tasks: u32) -> Self {
        Self::batch(job, name, 0, tasks)
    }

    /// A later batch in the same objects. It may start once the one before is done.
    pub fn batch(job: &'a Job, name: &str, batch: u64, tasks: u32) -> Self {
        Self { job, prefix: job.key(name), batch, tasks }
    }

    /// Runs tasks, each as one transaction at `level`, until none is left to take. Every worker
    /// must call this. Others may still be at theirs when it returns.
    pub fn work(
        &self,
        level: Consistency,
        mut run: impl FnMut(&Tx, u32) -> Result<()>,
    ) -> Result<()> {
        let me = self.job.index();
        let after = if self.tasks > self.job.workers() { Hand::Empty } else { Hand::Finished };
        if me >= self.tasks {
            return Ok(());
        }
        loop {
            let hand = self.job.transact(level, |tx| match self.hand(tx, me)? {
                Hand::Holding(task) => run(tx, task).and_then(|()| self.hold(tx, after)),
                other => Ok(other),
            })?;
            if hand == Hand::Finished
                || self.job.transact(Consistency::Strict, |tx| self.take(tx))? == Hand::Finished
            {
                break;
            }
        }
        if level == Consistency::Release { self.job.sync() } else { Ok(()) }
    }

    /// Sleeps until every task has taken effect.
    pub fn wait(&self) -> Result<()> {
        self.job.wait_for(|tx| {
            // Reading stops at the first worker that is still busy, so no later one wakes this.
            for worker in 0..self.job.workers().min(self.tasks) {
                if self.hand(tx, worker)? != Hand::Finished {
                    return Ok(None);
                }
            }
            Ok(Some(()))
        })
    }

    fn hand_key(&self, worker: u32) -> String {
        format!("{}/hand/{worker}", self.prefix)
    }

    fn hand(&self, tx: &Tx, worker: u32) -> Result<Hand> {
        Ok(match packed::get::<(u64, Hand)>(tx, &self.hand_key(worker))? {
            Some((batch, hand)) if batch == self.batch => hand,
            Some((batch, _)) if batch > self.batch => Hand::Finished,
            _ => Hand::Holding(worker),
        })
    }

    fn hold(&self, tx: &Tx, hand: Hand) -> Result<Hand> {
        packed::set(tx, &self.hand_key(self.job.index()), &(self.batch, hand)).map(|()| hand)
    }

    fn take(&self, tx: &Tx) -> Result<Hand> {
        let hand = self.hand(tx, self.job.index())?;
        if hand != Hand::Empty {
            return Ok(hand);
        }
        let key = format!("{}/next", self.prefix);
        let cursor = packed::get::<(u64, u32)>(tx, &key)?.filter(|it| it.0 == self.batch);
        let task = cursor.map_or(self.job.workers(), |it| it.1);
        if task >= self.tasks {
            return self.hold(tx, Hand::Finished);
        }
        packed::set(tx, &key, &(self.batch, task + 1))?;
        self.hold(tx, Hand::Holding(task))
    }
}
