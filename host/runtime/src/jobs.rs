//! The host's side of `jobs` and `locks`: a worker's own transactions, waits, barriers and locks.

use crate::bindings::jobs::{self, Audience, Consistency};
use crate::bindings::locks;
use crate::bindings::types::Name;
use crate::state::{Reply, State};
use atoll_model::guest::{WorkerContext, WorkerIdentity};
use atoll_model::{Code, Error, Objects, Result};
use std::time::Duration;

fn misuse(message: String) -> wasmtime::Error {
    Error::new(Code::GuestTrap, message).into()
}

/// Sorts out the errors after which the worker cannot know what has committed, or may not go on.
fn to_reply<V>(result: Result<V>) -> Reply<V> {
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
    /// The worker's context, and its transaction if `is_open` says that it must have one.
    async fn worker(
        &mut self,
        import: &str,
        is_open: Option<bool>,
    ) -> wasmtime::Result<(&mut dyn WorkerContext<T>, &mut Option<T>)> {
        self.timer.yield_if_due().await;
        let Some(worker) = &mut self.worker else {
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
            _ => Ok((&mut **worker, &mut self.transaction)),
        }
    }

    /// The open transaction. If it is lost there is none, and it has been abandoned.
    async fn close(
        &mut self,
        import: &str,
    ) -> wasmtime::Result<Option<(&mut dyn WorkerContext<T>, T)>> {
        let is_lost = std::mem::take(&mut self.is_lost);
        let (worker, transaction) = self.worker(import, Some(true)).await?;
        let transaction = transaction.take().expect("it is open");
        if is_lost {
            has_held(worker.abandon(transaction).await)?;
            return Ok(None);
        }
        Ok(Some((worker, transaction)))
    }

    /// Fails if a worker has failed on reads that may not be relied on, and so must start over.
    pub(crate) async fn confirm_failure(&mut self) -> Result<()> {
        match (&mut self.worker, &mut self.transaction) {
            (Some(worker), Some(transaction)) => worker.confirm(transaction).await,
            _ => Ok(()),
        }
    }

    /// Publishes what a worker that has returned has committed locally.
    pub(crate) async fn finish_work(&mut self) -> wasmtime::Result<()> {
        if self.transaction.is_some() {
            return Err(misuse("the job returned with a transaction open; end that first".into()));
        }
        Ok(self.worker("sync", None).await?.0.sync().await?)
    }
}

impl<T: Objects> jobs::Host for State<T> {
    async fn identify(&mut self) -> wasmtime::Result<jobs::Worker> {
        let WorkerIdentity { job, index, count, incarnation, scratch } =
            self.worker("identify", None).await?.0.identity().clone();
        Ok(jobs::Worker { job, index, count, incarnation, scratch })
    }

    async fn allow_local_commits(&mut self, is_allowed: bool) -> wasmtime::Result<()> {
        self.worker("allow-local-commits", Some(false)).await?.0.allow_local_commits(is_allowed);
        Ok(())
    }

    async fn begin(&mut self, level: Consistency) -> wasmtime::Result<()> {
        let (worker, transaction) = self.worker("begin", Some(false)).await?;
        *transaction = Some(worker.begin(level.into()).await?);
        Ok(())
    }

    async fn commit(&mut self) -> Reply<bool> {
        let Some((worker, transaction)) = self.close("commit").await? else {
            return Ok(Ok(false));
        };
        to_reply(has_held(worker.commit(transaction).await))
    }

    async fn abort(&mut self) -> wasmtime::Result<bool> {
        let Some((worker, transaction)) = self.close("abort").await? else { return Ok(false) };
        Ok(has_held(worker.abandon(transaction).await)?)
    }

    async fn wait(&mut self, timeout_ms: Option<u64>) -> wasmtime::Result<bool> {
        let Some((worker, mut transaction)) = self.close("wait").await? else { return Ok(true) };
        // A timeout says that what was read held when the transaction began.
        if timeout_ms.is_some() && !has_held(worker.confirm(&mut transaction).await)? {
            // A guest that asks with no time left may not look again, so it starts over. SDKs use `abort`.
            return if timeout_ms == Some(0) { Err(Error::retry().into()) } else { Ok(true) };
        }
        let timeout = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        let woken = tokio::time::timeout(timeout, worker.wait(transaction)).await;
        Ok(woken.ok().map(has_held).transpose()?.is_some())
    }

    async fn hint(&mut self, name: Name, audience: Audience) -> Reply<()> {
        let (worker, transaction) = self.worker("hint", Some(true)).await?;
        let transaction = transaction.as_mut().expect("it is open");
        let result = worker.hint(transaction, name.borrowed(), audience.into()).await;
        self.reply(result)
    }

    async fn sync(&mut self) -> Reply<()> {
        to_reply(self.worker("sync", Some(false)).await?.0.sync().await)
    }

    async fn barrier(&mut self, number: u32) -> Reply<()> {
        to_reply(self.worker("barrier", Some(false)).await?.0.barrier(number).await)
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
        let timeout = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        to_reply(self.worker("lock", Some(false)).await?.0.lock(name, mode.into(), timeout).await)
    }

    async fn unlock(&mut self, names: Vec<Vec<u8>>) -> Reply<()> {
        to_reply(self.worker("unlock", Some(false)).await?.0.unlock(names).await)
    }
}
