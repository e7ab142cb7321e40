//! Follows each watched space once, for all of this node's watches of it.

use crate::door::shares::Lease;
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::{Answer, Change, Question};
use atoll_model::{Error, Result, SpaceId};
use atoll_txn::Cluster;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::broadcast;
use tokio::time::sleep;

/// The stretches that wait for a slow watch. Past that it catches up from the log by itself.
const BACKLOG: usize = 16;
/// The least time from one question to the next, so that busy spaces come in batches.
const PACE: Duration = Duration::from_millis(5);
const PAUSE: Duration = Duration::from_millis(250);

/// A space's changes in the entries after `from`, up to `to`.
pub struct Stretch {
    pub from: u64,
    pub to: u64,
    pub changes: Vec<Change>,
    _memory: Lease,
}

/// Claims so many bytes of the watched tenant's memory.
pub trait Lender: Fn(usize) -> Result<Lease> + Send + Sync + 'static {}
impl<F: Fn(usize) -> Result<Lease> + Send + Sync + 'static> Lender for F {}

/// Asks the lane's leader. With no `after`, the stretch is empty, and ends where the log does.
pub async fn read(
    cluster: &Cluster,
    space: SpaceRef,
    (after, may_wait): (Option<u64>, bool),
    lend: &impl Lender,
) -> Result<Stretch> {
    let question = Question::Events { space: space.id, after, may_wait };
    let Answer::Changes { to, changes } = cluster.ask(space.lane, question).await? else {
        return Err(Error::internal("the lane's leader gave no changes"));
    };
    let size = |it: &Change| {
        size_of::<Change>() + it.key.as_bytes().len() + it.bytes.as_ref().map_or(0, |it| it.len())
    };
    let _memory = lend(changes.iter().map(size).sum())?;
    Ok(Stretch { from: after.unwrap_or(to), to, changes, _memory })
}

#[derive(Clone, Default)]
pub struct Hub(Arc<Mutex<AHashMap<SpaceId, broadcast::Sender<Arc<Stretch>>>>>);

impl Hub {
    /// Stretches from about now on. One comes a few times a second while the lane has a leader.
    /// There may be gaps between them.
    pub fn subscribe(
        &self,
        cluster: &Cluster,
        space: SpaceRef,
        lend: impl Lender,
    ) -> broadcast::Receiver<Arc<Stretch>> {
        let start = || {
            let sender = broadcast::Sender::new(BACKLOG);
            tokio::spawn(self.clone().follow(cluster.clone(), space, sender.clone(), lend));
            sender
        };
        self.0.lock().entry(space.id).or_insert_with(start).subscribe()
    }

    async fn follow(
        self,
        cluster: Cluster,
        space: SpaceRef,
        sender: broadcast::Sender<Arc<Stretch>>,
        lend: impl Lender,
    ) {
        let mut after = None;
        loop {
            {
                let mut spaces = self.0.lock();
                if sender.receiver_count() == 0 {
                    spaces.remove(&space.id);
                    return;
                }
            }
            // After a failure it starts anew. Each watch fills its own gap, or learns why it cannot.
            let stretch = read(&cluster, space, (after, true), &lend).await.ok();
            after = stretch.as_ref().map(|stretch| stretch.to);
            stretch.into_iter().for_each(|stretch| _ = sender.send(Arc::new(stretch)));
            sleep(if after.is_some() { PACE } else { PAUSE }).await;
        }
    }
}
