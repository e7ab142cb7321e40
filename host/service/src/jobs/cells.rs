//! A job's cells in the system part of its space.

use crate::records::{self, key};
use atoll_model::job::State;
use atoll_model::{CellKey, CellKind, Error, NodeId, Objects, Principal, Result};
use atoll_txn::Transaction;
use serde::{Deserialize, Serialize};

/// What the keys of all [`Record`]s start with.
pub const RECORDS: &str = "record/";
const WATCHDOGS: &str = "watchdog/";

/// A job that needs a supervisor.
#[derive(Serialize, Deserialize)]
pub struct Active {
    pub job: String,
    /// 0 once it has ended, until it has been cleaned up.
    pub workers: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub module: String,
    /// The version of the module that all workers run.
    #[serde(with = "serde_bytes")]
    pub digest: [u8; 32],
    pub function: String,
    pub workers: u32,
    pub started_ms: u64,
    pub deadline_ms: u64,
    pub keep_ms: u64,
    pub state: State,
    pub ended_ms: Option<u64>,
    pub error: Option<Error>,
    pub principal: Principal,
    /// How far the space's time had been set back when these times were stored.
    #[serde(default)]
    pub time_offset_ms: Option<u64>,
}

impl Record {
    /// Moves its times back as far as the space's has been set back since.
    fn with_time_offset(self, offset_ms: u64) -> Self {
        let back_ms = offset_ms.saturating_sub(self.time_offset_ms.unwrap_or(offset_ms));
        let started_ms = self.started_ms.saturating_sub(back_ms);
        let deadline_ms = self.deadline_ms.saturating_sub(back_ms);
        let ended_ms = self.ended_ms.map(|time_ms| time_ms.saturating_sub(back_ms));
        Self { started_ms, deadline_ms, ended_ms, time_offset_ms: Some(offset_ms), ..self }
    }
}

/// Where a worker is to run. Its bytes are the worker's fencing token: each of the worker's
/// transactions reads them, so any change stops its commits.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    pub node: NodeId,
    /// How often it has been claimed.
    pub incarnation: u32,
    /// How the worker has ended.
    pub outcome: Option<Result<()>>,
}

impl Assignment {
    /// Whether `node` is to be running the worker.
    pub fn is_open_on(&self, node: NodeId) -> bool {
        self.node == node && self.outcome.is_none()
    }
}

/// The keys of the cells of the job with this id.
#[derive(Clone, Copy)]
pub struct JobKeys<'a>(pub &'a str);

impl JobKeys<'_> {
    pub fn record(self) -> CellKey {
        key(format!("{RECORDS}{}", self.0))
    }

    pub fn argument(self) -> CellKey {
        key(format!("argument/{}", self.0))
    }

    pub fn result(self) -> CellKey {
        key(format!("result/{}", self.0))
    }

    pub fn stats(self) -> CellKey {
        key(format!("tally/{}", self.0))
    }

    pub fn log(self) -> CellKey {
        key(format!("log/{}", self.0))
    }

    /// An empty cell that expires soon after the job's start, unless a supervisor has removed it.
    pub fn watchdog(self) -> CellKey {
        key(format!("{WATCHDOGS}{}", self.0))
    }

    pub fn assignment(self, worker: u32) -> CellKey {
        key(format!("post/{}/{worker}", self.0))
    }

    /// The number of the last barrier that a worker has reached.
    pub fn arrival(self, worker: u32) -> CellKey {
        key(format!("mark/{}/{worker}", self.0))
    }

    /// The prefix of the tenant's keys that go when the job has ended.
    pub fn scratch(self) -> String {
        format!("jobs/{}/", self.0)
    }
}

pub fn is_watchdog(key: &CellKey) -> bool {
    key.is(CellKind::Job) && key.rest().starts_with(WATCHDOGS.as_bytes())
}

pub async fn record(transaction: &mut Transaction, id: &str) -> Result<Record> {
    let record: Option<Record> = records::load(transaction, JobKeys(id).record()).await?;
    record.map(|it| it.with_time_offset(transaction.time_offset_ms())).ok_or_else(|| {
        Error::not_found(format!("the space has no job {id}, or its record has expired"))
    })
}

pub async fn active(transaction: &mut Transaction) -> Result<Vec<Active>> {
    records::load_list(transaction, key("roster")).await
}

pub fn set_active(transaction: &mut Transaction, active: &[Active]) -> Result<()> {
    records::store_list(transaction, key("roster"), active)
}

/// Ends a job, unless it has ended. With its assignments goes every worker's right to commit.
pub async fn end(
    transaction: &mut Transaction,
    id: &str,
    state: State,
    error: Option<Error>,
) -> Result<()> {
    assert_ne!(state, State::Running, "a job's state changes once");
    let (keys, old) = (JobKeys(id), record(transaction, id).await?);
    if old.state != State::Running {
        return Ok(());
    }
    transaction.waive_room();
    for worker in 0..old.workers {
        transaction.remove(keys.assignment(worker))?;
        transaction.remove(keys.arrival(worker))?;
    }
    transaction.remove(keys.argument())?;
    if state != State::Done {
        transaction.remove(keys.result())?;
    }
    let mut active = active(transaction).await?;
    active.iter_mut().filter(|it| it.job == id).for_each(|it| it.workers = 0);
    set_active(transaction, &active)?;
    let ended_ms = Some(transaction.now_ms());
    records::store(transaction, keys.record(), &Record { state, ended_ms, error, ..old })
}

/// Takes a job that has ended off the active list, and lets what is left of it expire.
pub async fn retire(transaction: &mut Transaction, id: &str, keep_ms: u64) -> Result<()> {
    let keys = JobKeys(id);
    transaction.waive_room();
    for key in [keys.record(), keys.stats(), keys.log()] {
        if let Some(bytes) = transaction.load(&key).await? {
            transaction.store(key, bytes, Some(keep_ms))?;
        }
    }
    transaction.remove(keys.watchdog())?;
    let mut active = active(transaction).await?;
    active.retain(|it| it.job != id);
    set_active(transaction, &active)
}
