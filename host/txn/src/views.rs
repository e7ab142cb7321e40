//! Reads at a snapshot that outlasts one request.
//!
//! A snapshot is only a version, so any node can read at it, for as long as some node pins it.

use crate::attempts::Losses;
use crate::cells::Cells;
use crate::{Cluster, Transaction};
use atoll_cluster::{Shard, Snapshot, SpaceRef};
use atoll_model::{Code, Error, Result, Version};

/// A read below a holder's watermark fails as any other may, so it is tried a few times.
const TRIES_AT_VERSION: usize = 3;

fn foreign_snapshot() -> Error {
    let message = "this space has not given that snapshot, though one that had its name may have; \
                   read at a new one";
    Error::new(Code::TooFarBehind, message)
}

impl Cluster {
    /// Runs `body`, which only reads, at a version, or else at all that has committed. It also gives
    /// the version that it read at, and a snapshot that keeps what that needs while it lives.
    pub async fn view<T, F>(
        &self,
        space: SpaceRef,
        at: Option<Version>,
        mut body: impl FnMut(Transaction) -> F,
    ) -> Result<(T, Version, Snapshot)>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        let offset = self.await_version_offset(space.id).await?;
        let at = at.map(|at| offset.to_lane(at).ok_or_else(foreign_snapshot)).transpose()?;
        let (mut losses, mut failed_reads) = (Losses::NONE, 0);
        while at.is_none() || failed_reads < TRIES_AT_VERSION {
            match self.drive(space.lane, |shard| shard.begin_committed(space, None))?.await {
                Err(error) if error.code == Code::Retry => {}
                Err(error) => return Err(error),
                Ok(snapshot) if at.is_some_and(|at| at > snapshot.version) => {
                    return Err(foreign_snapshot());
                }
                Ok(mut snapshot) => {
                    let latest = snapshot.version;
                    snapshot.version = at.unwrap_or(latest);
                    let version = offset.to_public(snapshot.version);
                    let mut transaction = Transaction::new(Cells::new(self.clone(), snapshot));
                    transaction.0.reached = latest;
                    match body(transaction).await {
                        (_, Err(error)) if error.code == Code::Retry => failed_reads += 1,
                        // Without a later time in the log, the next leader's clock could bring an
                        // object back.
                        (mut done, _) if done.0.cells.reads.needs_logged_time => {
                            let cells = &mut done.0.cells;
                            cells.snapshot.version = latest;
                            let tick = |shard: &mut Shard| {
                                shard.commit(&cells.snapshot, cells.tick_commit())
                            };
                            match self.drive(space.lane, tick) {
                                Ok(outcome) => _ = outcome.await,
                                Err(error) if error.code == Code::Retry => {}
                                Err(error) => return Err(error),
                            }
                        }
                        (done, result) => {
                            return result.map(|it| (it, version, done.0.cells.snapshot));
                        }
                    }
                }
            }
            losses.count(self, false).await?;
        }
        Err(Error::new(Code::TooFarBehind, "that snapshot is no longer kept; read at a new one"))
    }
}
