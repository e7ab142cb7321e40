//! Finds what is due in this node's regions: cells to delete, and scheduled calls to make.
//!
//! The search waits for nothing. Each space has a task for its deletes and one for its calls, so a
//! space that is slow, or whose lane has no leader, holds up only itself.

use super::Worker;
use ahash::AHashSet;
use atoll_cluster::SpaceRef;
use atoll_model::SpaceId;
use atoll_txn::Garbage;
use parking_lot::Mutex;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::timeout;

const INTERVAL: Duration = Duration::from_millis(250);

/// The spaces that have a task of one kind. What a task leaves undone stays due, and is found again.
type Busy = Mutex<AHashSet<SpaceId>>;

#[derive(Default)]
pub(super) struct Sweeps {
    deleting: Busy,
    calling: Busy,
    /// A task has ended with more to do.
    is_behind: Notify,
}

impl Worker {
    pub(super) async fn sweep(self: Arc<Self>) {
        loop {
            _ = timeout(INTERVAL, self.sweeps.is_behind.notified()).await;
            let deleting = self.sweeps.deleting.lock().clone();
            for garbage in self.cluster.find_garbage(|space| !deleting.contains(&space)) {
                let Garbage { space, schedules, cells } = garbage;
                if !schedules.is_empty() {
                    let worker = self.clone();
                    let calls = async move { worker.make_due(space, schedules).await };
                    self.start_once(|sweeps| &sweeps.calling, space, calls);
                }
                if !cells.is_empty() {
                    let cluster = self.cluster.clone();
                    let deletes = async move { cluster.sweep(space, &cells).await };
                    self.start_once(|sweeps| &sweeps.deleting, space, deletes);
                }
            }
        }
    }

    /// Runs `work` in the turns of the space's tenant, unless the space has such a task already.
    /// `work` says whether there is more to do at once.
    fn start_once(
        self: &Arc<Self>,
        busy: fn(&Sweeps) -> &Busy,
        space: SpaceRef,
        work: impl Future<Output = bool> + Send + 'static,
    ) {
        if !busy(&self.sweeps).lock().insert(space.id) {
            return;
        }
        let worker = self.clone();
        tokio::spawn(async move {
            let has_more = worker.admission.run(worker.tenant_of(space), pin!(work)).await;
            busy(&worker.sweeps).lock().remove(&space.id);
            if has_more {
                worker.sweeps.is_behind.notify_one();
            }
        });
    }
}
