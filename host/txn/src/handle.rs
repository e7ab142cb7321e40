//! The node, shared between the transactions and the driver.

use atoll_cluster::cache::{Reply, Task};
use atoll_cluster::catalog::{Applied, Command};
use atoll_cluster::message::{Answer, Question};
use atoll_cluster::{Node, Part, Pending, Shard, Time};
use atoll_model::item::{Outcome, Request};
use atoll_model::{Error, LaneId, Limits, NodeId, Result, SpaceId};
use std::ops::Deref;
use std::sync::Arc;

/// What transactions need of whoever steps the node.
pub trait Reactor: Send + Sync {
    /// The machine's clocks.
    fn now(&self) -> Time;
    /// Has a part of the node stepped soon. It is called with no lock held.
    fn wake(&self, part: Part);
}

struct Shared {
    node: Node,
    limits: Limits,
    reactor: Arc<dyn Reactor>,
}

/// A way into the cluster through one node. Clones share it.
#[derive(Clone)]
pub struct Cluster(Arc<Handle>);

/// Its count of references is apart from the node, and from those of other handles.
struct Handle(Arc<Shared>);

impl Deref for Cluster {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0.0.node
    }
}

impl Cluster {
    /// Shares a node.
    pub fn new(node: Node, limits: Limits, reactor: Arc<dyn Reactor>) -> Self {
        Self(Handle(Shared { node, limits, reactor }.into()).into())
    }

    /// A clone for one batch. Each attempt clones it again, and so writes a count that no other core does.
    pub fn for_batch(&self) -> Self {
        Self(Handle(self.0.0.clone()).into())
    }

    /// The bounds on tenants' input.
    pub fn limits(&self) -> &Limits {
        &self.0.0.limits
    }

    /// The time. Its wall time is the cluster's if the machine's is far from that.
    pub fn now(&self) -> Time {
        self.time_at(self.0.0.reactor.now())
    }

    /// Has a part of the node stepped soon.
    pub fn wake(&self, part: Part) {
        self.0.0.reactor.wake(part);
    }

    /// Uses the shard that has a lane, and then has it stepped.
    pub fn drive<T>(&self, lane: LaneId, act: impl FnOnce(&mut Shard) -> T) -> T {
        let result = act(&mut self.shard(lane));
        self.wake(self.part_of(lane));
        result
    }

    /// Runs a request on a cache space, if that takes no other node. `region` is that of its key.
    pub(crate) fn run_item(
        &self,
        space: SpaceId,
        region: u16,
        request: &Request,
    ) -> Option<Result<Outcome>> {
        let mut shard = self.shard_of_region(region);
        shard.run_item(self.0.0.reactor.now(), space, region, request)
    }

    /// Has a holder run a task on one region of a cache space, once.
    pub(crate) fn start_task(&self, space: SpaceId, region: u16, task: Task) -> Pending<Reply> {
        let reply = self.shard_of_region(region).start_task(space, region, task);
        self.wake(self.part_of_region(region));
        reply
    }

    /// The bytes that this node has sent to others on behalf of a space since it started.
    pub fn bytes_sent(&self, space: SpaceId) -> u64 {
        let lane = self.catalog().spaces.get(&space).map(|it| it.lane);
        lane.filter(|&it| it != LaneId::COORDINATOR)
            .map_or(0, |it| self.shard(it).bytes_sent(space))
    }

    /// Asks the leader of a lane, or of the coordinator.
    pub async fn ask(&self, lane: LaneId, question: Question) -> Result<Answer> {
        let answer = self.submit_question(lane, question);
        self.wake(self.part_of(lane));
        answer.await
    }

    /// Changes the catalog. Afterwards every node that is in touch has the change.
    pub async fn command(&self, command: Command) -> Result<Applied> {
        let answer = self.control().command(command);
        self.wake(Part::CONTROL);
        match answer.await? {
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
        let deadline_ms = self.now().steady_ms + self.config().request_timeout_ms;
        while self.catalog().index < index {
            if self.now().steady_ms > deadline_ms {
                return Err(Error::unavailable("this node's catalog is behind; try another node"));
            }
            let pause = self.control().pause();
            pause.await?;
        }
        Ok(())
    }

    /// The leader of a lane and its term, once one is known.
    pub(crate) async fn await_leader(&self, lane: LaneId) -> Result<(NodeId, u64)> {
        if let Some(leader) = self.leader_of(lane) {
            return Ok(leader);
        }
        self.ask(lane, Question::Ping).await?;
        self.leader_of(lane).ok_or_else(Error::retry)
    }
}
