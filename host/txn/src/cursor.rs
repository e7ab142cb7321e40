//! A cursor into a lane's committed log, by which watches and backups read a space's changes.

use crate::Cluster;
use atoll_cluster::message::{Answer, Change, LogRead, Question, Until};
use atoll_cluster::{ReadSet, SpaceRef};
use atoll_model::{Error, Result};
use std::sync::Arc;

/// A place in the log. Every voter has the log, so a cursor goes on with any leader.
pub struct Cursor {
    cluster: Cluster,
    space: SpaceRef,
    position: u64,
    slot: Option<u64>,
}

impl Cursor {
    /// A cursor that has read the entries up to `position`. The log is kept for it only by its age.
    pub fn at(cluster: Cluster, space: SpaceRef, position: u64) -> Self {
        Self { cluster, space, position, slot: None }
    }

    /// The same, at the end of the log.
    pub async fn at_end(cluster: Cluster, space: SpaceRef) -> Result<Self> {
        Self::at(cluster, space, 0).seek_end().await
    }

    /// A cursor at the end of the log, for which the leader keeps all that it has yet to read.
    pub(crate) async fn with_slot(cluster: Cluster, space: SpaceRef) -> Result<Self> {
        let slot = Some(cluster.shard(space.lane).random() as u64);
        Self { cluster, space, position: 0, slot }.seek_end().await
    }

    /// The last entry that it has read.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Moves on, and gives the changes of `cells` that it passes, in order. It stops short after
    /// about 2 MiB of the log. It stays where it is if this fails or is dropped.
    ///
    /// [`TooFarBehind`](atoll_model::Code::TooFarBehind) means that the log has been trimmed past it.
    pub async fn read(&mut self, cells: Arc<ReadSet>, until: Until) -> Result<Vec<Change>> {
        self.ask(Some(self.position), cells, until).await
    }

    async fn seek_end(mut self) -> Result<Self> {
        self.ask(None, Arc::default(), Until::End).await.map(|_| self)
    }

    async fn ask(
        &mut self,
        after: Option<u64>,
        cells: Arc<ReadSet>,
        until: Until,
    ) -> Result<Vec<Change>> {
        let read = LogRead { space: self.space.id, cells, after, until, slot: self.slot };
        let answer = self.cluster.ask(self.space.lane, Question::Changes(read)).await?;
        let Answer::Changes { to, changes } = answer else {
            return Err(Error::internal("the lane's leader gave no changes"));
        };
        self.position = to;
        Ok(changes)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            drop(self.cluster.drive(self.space.lane, |shard| {
                shard.ask(self.space.lane, Question::DropSlot(slot))
            }));
        }
    }
}
