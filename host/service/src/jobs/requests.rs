//! What clients ask of jobs. Each request is a transaction on the cells, on whichever node.

use super::cells::{self, Active, Assignment, JobKeys, RECORDS, Record};
use super::stats::Stats;
use super::{ROUND, ids};
use crate::blocking::{Readiness, until_ready};
use crate::context::Context;
use crate::modules::Loader;
use crate::{Host, IdempotencyKey, records};
use atoll_cluster::SpaceRef;
use atoll_model::api::{ErrorDetail, NodeState};
use atoll_model::job::{self, Job, Log, State};
use atoll_model::{CellKind, Code, Error, KeyRange, Objects, Principal, Result};
use atoll_txn::{Session, Transaction, body};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;

const DEFAULT_KEEP: Duration = Duration::from_secs(24 * 3_600);
const MAX_KEEP: Duration = Duration::from_secs(30 * 24 * 3_600);
/// The jobs of a space that may have ended and not yet been cleaned up.
const MAX_ENDED: usize = 1_024;
const PAGE_JOBS: u32 = 100;

/// A job to start.
pub struct Submission<'a> {
    /// The module that has it.
    pub module: &'a str,
    /// Its name there.
    pub function: &'a str,
    /// By default, one for each node that is up.
    pub workers: Option<u32>,
    /// JSON.
    pub argument: &'a [u8],
    /// The time after which it fails, if that is to be before `job_time`.
    pub timeout: Option<Duration>,
    /// How long its record stays once it has ended.
    pub keep: Option<Duration>,
    /// What makes a repeat of the request start no second job.
    pub once: Option<IdempotencyKey>,
    /// Who asks.
    pub principal: Principal,
}

/// Starts, shows and cancels jobs.
pub struct Jobs<H: Host> {
    cx: Arc<Context<H>>,
    loader: Arc<Loader<H>>,
}

impl<H: Host> Jobs<H> {
    pub(crate) fn new(cx: Arc<Context<H>>, loader: Arc<Loader<H>>) -> Self {
        Self { cx, loader }
    }

    /// Starts a job, and gives its id.
    pub async fn start(&self, space: SpaceRef, job: &Submission<'_>) -> Result<String> {
        for (what, asked, setting, most) in [
            ("timeout", job.timeout, "job_time", self.cx.config.job_time),
            ("keep", job.keep, "the longest that a job is kept", MAX_KEEP),
        ] {
            if let Some(asked) = asked.filter(|&asked| asked > most) {
                let what = format!("a {what} of {asked:?}");
                return Err(Error::limit(what, setting, format!("{most:?}")));
            }
        }
        let id = transact!(self.cx.cluster, space, |transaction| {
            if let Some(once) = &job.once
                && let Some(id) = once.recall(transaction).await?
            {
                return Ok(String::from_utf8_lossy(&id).into_owned());
            }
            let id = self.create(transaction, job).await?;
            self.cx.remember(transaction, job.once.as_ref(), id.as_bytes()).map(|()| id)
        })?;
        self.cx.announce_jobs(space);
        Ok(id)
    }

    /// A job, with its result if it is done.
    pub async fn get(&self, space: SpaceRef, id: &str) -> Result<Job<Box<RawValue>>> {
        transact!(self.cx.cluster, space, |transaction| {
            let mut job = describe(transaction, id).await?;
            if job.state == State::Done
                && let Some(json) = transaction.load(&JobKeys(id).result()).await?
            {
                let damaged = |_| Error::internal("a job's result is damaged");
                job.result = Some(serde_json::from_slice(&json).map_err(damaged)?);
            }
            Ok(job)
        })
    }

    /// Resolves once a job has ended.
    pub async fn wait(&self, space: SpaceRef, id: &str) -> Result<()> {
        let body = body!(|transaction| {
            Ok(match cells::record(transaction, id).await?.state {
                State::Running => Readiness::Blocked(Duration::MAX),
                State::Done | State::Failed | State::Cancelled => Readiness::Ready(()),
            })
        });
        let mut session = Session::new(self.cx.cluster.clone(), space, None);
        until_ready(&mut session, &self.cx.env, body).await
    }

    /// A page of jobs from the id `first` on.
    pub async fn list(&self, space: SpaceRef, first: &str) -> Result<job::Jobs> {
        let start = format!("{RECORDS}{first}").into_bytes();
        let range = KeyRange { start, ..KeyRange::with_prefix(RECORDS.as_bytes()) };
        let id_of = |key: &[u8]| String::from_utf8_lossy(&key[RECORDS.len()..]).into_owned();
        transact!(self.cx.cluster, space, |transaction| {
            let (mut ids, mut rest) = (Vec::new(), Some(range.clone()));
            while let Some(range) = rest.filter(|_| ids.len() <= PAGE_JOBS as usize) {
                let wanted = PAGE_JOBS + 1 - ids.len() as u32;
                let page = transaction.list(CellKind::Job, range, wanted).await?;
                ids.extend(page.entries.iter().map(|(key, _)| id_of(key)));
                rest = page.rest;
            }
            let cursor = if ids.len() > PAGE_JOBS as usize { ids.pop() } else { None };
            let mut jobs = Vec::new();
            for id in ids {
                jobs.push(describe(transaction, &id).await?);
            }
            Ok(job::Jobs { jobs, cursor })
        })
    }

    /// The latest lines that a job's workers have logged.
    pub async fn log(&self, space: SpaceRef, id: &str) -> Result<Log> {
        transact!(self.cx.cluster, space, |transaction| {
            cells::record(transaction, id).await?;
            Ok(records::load(transaction, JobKeys(id).log()).await?.unwrap_or_default())
        })
    }

    /// Ends a job if it is running. Nothing of its workers' commits after this.
    pub async fn cancel(&self, space: SpaceRef, id: &str) -> Result<()> {
        transact!(self.cx.cluster, space, |it| cells::end(it, id, State::Cancelled, None).await)?;
        self.cx.announce_jobs(space);
        Ok(())
    }

    async fn create(&self, transaction: &mut Transaction, job: &Submission<'_>) -> Result<String> {
        let Context { cluster, env, config, .. } = &*self.cx;
        let module = self.loader.running(transaction, job.module).await?;
        H::check_job(&module, job.function)?;
        let nodes = self.cx.members(&[NodeState::Up]);
        if nodes.is_empty() {
            return Err(Error::unavailable("no node is up to run a worker; try again"));
        }
        let workers = job.workers.unwrap_or(config.max_workers.min(nodes.len() as u32));
        let mut active = cells::active(transaction).await?;
        let running: u32 = active.iter().map(|it| it.workers).sum();
        if running.saturating_add(workers) > config.max_workers {
            let what = format!("a job of {workers} workers, beside {running} that are running,");
            return Err(Error::limit(what, "max_workers", config.max_workers));
        }
        if active.iter().filter(|it| it.workers == 0).count() >= MAX_ENDED {
            let message = "too many jobs of this space are still being cleared away; try again";
            return Err(Error::new(Code::Overloaded, message));
        }

        // A lone job's first worker is on the leader, where transactions are cheapest. The jobs
        // that follow go on round the nodes from where it stops.
        let leader = cluster.leader_of(transaction.space().lane).map(|(node, _)| node);
        let first = nodes.iter().position(|&node| Some(node) == leader).unwrap_or(0);
        let id = ids::next(transaction, env).await?;
        let keys = JobKeys(&id);
        for index in 0..workers {
            let node = nodes[(first + (running + index) as usize) % nodes.len()];
            let assignment = Assignment { node, incarnation: 0, outcome: None };
            records::store(transaction, keys.assignment(index), &assignment)?;
        }
        let in_ms = |time: Duration| time.as_nanos().div_ceil(1_000_000) as u64;
        let record = Record {
            module: job.module.into(),
            digest: H::digest(&module),
            function: job.function.into(),
            workers,
            started_ms: transaction.now_ms(),
            deadline_ms: transaction.now_ms() + in_ms(job.timeout.unwrap_or(config.job_time)),
            keep_ms: in_ms(job.keep.unwrap_or(DEFAULT_KEEP)),
            state: State::Running,
            ended_ms: None,
            error: None,
            principal: job.principal.clone(),
            time_offset_ms: Some(transaction.time_offset_ms()),
        };
        records::store(transaction, keys.record(), &record)?;
        transaction.store(keys.argument(), job.argument.into(), None)?;
        transaction.store(keys.watchdog(), Vec::new(), Some(in_ms(2 * ROUND)))?;
        active.push(Active { job: id.clone(), workers });
        cells::set_active(transaction, &active).map(|()| id)
    }
}

async fn describe<R>(transaction: &mut Transaction, id: &str) -> Result<Job<R>> {
    let record = cells::record(transaction, id).await?;
    let stats: Stats = records::load(transaction, JobKeys(id).stats()).await?.unwrap_or_default();
    let until_ms = record.ended_ms.unwrap_or(transaction.now_ms());
    let detail = |Error { code, message }| ErrorDetail { code: code.word().into(), message };
    Ok(Job {
        id: id.into(),
        module: record.module,
        function: record.function,
        workers: record.workers,
        state: record.state,
        started_at_ms: record.started_ms,
        seconds: until_ms.saturating_sub(record.started_ms) as f64 / 1_000.0,
        progress: stats.progress(),
        bytes_sent: stats.sum(|usage| usage.bytes_sent),
        conflicts: stats.sum(|usage| usage.conflicts),
        restarts: stats.restarts,
        error: record.error.map(detail),
        result: None,
    })
}
