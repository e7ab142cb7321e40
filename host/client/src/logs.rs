//! The route for what a space's guests log.

use crate::request::{Request, escape};
use crate::{Result, Space};
use atoll_model::job::LogLevel;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// What a reply may take on top of its wait.
const SLACK: Duration = Duration::from_secs(10);

/// A line that a guest has logged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GuestLine {
    /// In milliseconds since 1970, by its node's clock.
    pub at_ms: u64,
    /// How much it matters.
    pub level: LogLevel,
    /// The id of the node that ran the guest.
    pub node: String,
    /// The guest's module.
    pub module: String,
    /// Its function or job.
    pub function: String,
    /// The guest's text, which may hold any character.
    pub message: String,
}

/// Some lines of a space, in the order of their times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GuestLog {
    /// The lines.
    pub lines: Vec<GuestLine>,
    /// Where to go on from.
    pub cursor: String,
    /// How many lines were overwritten before they could be read.
    pub dropped: u64,
}

impl Space {
    /// Up to `limit` lines after `cursor`, or with an empty one the latest. If there are none, it
    /// waits up to `wait` for some.
    pub async fn logs(&self, cursor: &str, limit: usize, wait: Duration) -> Result<GuestLog> {
        let (cursor, seconds) = (escape(cursor.as_bytes()), wait.as_secs_f64());
        let path = format!("{}/logs?cursor={cursor}&limit={limit}&wait={seconds}", self.path());
        self.client
            .json(Request { patience: wait.saturating_add(SLACK), ..Request::get(path) })
            .await
    }
}
