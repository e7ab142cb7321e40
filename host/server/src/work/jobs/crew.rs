//! What a running worker asks of its node: its session, barriers, locks, progress and log.

use super::locks::{self, Owner};
use super::records::{self, Keys};
use super::stints::Notes;
use super::tally::{self, MAX_LOG_LINES};
use crate::driver;
use crate::telemetry::Tenant;
use atoll_model::job::{LockMode, LogLevel, LogLine, Progress};
use atoll_model::{Code, Error, Hint, Level, Name, Result};
use atoll_runtime::{Crew, Identity, Pending};
use atoll_txn::{Session, Transaction};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

pub struct Member {
    identity: Identity,
    session: Session,
    notes: Arc<Mutex<Notes>>,
    /// The session's conflicts that are in the notes.
    conflicts: u64,
    tenant: Arc<Tenant>,
}

/// A cluster that is overloaded is a reason to start again later, not to fail the job.
fn passing(error: Error) -> Error {
    if error.code == Code::Overloaded { Error::unavailable(error.message) } else { error }
}

impl Member {
    pub fn new(
        identity: Identity,
        session: Session,
        notes: Arc<Mutex<Notes>>,
        tenant: Arc<Tenant>,
    ) -> Self {
        Self { identity, session, notes, conflicts: 0, tenant }
    }

    fn owner(&self) -> Owner {
        Owner::new(&self.identity.job, self.identity.index)
    }

    fn note_conflicts(&mut self) {
        let before = std::mem::replace(&mut self.conflicts, self.session.conflicts());
        if self.conflicts > before {
            self.notes.lock().conflicts += self.conflicts - before;
            self.tenant.meters.conflicts.add((self.conflicts - before) as usize);
        }
    }

    /// Each worker has a mark of its own, which only rises. So arrivals do not conflict, and one
    /// that is repeated after a restart changes nothing.
    async fn meet(&mut self, number: u32) -> Result<()> {
        let mut behind = 0;
        loop {
            let mut transaction = self.session.begin(Level::Strict).await?;
            let ended = match self.look(&mut transaction, number, &mut behind).await {
                Err(error) => self.session.abandon(transaction).await.and(Err(error)),
                Ok(()) if transaction.has_writes() => {
                    self.session.commit(transaction).await.map(drop)
                }
                Ok(()) if behind < self.identity.count => self.session.wait(transaction).await,
                Ok(()) => match self.session.commit(transaction).await {
                    Ok(_) => return Ok(()),
                    Err(error) => Err(error),
                },
            };
            ended.or_else(|error| if error.code == Code::Retry { Ok(()) } else { Err(error) })?;
        }
    }

    /// Raises this worker's mark, or else moves `behind` on to the first worker that has not.
    async fn look(
        &mut self,
        transaction: &mut Transaction,
        number: u32,
        behind: &mut u32,
    ) -> Result<()> {
        let Identity { job, index, count, .. } = &self.identity;
        let mark = |worker| Keys(job).mark(worker);
        if records::load(transaction, mark(*index)).await? < Some(number) {
            transaction.waive_room();
            return records::store(transaction, mark(*index), &number);
        }
        while *behind < *count && records::load(transaction, mark(*behind)).await? >= Some(number) {
            *behind += 1;
        }
        Ok(())
    }
}

impl Crew<Transaction> for Member {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn begin(&mut self, level: Level) -> Pending<'_, Transaction> {
        Box::pin(async move { self.session.begin(level).await.map_err(passing) })
    }

    fn commit(&mut self, transaction: Transaction) -> Pending<'_, ()> {
        Box::pin(async move {
            let has_writes = transaction.has_writes();
            let result = self.session.commit(transaction).await;
            self.tenant.meters.commits.add((has_writes && result.is_ok()).into());
            self.note_conflicts();
            result.map(drop).map_err(passing)
        })
    }

    fn abandon(&mut self, transaction: Transaction) -> Pending<'_, ()> {
        Box::pin(async move {
            let result = self.session.abandon(transaction).await;
            self.note_conflicts();
            result.map_err(passing)
        })
    }

    fn wait(&mut self, transaction: Transaction) -> Pending<'_, ()> {
        Box::pin(async move { self.session.wait(transaction).await.map_err(passing) })
    }

    fn hint<'a>(
        &self,
        transaction: &'a mut Transaction,
        name: Name<'a>,
        hint: Hint,
    ) -> Pending<'a, ()> {
        Box::pin(transaction.hint(name, hint))
    }

    fn sync(&mut self) -> Pending<'_, ()> {
        Box::pin(async move { self.session.sync().await.map_err(passing) })
    }

    fn barrier(&mut self, number: u32) -> Pending<'_, ()> {
        Box::pin(async move { self.meet(number).await.map_err(passing) })
    }

    fn lock(&mut self, name: Vec<u8>, mode: LockMode, patience: Duration) -> Pending<'_, bool> {
        Box::pin(async move {
            let me = self.owner();
            locks::lock(&mut self.session, &me, &name, mode, patience).await.map_err(passing)
        })
    }

    fn unlock(&mut self, names: Vec<Vec<u8>>) -> Pending<'_, ()> {
        Box::pin(async move {
            let me = self.owner();
            locks::unlock(&mut self.session, &me, &names).await.map_err(passing)
        })
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.notes.lock().progress.insert(self.identity.index, Progress { done, total });
    }

    fn log(&mut self, level: LogLevel, line: &str) {
        let (at_ms, worker) = (driver::now().wall_ms, self.identity.index);
        let log = &mut self.notes.lock().log;
        log.lines.push(LogLine { at_ms, worker, level, message: line.into() });
        if log.lines.len() > 2 * MAX_LOG_LINES {
            tally::shorten(log);
        }
    }
}
