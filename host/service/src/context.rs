//! What all parts of the service share, and their view of the cluster.

use crate::{Host, IdempotencyKey, Message};
use atoll_cluster::SpaceRef;
use atoll_model::api::NodeState;
use atoll_model::{LaneId, NodeId, Result, TenantId};
use atoll_txn::{Cluster, Transaction};
use std::pin::Pin;
use std::time::Duration;

/// The settings of a [`Service`](crate::Service).
#[derive(Clone, Debug)]
pub struct Config {
    /// How long the reply to an idempotency key is kept.
    pub idempotency_time: Duration,
    /// The longest that a job may run.
    pub job_time: Duration,
    /// The most workers of one space's running jobs.
    pub max_workers: u32,
}

pub(crate) struct Context<H: Host> {
    pub cluster: Cluster,
    pub env: H::Env,
    pub host: H,
    pub config: Config,
}

impl<H: Host> Context<H> {
    pub fn me(&self) -> NodeId {
        self.cluster.id()
    }

    /// The term in which this node leads a lane, if it does.
    pub fn leading_term(&self, lane: LaneId) -> Option<u64> {
        let (leader, term) = self.cluster.leader_of(lane)?;
        (leader == self.me()).then_some(term)
    }

    /// The members that are in any of these states.
    pub fn members(&self, states: &[NodeState]) -> Vec<NodeId> {
        let catalog = self.cluster.catalog();
        let members = catalog.members.iter();
        members.filter(|(_, member)| states.contains(&member.state())).map(|(&id, _)| id).collect()
    }

    /// Has the lane's leader look at a space's jobs now, if a leader is known.
    pub fn announce_jobs(&self, space: SpaceRef) {
        if let Some((leader, _)) = self.cluster.leader_of(space.lane) {
            self.host.send(leader, Message::JobsChanged(space));
        }
    }

    /// Drives `work` within the share of a space's tenant. A deleted space is nobody's.
    pub async fn run_for<F: Future + Send>(&self, space: SpaceRef, work: Pin<&mut F>) -> F::Output {
        self.host.run_as(self.tenant_of(space).unwrap_or_default(), work).await
    }

    pub fn tenant_of(&self, space: SpaceRef) -> Option<TenantId> {
        self.cluster.catalog().spaces.get(&space.id).map(|it| it.tenant)
    }

    /// Keeps a reply for [`IdempotencyKey::recall`], if the request has a key.
    pub fn remember(
        &self,
        transaction: &mut Transaction,
        once: Option<&IdempotencyKey>,
        reply: &[u8],
    ) -> Result<()> {
        let Some(IdempotencyKey { key, fingerprint }) = once else { return Ok(()) };
        let ttl_ms = self.config.idempotency_time.as_millis() as u64;
        transaction.remember(key, fingerprint, reply, ttl_ms)
    }
}
