//! Everything that nodes say to each other. Any message may be lost, late or repeated.

use crate::cache::{self, CacheMessage, Lease};
use crate::catalog::{Applied, Command};
pub use crate::group::VolatileMessage;
pub use crate::holder::WritingMessage;
pub use crate::lending::LoanMessage;
pub use crate::load::Load;
pub use crate::rates::{Elsewhere, Spending};
use crate::replicas::{Follow, Notices};
use crate::{Commit, Outcome, RaftMessage, ReadSet, SessionId, SpaceRef, Table, TurnId};
use atoll_model::item::Size;
use atoll_model::{Cell, CellKey, LaneId, NodeId, Prefix, Result, SpaceId, TenantId, Version, api};
use atoll_store::log::PeerId;
use atoll_store::{Scan, ScanPage};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A message between nodes. Where it names a lane, lane 0 is the coordinator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// Raft's own traffic.
    Raft { lane: LaneId, message: RaftMessage },
    /// From a peer that hears from no leader: is it still in the group?
    Forgotten { lane: LaneId, peer: PeerId },
    /// The peer has left the group, and may delete its log.
    Retire { lane: LaneId, peer: PeerId },
    /// About the part of a `memory` lane's log that is not synced yet.
    Volatile { lane: LaneId, from: PeerId, message: VolatileMessage },

    /// Asks whoever leads a lane to say so.
    WhoLeads { lane: LaneId },
    /// The sender leads, and has applied every entry of earlier terms.
    Leads { lane: LaneId, term: u64 },
    /// The sender was taken for the leader, and is not.
    NotLeader { lane: LaneId },
    /// A request to a leader that is harmless to repeat.
    Ask { lane: LaneId, id: u64, question: Question },
    /// The reply to `Ask`.
    Answer { lane: LaneId, id: u64, answer: Result<Answer> },

    /// A request that only the leader of `term` may commit. Every number of the session below
    /// `settled` is no longer waited for.
    Submit { lane: LaneId, term: u64, session: SessionId, settled: u64, request: Request },
    /// Asks for the fate of submissions, each a number and its term. Those that the leader has
    /// not seen it will never accept.
    Inquire { lane: LaneId, session: SessionId, submissions: Vec<(u64, u64)> },
    /// The fate of submissions; `None` for one that is still running.
    Outcomes { lane: LaneId, session: SessionId, outcomes: Vec<(u64, Option<Outcome>)> },
    /// The sender still reads at this version.
    Pinned { lane: LaneId, version: Version },
    /// Asks to be told once any of `reads` has been written after `at`.
    Watch { id: u64, space: SpaceRef, at: Version, reads: ReadSet },
    /// The reply to `Watch`.
    Woken { lane: LaneId, id: u64 },
    /// Ends a turn that the sender has asked for, or leaves the queue.
    LeaveTurn { space: SpaceRef, turn: TurnId },

    /// A read at a holder.
    Fetch(Fetch),
    /// The reply to `Fetch`; `None` if the holder lacks the region or the version. The asker fills in
    /// the `confirmed` places from what it said that it had.
    Fetched { id: u64, found: Option<Found>, confirmed: Vec<u32> },
    /// The holder waits for a disk or for another node, and will answer.
    StillFetching { id: u64 },
    /// About cells that one node keeps in memory for another.
    Loan(LoanMessage),
    /// About whose turn it is to write a checkpoint.
    Writing(WritingMessage),
    /// Commits, for a holder that does not have the lane's log.
    Feed(Feed),
    /// What a lane's holders and voters may forget.
    Marks(Marks),
    /// A holder's report to a lane's leader.
    Progress(Progress),
    /// From a node that keeps replicas of a space to its lane's leader.
    Follow(Follow),
    /// Changes, for such a node.
    Notices(Notices),

    /// About one region of the cache spaces.
    Cache { region: u8, message: CacheMessage },
    /// A later reply to `Heartbeat`, once there are cache spaces.
    Lease(Lease),

    /// A node's report to the coordinator's leader.
    Heartbeat(Box<Heartbeat>),
    /// The reply to `Heartbeat`, with the index of the leader's catalog, and what the sender's
    /// tenants that have a quota of requests or processor time spend on other nodes.
    Heard {
        term: u64,
        catalog_index: u64,
        #[serde(default)]
        elsewhere: Vec<Elsewhere>,
    },
    /// The receiver is no longer a member.
    Removed,
    /// The sender is shutting down, or its disk is stuck.
    Unfit,
}

/// What a leader may be asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Question {
    /// Nothing; the answer shows that there is a leader.
    Ping,
    /// A snapshot with every commit acknowledged so far.
    Begin(Opening),
    /// A turn in which nobody else may write `reads`, or with `None` anything in the space.
    Turn { space: SpaceId, turn: TurnId, reads: Option<ReadSet> },
    /// Where a lane's regions are.
    Layout,
    /// Applies a command to the catalog, once for each `id`.
    Command { id: u64, command: Command },
    /// The index of a catalog with every change made so far.
    Index,
    /// The cluster's state.
    Status,
    /// What each tenant uses.
    Usage,
    /// A space's changes in the entries after `after`, up to `to` or as many as fit. The log is then
    /// kept from `after` on for a while, for `reader`. With `after` at 0, it is kept from now on.
    Changes { space: SpaceId, reader: u64, after: u64, to: u64 },
    /// The log need no longer be kept for this reader.
    EndChanges { reader: u64 },
    /// The changes of a space's objects in the entries after `after`, or as many as fit. With `None`
    /// the answer only says where the log stands. If it `may_wait`, it waits a while for any.
    Events { space: SpaceId, after: Option<u64>, may_wait: bool },
}

/// What a leader needs to know to give another node a snapshot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Opening {
    pub space: SpaceId,
    /// The asker has the table that was changed at this index.
    pub table_at: u64,
    /// The place that it will read first, if it knows, so that the holder can be made ready.
    pub place: Option<u64>,
}

/// The reply to a [`Question`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// To `Ping`, and to `Turn` once it has come.
    Pong,
    /// To `Begin`. The table is left out if the asker has it.
    Begun { term: u64, version: Version, time_ms: u64, logged_ms: u64, table: Option<Arc<Table>> },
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
    /// To `Changes` and `Events`: those up to the entry `to`, in order.
    Changes { to: u64, changes: Vec<Change> },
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

/// A read at a holder, which answers once it has applied `at`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    pub id: u64,
    pub space: SpaceRef,
    pub at: Version,
    pub query: Query,
    /// The places in the query of cells that have been lent to the asker, with their versions.
    pub lodged: Vec<(u32, Version)>,
    /// Whether the asker is a holder too, and can read its own disk instead.
    pub is_relayed: bool,
}

impl Fetch {
    pub(crate) fn new(id: u64, space: SpaceRef, at: Version, query: Query) -> Self {
        Self { id, space, at, query, lodged: Vec::new(), is_relayed: false }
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
pub struct Marks {
    pub lane: LaneId,
    pub term: u64,
    /// No snapshot in use is older.
    pub floor: Version,
    /// Every holder has the entries up to here in its checkpoint.
    pub trim: u64,
    /// The leader waits for holders to checkpoint up to here.
    pub flush_to: u64,
    /// The seconds by which the lane's time is ahead of the wall clock.
    pub ahead_s: u64,
    /// Whether the voters are to keep the log for watches.
    #[serde(default)]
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
    /// Whether so much of its memory waits for its disk that writers should wait too.
    #[serde(default)]
    pub is_pressed: bool,
    /// Whether its checkpoint is damaged, so that it should hold nothing.
    #[serde(default)]
    pub is_damaged: bool,
}

/// The size and heat of a region on one holder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    pub reads_per_second: u64,
    #[serde(default)]
    pub objects: u64,
    /// Whether reads of its space may need the disk.
    #[serde(default)]
    pub is_spilled: bool,
}

/// A node's sign of life.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    pub catalog_index: u64,
    pub url: String,
    pub peer: String,
    pub failures: Option<u8>,
    pub vitals: crate::Vitals,
    /// The lanes that it leads.
    pub lanes: Vec<LaneReport>,
    /// The regions that it serves the most reads of.
    pub regions: Vec<(SpaceId, Prefix, Load)>,
    #[serde(default)]
    pub cache: cache::Report,
    /// What tenants spend on it in a second, in order of their ids.
    #[serde(default)]
    pub spending: Vec<(TenantId, Spending)>,
    #[serde(default)]
    pub scale_name: Option<String>,
    /// Whether it would run the autoscaler if it led the coordinator.
    #[serde(default)]
    pub can_scale: bool,
}

/// A lane, as its leader sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LaneReport {
    pub lane: LaneId,
    pub term: u64,
    /// The index of the catalog that it last planned by.
    pub planned_at: u64,
    /// Whether its voters, leader and regions are where that catalog wants them.
    pub in_place: bool,
    pub voters: Vec<NodeId>,
    /// Every node that it still depends on.
    pub nodes: BTreeSet<NodeId>,
    pub moving_regions: u32,
    /// Regions none of whose holders answers.
    pub unreachable_regions: u32,
    pub lag: u64,
    pub load: Load,
    pub hot_keys: Vec<(SpaceId, CellKey, u64)>,
    pub tenant_sizes: Vec<(TenantId, Size)>,
}
