//! A transaction as the cluster sees it: a snapshot, and then what it read and what it writes.

use crate::pins::Pin;
use crate::replicas::Keeping;
use crate::{Table, common_prefix_len};
use atoll_model::{CellKey, CellRange, Error, LaneId, NodeId, Result, SpaceId, Version};
use bytes::Bytes;
use futures_channel::oneshot;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::task::{Context, Poll};

/// A space, with the lane that orders its commits for as long as it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SpaceRef {
    pub id: SpaceId,
    pub lane: LaneId,
}

/// The state that one attempt reads.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub space: SpaceRef,
    /// The term of the leader that gave it. Only that leader can commit the attempt.
    pub term: u64,
    /// It sees the commits up to this one.
    pub version: Version,
    /// The time by which expiry is judged.
    pub time_ms: u64,
    /// The latest time in the log up to `version`. A reply that relies on something having
    /// expired after this must first put a later time in the log.
    pub logged_ms: u64,
    /// What is taken off those times, and off the expiry times in cells, before a user sees them.
    /// It is 0 unless the lane's time has been set back.
    pub time_offset_ms: u64,
    /// On the leader: no module has changed between two snapshots of one term that have the same.
    pub schema: Option<Version>,
    pub keeping: Keeping,
    /// The regions, for a snapshot of committed state. Without them this node is the leader, and
    /// the snapshot includes commits that are validated but may yet be lost.
    pub(crate) table: Option<Arc<Table>>,
    pub(crate) _pin: Pin,
}

impl Snapshot {
    /// Whether it was taken on the leader, and so must be confirmed before any reply relies on it.
    pub fn is_tentative(&self) -> bool {
        self.table.is_none()
    }

    /// The same, but no earlier than `time_ms`.
    #[must_use]
    pub fn at_time(self, time_ms: u64) -> Self {
        Self { time_ms: self.time_ms.max(time_ms), ..self }
    }
}

/// What must not change between a snapshot and its commit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReadSet {
    /// Cells that were read, whether or not they were there.
    pub keys: Vec<CellKey>,
    /// Ranges that were scanned.
    pub ranges: Vec<CellRange>,
}

impl ReadSet {
    /// Sorts it, and joins ranges that touch. [`Self::covers`] needs that.
    pub fn normalize(&mut self) {
        self.keys.sort_unstable();
        self.keys.dedup();
        self.ranges.sort_unstable_by(|a, b| a.start.cmp(&b.start));
        self.ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches && next.end > kept.end {
                kept.end = next.end.clone();
            }
            touches
        });
    }

    /// Whether a write of `key` changes what was read.
    pub fn covers(&self, key: &CellKey) -> bool {
        let next = self.ranges.partition_point(|range| range.end <= *key);
        self.ranges.get(next).is_some_and(|range| range.contains(key))
            || self.keys.binary_search(key).is_ok()
    }

    /// Prefixes, with one of which every key that it covers starts.
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        let ranges = self.ranges.iter().map(|CellRange { start, end }| {
            let (start, end) = (start.as_bytes(), end.as_bytes());
            let common = common_prefix_len(start, end);
            // From `ab` up to `ac`, all keys start with `ab`.
            let next = start.get(common).and_then(|byte| byte.checked_add(1));
            &start[..common + usize::from(next.is_some_and(|next| end[common..] == [next]))]
        });
        self.keys.iter().map(CellKey::as_bytes).chain(ranges)
    }

    /// Whether nothing was read.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty()
    }
}

/// A change to one cell.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Write {
    /// Replaces it.
    Put(#[serde(with = "serde_bytes")] Vec<u8>),
    /// Removes it.
    Delete,
    /// Adds to the counter in it.
    Add {
        /// How much.
        delta: i64,
        /// The cell at the snapshot. The validator uses it unless it has seen a later write, so it
        /// never has to wait for a holder.
        #[serde(with = "serde_bytes")]
        base: Option<Vec<u8>>,
    },
}

/// What an attempt asks the validator to commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    pub space: SpaceId,
    /// The version that it read at.
    pub snapshot: Version,
    /// The snapshot's time. The commit's is no earlier, unless this is far ahead of the cluster's.
    pub time_ms: u64,
    /// The first moment at which something that it read will have expired.
    pub valid_until_ms: u64,
    /// What it read, normalized.
    pub reads: ReadSet,
    /// What it writes, each key once.
    pub writes: Vec<(CellKey, Write)>,
    /// Whether it adds data, and so must be refused when memory, disk or a quota is used up.
    pub takes_room: bool,
    /// The reservation that it holds, if any.
    pub reservation: Option<ReservationId>,
    /// The lease that is to have its keys, if any.
    pub lease: Option<LeaseId>,
    /// Whether a `memory` space may acknowledge it before it is synced. It must not be a step that
    /// later ones on its node count on.
    pub may_ack_before_sync: bool,
}

impl Commit {
    /// One that has read nothing at `snapshot`, and writes nothing.
    pub fn at(snapshot: &Snapshot) -> Self {
        Self {
            space: snapshot.space.id,
            snapshot: snapshot.version,
            time_ms: snapshot.time_ms,
            valid_until_ms: u64::MAX,
            reads: ReadSet::default(),
            writes: Vec::new(),
            takes_room: false,
            reservation: None,
            lease: None,
            may_ack_before_sync: false,
        }
    }
}

/// Names a reservation: a transaction's place in the queue of those that kept losing conflicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReservationId(pub(crate) u64);

/// Names a worker's lease on the keys of its local commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseId {
    pub(crate) node: NodeId,
    /// That of the node's wait for its recall.
    pub(crate) number: u64,
}

/// A lease ends this long after the last commit that has renewed it.
pub const LEASE_MS: u64 = 1_000;

/// One run of one node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId {
    pub node: NodeId,
    /// Random for each start.
    pub nonce: u64,
}

/// Names one try to commit something in one term of one lane. It takes effect at most once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitId {
    /// Who waits for it.
    pub session: SessionId,
    /// Its number in that session.
    pub sequence: u64,
}

/// A transaction that took effect.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    /// Its commit's version, or its snapshot's if it wrote nothing.
    pub version: Version,
    /// Its reply, if it ran on another node than the one that waits for it.
    pub reply: Bytes,
}

/// The outcome of a commit. [`atoll_model::Code::Retry`] promises that it never will take effect.
pub type Outcome = Result<Done>;

/// An answer that the node will give later. Every one comes within a bounded time.
#[derive(Debug)]
pub struct Pending<T>(oneshot::Receiver<Result<T>>);

/// The node's end of a [`Pending`]. Dropping it tells the waiting attempt to start over.
pub(crate) type Promise<T> = oneshot::Sender<Result<T>>;

impl<T> Pending<T> {
    pub(crate) fn new() -> (Promise<T>, Self) {
        let (promise, receiver) = oneshot::channel();
        (promise, Self(receiver))
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: std::pin::Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let answer = std::pin::Pin::new(&mut self.0).poll(context);
        answer.map(|answer| answer.unwrap_or_else(|_| Err(Error::retry())))
    }
}
