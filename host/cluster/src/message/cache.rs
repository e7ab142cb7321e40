//! What nodes say to each other about cache spaces.

use crate::{CommitId, SessionId};
use atoll_model::item::{Meta, Outcome, Request, Size};
use atoll_model::{Result, SpaceId, TenantId};
use atoll_store::cache::{Copied, Cursor};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Something to do in one region of one space, all at once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Requests in order, for as long as the stored values that they need fit in `bytes`. With
    /// `takes_first`, that of the first does not count.
    Items { requests: Vec<Request>, bytes: usize, takes_first: bool },
    /// Removes all items, now or at a time in milliseconds since 1970.
    Flush(Option<u64>),
    /// Counts the items.
    Measure,
}

impl Task {
    /// Whether it is meant to change anything.
    pub fn is_write(&self) -> bool {
        match self {
            Self::Items { requests, .. } => requests.iter().any(|it| it.action.is_write()),
            Self::Flush(_) => true,
            Self::Measure => false,
        }
    }
}

/// What came of a [`Task`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// For each of the first requests. The others have not run.
    Items(Vec<Result<Outcome>>),
    /// To `Flush`.
    Flushed,
    /// To `Measure`.
    Size(Size),
}

/// A task as it is sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Submission {
    pub id: CommitId,
    /// Its session no longer waits for any number below this, in this region.
    pub settled: u64,
    /// That of its region's chain when it was first sent.
    pub founded: u64,
    pub space: SpaceId,
    pub task: Task,
}

/// One change to a region.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Put { space: SpaceId, tenant: TenantId, key: Bytes, meta: Meta, value: Bytes },
    Describe { space: SpaceId, key: Bytes, meta: Meta },
    Remove { space: SpaceId, key: Bytes },
    Flush { space: SpaceId, at_ms: Option<u64> },
}

/// What a primary has done in one step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub changes: Vec<Change>,
    /// The last version that has been given out in the region.
    pub version: u64,
    /// The submission that it is for, with its `settled` and its reply.
    pub receipt: Option<(CommitId, u64, Reply)>,
}

/// The submissions of a session that have changed a region, and that it may send again.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Receipts {
    pub settled: u64,
    pub replies: BTreeMap<u64, Reply>,
    #[serde(skip)]
    pub used_ms: u64,
}

/// What a region has besides its items.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The last version that has been given out.
    pub version: u64,
    /// When spaces are to be flushed.
    pub flushes: BTreeMap<SpaceId, u64>,
    pub receipts: BTreeMap<SessionId, Receipts>,
}

/// An item that a holder has dropped, with the version that it had.
pub type Dropped = (SpaceId, Bytes, u64);

/// Asks for a [`Page`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FillRequest {
    pub id: u64,
    pub epoch: u64,
    /// `None` for the first.
    pub from: Option<Cursor>,
}

/// Part of a region, as its last holder has it after the entry `last`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub last: u64,
    /// On the first page.
    pub ledger: Option<Ledger>,
    pub items: Vec<Copied>,
    /// `None` on the last page.
    pub rest: Option<Cursor>,
    /// On the last page.
    pub dropped: Vec<Dropped>,
}

/// A message about one region. Any may be lost, late or repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CacheMessage {
    /// To a holder.
    Run(Submission),
    /// The reply to `Run`; `None` if this holder cannot do it now.
    Ran { id: CommitId, reply: Option<Result<Reply>> },
    /// Down the chain, numbered from `first`.
    Entries { epoch: u64, first: u64, entries: Vec<Arc<Entry>> },
    /// Up the chain: all below have the entries up to `last`. With `is_new`, any later ones came
    /// before the sender knew of the epoch.
    Applied { epoch: u64, last: u64, is_new: bool },
    /// To the primary: items to remove, since a backup had no room for them.
    Dropped(Vec<Dropped>),
    /// To the other holders: items that have been read, and should not be evicted soon.
    Used(Vec<(SpaceId, Bytes)>),
    /// From the incoming node to the last holder.
    Fill(FillRequest),
    /// The reply to `Fill`.
    Page { id: u64, page: Box<Page> },
}

/// What a heartbeat says of a node's cache. Each list of regions is in order, and gives epochs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// That of the node's session.
    pub nonce: u64,
    /// The node's steady clock, from which a lease counts.
    pub sent_ms: u64,
    /// The nonces of its earlier sessions that chains still list.
    pub ended: Vec<u64>,
    pub is_stopping: bool,
    /// Where it is incoming, and has everything.
    pub filled: Vec<(u16, u64)>,
    /// Where it is the primary of a sealed chain, and all holders have everything.
    pub drained: Vec<(u16, u64)>,
    /// Where the next node has long taken nothing.
    pub stuck: Vec<(u16, u64)>,
    /// What tenants have in the regions that it is primary for.
    pub sizes: BTreeMap<TenantId, Size>,
}

/// The coordinator's leave to answer for the chains of its catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    /// Those of the report that it answers.
    pub nonce: u64,
    pub sent_ms: u64,
    pub catalog_index: u64,
    /// What tenants with quotas have in other kinds of space.
    pub stored: Arc<Vec<(TenantId, Size)>>,
}
