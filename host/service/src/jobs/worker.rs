//! What a running worker asks of its node: its session, barriers, locks, progress and log.

use super::cells::JobKeys;
use super::outputs::Outputs;
use crate::blocking::{Readiness, until_ready};
use crate::context::Context;
use crate::locks::{self, WorkerId};
use crate::{Host, records};
use atoll_model::guest::{Output, Request, WorkerContext, WorkerIdentity};
use atoll_model::job::{LockMode, LogLevel, LogLine, Progress};
use atoll_model::{Code, Error, Hint, Level, Name, Result, SpaceId};
use atoll_txn::{Effort, Session, Transaction, body};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub struct Worker<H: Host> {
    cx: Arc<Context<H>>,
    space: SpaceId,
    identity: WorkerIdentity,
    session: Session,
    outputs: Arc<Outputs>,
    commits_locally: bool,
    /// The session's conflicts that have been counted.
    conflicts: u64,
}

/// Neither a cluster that is overloaded nor a fence is a reason to fail the job. An assignment that
/// has been moved away may even come back, with the bytes that it had.
pub fn restart_if_passing(error: Error) -> Error {
    let is_passing = matches!(error.code, Code::Overloaded | Code::Conflict);
    if is_passing { Error::unavailable(error.message) } else { error }
}

fn request<'a, T>(work: impl Future<Output = Result<T>> + Send + 'a) -> Request<'a, T> {
    Box::pin(async move { work.await.map_err(restart_if_passing) })
}

impl<H: Host> Worker<H> {
    pub fn new(
        cx: Arc<Context<H>>,
        space: SpaceId,
        identity: WorkerIdentity,
        session: Session,
        outputs: Arc<Outputs>,
    ) -> Self {
        Self { cx, space, identity, session, outputs, commits_locally: false, conflicts: 0 }
    }

    fn id(&self) -> WorkerId {
        WorkerId::new(&self.identity.job, self.identity.index)
    }

    fn count(&mut self, has_committed: bool) {
        let before = std::mem::replace(&mut self.conflicts, self.session.conflicts());
        let conflicts = self.conflicts - before;
        if conflicts > 0 {
            self.outputs.count_conflicts(conflicts);
        }
        let effort =
            Effort { calls: 0, commits: has_committed.into(), conflicts: conflicts as usize };
        self.cx.host.count(self.space, effort);
    }

    /// Each worker records its arrivals in a cell of its own, which only rises. So arrivals do not
    /// conflict, and one that is repeated after a restart changes nothing.
    async fn await_barrier(&mut self, number: u32) -> Result<()> {
        let WorkerIdentity { job, index, count, .. } = &self.identity;
        // The workers before this one are known to have arrived, and are not watched any more.
        let (keys, awaited) = (JobKeys(job), AtomicU32::new(0));
        let body = body!(|transaction| {
            if records::load(transaction, keys.arrival(*index)).await? < Some(number) {
                transaction.waive_room();
                records::store(transaction, keys.arrival(*index), &number)?;
                return Ok(Readiness::Blocked(Duration::MAX));
            }
            for worker in awaited.load(Relaxed)..*count {
                if records::load(transaction, keys.arrival(worker)).await? < Some(number) {
                    awaited.store(worker, Relaxed);
                    return Ok(Readiness::Blocked(Duration::MAX));
                }
            }
            Ok(Readiness::Ready(()))
        });
        until_ready(&mut self.session, &self.cx.env, body).await
    }
}

impl<H: Host> WorkerContext<Transaction> for Worker<H> {
    fn identity(&self) -> &WorkerIdentity {
        &self.identity
    }

    fn allow_local_commits(&mut self, is_allowed: bool) {
        self.commits_locally = is_allowed;
    }

    fn begin(&mut self, level: Level) -> Request<'_, Transaction> {
        if self.commits_locally && level == Level::Strict {
            return request(self.session.begin_local());
        }
        request(self.session.begin(level))
    }

    fn commit(&mut self, transaction: Transaction) -> Request<'_, ()> {
        request(async move {
            let has_writes = transaction.has_writes();
            let result = self.session.commit(transaction).await;
            self.count(has_writes && result.is_ok());
            result.map(drop)
        })
    }

    fn abandon(&mut self, transaction: Transaction) -> Request<'_, ()> {
        request(async move {
            let result = self.session.abandon(transaction).await;
            self.count(false);
            result
        })
    }

    fn confirm<'a>(&'a mut self, transaction: &'a mut Transaction) -> Request<'a, ()> {
        request(self.session.confirm(transaction))
    }

    fn wait(&mut self, transaction: Transaction) -> Request<'_, ()> {
        request(self.session.wait(transaction))
    }

    fn hint<'a>(
        &self,
        transaction: &'a mut Transaction,
        name: Name<'a>,
        hint: Hint,
    ) -> Request<'a, ()> {
        Box::pin(transaction.hint(name, hint))
    }

    fn sync(&mut self) -> Request<'_, ()> {
        request(self.session.sync())
    }

    fn barrier(&mut self, number: u32) -> Request<'_, ()> {
        request(self.await_barrier(number))
    }

    fn lock(&mut self, name: Vec<u8>, mode: LockMode, patience: Duration) -> Request<'_, bool> {
        request(async move {
            let me = self.id();
            locks::workers::lock(&mut self.session, &self.cx.env, &me, &name, mode, patience).await
        })
    }

    fn unlock(&mut self, names: Vec<Vec<u8>>) -> Request<'_, ()> {
        request(async move {
            let me = self.id();
            locks::workers::unlock(&mut self.session, &self.cx.env, &me, &names).await
        })
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.outputs.progress(Progress { done, total });
    }

    fn log(&mut self, level: LogLevel, line: &str, elsewhere: Output) {
        let (at_ms, worker) = (self.cx.cluster.now().wall_ms, self.identity.index);
        self.outputs.log(LogLine { at_ms, worker, level, message: line.into() }, elsewhere);
    }
}
