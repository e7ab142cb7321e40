//! What a node reports to the coordinator's leader.

use super::{Spending, cache};
use crate::load::Load;
use atoll_model::item::Size;
use atoll_model::{CellKey, LaneId, NodeId, Prefix, SpaceId, TenantId, api};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

/// A node's sign of life.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    pub catalog_index: u64,
    pub url: String,
    pub peer: String,
    pub failures: Option<u8>,
    pub vitals: Vitals,
    /// The lanes that it leads.
    pub lanes: Vec<LaneReport>,
    /// The regions that it serves the most reads of.
    pub regions: Vec<(SpaceId, Prefix, Load)>,
    pub cache: cache::Report,
    /// What tenants spend on it in a second, in order of their ids.
    pub spending: Vec<(TenantId, Spending)>,
    pub scale_name: Option<String>,
    /// Whether it would run the autoscaler if it led the coordinator.
    pub can_scale: bool,
    pub clock: ClockReading,
}

/// A node's clocks at one moment.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ClockReading {
    pub steady_ms: u64,
    /// The machine's wall clock.
    pub wall_ms: u64,
    /// The cluster's time, once the node has learnt it.
    pub cluster_ms: Option<u64>,
}

/// The cluster's time, in reply to a [`ClockReading`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClockReply {
    /// The reading's steady clock.
    pub asked_ms: u64,
    pub cluster_ms: u64,
}

/// A lane, as its leader sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LaneReport {
    pub lane: LaneId,
    pub term: u64,
    /// The index of the catalog that it last planned by.
    pub planned_at: u64,
    /// Whether its voters, leader and regions are where that catalog wants them.
    pub in_place: bool,
    pub voters: Vec<NodeId>,
    /// Every node that it still depends on.
    pub nodes: BTreeSet<NodeId>,
    pub moving_regions: u32,
    /// Regions none of whose holders answers.
    pub unreachable_regions: u32,
    pub lag: u64,
    pub load: Load,
    pub hot_keys: Vec<(SpaceId, CellKey, u64)>,
    pub tenant_sizes: Arc<Vec<(TenantId, Size)>>,
    /// How far its time is ahead of the cluster's, if that is enough to be wrong.
    pub ahead_ms: Option<u64>,
}

/// Figures about one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vitals {
    /// The bytes of the keys and values that it holds.
    pub bytes: u64,
    /// The transactions that it begins as a leader, and the reads and cache requests that it
    /// serves as a holder.
    pub requests_per_second: u64,
    /// The memory of its cells, replicas and cache items.
    pub memory_used: u64,
    /// Its `memory` setting.
    pub memory_limit: u64,
    /// Why it can take no more data, if it cannot.
    pub full: Option<String>,
    /// The bytes of regions that it has copied from others since it started.
    pub moved_in: u64,
    /// The bytes that others have copied from it.
    pub moved_out: u64,
    /// The part of `memory_used` that cache spaces have.
    pub cache_memory: u64,
    /// The part of its cores that guests keep busy.
    pub guest_cpu: f64,
    /// The part of `memory_used` that replicas have.
    pub replica_memory: u64,
    /// What its replicas have done since it started.
    pub replicas: api::ReplicaCounts,
    /// The part of `cache_memory` that tenants with a quota of bytes have.
    pub protected_memory: u64,
    /// The part of `memory_used` that the cells of its own regions have.
    pub cell_memory: u64,
    /// The part that it keeps for other nodes.
    pub hosted_memory: u64,
    /// Where it has found the cells of its regions.
    pub cells: api::CellCounts,
    /// What is wrong with its checkpoint, if anything.
    pub damage: Option<String>,
    /// What waits for its disk.
    pub backlog: Backlog,
}

/// What waits for a node's disk.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    /// About the memory of the cells that are not in the checkpoint yet.
    pub bytes: u64,
    /// For how long writers have been slowed for the disk's sake, if they are.
    pub behind_ms: Option<u64>,
}

impl fmt::Display for Backlog {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mib, seconds) =
            (self.bytes as f64 / f64::from(1 << 20), self.behind_ms.unwrap_or(0) / 1_000);
        write!(
            formatter,
            "behind by {mib:.1} MiB of changes, and has slowed writers for {seconds} s; write less, \
             or add nodes or faster disks"
        )
    }
}
