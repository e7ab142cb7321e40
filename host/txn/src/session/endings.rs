//! How a session's transaction ends at the leader: by a commit, which may claim a lease, or by word
//! that what it has read holds.

use super::{Ahead, Session};
use crate::cells::Cells;
use crate::levels::written_cells;
use crate::local::NewCells;
use crate::retry::Abort;
use atoll_cluster::{Commit, Done, Pending};
use atoll_model::{Error, Level, Result, Version};

impl Session {
    /// Makes a transaction on leased cells an ordinary one. That has to read the fence itself.
    pub(super) async fn leave_chain(&mut self, cells: &mut Cells) {
        if cells.chain.take().is_some() {
            cells.snapshot = self.chain.logged_snapshot().await.at_time(cells.snapshot.time_ms);
            // The snapshot may now have a later time than the transaction's start.
            self.claimant_since_ms = Some(self.cluster.now().steady_ms);
            self.guard(&mut cells.reads.set);
        }
    }

    pub(super) async fn read_for_claim(
        &mut self,
        cells: &mut Cells,
    ) -> Result<Option<NewCells>, Abort> {
        if self.claimant_since_ms.is_none() {
            return Ok(None);
        }
        Box::pin(self.chain.read_for_claim(cells)).await.map_err(|error| abort_of(error, cells))
    }

    pub(super) async fn submit(
        &mut self,
        cells: &mut Cells,
        leasable: Option<NewCells>,
    ) -> Result<Version, Abort> {
        let mut commit = cells.take_commit().await.map_err(|error| abort_of(error, cells))?;
        let claim = |began_ms| self.chain.claim(&mut commit, leasable, &cells.snapshot, began_ms);
        let claim = self.claimant_since_ms.and_then(claim);
        let committed = self.log(cells, commit).await;
        if let Some(claim) = claim {
            self.chain.settle(claim, &cells.snapshot, committed.as_ref().ok().copied());
        }
        committed
    }

    /// Ends a transaction that logs nothing.
    pub(super) async fn end_unlogged(&mut self, cells: &mut Cells) -> Result<()> {
        self.retries.cancel_reservation();
        let confirmed = if cells.reads.needs_logged_time {
            let logged = async { cells.log_time()?.await }.await;
            Err(logged.map_or(Abort::Fault, |_| Abort::LoggedTime))
        } else if cells.is_unconfirmed {
            validate(cells).await
        } else {
            cells.confirm().await.map_err(Abort::from)
        };
        self.unless_aborted(confirmed).await
    }

    /// Sends a commit to the validator, and ends the reservation that it may use.
    pub(super) fn send(&mut self, cells: &Cells, commit: Commit) -> Result<Pending<Done>> {
        let commit = Commit { reservation: self.retries.reservation(), ..commit };
        let outcome = self.cluster.drive(self.space.lane, |it| it.commit(&cells.snapshot, commit));
        self.retries.cancel_reservation();
        outcome
    }

    async fn log(&mut self, cells: &Cells, mut commit: Commit) -> Result<Version, Abort> {
        if self.level == Level::Snapshot {
            (commit.reads, commit.valid_until_ms) = (written_cells(&commit.writes), u64::MAX);
            self.guard(&mut commit.reads);
        }
        let reads = commit.reads.clone();
        let abort = |error| Abort::of_commit(error, Some(reads.clone()));
        let outcome = self.send(cells, commit).map_err(abort)?;
        let (space, asked_ms) = (self.space, self.cluster.now().steady_ms);
        let asks_ahead = self.level == Level::Strict && !cells.snapshot.is_tentative();
        let answer = asks_ahead.then(|| self.cluster.drive(space.lane, |it| it.begin_ahead(space)));
        let committed = outcome.await.map_err(abort)?.version;
        let now_ms = self.cluster.now().steady_ms;
        self.ahead = answer.map(|answer| Ahead::new(answer, committed, asked_ms, now_ms));
        Ok(committed)
    }
}

/// For an error of one of the last reads of `cells`.
fn abort_of(error: Error, cells: &mut Cells) -> Abort {
    if cells.is_doomed { Abort::Conflict(Some(cells.reads.take())) } else { error.into() }
}

async fn validate(cells: &Cells) -> Result<(), Abort> {
    cells.validate().await.map_err(|error| Abort::of_commit(error, None))
}
