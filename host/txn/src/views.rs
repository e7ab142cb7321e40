//! Reads at a snapshot that outlasts one request.
//!
//! A snapshot is only a version, so any node can read at it, for as long as some node pins it.

use crate::cells::Cells;
use crate::retry::{Abort, Reserving, Retries, retry};
use crate::{Cluster, Transaction};
use atoll_cluster::{Snapshot, SpaceRef};
use atoll_model::{Code, Error, Result, Version};

/// A read below a holder's watermark fails as any other may, so it is tried a few times.
const TRIES_AT_VERSION: usize = 3;

fn foreign_snapshot() -> Error {
    let message = "this space has not given that snapshot, though one that had its name may have; \
                   read at a new one";
    Error::new(Code::TooFarBehind, message)
}

fn expired_snapshot() -> Error {
    Error::new(Code::TooFarBehind, "that snapshot is no longer kept; read at a new one")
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
        let (mut retries, mut failed_reads) = (Retries::new(self, space, Reserving::OnLeader), 0);
        let (view, snapshot) = retry!(retries, {
            let attempt = async {
                let mut snapshot = self.committed_snapshot(space).await?;
                let latest = snapshot.version;
                snapshot.version = at.unwrap_or(latest);
                if snapshot.version > latest {
                    return Err(foreign_snapshot().into());
                }
                retries.set_time(&mut snapshot);
                let mut transaction = Transaction::new(Cells::new(self.clone(), snapshot));
                transaction.0.reached = latest;
                let (Transaction(attempt), result) = body(transaction).await;
                let mut cells = attempt.cells;
                match result {
                    Err(error) if error.code == Code::Retry => {
                        failed_reads += 1;
                        let is_gone = at.is_some() && failed_reads == TRIES_AT_VERSION;
                        Err(if is_gone { Abort::Fatal(expired_snapshot()) } else { Abort::Fault })
                    }
                    _ if cells.reads.needs_logged_time => {
                        cells.snapshot.version = latest;
                        Err(cells.log_time()?.await.map_or(Abort::Fault, |_| Abort::LoggedTime))
                    }
                    result => Ok((result?, cells.snapshot)),
                }
            };
            attempt.await
        })?;
        Ok((view, offset.to_public(snapshot.version), snapshot))
    }

    /// A snapshot that has only what the log has committed, even on the leader.
    pub(crate) async fn committed_snapshot(&self, space: SpaceRef) -> Result<Snapshot> {
        self.drive(space.lane, |shard| shard.begin_committed(space, None))?.await
    }
}
