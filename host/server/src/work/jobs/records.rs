//! A job's cells in the system part of its space.

use atoll_model::job::State;
use atoll_model::{CellKey, CellKind, Error, NodeId, Objects, Principal, Result, codec};
use atoll_txn::Transaction;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// What the keys of all [`Record`]s start with.
pub const RECORDS: &str = "record/";

/// The jobs that need a supervisor, each with its workers; 0 for one that has ended but has not
/// been cleared away. A space without any has no such cell.
pub type Roster = Vec<(String, u32)>;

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
}

/// Where a worker is to run. Its bytes fence that worker's commits, so any change of it stops them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Post {
    pub node: NodeId,
    /// How often it has been claimed.
    pub incarnation: u32,
    /// How the worker has ended.
    pub outcome: Option<Result<()>>,
}

/// The keys of one job's cells.
#[derive(Clone, Copy)]
pub struct Keys<'a>(pub &'a str);

fn key(text: &str) -> CellKey {
    CellKey::new(CellKind::Job, text.as_bytes())
}

/// The cell of a lock, which belongs to no one job.
pub fn lock_key(name: &[u8]) -> CellKey {
    CellKey::new(CellKind::Job, &[b"lock/", name].concat())
}

impl Keys<'_> {
    pub fn record(self) -> CellKey {
        key(&format!("{RECORDS}{}", self.0))
    }

    pub fn argument(self) -> CellKey {
        key(&format!("argument/{}", self.0))
    }

    pub fn result(self) -> CellKey {
        key(&format!("result/{}", self.0))
    }

    pub fn tally(self) -> CellKey {
        key(&format!("tally/{}", self.0))
    }

    pub fn log(self) -> CellKey {
        key(&format!("log/{}", self.0))
    }

    pub fn post(self, worker: u32) -> CellKey {
        key(&format!("post/{}/{worker}", self.0))
    }

    /// The number of the last barrier that a worker has reached.
    pub fn mark(self, worker: u32) -> CellKey {
        key(&format!("mark/{}/{worker}", self.0))
    }

    /// The names of the locks that a worker has or waits for.
    pub fn asked(self, worker: u32) -> CellKey {
        key(&format!("asked/{}/{worker}", self.0))
    }

    /// The name of the lock that a worker waits for.
    pub fn awaited(self, worker: u32) -> CellKey {
        key(&format!("awaited/{}/{worker}", self.0))
    }

    /// The prefix of the tenant's keys that go when the job has ended.
    pub fn scratch(self) -> String {
        format!("jobs/{}/", self.0)
    }
}

pub async fn load<T: DeserializeOwned>(
    transaction: &mut Transaction,
    key: CellKey,
) -> Result<Option<T>> {
    let Some(bytes) = transaction.load(&key).await? else { return Ok(None) };
    codec::decode(&bytes).map_err(|_| Error::internal("a job's record is damaged")).map(Some)
}

pub fn store(transaction: &mut Transaction, key: CellKey, value: &impl Serialize) -> Result<()> {
    transaction.store(key, codec::encode(value), None)
}

pub async fn record(transaction: &mut Transaction, id: &str) -> Result<Record> {
    load(transaction, Keys(id).record()).await?.ok_or_else(|| {
        Error::not_found(format!("the space has no job {id}, or its record has expired"))
    })
}

pub async fn roster(transaction: &mut Transaction) -> Result<Roster> {
    Ok(load(transaction, key("roster")).await?.unwrap_or_default())
}

pub fn set_roster(transaction: &mut Transaction, roster: &Roster) -> Result<()> {
    if roster.is_empty() {
        transaction.remove(key("roster"))
    } else {
        store(transaction, key("roster"), roster)
    }
}

/// Ends a job, unless it has ended. With its posts goes every worker's right to commit.
pub async fn end(
    transaction: &mut Transaction,
    id: &str,
    state: State,
    error: Option<Error>,
) -> Result<()> {
    let (keys, old) = (Keys(id), record(transaction, id).await?);
    if old.state != State::Running {
        return Ok(());
    }
    transaction.waive_room();
    for worker in 0..old.workers {
        transaction.remove(keys.post(worker))?;
        transaction.remove(keys.mark(worker))?;
    }
    transaction.remove(keys.argument())?;
    if state != State::Done {
        transaction.remove(keys.result())?;
    }
    let mut roster = roster(transaction).await?;
    roster.iter_mut().filter(|(job, _)| job == id).for_each(|(_, workers)| *workers = 0);
    set_roster(transaction, &roster)?;
    let ended_ms = Some(transaction.now_ms());
    store(transaction, keys.record(), &Record { state, ended_ms, error, ..old })
}

/// Takes a job that has ended off the roster, and lets what is left of it expire.
pub async fn retire(transaction: &mut Transaction, id: &str, keep_ms: u64) -> Result<()> {
    transaction.waive_room();
    for key in [Keys(id).record(), Keys(id).tally(), Keys(id).log()] {
        if let Some(bytes) = transaction.load(&key).await? {
            transaction.store(key, bytes, Some(keep_ms))?;
        }
    }
    let mut roster = roster(transaction).await?;
    roster.retain(|(job, _)| job != id);
    set_roster(transaction, &roster)
}
