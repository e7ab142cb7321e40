//! The structured bodies of the HTTP API, shared by the door and the client.
//!
//! Ids and versions are strings here, because many JSON readers round numbers above 2^53.
//! `docs/reference/http.md` describes each field.

use serde::{Deserialize, Serialize};
use std::fmt;

/// The body of every failed request.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: ErrorDetail,
}

/// A code for programs and a message for people.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ErrorDetail {
    pub code: String,
    pub message: String,
}

/// What a token may do within its tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Everything, including spaces, modules and tokens.
    Owner,
    /// Read and write objects, and call functions.
    Write,
    /// Read objects.
    Read,
    /// Call functions.
    Call,
}

/// The body of `PUT /v1/tenants/{tenant}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Quotas {
    pub max_bytes: Option<u64>,
    pub max_spaces: Option<u32>,
    pub max_objects: Option<u64>,
    pub max_requests_per_second: Option<u64>,
    pub max_cpu_ms_per_second: Option<u64>,
}

impl Quotas {
    /// These quotas, and those of `others` that are not among them.
    pub fn or(&self, others: &Self) -> Self {
        Self {
            max_bytes: self.max_bytes.or(others.max_bytes),
            max_spaces: self.max_spaces.or(others.max_spaces),
            max_objects: self.max_objects.or(others.max_objects),
            max_requests_per_second: self
                .max_requests_per_second
                .or(others.max_requests_per_second),
            max_cpu_ms_per_second: self.max_cpu_ms_per_second.or(others.max_cpu_ms_per_second),
        }
    }
}

/// A tenant, with what it uses.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tenant {
    pub name: String,
    pub max_bytes: Option<u64>,
    pub max_spaces: Option<u32>,
    pub max_objects: Option<u64>,
    pub max_requests_per_second: Option<u64>,
    pub max_cpu_ms_per_second: Option<u64>,
    pub bytes: u64,
    pub spaces: u32,
    pub objects: u64,
    pub requests_per_second: u64,
    pub cpu_ms_per_second: u64,
    /// The parts of `bytes` and `objects` that are in cache spaces.
    pub cache_bytes: u64,
    pub cache_objects: u64,
}

/// The reply to `GET /v1/tenants`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenants {
    pub tenants: Vec<Tenant>,
}

/// The body of `POST /v1/tenants/{tenant}/tokens`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub role: Role,
}

/// A token. Its secret is shown once, when it is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    pub role: Role,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// The reply to `GET /v1/tenants/{tenant}/tokens`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tokens {
    pub tokens: Vec<Token>,
}

/// Whether guest instances are used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// An instance serves many calls of one space and module version.
    #[default]
    Pooled,
    /// Each attempt gets a new instance.
    Fresh,
}

/// What a space promises about its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SpaceKind {
    /// Commits are acknowledged after fsync on a majority.
    #[default]
    Durable,
    /// Items are in the memory of a primary and its backups, and may be evicted.
    Cache,
    /// Commits are acknowledged once in a majority's memory, and synced right after.
    Memory,
}

/// How copies on nodes that are not holders are kept fresh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Replication {
    /// The cluster chooses, for each object and node.
    #[default]
    Adaptive,
    /// Every such node is sent every change.
    Update,
    /// It is only told of changes, and fetches what it reads.
    Invalidate,
}

/// The body of `PUT /v1/spaces/{tenant}/{space}`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SpaceOptions {
    pub kind: Option<SpaceKind>,
    pub regions: Option<u32>,
    pub replication: Option<Replication>,
    pub isolation: Option<Isolation>,
}

/// A space.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Space {
    pub name: String,
    pub kind: SpaceKind,
    pub isolation: Isolation,
    #[serde(default)]
    pub replication: Replication,
}

/// The reply to `GET /v1/spaces/{tenant}`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spaces {
    pub spaces: Vec<Space>,
}

/// The reply to a write of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Written {
    pub version: String,
}

/// An object in a listing. A key that is not UTF-8 also comes as `key_base64`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    pub key: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<String>,
    pub size: u64,
    pub version: String,
}

/// One page of a listing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub objects: Vec<Listed>,
    pub cursor: Option<String>,
}

/// A deployed module.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Module {
    pub name: String,
    pub version: String,
    pub size: u64,
    pub sha256: String,
    pub functions: Vec<String>,
    #[serde(default)]
    pub jobs: Vec<String>,
    /// Whether it has a `wasi:http` handler.
    #[serde(default)]
    pub http: bool,
    #[serde(default)]
    pub deployed_at_ms: u64,
    /// If this version is a rollback, the one that it brought back.
    #[serde(default)]
    pub restores: Option<String>,
}

/// The body of `POST S/modules/{module}/rollback`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rollback {
    pub version: Option<String>,
}

/// The reply to `GET S/modules`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Modules {
    pub modules: Vec<Module>,
}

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

/// Where a node has found the cells of its regions since it started, and where they have gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

impl CellCounts {
    /// Each count with its name.
    pub fn named(&self) -> [(&'static str, u64); 7] {
        [
            ("hits", self.hits),
            ("confirmed", self.confirmed),
            ("recalled", self.recalled),
            ("relayed", self.relayed),
            ("loaded", self.loaded),
            ("evicted", self.evicted),
            ("lent", self.lent),
        ]
    }
}

/// What a node's replicas have done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

impl ReplicaCounts {
    /// Each count with its name.
    pub fn named(&self) -> [(&'static str, u64); 7] {
        [
            ("hits", self.hits),
            ("misses", self.misses),
            ("updates", self.updates),
            ("deltas", self.deltas),
            ("invalidations", self.invalidations),
            ("gaps", self.gaps),
            ("early_restarts", self.early_restarts),
        ]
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
