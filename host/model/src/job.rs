//! The structured bodies of the routes for jobs. `docs/reference/http.md` describes each field.
//!
//! Arguments and results are the guest's own, so their types are left open.

use crate::api::ErrorDetail;
use serde::{Deserialize, Serialize};

/// The body of `POST S/jobs`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewJob<A> {
    pub module: String,
    pub function: String,
    /// By default, one for each node that is up.
    pub workers: Option<u32>,
    pub args: Option<A>,
    /// The seconds after which it fails, if that is to be before `job_time`.
    pub timeout: Option<f64>,
    /// The seconds for which its record stays once it has ended.
    pub keep: Option<f64>,
}

impl<A> NewJob<A> {
    /// A job with the default limits.
    pub fn new(module: &str, function: &str, workers: Option<u32>, args: A) -> Self {
        let (module, function) = (module.into(), function.into());
        Self { module, function, workers, args: Some(args), timeout: None, keep: None }
    }
}

/// The reply to `POST S/jobs`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Started {
    pub id: String,
}

/// Where a job stands. It changes once, from running.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Running,
    Done,
    Failed,
    Cancelled,
}

/// The sums of what a job's workers have said. A total of 0 is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

/// A job.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job<R> {
    pub id: String,
    pub module: String,
    pub function: String,
    pub workers: u32,
    pub state: State,
    /// In milliseconds since 1970.
    pub started_at_ms: u64,
    pub seconds: f64,
    pub progress: Progress,
    /// What all nodes have sent each other for its space while it ran.
    pub bytes_sent: u64,
    /// How often a transaction of its workers has had to start over because of another.
    pub conflicts: u64,
    /// How often a worker has been started again.
    pub restarts: u64,
    /// Why it failed.
    pub error: Option<ErrorDetail>,
    /// What worker 0 returned, once the job is done. A list leaves it out.
    pub result: Option<R>,
}

/// One page of `GET S/jobs`, oldest first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Jobs {
    pub jobs: Vec<Job<()>>,
    pub cursor: Option<String>,
}

/// How a worker holds a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockMode {
    Shared,
    Exclusive,
}

/// How much a line of a log matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Debug,
    Info,
    Warn,
    Error,
}

/// A line of a job's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogLine {
    /// In milliseconds since 1970.
    pub at_ms: u64,
    pub worker: u32,
    pub level: LogLevel,
    pub message: String,
}

/// The reply to `GET S/jobs/{id}/logs`: the latest lines.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Log {
    pub lines: Vec<LogLine>,
    /// How many others there was no room for.
    pub dropped: u64,
}
