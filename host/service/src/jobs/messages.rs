//! What a job's supervisor and the nodes of its workers send each other.

use atoll_cluster::SpaceRef;
use atoll_model::SpaceId;
use atoll_model::job::{Log, Progress};
use serde::{Deserialize, Serialize};

/// From a job's supervisor to every node that is up, whether or not it has workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// Where the job runs.
    pub space: SpaceRef,
    /// Its id.
    pub job: String,
    /// How many orders this supervisor has sent each node.
    pub round: u64,
    /// The workers to run. Any others are to stop.
    pub workers: Vec<u32>,
}

/// The answer to an order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub(super) space: SpaceId,
    pub(super) job: String,
    pub(super) round: u64,
    pub(super) usage: Usage,
    /// These two have only what is new since the last report.
    pub(super) progress: Vec<(u32, Progress)>,
    pub(super) log: Log,
}

/// What one node has spent on a job.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Random. A node that has forgotten the job counts from 0 again, in another epoch.
    pub epoch: u64,
    pub bytes_sent: u64,
    pub conflicts: u64,
}
