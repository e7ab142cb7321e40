//! The host's side of `jobs` and `locks`: a worker's own transactions, waits, barriers and locks.

use crate::Origin;
use crate::bindings::jobs::{self, Audience, Consistency};
use crate::bindings::locks;
use crate::bindings::types::Name;
use crate::imports::{Reply, State};
use atoll_model::job::{LockMode, LogLevel};
use atoll_model::{Code, Error, Hint, Level, Objects, Payload, Result};
use std::pin::Pin;
use std::time::Duration;

/// What a [`Crew`] is doing.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Who a worker is. The fields are those of `worker` in the WIT.
#[derive(Clone, Debug)]
pub struct Identity {
    pub job: String,
    pub index: u32,
    pub count: u32,
    pub incarnation: u32,
    pub scratch: String,
}

/// One start of a worker.
pub struct Shift<'a, T> {
    /// The export to run, and who started it.
    pub origin: Origin,
    /// What it is given.
    pub argument: &'a Payload,
    /// The bytes of memory that it may have.
    pub memory: usize,
    /// Its way to the space and to the other workers.
    pub crew: Box<dyn Crew<T>>,
}

/// What a worker with transactions of type `T` needs of its node.
///
/// [`Code::Retry`] from `commit` or `abandon` has the guest run its transaction again. A refusal
/// of what it wrote is the guest's to handle. Any other error stops the worker.
pub trait Crew<T>: Send {
    /// Who the worker is.
    fn identity(&self) -> &Identity;
    /// Opens a transaction.
    fn begin(&mut self, level: Level) -> Pending<'_, T>;
    /// Commits it.
    fn commit(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Rolls it back.
    fn abandon(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Rolls it back, and resolves once something that it read may have changed.
    fn wait(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Adds a hint to it.
    fn hint<'a>(
        &self,
        transaction: &'a mut T,
        name: atoll_model::Name<'a>,
        hint: Hint,
    ) -> Pending<'a, ()>;
    /// Publishes local commits, and catches up.
    fn sync(&mut self) -> Pending<'_, ()>;
    /// Resolves once all workers have reached this barrier or a later one.
    fn barrier(&mut self, number: u32) -> Pending<'_, ()>;
    /// Resolves once the worker has a lock, or with `false` once `patience` has passed.
    fn lock(&mut self, name: Vec<u8>, mode: LockMode, patience: Duration) -> Pending<'_, bool>;
    /// Gives up those of these locks that it has.
    fn unlock(&mut self, names: Vec<Vec<u8>>) -> Pending<'_, ()>;
    /// Notes how far the worker says that it is.
    fn progress(&mut self, done: u64, total: u64);
    /// Takes a line for the job's log.
    fn log(&mut self, level: LogLevel, line: &str);
}

fn misuse(message: String) -> wasmtime::Error {
    Error::new(Code::GuestTrap, message).into()
}

/// Sorts out the errors after which the worker cannot know what has committed, or may not go on.
fn verdict<V>(result: Result<V>) -> Reply<V> {
    match result {
        Err(error)
            if error.ends_attempt()
                || matches!(error.code, Code::Conflict | Code::OutcomeUnknown) =>
        {
            Err(error.into())
        }
        result => Ok(result.map_err(Into::into)),
    }
}

/// Whether a transaction's end stands, or else it must run again.
fn has_held(result: Result<()>) -> Result<bool> {
    match result {
        Err(error) if error.code == Code::Retry => Ok(false),
        result => result.map(|()| true),
    }
}

impl<T: Objects> State<T> {
    /// The worker's link to its crew, and its transaction if `is_open` says that it must have one.
    async fn worker(
        &mut self,
        import: &str,
        is_open: Option<bool>,
    ) -> wasmtime::Result<(&mut dyn Crew<T>, &mut Option<T>)> {
        self.alarm.heed().await;
        let Some(crew) = &mut self.crew else {
            return Err(misuse(format!(
                "the guest called `{import}`, which only a job may; a function is one transaction"
            )));
        };
        match (is_open, self.transaction.is_some()) {
            (Some(false), true) => Err(misuse(format!(
                "the guest called `{import}` within a transaction; end that first"
            ))),
            (Some(true), false) => {
                Err(misuse(format!("the guest called `{import}` with no transaction open")))
            }
            _ => Ok((&mut **crew, &mut self.transaction)),
        }
    }

    /// The open transaction. If it is lost there is none, and it has been abandoned.
    async fn close(&mut self, import: &str) -> wasmtime::Result<Option<(&mut dyn Crew<T>, T)>> {
        let is_lost = std::mem::take(&mut self.is_lost);
        let (crew, transaction) = self.worker(import, Some(true)).await?;
        let transaction = transaction.take().expect("it is open");
        if is_lost {
            has_held(crew.abandon(transaction).await)?;
            return Ok(None);
        }
        Ok(Some((crew, transaction)))
    }

    /// Publishes what a worker that has returned has committed locally.
    pub(crate) async fn clock_off(&mut self) -> wasmtime::Result<()> {
        if self.transaction.is_some() {
            return Err(misuse("the job returned with a transaction open; end that first".into()));
        }
        Ok(self.worker("sync", None).await?.0.sync().await?)
    }
}

impl<T: Objects> jobs::Host for State<T> {
    async fn identify(&mut self) -> wasmtime::Result<jobs::Worker> {
        let Identity { job, index, count, incarnation, scratch } =
            self.worker("identify", None).await?.0.identity().clone();
        Ok(jobs::Worker { job, index, count, incarnation, scratch })
    }

    async fn begin(&mut self, level: Consistency) -> wasmtime::Result<()> {
        let (crew, transaction) = self.worker("begin", Some(false)).await?;
        *transaction = Some(crew.begin(level.into()).await?);
        Ok(())
    }

    async fn commit(&mut self) -> Reply<bool> {
        let Some((crew, transaction)) = self.close("commit").await? else {
            return Ok(Ok(false));
        };
        verdict(has_held(crew.commit(transaction).await))
    }

    async fn abort(&mut self) -> wasmtime::Result<bool> {
        let Some((crew, transaction)) = self.close("abort").await? else { return Ok(false) };
        Ok(has_held(crew.abandon(transaction).await)?)
    }

    async fn wait(&mut self, timeout_ms: Option<u64>) -> wasmtime::Result<bool> {
        let Some((crew, transaction)) = self.close("wait").await? else { return Ok(true) };
        let patience = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        let woken = tokio::time::timeout(patience, crew.wait(transaction)).await;
        Ok(woken.ok().map(has_held).transpose()?.is_some())
    }

    async fn hint(&mut self, name: Name, audience: Audience) -> Reply<()> {
        let (crew, transaction) = self.worker("hint", Some(true)).await?;
        let transaction = transaction.as_mut().expect("it is open");
        let result = crew.hint(transaction, name.borrowed(), audience.into()).await;
        self.reply(result)
    }

    async fn sync(&mut self) -> Reply<()> {
        verdict(self.worker("sync", Some(false)).await?.0.sync().await)
    }

    async fn barrier(&mut self, number: u32) -> Reply<()> {
        verdict(self.worker("barrier", Some(false)).await?.0.barrier(number).await)
    }

    async fn progress(&mut self, done: u64, total: u64) -> wasmtime::Result<()> {
        self.worker("progress", None).await?.0.progress(done, total);
        Ok(())
    }
}

impl<T: Objects> locks::Host for State<T> {
    async fn lock(
        &mut self,
        name: Vec<u8>,
        mode: locks::Mode,
        timeout_ms: Option<u64>,
    ) -> Reply<bool> {
        let patience = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        verdict(self.worker("lock", Some(false)).await?.0.lock(name, mode.into(), patience).await)
    }

    async fn unlock(&mut self, names: Vec<Vec<u8>>) -> Reply<()> {
        verdict(self.worker("unlock", Some(false)).await?.0.unlock(names).await)
    }
}
