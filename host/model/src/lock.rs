//! The shapes of the route for locks that clients take.

use serde::{Deserialize, Serialize};

/// What is asked of a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Shared,
    Exclusive,
    Unlock,
    /// Extends all that the owner has.
    Renew,
}

/// The body of `POST S/locks/{name}`. The range is from `start` up to, but without, `end`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub owner: String,
    pub mode: Mode,
    #[serde(default)]
    pub start: u64,
    pub end: Option<u64>,
    pub ttl_ms: Option<u64>,
    #[serde(default)]
    pub wait_ms: u64,
    /// Only says whether it would be granted.
    #[serde(default)]
    pub test: bool,
    /// It is refused if the owner's ranges were set with a higher one, so a late request does no harm.
    #[serde(default)]
    pub serial: u64,
    /// It is refused unless the owner has some of the lock, so a lease cannot lapse unnoticed.
    #[serde(default)]
    pub if_held: bool,
}

/// A range that an owner has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub owner: String,
    pub mode: Mode,
    pub start: u64,
    pub end: Option<u64>,
    pub expires_at_ms: u64,
    pub serial: u64,
}

/// The reply to a [`Request`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub granted: bool,
    /// Whether the owner has any of the lock now.
    pub held: bool,
    /// Who is in the way.
    pub blocker: Option<Hold>,
}
