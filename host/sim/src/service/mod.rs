//! What the production service runs in, and who uses it.
//!
//! The `host` stands in for the server, and `scripts` for the functions and jobs of a module.
//! `clients` make schedules, start jobs and take leases. All of them write what they have asked and
//! seen into one [`Ledger`], which `check::service` judges. `plants` proves that it can fail.

pub(crate) mod appends;
mod clients;
mod host;
pub(crate) mod plants;
mod scripts;

pub(crate) use clients::{Clients, Inventory, call_all, deploy};
pub(crate) use host::{SimHost, SimService};
pub use scripts::JobScript;

use crate::Coverage;
use atoll_model::{Error, Result, SpaceId};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(crate) type SharedLedger = Arc<Mutex<Ledger>>;

/// Whether a key is one that schedules, jobs and leases write, as opposed to the history's calls.
pub(crate) fn is_service_key(key: &[u8]) -> bool {
    key.starts_with(b"service/") || key.starts_with(b"jobs/")
}

/// What has been asked of the service and seen of it, on all nodes. It outlasts their crashes.
#[derive(Default)]
pub(crate) struct Ledger {
    /// The spaces that have the module.
    pub deployed: BTreeSet<SpaceId>,
    /// Each under the id that is its place here.
    pub schedules: Vec<ScheduleRequest>,
    /// Each with its place here as its function's argument.
    pub jobs: Vec<JobRequest>,
    pub sections: Vec<CriticalSection>,
    pub crossings: Vec<Crossing>,
    /// By the id of their job.
    pub lists: BTreeMap<String, appends::Lists>,
    pub local_commits: u64,
    pub deadlocks: u64,
    /// Starts of workers other than their first.
    pub restarts: u64,
    /// Those that no fault excuses.
    pub errors: Vec<Error>,
}

impl Ledger {
    pub fn count(&self, coverage: &mut Coverage) {
        let made = self.schedules.iter().filter(|it| it.reply == Some(Ok(())));
        coverage.schedules = made.count() as u64;
        let started = self.jobs.iter().filter(|it| matches!(it.reply, Some(Ok(_))));
        coverage.jobs = started.count() as u64;
        coverage.local_commits = self.local_commits;
        coverage.crossings = self.crossings.len() as u64;
        coverage.leased = self.sections.iter().filter(|it| it.is_leased).count() as u64;
        coverage.locked = self.sections.len() as u64 - coverage.leased;
        (coverage.deadlocks, coverage.restarts) = (self.deadlocks, self.restarts);
    }
}

/// A request's reply, if its client has had one that tells what happened.
pub(crate) type Reply<T> = Option<Result<T>>;

#[derive(Debug)]
pub(crate) struct ScheduleRequest {
    pub at_ms: u64,
    pub every_ms: Option<u64>,
    pub reply: Reply<()>,
    /// The reply to a request to cancel it, if there was one.
    pub cancel: Option<Reply<()>>,
}

#[derive(Debug)]
pub(crate) struct JobRequest {
    pub script: JobScript,
    /// Its id.
    pub reply: Reply<String>,
    pub may_be_cancelled: bool,
}

/// Two transactions of one holder of a lock, which have both committed.
#[derive(Debug)]
pub(crate) struct CriticalSection {
    pub holder: String,
    /// Whether the holder is a client, as opposed to a worker.
    pub is_leased: bool,
    /// The object that the lock guards, as the first transaction left it and the second found it.
    pub left: Vec<u8>,
    pub found: Vec<u8>,
}

/// What a worker has found right after a barrier.
#[derive(Debug)]
pub(crate) struct Crossing {
    pub worker: String,
    pub barrier: u8,
    /// For each worker of the job, the last barrier before which it has finished its work.
    pub finished: Vec<u8>,
}
