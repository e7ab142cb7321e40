//! Spaces, and the objects and modules in them.

use serde::{Deserialize, Serialize};

/// Whether guest instances are used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isolation {
    /// An instance is reset after each attempt, and serves many of one space and module version.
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
    /// Random, and never given to another space. See [`SpaceIdentity`](crate::SpaceIdentity).
    #[serde(default)]
    pub identity: Option<String>,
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
