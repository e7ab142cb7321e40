//! What a node says of itself to operators and to the coordinator.

use super::Node;
use crate::coordinator;
use crate::group::Group;
use crate::lane::Lane;
use crate::message::Vitals;
use atoll_model::{SpaceId, api};

impl Node {
    /// Figures about this node.
    pub fn vitals(&self) -> Vitals {
        let mut vitals = self.holder.vitals(&self.cx);
        self.caches.add_to(&mut vitals);
        (vitals.replica_memory, vitals.replicas) = (self.replicas.memory(), self.replicas.counts);
        vitals.hosted_memory = self.victims.memory();
        vitals.memory_used += vitals.replica_memory + vitals.hosted_memory;
        vitals.requests_per_second += self.lanes.values().map(Lane::load).sum::<u64>();
        let cpu_us = self.rates.spending().map(|(_, spending)| spending.cpu_us).sum::<u64>();
        vitals.guest_cpu = cpu_us as f64 / 1e6 / self.cx.config.cores as f64;
        vitals
    }

    /// The sum of the terms of its groups, which each election raises.
    pub fn terms(&self) -> u64 {
        let lanes = self.lanes.values().map(|lane| &lane.replica.group);
        lanes.chain(&self.coordinator.group).map(Group::term).sum()
    }

    /// The bytes that this node has sent to others on behalf of a space since it started.
    pub fn bytes_sent(&self, space: SpaceId) -> u64 {
        self.cx.bytes_sent.get(&space).copied().unwrap_or(0)
    }

    /// How many items of a cache space this node has evicted to make room.
    pub fn evictions(&self, space: SpaceId) -> u64 {
        self.caches.evictions(space)
    }

    /// The cluster as this node alone knows it, for when the coordinator cannot be asked.
    pub fn local_status(&self) -> api::Cluster {
        coordinator::describe(&self.cx, self.catalog(), None)
    }
}
