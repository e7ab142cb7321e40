//! Reads at a holder.

use crate::SpaceRef;
use atoll_model::{Cell, CellKey, Version};
use atoll_store::{Scan, ScanPage};
use serde::{Deserialize, Serialize};

/// A read at a holder, which answers once it has applied `at`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    pub id: u64,
    pub space: SpaceRef,
    pub at: Version,
    pub query: Query,
    /// The places in the query of cells that have been lent to the asker, with their versions.
    pub hosted: Vec<(u32, Version)>,
    /// Whether the asker is a holder too, and can read its own disk instead.
    pub is_relayed: bool,
}

impl Fetch {
    pub(crate) fn new(id: u64, space: SpaceRef, at: Version, query: Query) -> Self {
        Self { id, space, at, query, hosted: Vec::new(), is_relayed: false }
    }
}

/// What to fetch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// These cells.
    Cells(Vec<CellKey>),
    /// One step of a scan.
    Scan(Scan),
    /// One step of a scan of the holder's latest state, which is to be no older than asked for.
    Copy(Scan),
}

/// What was fetched.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Found {
    /// For `Cells`, in the same order.
    Cells(Vec<Option<Cell>>),
    /// For `Scan`.
    Page(ScanPage),
    /// For `Copy`, with the version that it shows.
    Copy(Version, ScanPage),
}
