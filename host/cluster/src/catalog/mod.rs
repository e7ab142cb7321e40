//! The catalog: the coordinator's state machine, of which every node has a copy.
//!
//! It says who the members are, what tenants, tokens and spaces exist, and where things should be.
//! Where they are is each lane's own knowledge.
//!
//! Each change is published to the node's threads as an immutable snapshot. What grows with the
//! tenants is in persistent maps, so that a snapshot shares nearly all of it with the last.
//!
//! The only way to change it is a `command`, whose effects are in `members`, `tenants` and `spaces`.
//! `placement` derives from it where each lane and region should be.

mod chain;
mod command;
mod members;
mod placement;
mod ring;
mod spaces;
mod tenants;

pub use chain::{Chain, ChainMember};
pub use command::{Applied, Command, Unit};
pub(crate) use placement::{GroupPlan, Placement};
pub use ring::Ring;

use crate::SpaceRef;
use atoll_model::api::{Isolation, NodeState, Quotas, Replication, Role, SpaceKind};
use atoll_model::{
    Error, LaneId, NodeId, Prefix, Result, SpaceId, SpaceIdentity, TenantId, VersionOffset,
};
use atoll_store::cache::MIN_REGIONS;
use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

/// A command is repeated for seconds at most, so this many cover every repeat.
const REMEMBERED_COMMANDS: usize = 4_096;

/// The SHA-256 of a token. Tokens are random, so a fast hash is enough.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TokenHash(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// A node of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    /// The random name of its data folder, by which a repeated join is recognised.
    pub folder: String,
    /// Where clients reach it.
    pub url: String,
    /// Where other nodes reach it.
    pub peer: String,
    /// Whether it has ever sent a heartbeat.
    pub has_joined: bool,
    /// Whether it has been silent for too long.
    pub is_down: bool,
    /// Whether it is being drained.
    pub is_leaving: bool,
    /// What the autoscaler's provider calls it. Only such a node is ever drained unasked.
    pub scale_name: Option<String>,
}

impl Member {
    /// A member that has not been heard from yet.
    pub(crate) fn new(folder: String, url: String, peer: String) -> Self {
        let (has_joined, is_down, is_leaving, scale_name) = Default::default();
        Self { folder, url, peer, has_joined, is_down, is_leaving, scale_name }
    }

    /// Where it stands. A node has an arc while it is up.
    pub fn state(&self) -> NodeState {
        match self {
            Self { is_leaving: true, .. } => NodeState::Leaving,
            Self { is_down: true, .. } => NodeState::Down,
            Self { has_joined: false, .. } => NodeState::Joining,
            _ => NodeState::Up,
        }
    }
}

/// A node that the autoscaler's provider is to stop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retired {
    /// What the provider calls it.
    pub name: String,
    /// Its peer address; empty if it never joined.
    pub peer: String,
}

/// What the autoscaler has under way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Fleet {
    /// The name of a node that is to join, and the node whose arc it is to divide.
    pub ordered: Option<(String, Option<NodeId>)>,
    /// Nodes that are no longer members, and may still be running.
    pub retired: Vec<Retired>,
}

/// What the catalog says of a lane.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LanePlan {
    /// Its first voters, each of which starts the group when it sees this.
    pub founders: Vec<NodeId>,
    /// Its voters as last reported, for finding its leader.
    pub voters: Vec<NodeId>,
    /// An exception to the ring: the node that should lead it.
    pub leader: Option<NodeId>,
    pub spaces: OrdSet<SpaceId>,
    /// The index of the last command that changed the plan for this lane alone.
    pub changed_at: u64,
    /// The kind of all its spaces.
    pub kind: SpaceKind,
}

/// A tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenant {
    pub name: String,
    /// What it may use.
    pub quotas: Quotas,
    /// Whether it stores more than `max_bytes`.
    pub is_over_quota: bool,
    /// Its spaces by name.
    pub spaces: BTreeMap<String, SpaceId>,
    /// Its tokens by id.
    pub tokens: BTreeMap<u64, TokenHash>,
}

/// What a token allows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub tenant: TenantId,
    pub role: Role,
    /// The token's id.
    pub id: u64,
}

/// A space.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Space {
    /// Its owner.
    pub tenant: TenantId,
    /// Its name within the tenant.
    pub name: String,
    /// Its lane. A cache space has none, and names the coordinator's group.
    pub lane: LaneId,
    /// Its regions start at this depth, and never merge above it.
    pub least_depth: u8,
    /// Whether its guests' instances are used again.
    pub isolation: Isolation,
    /// Exceptions to the ring: the node that should be primary for a region.
    pub primaries: BTreeMap<Prefix, NodeId>,
    /// What it promises.
    pub kind: SpaceKind,
    /// How its replicas are kept fresh.
    pub replication: Replication,
    /// Never given to another space. One that was stored without it has `None` until the
    /// coordinator's next [`Command::IdentifySpaces`].
    #[serde(default)]
    pub identity: Option<SpaceIdentity>,
    /// What its versions are above its lane's. It never changes, as clients keep versions.
    #[serde(default)]
    pub version_offset: VersionOffset,
    /// How many regions the keys of a cache space fall into. It never changes.
    #[serde(default = "min_cache_regions")]
    pub cache_regions: u16,
}

fn min_cache_regions() -> u16 {
    MIN_REGIONS
}

impl Space {
    /// Starts the name of a space that is being restored. No user can give such a name.
    pub const STAGING: &str = ".restoring-";

    /// Whether it is being restored, so that its cells need not fit together yet.
    pub fn is_staging(&self) -> bool {
        self.name.starts_with(Self::STAGING)
    }

    /// The name of a space that `node` restores.
    pub fn staging_name(node: NodeId, nonce: u64) -> String {
        format!("{}{node}-{nonce:016x}", Self::STAGING)
    }

    /// The node that is restoring it, if any is.
    pub fn restorer(&self) -> Option<NodeId> {
        self.name.strip_prefix(Self::STAGING)?.split_once('-')?.0.parse().ok().map(NodeId)
    }
}

/// The cluster's members, tenants and plan.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    /// The index of the last command applied; 0 on a node that has not been sent the catalog yet.
    pub index: u64,
    /// The index of the last command that changed the plan for all lanes.
    pub placed_at: u64,
    /// How many lost nodes to survive.
    pub failures: u8,
    /// The founder's admin token.
    pub admin: TokenHash,
    pub members: BTreeMap<NodeId, Member>,
    /// The arcs of those that are up.
    pub ring: Ring,
    pub lanes: BTreeMap<LaneId, LanePlan>,
    pub tenants: OrdMap<TenantId, Tenant>,
    /// The tenants' ids by name.
    pub tenant_ids: OrdMap<String, TenantId>,
    /// The tenants' tokens.
    pub grants: OrdMap<TokenHash, Grant>,
    pub spaces: OrdMap<SpaceId, Space>,
    last_node: NodeId,
    last_id: u64,
    /// The latest commands by id, with what came of them.
    recent: VecDeque<(u64, Result<Applied>)>,
    /// The holders of each region of the cache spaces; empty until there is such a space.
    pub chains: Vec<Chain>,
    /// The autoscaler's orders.
    pub fleet: Fleet,
}

impl Catalog {
    /// The id of a cluster's first node.
    pub const FOUNDER: NodeId = NodeId(1);

    /// The regions of a tenant's cache spaces, if it has any. All have as many, so that a region's
    /// part of a quota is the same in each.
    pub(crate) fn cache_regions_of(&self, tenant: TenantId) -> Option<u16> {
        let mut spaces = self.tenants.get(&tenant)?.spaces.values().map(|id| &self.spaces[id]);
        spaces.find(|space| space.kind == SpaceKind::Cache).map(|space| space.cache_regions)
    }

    /// The catalog of a new cluster.
    pub(crate) fn founded_by(founder: Member, admin: TokenHash, failures: u8) -> Self {
        let mut catalog =
            Self { index: 1, failures, admin, last_node: Self::FOUNDER, ..Self::default() };
        catalog.members.insert(Self::FOUNDER, founder);
        catalog.ring.join(Self::FOUNDER, None);
        catalog
    }

    /// Applies the command in the entry at `index`, unless one with its `id` has been applied.
    pub(crate) fn apply(&mut self, index: u64, id: u64, command: Command) -> Result<Applied> {
        self.index = index;
        if let Some((_, result)) = self.recent.iter().find(|(seen, _)| *seen == id) {
            return result.clone();
        }
        let result = command::carry_out(self, command);
        self.recent.push_front((id, result.clone()));
        self.recent.truncate(REMEMBERED_COMMANDS);
        result
    }

    pub(crate) fn placement(&self) -> Placement<'_> {
        Placement(self)
    }

    /// The index of the last command that changed where anything of `lane` should be.
    pub(crate) fn placed_at(&self, lane: LaneId) -> u64 {
        self.lanes.get(&lane).map_or(0, |lane| lane.changed_at).max(self.placed_at)
    }

    /// A tenant by name.
    pub fn tenant(&self, name: &str) -> Option<(TenantId, &Tenant)> {
        let id = *self.tenant_ids.get(name)?;
        Some((id, self.tenants.get(&id)?))
    }

    /// A space by its tenant's name and its own.
    pub fn space(&self, tenant: &str, name: &str) -> Option<(SpaceRef, &Space)> {
        let id = *self.tenant(tenant)?.1.spaces.get(name)?;
        self.spaces.get(&id).map(|space| (SpaceRef { id, lane: space.lane }, space))
    }

    /// A space's name as `TENANT/SPACE`.
    pub fn label(&self, space: SpaceId) -> Option<String> {
        let space = self.spaces.get(&space)?;
        Some(format!("{}/{}", self.tenants.get(&space.tenant)?.name, space.name))
    }

    /// Whether a space is gone for good, and not merely too new for this copy of the catalog.
    pub fn is_deleted(&self, space: SpaceId) -> bool {
        space.0 <= self.last_id && !self.spaces.contains_key(&space)
    }

    /// How many tenants and spaces have ever been deleted.
    pub fn deletions(&self) -> u64 {
        self.last_id - (self.tenants.len() + self.spaces.len()) as u64
    }

    /// Whether a node is gone for good, and not merely too new for this copy of the catalog.
    pub fn is_removed(&self, node: NodeId) -> bool {
        node <= self.last_node && !self.members.contains_key(&node)
    }

    /// Whether any space has no identity. Those are older than all that have one.
    pub(crate) fn lacks_identities(&self) -> bool {
        self.spaces.values().next().is_some_and(|oldest| oldest.identity.is_none())
    }

    /// Whether any chain lists a node.
    pub(crate) fn holds_cache(&self, node: NodeId) -> bool {
        let mut listed = self.chains.iter().flat_map(|it| it.holders.iter().chain(&it.incoming));
        listed.any(|it| it.session.node == node)
    }

    /// Whether a node is down or removed.
    pub fn is_lost(&self, node: NodeId) -> bool {
        self.members.get(&node).map_or(node <= self.last_node, |member| member.is_down)
    }

    fn tenant_mut(&mut self, id: TenantId) -> Result<&mut Tenant> {
        self.tenants.get_mut(&id).ok_or_else(|| Error::not_found("the tenant has been deleted"))
    }

    /// A lane's plan, marked as changed by the command at hand.
    fn change_lane(&mut self, lane: LaneId) -> Option<&mut LanePlan> {
        let lane = self.lanes.get_mut(&lane)?;
        lane.changed_at = self.index;
        Some(lane)
    }
}
