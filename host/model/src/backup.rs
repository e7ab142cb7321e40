//! The shapes that go with backups. `docs/operating/backups.md` describes each field.

use crate::api::{Space, SpaceOptions};
use serde::{Deserialize, Serialize};

/// What a backup says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The space that it was made of, as `TENANT/SPACE`.
    pub source: String,
    /// When it was begun, in milliseconds since 1970.
    pub started_at_ms: u64,
    /// The options of that space.
    pub options: SpaceOptions,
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
