//! What nodes ask and tell each other of tenants' counts and lines.

use super::cursor::Cursor;
use crate::metrics::Times;
use atoll_model::job::LogLevel;
use atoll_model::{SpaceId, TenantId};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub const CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

#[derive(Clone, Serialize, Deserialize)]
pub enum Question {
    /// The counts of one tenant, or of all.
    Counts(Option<TenantId>),
    /// The lines of a space from a cursor on, or the latest.
    Lines { space: SpaceId, cursor: Option<Cursor>, limit: usize },
}

#[derive(Serialize, Deserialize)]
pub enum Finding {
    Counts(Vec<(String, Counts)>),
    Lines(Excerpt),
}

/// What nodes send each other for a survey.
#[derive(Serialize, Deserialize)]
pub enum Note {
    Ask { id: u64, question: Question },
    Tell { id: u64, run: u64, finding: Finding },
}

/// A reading of one tenant's counters on one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub requests: [u64; CLASSES.len()],
    pub times: Times,
    pub calls: u64,
    pub commits: u64,
    pub conflicts: u64,
    pub cpu_us: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub at_ms: u64,
    pub level: LogLevel,
    pub module: Arc<str>,
    pub function: Arc<str>,
    pub message: Arc<str>,
}

/// Some lines of a space, with no gap among them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Excerpt {
    /// The number of the first, or with none, of the next to be written.
    pub first: u64,
    pub lines: Vec<Line>,
}
