//! What leaders are asked for: questions, which may be repeated, and requests, which apply once.

use super::{Change, Message, Spending};
use crate::catalog::{Applied, Command};
use crate::context::Context;
use crate::{Commit, ReadSet, ReservationId, Table};
use atoll_model::item::Size;
use atoll_model::{LaneId, NodeId, Result, SpaceId, TenantId, Version, api};
use atoll_store::log::PeerId;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// What a leader may be asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Nothing; the answer shows that there is a leader.
    Ping,
    /// A snapshot with every commit acknowledged so far.
    Begin(Opening),
    /// A snapshot with every commit that the leader has been sent so far. Nothing confirms that it
    /// still leads, so whatever is read there must be validated.
    BeginAhead(Opening),
    /// Whether the reads of a commit with no writes still hold. Nothing is logged.
    Validate(Box<Commit>, Option<Witness>),
    /// A reservation, during which nobody else may write `reads`, or with `None` anything in the space.
    Reserve { space: SpaceId, reservation: ReservationId, reads: Option<ReadSet> },
    /// Where a lane's regions are.
    Layout,
    /// Sets a lane's time back to the cluster's, if it is ahead.
    ResetTime,
    /// Applies a command to the catalog, once for each `id`.
    Command { id: u64, command: Command },
    /// The index of a catalog with every change made so far.
    Index,
    /// The cluster's state.
    Status,
    /// What each tenant uses.
    Usage,
    /// What one tenant uses.
    UsageOf(TenantId),
    /// Committed changes, from the lane's log.
    Changes(LogRead),
    /// The log need no longer be kept for this slot of a [`LogRead`].
    DropSlot(u64),
    /// The objects and bytes of a space, as its holders last reported them.
    Size(SpaceId),
}

/// What a leader needs to know to give another node a snapshot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Opening {
    pub space: SpaceId,
    /// The asker has the table that was changed at this index.
    pub table_at: u64,
    /// The place that it will read first, if it knows, so that the holder can be made ready.
    pub place: Option<u64>,
    pub witness: Option<Witness>,
}

/// The asker's own Raft id and term, at a moment after its read began. From a voter that is worth as
/// much as its answer to a heartbeat. It must not be the term of the leader that it last heard of,
/// since it may have voted in a later one.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Witness {
    pub peer: PeerId,
    pub term: u64,
}

/// A read of a lane's committed log, by a reader that keeps its own cursor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogRead {
    pub space: SpaceId,
    /// The cells whose changes are wanted, normalized.
    pub cells: Arc<ReadSet>,
    /// The last entry that the reader has; `None` for wherever the log ends.
    pub after: Option<u64>,
    pub until: Until,
    /// A random name, under which the leader keeps the log from `after` on for a while. Without one
    /// the reader is a watch, and the log is kept by its age.
    pub slot: Option<u64>,
}

/// Where a [`LogRead`] ends, unless its answer is full before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Until {
    /// At this entry.
    Index(u64),
    /// At the end of the log.
    End,
    /// The same, but as a long poll: if there is no change yet, it waits a moment for one.
    Change,
}

/// Where a reply goes: a node, and the id of its question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReplyTo {
    pub node: NodeId,
    pub id: u64,
}

impl ReplyTo {
    pub fn answer(self, cx: &mut Context, lane: LaneId, answer: Result<Answer>) {
        cx.send(self.node, Message::Answer { lane, id: self.id, answer });
    }
}

/// The reply to a [`Question`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// To `Ping`, `Validate`, `ResetTime` and `DropSlot`, and to `Reserve` once that is granted.
    Pong,
    /// To `Begin` and `BeginAhead`. The table is left out if the asker has it.
    Begun {
        term: u64,
        version: Version,
        time_ms: u64,
        logged_ms: u64,
        time_offset_ms: u64,
        table: Option<Arc<Table>>,
    },
    /// To `Layout`.
    Layout(Vec<api::PlacedSpace>),
    /// To `Command`, once every node that answers heartbeats has applied it.
    Applied(Applied),
    /// To `Index`.
    Index(u64),
    /// To `Status`.
    Status(Box<api::Cluster>),
    /// To `Usage`.
    Usage(BTreeMap<TenantId, TenantUsage>),
    /// To `Changes`: those up to the entry `to`, in order.
    Changes { to: u64, changes: Vec<Change> },
    /// To `Size`. There is none until every region has been reported.
    Size(Option<Size>),
}

/// What a tenant uses in the whole cluster, counting one copy.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TenantUsage {
    pub durable: Size,
    pub cached: Size,
    pub spending: Spending,
}

/// What is submitted to a lane's leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// An attempt that ran on the sender.
    Commit { sequence: u64, commit: Commit },
    /// Operations for the leader to run, in order and numbered from `first`.
    Forward { first: u64, space: SpaceId, operations: Vec<Bytes> },
}
