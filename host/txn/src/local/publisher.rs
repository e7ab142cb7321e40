//! Sends a worker's local commits to the leader, while the worker goes on.

use super::Chain;
use crate::Cluster;
use crate::cells::Cells;
use crate::retry::{Abort, Reserving, Retries};
use atoll_cluster::{Commit, Snapshot};
use atoll_model::{Code, Error, Result};
use std::future::poll_fn;
use std::task::Poll;

/// The other end of a [`Session`](crate::Session)'s local commits. The session waits for it, so it must
/// be driven for as long as that is in use.
#[derive(Clone)]
pub struct Publisher(pub(crate) Chain);

fn undone(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the worker's last local commits may be undone: {cause}"))
}

impl Publisher {
    /// Whether all local commits are logged.
    pub fn is_idle(&self) -> bool {
        self.0.0.lock().is_idle()
    }

    /// Resolves once they are.
    pub async fn flush(&self) {
        self.0.flush().await;
    }

    /// Resolves once they are not, and answers recalls meanwhile.
    pub async fn await_commits(&self) {
        poll_fn(|context| {
            let mut state = self.0.0.lock();
            state.publisher.clone_from(context.waker());
            state.heed_recall();
            if state.is_idle() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// Logs the local commits so far. After an error the session may not be used again.
    pub async fn publish(&self) -> Result<()> {
        let Some((cluster, mut snapshot, mut batch, through)) = self.take_batch() else {
            return Ok(());
        };
        let mut retries = Retries::new(&cluster, snapshot.space, Reserving::Anywhere);
        loop {
            let sent_ms = cluster.now().steady_ms;
            let outcome = async {
                cluster.drive(snapshot.space.lane, |it| it.commit(&snapshot, batch.clone()))?.await
            };
            match outcome.await {
                Ok(done) => {
                    let mut state = self.0.0.lock();
                    let lease = state.lease.as_mut().expect("a lease outlasts its commits");
                    lease.note_logged(&batch, &snapshot, done.version, sent_ms);
                    state.logged = through;
                    state.heed_recall();
                    state.worker.take().into_iter().for_each(|worker| worker.wake());
                    return Ok(());
                }
                Err(error) if error.code != Code::Retry => return Err(undone(error)),
                Err(_) => {}
            }
            snapshot = loop {
                retries.recover(Abort::Conflict(None)).await.map_err(undone)?;
                match self.revalidate(&cluster, &snapshot, &batch).await {
                    Err(error) if error.code == Code::Retry => {}
                    fresh => break fresh.map_err(undone)?,
                }
            };
            batch.snapshot = snapshot.version;
        }
    }

    /// The next batch, with its snapshot and the number of its last commit.
    fn take_batch(&self) -> Option<(Cluster, Snapshot, Commit, u64)> {
        let state = &mut *self.0.0.lock();
        if state.is_idle() {
            return None;
        }
        let lease = state.lease.as_mut()?;
        let batch = lease.take_batch(state.logged);
        Some((state.cluster.clone(), lease.snapshot.clone(), batch, state.made))
    }

    /// A fresh snapshot in which each leased cell is as the batch's predecessor left it. So a batch that
    /// was lost, or met a new leader, costs no restart.
    async fn revalidate(
        &self,
        cluster: &Cluster,
        old: &Snapshot,
        batch: &Commit,
    ) -> Result<Snapshot> {
        let mut cells = Cells::new(cluster.clone(), cluster.snapshot(old.space, None).await?);
        let leased = self.0.0.lock().lease.as_ref().map(|lease| lease.logged_versions());
        let (keys, versions) = leased.expect("a lease outlasts its commits");
        let found = cells.peek_many(&keys).await?;
        let is_same = found.iter().map(|cell| cell.as_ref().map(|it| it.version)).eq(versions);
        if !is_same || cells.snapshot.time_ms >= batch.valid_until_ms {
            return Err(Error::new(Code::Conflict, "what they read has changed"));
        }
        Ok(cells.snapshot)
    }
}
