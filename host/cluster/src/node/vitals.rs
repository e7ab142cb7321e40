//! What a node says of itself to operators and to the coordinator.

use super::Node;
use crate::coordinator;
use crate::group::Group;
use crate::lane::Lane;
use atoll_model::{SpaceId, api};
use serde::{Deserialize, Serialize};

/// Figures about one node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Vitals {
    /// The bytes of the keys and values that it holds.
    pub bytes: u64,
    /// The transactions that it begins as a leader, and the reads and cache requests that it
    /// serves as a holder.
    pub requests_per_second: u64,
    /// The memory of its cells, replicas and cache items.
    pub memory_used: u64,
    /// Its `memory` setting.
    pub memory_limit: u64,
    /// Why it can take no more data, if it cannot.
    pub full: Option<String>,
    /// The bytes of regions that it has copied from others since it started.
    pub moved_in: u64,
    /// The bytes that others have copied from it.
    pub moved_out: u64,
    /// The part of `memory_used` that cache spaces have.
    #[serde(default)]
    pub cache_memory: u64,
    /// The part of its cores that guests keep busy.
    #[serde(default)]
    pub guest_cpu: f64,
    /// The part of `memory_used` that replicas have.
    #[serde(default)]
    pub replica_memory: u64,
    /// What its replicas have done since it started.
    #[serde(default)]
    pub replicas: api::ReplicaCounts,
    /// The part of `cache_memory` that tenants with a quota of bytes have.
    #[serde(default)]
    pub protected_memory: u64,
    /// The part of `memory_used` that the cells of its own regions have.
    #[serde(default)]
    pub cell_memory: u64,
    /// The part that it keeps for other nodes.
    #[serde(default)]
    pub lodged_memory: u64,
    /// Where it has found the cells of its regions.
    #[serde(default)]
    pub cells: api::CellCounts,
    /// What is wrong with its checkpoint, if anything.
    #[serde(default)]
    pub damage: Option<String>,
}

impl Node {
    /// Figures about this node.
    pub fn vitals(&self) -> Vitals {
        let mut vitals = self.holder.vitals(&self.cx);
        self.caches.add_to(&mut vitals);
        (vitals.replica_memory, vitals.replicas) = (self.replicas.memory(), self.replicas.counts);
        vitals.lodged_memory = self.lodgers.memory();
        vitals.memory_used += vitals.replica_memory + vitals.lodged_memory;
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

    /// The cluster as this node alone knows it, for when the coordinator cannot be asked.
    pub fn local_status(&self) -> api::Cluster {
        coordinator::describe(&self.cx, self.catalog(), None)
    }
}
