//! The structured bodies of the HTTP API, shared by the server and the client.
//!
//! Ids and versions are strings here, because many JSON readers round numbers above 2^53.
//! `docs/reference/http.md` describes each field.

mod cluster;
mod spaces;
mod tenants;

pub use cluster::{
    CellCounts, Cluster, HotKey, Lane, Node, NodeState, PlacedSpace, Region, ReplicaCounts,
};
pub use spaces::{
    Isolation, Listed, Listing, Module, Modules, Replication, Rollback, Space, SpaceKind,
    SpaceOptions, Spaces, Written,
};
pub use tenants::{NewToken, Quotas, Role, Tenant, Tenants, Token, Tokens};

use serde::{Deserialize, Serialize};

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
