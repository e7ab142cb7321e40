//! What a lane's leader and its holders tell each other, and the holders among themselves.

use crate::Table;
use atoll_model::{CellKey, LaneId, Prefix, SpaceId, Version};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// One write of a commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub space: SpaceId,
    pub key: CellKey,
    pub version: Version,
    /// `None` for a deletion.
    pub bytes: Option<Bytes>,
}

/// The changes to one node's regions in the entries after `from`, up to `to`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Feed {
    pub lane: LaneId,
    pub from: u64,
    pub to: u64,
    /// The node holds nothing that it has followed since before this index, so it may skip to it.
    pub oldest_holding: u64,
    /// `tables` are those that changed after this index, up to `tables_to`.
    pub tables_from: u64,
    pub tables_to: u64,
    pub tables: Vec<(SpaceId, Arc<Table>)>,
    pub changes: Vec<Change>,
}

/// A leader's word on what is no longer needed. It stays true whoever leads later.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks {
    pub lane: LaneId,
    pub term: u64,
    /// No snapshot in use is older.
    pub watermark: Version,
    /// Every holder has the entries up to here in its checkpoint.
    pub trim: u64,
    /// The leader waits for holders to checkpoint up to here.
    pub flush_to: u64,
    /// Whether the voters are to keep the log for watches.
    pub is_watched: bool,
}

/// Where a holder stands in one lane.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub lane: LaneId,
    /// The last entry that it has applied.
    pub position: u64,
    /// The last entry that is in its checkpoint.
    pub durable: u64,
    /// It knows the tables as of this index.
    pub tables_at: u64,
    /// Whether it has the lane's log, and so needs no feed.
    pub has_log: bool,
    /// Whether the feed has a gap, and must go back to `position`.
    pub rewind: bool,
    /// An entry that a read is waiting for.
    pub wanted: u64,
    /// Why it can take no more data.
    pub full: Option<String>,
    /// The copies that are whole and in its checkpoint, each with the `since` of its holding.
    pub copied: Vec<(SpaceId, Prefix, u64)>,
    /// Its regions of this lane; left out while they stay the same.
    pub usage: Option<Vec<(SpaceId, Prefix, Usage)>>,
    /// Whether so much waits for its disk, by its memory or by the room there, that writers should
    /// wait.
    pub is_pressed: bool,
    /// Whether deletes should wait too, until a compaction has freed some room.
    pub is_reclaiming: bool,
    /// The bytes a second to which writers should be slowed, so that it does not come to that.
    pub max_rate: Option<u64>,
    /// Whether its checkpoint is damaged, so that it should hold nothing.
    pub is_damaged: bool,
}

/// The size and heat of a region on one holder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    pub reads_per_second: u64,
    pub objects: u64,
    /// Whether reads of its space may need the disk.
    pub is_spilled: bool,
}

/// What holders say to each other about their turns.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum WritingMessage {
    /// The sender has wanted to write since this time.
    Ask { wall_ms: u64 },
    /// The sender writes, or is next.
    Wait,
    /// The sender does not write, or no longer.
    Go,
}
