//! What a node reports to the coordinator's leader.

use crate::cache;
use crate::load::Load;
use crate::rates::Spending;
use atoll_model::item::Size;
use atoll_model::{CellKey, LaneId, NodeId, Prefix, SpaceId, TenantId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

/// A node's sign of life.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    pub catalog_index: u64,
    pub url: String,
    pub peer: String,
    pub failures: Option<u8>,
    pub vitals: crate::Vitals,
    /// The lanes that it leads.
    pub lanes: Vec<LaneReport>,
    /// The regions that it serves the most reads of.
    pub regions: Vec<(SpaceId, Prefix, Load)>,
    #[serde(default)]
    pub cache: cache::Report,
    /// What tenants spend on it in a second, in order of their ids.
    #[serde(default)]
    pub spending: Vec<(TenantId, Spending)>,
    #[serde(default)]
    pub scale_name: Option<String>,
    /// Whether it would run the autoscaler if it led the coordinator.
    #[serde(default)]
    pub can_scale: bool,
}

/// A lane, as its leader sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LaneReport {
    pub lane: LaneId,
    pub term: u64,
    /// The index of the catalog that it last planned by.
    pub planned_at: u64,
    /// Whether its voters, leader and regions are where that catalog wants them.
    pub in_place: bool,
    pub voters: Vec<NodeId>,
    /// Every node that it still depends on.
    pub nodes: BTreeSet<NodeId>,
    pub moving_regions: u32,
    /// Regions none of whose holders answers.
    pub unreachable_regions: u32,
    pub lag: u64,
    pub load: Load,
    pub hot_keys: Vec<(SpaceId, CellKey, u64)>,
    pub tenant_sizes: Arc<Vec<(TenantId, Size)>>,
}
