//! Follows each watched space once, for all of this node's watches of it.

use crate::admission::auth::Entered;
use crate::admission::budgets::Lease;
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::{Answer, Change, Question};
use atoll_model::{Error, Result, SpaceId, TenantId};
use atoll_txn::Cluster;
use parking_lot::Mutex;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::sync::{broadcast, oneshot};
use tokio::time::sleep;

/// The stretches that wait for a slow watch. Past that it catches up from the log by itself.
const BACKLOG: usize = 16;
/// The least time from one question to the next, so that busy spaces come in batches.
const PACE: Duration = Duration::from_millis(5);
const CATCH_UP_BYTES_PER_SECOND: u32 = 64 << 20;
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

impl Stretch {
    fn new(
        after: Option<u64>,
        (to, changes): (u64, Vec<Change>),
        lend: &impl Lender,
    ) -> Result<Self> {
        Ok(Self { from: after.unwrap_or(to), to, _memory: lend(size_of_all(&changes))?, changes })
    }
}

fn size_of_all(changes: &[Change]) -> usize {
    let size = |it: &Change| it.key.as_bytes().len() + it.bytes.as_ref().map_or(0, |it| it.len());
    size_of_val(changes) + changes.iter().map(size).sum::<usize>()
}

/// Asks the lane's leader. With no `after` there are no changes, up to where the log ends.
async fn ask(
    cluster: &Cluster,
    space: SpaceRef,
    (after, may_wait): (Option<u64>, bool),
) -> Result<(u64, Vec<Change>)> {
    match cluster.ask(space.lane, Question::Events { space: space.id, after, may_wait }).await? {
        Answer::Changes { to, changes } => Ok((to, changes)),
        _ => Err(Error::internal("the lane's leader gave no changes")),
    }
}

#[derive(Clone, Default)]
pub struct Hub {
    followed: Arc<Mutex<AHashMap<SpaceId, broadcast::Sender<Arc<Stretch>>>>>,
    /// The queue of each tenant that has watches catching up.
    queues: Arc<Mutex<AHashMap<TenantId, Weak<tokio::sync::Mutex<()>>>>>,
}

impl Hub {
    /// The stretch after `after`, for one watch. That takes the leader's time and its link to this
    /// node, so a tenant's watches take turns, at a bounded rate.
    pub async fn catch_up(
        &self,
        cluster: &Cluster,
        space: Entered,
        after: Option<u64>,
        lend: &impl Lender,
    ) -> Result<Stretch> {
        let queue = {
            let mut queues = self.queues.lock();
            queues.retain(|_, queue| queue.strong_count() > 0);
            let queue = queues.get(&space.tenant).and_then(Weak::upgrade).unwrap_or_default();
            queues.insert(space.tenant, Arc::downgrade(&queue));
            queue
        };
        let (turn, cluster, space) = (queue.lock_owned().await, cluster.clone(), space.at);
        let (sender, receiver) = oneshot::channel();
        // In a task of its own, so that a reader who hangs up does not end the turn early.
        tokio::spawn(async move {
            let answer = ask(&cluster, space, (after, false)).await;
            let bytes = answer.as_ref().map_or(0, |(_, changes)| size_of_all(changes));
            _ = sender.send(answer);
            sleep(PACE + Duration::from_secs(bytes as u64) / CATCH_UP_BYTES_PER_SECOND).await;
            drop(turn);
        });
        let answer = receiver.await.map_err(|_| Error::unavailable("the node is stopping"))?;
        Stretch::new(after, answer?, lend)
    }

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
        self.followed.lock().entry(space.id).or_insert_with(start).subscribe()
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
                let mut spaces = self.followed.lock();
                if sender.receiver_count() == 0 {
                    spaces.remove(&space.id);
                    return;
                }
            }
            // After a failure it starts anew. Each watch fills its own gap, or learns why it cannot.
            let answer = ask(&cluster, space, (after, true)).await;
            let stretch = answer.and_then(|answer| Stretch::new(after, answer, &lend)).ok();
            after = stretch.as_ref().map(|stretch| stretch.to);
            stretch.into_iter().for_each(|stretch| _ = sender.send(Arc::new(stretch)));
            sleep(if after.is_some() { PACE } else { PAUSE }).await;
        }
    }
}
