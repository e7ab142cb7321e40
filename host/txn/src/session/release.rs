//! A session's transactions at the release level.
//!
//! They all use one set of cells, which lasts from one sync to the next. So each sees those before it,
//! and neither its start nor its commit takes a round trip.

use super::Session;
use crate::cells::Cells;
use crate::retry::{Abort, retry};
use atoll_cluster::{ReadSet, Write};
use atoll_model::{CellKey, Error, Result, RunId};

/// Commits at the release level, on their way to the leader.
pub(super) struct Unpublished {
    writes: Vec<(CellKey, Write)>,
    /// The runs that they have started.
    made_runs: Vec<RunId>,
}

impl Session {
    /// Publishes the commits at the release level, all at once.
    pub(super) async fn sync_relaxed(&mut self) -> Result<()> {
        self.ahead = None;
        if let Some(cells) = self.relaxed.take().filter(Cells::has_writes) {
            self.unpublished =
                Some(Unpublished { writes: cells.writes.into_list(), made_runs: cells.made_runs });
        }
        if self.unpublished.is_none() {
            return Ok(());
        }
        // It protects no reads, but must not be shut out by the reservations of others for ever.
        let abort = |error| Abort::of_commit(error, Some(ReadSet::default()));
        let result = retry!(self, self.publish().await.map_err(abort));
        // Only a refusal that passes leaves them for another try.
        self.unpublished.take_if(|_| !result.as_ref().is_err_and(Error::ends_attempt));
        self.retries.reset();
        result
    }

    pub(super) fn set_aside(&mut self, mut cells: Cells) {
        cells.writes.roll_back();
        cells.reads.take();
        self.relaxed = Some(cells);
    }

    async fn publish(&mut self) -> Result<()> {
        if self.publishing.is_none() {
            let mut cells = self.open().await?;
            let Some(Unpublished { writes, made_runs }) = &self.unpublished else { return Ok(()) };
            cells.adopt(writes, made_runs).await?;
            let commit = cells.take_commit().await?;
            self.publishing = Some(self.send(&cells, commit)?);
        }
        let outcome = self.publishing.as_mut().expect("it was just submitted").await;
        self.publishing = None;
        outcome.map(drop)
    }
}
