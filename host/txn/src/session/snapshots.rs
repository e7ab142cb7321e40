//! The snapshots at which a session's transactions begin.
//!
//! A strict commit from another node than the leader brings back the snapshot for the next strict
//! transaction, which so starts with no round trip. Others may have committed since. That is no harm to
//! a transaction that writes, as its reads are validated, and any other ending has them validated too.
//! The snapshot has all that the worker has ever seen, so it cannot tell that it is an old one.

use super::{Fence, Session};
use crate::cells::Cells;
use crate::retry::{Abort, retry};
use atoll_cluster::message::Answer;
use atoll_cluster::replicas::Keeping;
use atoll_cluster::{Pending, Snapshot};
use atoll_model::{Code, Content, Error, Result, Version};
use futures_util::future::{Either, select};

/// A snapshot that was asked for ahead is not used after this, which is within the leader's lease on
/// its versions.
const AHEAD_LEASE_MS: u64 = 200;
/// Nor this long after its commit's outcome: its time would be noticeably old.
const AHEAD_IDLE_MS: u64 = 25;

/// A snapshot that was asked for with a commit.
pub(super) struct Ahead {
    answer: Pending<Answer>,
    usable_until_ms: u64,
    /// The version of that commit.
    committed: Version,
}

impl Ahead {
    /// One that was asked for at `asked_ms`, whose commit's outcome has come at `now_ms`.
    pub fn new(answer: Pending<Answer>, committed: Version, asked_ms: u64, now_ms: u64) -> Self {
        let usable_until_ms = (asked_ms + AHEAD_LEASE_MS).min(now_ms + AHEAD_IDLE_MS);
        Self { answer, usable_until_ms, committed }
    }
}

impl Session {
    /// Cells at a fresh snapshot in which the fence holds.
    pub(super) async fn open(&mut self) -> Result<Cells> {
        retry!(self, self.try_open().await)
    }

    pub(super) async fn open_ahead(&mut self, ahead: Ahead) -> Option<Cells> {
        let Ahead { mut answer, usable_until_ms, committed } = ahead;
        // It comes about when the commit's outcome does, unless it is lost.
        let answer = loop {
            if self.cluster.now().steady_ms > usable_until_ms {
                return None;
            }
            let pause = self.cluster.shard(self.space.lane).pause();
            if let Either::Left((answer, _)) = select(&mut answer, pause).await {
                break answer.ok()?;
            }
        };
        let snapshot = self.cluster.shard(self.space.lane).begin_unconfirmed(self.space, answer);
        let snapshot = snapshot.ok().filter(|snapshot| snapshot.version >= committed)?;
        let mut cells = self.fenced(snapshot).await.ok()?;
        cells.is_unconfirmed = true;
        Some(cells)
    }

    async fn try_open(&mut self) -> Result<Cells, Abort> {
        let mut snapshot = self.cluster.snapshot(self.space, None).await?;
        self.retries.set_time(&mut snapshot);
        self.fenced(snapshot).await
    }

    async fn fenced(&mut self, mut snapshot: Snapshot) -> Result<Cells, Abort> {
        snapshot.keeping = Keeping::All;
        let mut cells = Cells::new(self.cluster.clone(), snapshot);
        let Some(Fence { key, bytes }) = &self.fence else { return Ok(cells) };
        match cells.get(key).await?.map(|(_, head)| head.content) {
            Some(Content::Inline(found)) if found == *bytes => Ok(cells),
            _ => {
                cells.confirm().await?;
                Err(Error::new(Code::Conflict, "the worker has been stopped or replaced").into())
            }
        }
    }
}
