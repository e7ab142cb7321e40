//! The node, shared between the transactions and the driver.

use atoll_cluster::catalog::{Applied, Command};
use atoll_cluster::message::{Answer, Question};
use atoll_cluster::{Node, Time};
use atoll_model::{Error, LaneId, Limits, NodeId, Result, SpaceId};
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;

struct Shared {
    node: Mutex<Node>,
    limits: Limits,
    clock: Option<fn() -> Time>,
    wake_driver: Box<dyn Fn() + Send + Sync>,
}

/// A way into the cluster through one node. Clones share it.
///
/// The node is behind one lock, which is never held while a guest runs or anything is awaited.
#[derive(Clone)]
pub struct Cluster(Arc<Shared>);

impl Cluster {
    /// `wake_driver` is called, without the lock, whenever the node should be advanced and polled.
    /// There must be a `clock` unless the driver gives the node the time before any task runs.
    pub fn new(
        node: Node,
        limits: Limits,
        clock: Option<fn() -> Time>,
        wake_driver: impl Fn() + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Shared {
            node: Mutex::new(node),
            limits,
            clock,
            wake_driver: Box::new(wake_driver),
        }))
    }

    /// The bounds on tenants' input.
    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// The node, for the driver, or for a use that gives it nothing to send or store.
    pub fn lock(&self) -> MutexGuard<'_, Node> {
        self.0.node.lock()
    }

    /// As [`Self::lock`], for a use that depends on a lease.
    pub fn lock_now(&self) -> MutexGuard<'_, Node> {
        let mut node = self.lock();
        self.0.clock.into_iter().for_each(|clock| node.handle_time(clock()));
        node
    }

    /// Uses the node, and then has the driver look at it.
    pub fn drive<T>(&self, act: impl FnOnce(&mut Node) -> T) -> T {
        let result = act(&mut self.lock());
        (self.0.wake_driver)();
        result
    }

    /// The bytes that this node has sent to others on behalf of a space since it started.
    pub fn bytes_sent(&self, space: SpaceId) -> u64 {
        self.lock().bytes_sent(space)
    }

    /// Asks the leader of a lane, or of the coordinator.
    pub async fn ask(&self, lane: LaneId, question: Question) -> Result<Answer> {
        self.drive(|node| node.ask(lane, question)).await
    }

    /// Changes the catalog. Afterwards every node that is in touch has the change.
    pub async fn command(&self, command: Command) -> Result<Applied> {
        match self.drive(|node| node.command(command)).await? {
            Answer::Applied(applied) => Ok(applied),
            other => Err(Error::internal(format!("a command was answered with {other:?}"))),
        }
    }

    /// Waits until this node's catalog has every change that was made before now.
    pub async fn refresh_catalog(&self) -> Result<()> {
        let Answer::Index(index) = self.ask(LaneId::COORDINATOR, Question::Index).await? else {
            return Err(Error::internal("the coordinator gave no index"));
        };
        self.await_catalog(index).await
    }

    async fn await_catalog(&self, index: u64) -> Result<()> {
        let start_ms = self.lock().now().steady_ms;
        loop {
            let pause = {
                let mut node = self.lock();
                if node.catalog().index >= index {
                    return Ok(());
                }
                if node.now().steady_ms - start_ms > node.config().request_timeout_ms {
                    return Err(Error::unavailable(
                        "this node's catalog is behind; try another node",
                    ));
                }
                node.pause()
            };
            pause.await?;
        }
    }

    /// The leader of a lane and its term, once one is known.
    pub(crate) async fn leader_of(&self, lane: LaneId) -> Result<(NodeId, u64)> {
        if let Some(leader) = self.lock().leader_of(lane) {
            return Ok(leader);
        }
        self.ask(lane, Question::Ping).await?;
        self.lock().leader_of(lane).ok_or_else(Error::retry)
    }
}
