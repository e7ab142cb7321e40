//! The state of the cluster: its nodes, lanes and regions.

use serde::{Deserialize, Serialize};
use std::fmt;

/// The reply to `GET /v1/cluster`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    pub settled: bool,
    /// The node that made this reply.
    pub answered_by: String,
    /// The coordinator's leader, if one is known.
    pub coordinator: Option<String>,
    /// How many nodes may be lost at once.
    pub failures: u8,
    /// What is wrong or under way, in plain words.
    pub problems: Vec<String>,
    pub nodes: Vec<Node>,
    pub lanes: Vec<Lane>,
    pub hot_keys: Vec<HotKey>,
}

/// Where a member stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Joining,
    Up,
    Leaving,
    Down,
}

impl fmt::Display for NodeState {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A member of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub id: String,
    pub url: String,
    pub peer: String,
    pub state: NodeState,
    /// Its part of the ring, from 0 to 1.
    pub share: f64,
    /// Its arc as a bit prefix, such as `01*`.
    pub arc: Option<String>,
    /// Whether its heartbeats arrive.
    pub responsive: bool,
    /// The bytes of keys and values that it holds.
    pub bytes: u64,
    pub memory_used: u64,
    pub memory_limit: u64,
    /// The part of `memory_used` that cache spaces have, and give up when others need it.
    #[serde(default)]
    pub cache_memory: u64,
    /// Commits validated, and reads and cache requests served, per second.
    pub load: u64,
    /// Bytes of moving regions that it has sent and received since it started.
    pub moved_out: u64,
    pub moved_in: u64,
    /// What the autoscaler's provider calls it, if that started it.
    #[serde(default)]
    pub scale_name: Option<String>,
    /// The part of `memory_used` that replicas have.
    #[serde(default)]
    pub replica_memory: u64,
    #[serde(default)]
    pub replicas: ReplicaCounts,
    /// The part of `memory_used` that it keeps for other nodes.
    #[serde(default)]
    pub lodged_memory: u64,
    #[serde(default)]
    pub cells: CellCounts,
}

crate::counts! {
    /// Where a node has found the cells of its regions since it started, and where they have gone.
    #[derive(Serialize, Deserialize)]
    #[serde(default)]
    pub struct CellCounts {
        /// Reads from its own memory.
        pub hits: u64,
        /// Reads of cells that it had lent to the very node that asked.
        pub confirmed: u64,
        /// Reads of cells that it took back from another node's memory.
        pub recalled: u64,
        /// Reads that it passed on to another holder.
        pub relayed: u64,
        /// Reads from its disk.
        pub loaded: u64,
        /// Cells that it has dropped from memory.
        pub evicted: u64,
        /// Those of them that it has sent to another node's memory.
        pub lent: u64,
    }
}

crate::counts! {
    /// What a node's replicas have done since it started.
    #[derive(Serialize, Deserialize)]
    #[serde(default)]
    pub struct ReplicaCounts {
        /// Cells that were read from them.
        pub hits: u64,
        /// Cells that guests had to fetch.
        pub misses: u64,
        /// Changes that came whole.
        pub updates: u64,
        /// Changes that came as deltas.
        pub deltas: u64,
        /// Changes that came without their bytes.
        pub invalidations: u64,
        /// How often those of a space were emptied, as the feed had a gap.
        pub gaps: u64,
        /// Attempts that were started over before they reached the validator.
        pub early_restarts: u64,
    }
}

/// A lane, as its leader last reported it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lane {
    pub id: String,
    pub leader: Option<String>,
    pub voters: Vec<String>,
    /// The log entries by which its slowest voter or holder trails.
    pub lag: u64,
    pub spaces: Vec<PlacedSpace>,
}

/// Where a space's regions are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlacedSpace {
    /// `TENANT/SPACE`.
    pub name: String,
    pub regions: Vec<Region>,
}

/// A region and its holders, the primary first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Region {
    pub prefix: String,
    pub holders: Vec<String>,
    /// Nodes that are copying it.
    pub incoming: Vec<String>,
    pub bytes: u64,
}

/// A key that takes many of its lane's writes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    /// `TENANT/SPACE`.
    pub space: String,
    pub key: String,
    pub writes_per_second: u64,
}
