//! The shapes that go with backups. `docs/operating/backups.md` describes each field.

use crate::api::{Space, SpaceOptions};
use serde::{Deserialize, Serialize};

/// What a backup says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The space that it was made of, as `TENANT/SPACE`.
    pub source: String,
    /// When it was begun, in milliseconds since 1970.
    pub started_at_ms: u64,
    /// The options of that space.
    pub options: SpaceOptions,
    /// The identity of that space.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<String>,
    /// About how much that space held when the backup was begun, if the cluster knew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub space_bytes: Option<u64>,
}

/// The reply to `POST S/restore`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restored {
    /// The new space.
    pub space: Space,
    /// See [`Header::source`].
    pub source: String,
    /// See [`Header::started_at_ms`].
    pub started_at_ms: u64,
    /// Its objects, as they count against the tenant's quota.
    pub objects: u64,
    /// Its bytes, likewise.
    pub bytes: u64,
    /// The names of its modules.
    pub modules: Vec<String>,
}
