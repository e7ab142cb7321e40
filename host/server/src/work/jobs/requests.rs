//! What clients ask of jobs. Each request is a transaction on the records, on whichever node.

use super::records::{self, Keys, Post, RECORDS, Record};
use super::tally::Tally;
use super::{ROUND, Worker, ids};
use crate::work::Once;
use atoll_cluster::SpaceRef;
use atoll_model::api::ErrorDetail;
use atoll_model::job::{Job, Jobs, Log, State};
use atoll_model::{CellKind, Code, Error, KeyRange, Level, Objects, Principal, Result};
use atoll_runtime::Kind;
use atoll_txn::{Session, Transaction};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::sleep;

const DEFAULT_KEEP: Duration = Duration::from_secs(24 * 3_600);
const MAX_KEEP: Duration = Duration::from_secs(30 * 24 * 3_600);
/// The jobs of a space that may have ended and not yet been cleared away.
const MAX_ENDED: usize = 1_024;
const PAGE_JOBS: u32 = 100;
/// How often the leader is told of a new job that no order has come for.
const SUMMONS: u32 = 60;
/// A running job for which no order has come in this time may have no supervisor.
const UNSUPERVISED: Duration = Duration::from_secs(3);

/// A job to start.
pub struct Submission<'a> {
    pub module: &'a str,
    pub function: &'a str,
    pub workers: Option<u32>,
    /// JSON.
    pub argument: &'a [u8],
    pub timeout: Option<Duration>,
    pub keep: Option<Duration>,
    pub once: Option<Once>,
    pub principal: Principal,
}

async fn describe<R>(transaction: &mut Transaction, id: &str) -> Result<Job<R>> {
    let record = records::record(transaction, id).await?;
    let tally: Tally = records::load(transaction, Keys(id).tally()).await?.unwrap_or_default();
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
        progress: tally.progress(),
        bytes_sent: tally.sum(|usage| usage.bytes_sent),
        conflicts: tally.sum(|usage| usage.conflicts),
        restarts: tally.restarts,
        error: record.error.map(detail),
        result: None,
    })
}

impl Worker {
    /// Starts a job, and gives its id.
    pub async fn start_job(
        self: &Arc<Self>,
        space: SpaceRef,
        job: &Submission<'_>,
    ) -> Result<String> {
        for (what, asked, setting, most) in [
            ("timeout", job.timeout, "job_time", self.jobs.time),
            ("keep", job.keep, "the longest that a job is kept", MAX_KEEP),
        ] {
            if let Some(asked) = asked.filter(|&asked| asked > most) {
                return Err(Error::limit(
                    format!("a {what} of {asked:?}"),
                    setting,
                    format!("{most:?}"),
                ));
            }
        }
        let id = transact!(self.cluster, space, |transaction| {
            let Some(Once { key, fingerprint }) = &job.once else {
                return self.enrol(transaction, job).await;
            };
            if let Some(id) = transaction.recall(key, fingerprint).await? {
                return Ok(String::from_utf8_lossy(&id).into_owned());
            }
            let id = self.enrol(transaction, job).await?;
            transaction.remember(key, fingerprint, id.as_bytes(), self.idempotency_ms).map(|()| id)
        })?;
        let (worker, job) = (self.clone(), id.clone());
        tokio::spawn(async move {
            for _ in 0..SUMMONS {
                worker.summon(space);
                sleep(ROUND).await;
                if worker.jobs.stints.is_supervised(&job, UNSUPERVISED) {
                    return;
                }
            }
        });
        Ok(id)
    }

    async fn enrol(&self, transaction: &mut Transaction, job: &Submission<'_>) -> Result<String> {
        let module = self.module_for(transaction, job.module).await?;
        module.check(Kind::Job, job.function)?;
        let (nodes, most) = (self.members(false), self.jobs.max_workers);
        if nodes.is_empty() {
            return Err(Error::unavailable("no node is up to run a worker; try again"));
        }
        let workers = job.workers.unwrap_or(most.min(nodes.len() as u32));
        let mut roster = records::roster(transaction).await?;
        let running: u32 = roster.iter().map(|(_, workers)| workers).sum();
        if running.saturating_add(workers) > most {
            // One of those may have no supervisor, and so would never end.
            self.summon(transaction.space());
            let what = format!("a job of {workers} workers, beside {running} that are running,");
            return Err(Error::limit(what, "max_workers", most));
        }
        if roster.iter().filter(|(_, workers)| *workers == 0).count() >= MAX_ENDED {
            let message = "too many jobs of this space are still being cleared away; try again";
            return Err(Error::new(Code::Overloaded, message));
        }

        // A lone job's first worker is on the leader, where transactions are cheapest. The jobs
        // that follow go on round the nodes from where it stops.
        let leader = self.cluster.lock().leader_of(transaction.space().lane).map(|(node, _)| node);
        let first = nodes.iter().position(|&node| Some(node) == leader).unwrap_or(0);
        let id = ids::next(transaction).await?;
        for (index, &node) in (0..workers).zip(nodes.iter().cycle().skip(first + running as usize))
        {
            let post = Post { node, incarnation: 0, outcome: None };
            records::store(transaction, Keys(&id).post(index), &post)?;
        }
        let in_ms = |time: Duration| time.as_nanos().div_ceil(1_000_000) as u64;
        let record = Record {
            module: job.module.into(),
            digest: module.digest(),
            function: job.function.into(),
            workers,
            started_ms: transaction.now_ms(),
            deadline_ms: transaction.now_ms() + in_ms(job.timeout.unwrap_or(self.jobs.time)),
            keep_ms: in_ms(job.keep.unwrap_or(DEFAULT_KEEP)),
            state: State::Running,
            ended_ms: None,
            error: None,
            principal: job.principal.clone(),
        };
        records::store(transaction, Keys(&id).record(), &record)?;
        transaction.store(Keys(&id).argument(), job.argument.into(), None)?;
        roster.push((id.clone(), workers));
        records::set_roster(transaction, &roster).map(|()| id)
    }

    pub async fn job(&self, space: SpaceRef, id: &str) -> Result<Job<Box<RawValue>>> {
        let job = transact!(self.cluster, space, |transaction| {
            let mut job = describe(transaction, id).await?;
            if job.state == State::Done
                && let Some(json) = transaction.load(&Keys(id).result()).await?
            {
                let damaged = |_| Error::internal("a job's result is damaged");
                job.result = Some(serde_json::from_slice(&json).map_err(damaged)?);
            }
            Ok(job)
        })?;
        self.check_on(space, id, job.state);
        Ok(job)
    }

    /// Resolves once a job has ended.
    pub async fn await_job(&self, space: SpaceRef, id: &str) -> Result<()> {
        let mut session = Session::new(self.cluster.clone(), space, None);
        loop {
            let mut transaction = session.begin(Level::Strict).await?;
            match records::record(&mut transaction, id).await {
                Ok(Record { state: State::Running, .. }) => {
                    self.check_on(space, id, State::Running);
                    session.wait(transaction).await?;
                }
                Err(error) if error.code == Code::Retry => session.abandon(transaction).await?,
                ended => return ended.map(drop),
            }
        }
    }

    /// The jobs from the id `first` on.
    pub async fn list_jobs(&self, space: SpaceRef, first: &str) -> Result<Jobs> {
        let start = format!("{RECORDS}{first}").into_bytes();
        let range = KeyRange { start, ..KeyRange::with_prefix(RECORDS.as_bytes()) };
        let id_of = |key: &[u8]| String::from_utf8_lossy(&key[RECORDS.len()..]).into_owned();
        transact!(self.cluster, space, |transaction| {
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
                let job = describe(transaction, &id).await?;
                self.check_on(space, &id, job.state);
                jobs.push(job);
            }
            Ok(Jobs { jobs, cursor })
        })
    }

    pub async fn job_log(&self, space: SpaceRef, id: &str) -> Result<Log> {
        transact!(self.cluster, space, |transaction| {
            records::record(transaction, id).await?;
            Ok(records::load(transaction, Keys(id).log()).await?.unwrap_or_default())
        })
    }

    /// Ends a job if it is running. Nothing of its workers' commits after this.
    pub async fn cancel_job(&self, space: SpaceRef, id: &str) -> Result<()> {
        transact!(self.cluster, space, |it| records::end(it, id, State::Cancelled, None).await)?;
        self.summon(space);
        Ok(())
    }

    /// The node that took a job may have died before it could tell the leader.
    fn check_on(&self, space: SpaceRef, id: &str, state: State) {
        if state == State::Running && !self.jobs.stints.is_supervised(id, UNSUPERVISED) {
            self.summon(space);
        }
    }
}
