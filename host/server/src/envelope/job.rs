//! What a job's supervisor and the nodes of its workers send each other.

use atoll_cluster::SpaceRef;
use atoll_model::job::{Log, Progress};
use serde::{Deserialize, Serialize};

/// What nodes tell each other of jobs.
#[derive(Serialize, Deserialize)]
pub enum Memo {
    /// To a lane's leader: the records of this space's jobs have changed.
    Attend(SpaceRef),
    Order(Order),
    Report(Report),
}

/// From a job's supervisor to every node that is up, whether or not it has workers.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub space: SpaceRef,
    pub job: String,
    pub round: u64,
    /// The workers to run. Any others are to stop.
    pub workers: Vec<u32>,
}

/// The answer to an order.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub job: String,
    pub round: u64,
    pub usage: Usage,
    /// These two have only what is new since the last report.
    pub progress: Vec<(u32, Progress)>,
    pub log: Log,
}

/// What one node has spent on a job in one stint.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Random. A node that has forgotten the job counts from 0 again, under another.
    pub stint: u64,
    pub bytes_sent: u64,
    pub conflicts: u64,
}
