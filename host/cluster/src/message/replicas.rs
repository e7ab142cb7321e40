//! What a reader and a lane's leader say to each other about one space.

use super::Delta;
use crate::SpaceRef;
use atoll_model::{CellKey, Hint, Version};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A reader's sign of life, with what it wants. Losing one costs time, and never correctness.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Follow {
    pub space: SpaceRef,
    /// The last entry that it has the notices of; 0 for none.
    pub position: u64,
    /// Cells that it has read, and whether it wants their new bytes from now on or only word of a change.
    pub wants: Vec<(CellKey, bool)>,
    /// All the hints of its workers; left out while they stay the same.
    pub hints: Option<Vec<(CellKey, Hint)>>,
}

/// Every change in the entries after `from`, up to `to`, to the cells that the reader follows in regions
/// that it does not hold. None of those entries gives it another region.
///
/// Within one stream, a reader follows a cell from its first notice or confirmation on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notices {
    pub space: SpaceRef,
    /// Random for each time that a leader takes up the reader, knowing nothing of what it has read.
    pub stream: u64,
    pub from: u64,
    pub to: u64,
    /// No snapshot in use is older.
    pub watermark: Version,
    pub notices: Vec<Notice>,
    /// Cells that the reader has named, each with a version after which it has not changed.
    pub confirmed: Vec<(CellKey, Version)>,
}

/// One change of a cell.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notice {
    pub key: CellKey,
    pub version: Version,
    pub effect: Effect,
}

impl Notice {
    /// About what it takes to hold.
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.key.as_bytes().len() + self.effect.size()
    }
}

/// How much a reader is told of a change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Effect {
    /// Only that there was one.
    Invalidated,
    Deleted,
    Bytes(Bytes),
    Delta(Delta),
}

impl Effect {
    /// What it takes to send, beyond an invalidation.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Invalidated | Self::Deleted => 0,
            Self::Bytes(bytes) => bytes.len(),
            Self::Delta(delta) => delta.size(),
        }
    }
}
