//! The changes that can be made to the catalog. Every node applies them alike.

use super::{Catalog, Chain, Grant, Lane, Member, Retired, Space, Tenant, TokenHash};
use atoll_model::api::{Isolation, NodeState, Quotas, Replication, Role, SpaceKind};
use atoll_model::{Code, Error, LaneId, NodeId, Prefix, Result, SpaceId, TenantId};
use atoll_store::cache::REGIONS;
use atoll_store::log::PeerId;
use serde::{Deserialize, Serialize};

/// A command is repeated for seconds at most, so this many cover every repeat.
const REMEMBERED_COMMANDS: usize = 4_096;
const LEAST_LANES: usize = 16;
const LANES_PER_NODE: usize = 4;
const MAX_TOKENS: usize = 1_000;
const DEFAULT_MAX_SPACES: u32 = 1_000;
/// The most regions that a tenant may ask for, besides the first of each space.
const MAX_EXTRA_REGIONS: usize = 4_096;

/// Something whose place can be an exception to the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Unit {
    /// A lane's leadership.
    Lane(LaneId),
    /// A region's primary.
    Region(SpaceId, Prefix),
}

/// A change to the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Makes a data folder a member, unless it is one.
    AddNode { folder: String, url: String, peer: String },
    /// A member is alive, at these addresses.
    NodeUp {
        node: NodeId,
        url: String,
        peer: String,
        #[serde(default)]
        scale_name: Option<String>,
    },
    /// A member has been silent for too long.
    NodeDown { node: NodeId },
    /// Starts to move everything off a member.
    DrainNode { node: NodeId },
    /// Forgets a member that nothing depends on.
    RemoveNode { node: NodeId },
    /// Sets how many lost nodes to survive.
    SetFailures { failures: u8 },
    /// Notes a lane's voters.
    NoteVoters { lane: LaneId, voters: Vec<NodeId> },
    /// Makes an exception to the ring, or ends one.
    Migrate { unit: Unit, to: Option<NodeId> },
    /// Creates a tenant, or sets the quotas that are given.
    PutTenant { name: String, quotas: Quotas },
    /// Deletes a tenant that has no spaces, and its tokens.
    DeleteTenant { tenant: TenantId },
    /// Notes whether a tenant stores more than it may.
    NoteQuota { tenant: TenantId, is_over: bool },
    /// Adds a token.
    AddToken { tenant: TenantId, id: u64, hash: TokenHash, role: Role },
    /// Revokes a token.
    RevokeToken { tenant: TenantId, id: u64 },
    /// Creates a space of 2^`depth` regions, or changes what is given.
    PutSpace {
        tenant: TenantId,
        name: String,
        depth: Option<u8>,
        isolation: Option<Isolation>,
        #[serde(default)]
        kind: Option<SpaceKind>,
        #[serde(default)]
        replication: Option<Replication>,
    },
    /// Deletes a space.
    DeleteSpace { space: SpaceId },
    /// Replaces the chains of some cache regions.
    SetChains { chains: Vec<(u8, Chain)> },
    /// Notes that the autoscaler is having a node started.
    OrderNode { name: String, divides: Option<NodeId> },
    /// Gives up on that node.
    CancelOrder,
    /// Notes that a retired node has been stopped.
    NoteStopped { name: String },
    /// Gives a space a name that its tenant does not use.
    RenameSpace { space: SpaceId, name: String },
    /// Deletes a space if it is still being restored. The sender cannot know that: a rename whose
    /// outcome it never learned may come first.
    DropStaging { space: SpaceId },
}

/// What came of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Applied {
    /// It was carried out.
    Done,
    /// It made something new.
    Created,
    /// The folder is this member.
    Member(NodeId),
}

impl Catalog {
    /// Applies the command in the entry at `index`, unless one with its `id` has been applied.
    pub(crate) fn apply(&mut self, index: u64, id: u64, command: Command) -> Result<Applied> {
        self.index = index;
        if let Some((_, result)) = self.recent.iter().find(|(seen, _)| *seen == id) {
            return result.clone();
        }
        let result = self.carry_out(command);
        self.recent.push_front((id, result.clone()));
        self.recent.truncate(REMEMBERED_COMMANDS);
        result
    }

    fn carry_out(&mut self, command: Command) -> Result<Applied> {
        match command {
            Command::AddNode { folder, url, peer } => return self.add_node(folder, url, peer),
            Command::NodeUp { node, url, peer, scale_name } => {
                let is_new =
                    self.members.get(&node).is_some_and(|it| !it.has_joined && !it.is_leaving);
                if let Some((_, divides)) = self
                    .fleet
                    .ordered
                    .take_if(|(name, _)| is_new && scale_name.as_ref() == Some(name))
                {
                    self.ring.join(node, divides);
                }
                self.change_member(node, |member| {
                    (member.url, member.peer, member.scale_name) = (url, peer, scale_name);
                    (member.has_joined, member.is_down) = (true, false);
                })?;
            }
            Command::OrderNode { name, divides } => self.fleet.ordered = Some((name, divides)),
            Command::CancelOrder => {
                let name = self.fleet.ordered.take().map(|(name, _)| name);
                self.fleet.retired.extend(name.map(|name| Retired { name, peer: String::new() }));
            }
            Command::NoteStopped { name } => self.fleet.retired.retain(|it| it.name != name),
            Command::NodeDown { node } => {
                self.change_member(node, |member| member.is_down = true)?
            }
            Command::DrainNode { node } => {
                self.change_member(node, |member| member.is_leaving = true)?
            }
            Command::RemoveNode { node } => {
                if let Some(Member { scale_name: Some(name), peer, .. }) =
                    self.members.remove(&node)
                {
                    self.fleet.retired.push(Retired { name, peer });
                }
            }
            Command::SetFailures { failures } => {
                (self.failures, self.placed_at) = (failures, self.index)
            }
            Command::NoteVoters { lane, voters } => {
                self.lanes.entry(lane).and_modify(|lane| lane.voters = voters);
            }
            Command::Migrate { unit, to } => self.migrate(unit, to),
            Command::PutTenant { name, quotas } => return Ok(self.put_tenant(name, quotas)),
            Command::DeleteTenant { tenant } => self.delete_tenant(tenant)?,
            Command::NoteQuota { tenant, is_over } => {
                self.tenant_mut(tenant)?.is_over_quota = is_over
            }
            Command::AddToken { tenant, id, hash, role } => {
                let tokens = &mut self.tenant_mut(tenant)?.tokens;
                if tokens.len() >= MAX_TOKENS {
                    return Err(Error::limit(
                        "another token",
                        "the most tokens of a tenant",
                        MAX_TOKENS,
                    ));
                }
                tokens.insert(id, hash);
                self.grants.insert(hash, Grant { tenant, role, id });
            }
            Command::RevokeToken { tenant, id } => {
                let hash = self.tenant_mut(tenant)?.tokens.remove(&id);
                self.grants
                    .remove(&hash.ok_or_else(|| Error::not_found("there is no such token"))?);
            }
            Command::PutSpace { tenant, name, depth, isolation, kind, replication } => {
                self.check_regions(tenant, &name, depth.unwrap_or(0))?;
                let (space, applied) = self.find_or_add_space(tenant, name, kind)?;
                space.least_depth = depth.unwrap_or(space.least_depth);
                space.isolation = isolation.unwrap_or(space.isolation);
                space.replication = replication.unwrap_or(space.replication);
                let lane = space.lane;
                self.change_lane(lane);
                return Ok(applied);
            }
            Command::DeleteSpace { space } => self.delete_space(space)?,
            Command::DropStaging { space } => {
                if self.spaces.get(&space).is_some_and(Space::is_staging) {
                    self.delete_space(space)?;
                }
            }
            Command::RenameSpace { space, name } => self.rename_space(space, name)?,
            Command::SetChains { chains } => {
                for (region, chain) in chains {
                    self.chains[usize::from(region)] = chain;
                }
            }
        }
        Ok(Applied::Done)
    }

    fn add_node(&mut self, folder: String, url: String, peer: String) -> Result<Applied> {
        if let Some((&node, _)) = self.members.iter().find(|(_, member)| member.folder == folder) {
            return Ok(Applied::Member(node));
        }
        if self.last_node == PeerId::LAST_NODE {
            return Err(Error::limit(
                "another join",
                "the most joins in a cluster's life",
                self.last_node,
            ));
        }
        self.last_node.0 += 1;
        self.members.insert(self.last_node, Member::new(folder, url, peer));
        Ok(Applied::Member(self.last_node))
    }

    fn change_member(&mut self, node: NodeId, change: impl FnOnce(&mut Member)) -> Result<()> {
        let unknown =
            || Error::not_found(format!("there is no node {node}; `atoll status` lists them"));
        let mut member = self.members.get(&node).ok_or_else(unknown)?.clone();
        change(&mut member);
        if member.state() == NodeState::Up {
            self.ring.join(node, None);
        } else if self.ring.walk_from(0).all(|up| up == node) {
            let message = format!("node {node} is the only one that is up; add another first");
            return Err(Error::new(Code::Conflict, message));
        } else {
            self.ring.leave(node);
            for lane in self.lanes.values_mut() {
                lane.leader.take_if(|leader| *leader == node);
            }
            for space in self.spaces.values_mut() {
                space.primaries.retain(|_, primary| *primary != node);
            }
        }
        self.members.insert(node, member);
        self.placed_at = self.index;
        Ok(())
    }

    fn migrate(&mut self, unit: Unit, to: Option<NodeId>) {
        let to = to.filter(|&node| self.ring.arc_of(node).is_some());
        match unit {
            Unit::Lane(lane) => self.change_lane(lane).into_iter().for_each(|it| it.leader = to),
            Unit::Region(space, region) => {
                let Some(space) = self.spaces.get_mut(&space) else { return };
                space.primaries.retain(|prefix, _| !prefix.overlaps(region));
                space.primaries.extend(to.map(|node| (region, node)));
                let lane = space.lane;
                self.change_lane(lane);
            }
        }
    }

    fn put_tenant(&mut self, name: String, quotas: Quotas) -> Applied {
        if let Some(tenant) = self.tenant_ids.get(&name).and_then(|id| self.tenants.get_mut(id)) {
            tenant.quotas = quotas.or(&tenant.quotas);
            return Applied::Done;
        }
        self.last_id += 1;
        self.tenant_ids.insert(name.clone(), TenantId(self.last_id));
        let (spaces, tokens) = Default::default();
        let tenant = Tenant { name, quotas, is_over_quota: false, spaces, tokens };
        self.tenants.insert(TenantId(self.last_id), tenant);
        Applied::Created
    }

    fn delete_tenant(&mut self, id: TenantId) -> Result<()> {
        let spaces = &self.tenant_mut(id)?.spaces;
        if let Some(space) = spaces.keys().find(|name| !name.starts_with(Space::STAGING)) {
            let message =
                format!("the tenant still has spaces, such as {space}; delete them first");
            return Err(Error::new(Code::Conflict, message));
        }
        for staging in spaces.clone().into_values() {
            self.delete_space(staging)?;
        }
        self.tenants.remove(&id);
        self.tenant_ids.retain(|_, tenant| *tenant != id);
        self.grants.retain(|_, grant| grant.tenant != id);
        Ok(())
    }

    fn find_or_add_space(
        &mut self,
        tenant: TenantId,
        name: String,
        kind: Option<SpaceKind>,
    ) -> Result<(&mut Space, Applied)> {
        let id = SpaceId(self.last_id + 1);
        let owner = self.tenant_mut(tenant)?;
        if let Some(existing) = owner.spaces.get(&name).copied() {
            let space = self.spaces.get_mut(&existing).expect("a tenant's space exists");
            if kind.is_some_and(|kind| kind != space.kind) {
                let message = "the space exists with another kind, which cannot be changed";
                return Err(Error::new(Code::Conflict, message));
            }
            return Ok((space, Applied::Done));
        }
        let most = owner.quotas.max_spaces.unwrap_or(DEFAULT_MAX_SPACES);
        if owner.spaces.len() >= most as usize {
            let message =
                format!("the tenant has all the spaces that it may: max_spaces is {most}");
            return Err(Error::new(Code::Full, message));
        }
        owner.spaces.insert(name.clone(), id);
        self.last_id = id.0;
        let kind = kind.unwrap_or_default();
        let lane = match kind {
            SpaceKind::Durable | SpaceKind::Memory => self.lane_for_new_space(kind),
            SpaceKind::Cache => {
                self.chains.resize(REGIONS, Chain::default());
                LaneId::COORDINATOR
            }
        };
        self.change_lane(lane).map(|lane| lane.spaces.insert(id));
        let (least_depth, isolation, primaries, replication) = Default::default();
        let space =
            Space { tenant, name, lane, least_depth, isolation, primaries, kind, replication };
        Ok((self.spaces.entry(id).or_insert(space), Applied::Created))
    }

    fn delete_space(&mut self, id: SpaceId) -> Result<()> {
        let space = self.spaces.remove(&id).ok_or_else(|| Error::not_found("the space is gone"))?;
        self.tenant_mut(space.tenant)?.spaces.remove(&space.name);
        self.change_lane(space.lane).map(|lane| lane.spaces.remove(&id));
        Ok(())
    }

    fn rename_space(&mut self, id: SpaceId, name: String) -> Result<()> {
        let space =
            self.spaces.get_mut(&id).ok_or_else(|| Error::not_found("the space is gone"))?;
        let names = &mut self.tenants.get_mut(&space.tenant).expect("a space has a tenant").spaces;
        if names.get(&name).is_some_and(|&other| other != id) {
            return Err(Error::new(Code::Conflict, format!("the space {name} exists already")));
        }
        names.remove(&space.name);
        names.insert(name.clone(), id);
        space.name = name;
        Ok(())
    }

    /// Leaders and holders look at every region each second, so empty ones are not free.
    fn check_regions(&self, tenant: TenantId, name: &str, depth: u8) -> Result<()> {
        let Some(tenant) = self.tenants.get(&tenant).filter(|_| depth > 0) else { return Ok(()) };
        let others = tenant.spaces.iter().filter(|(other, _)| *other != name);
        let depths = others.map(|(_, id)| self.spaces[id].least_depth).chain([depth]);
        if depths.map(|depth| (1 << depth) - 1).sum::<usize>() > MAX_EXTRA_REGIONS {
            let message = format!(
                "a tenant may ask for {MAX_EXTRA_REGIONS} regions besides one for each space; ask for fewer, as they split when they fill"
            );
            return Err(Error::new(Code::Full, message));
        }
        Ok(())
    }

    /// Among the lanes of a kind: an empty one, else a new one while the cluster has room for more,
    /// else the emptiest.
    fn lane_for_new_space(&mut self, kind: SpaceKind) -> LaneId {
        let alike = self.lanes.iter().filter(|(_, lane)| lane.kind == kind);
        let has_room = alike.clone().count() < LEAST_LANES.max(LANES_PER_NODE * self.ring.size());
        let emptiest = alike.min_by_key(|(_, lane)| lane.spaces.len());
        if let Some((&id, _)) = emptiest.filter(|(_, lane)| lane.spaces.is_empty() || !has_room) {
            return id;
        }
        let id = LaneId(self.lanes.len() as u32 + 1);
        let founders = self.plan_lane(id, std::iter::empty()).voters;
        let (voters, spaces, changed_at) = (founders.clone(), Default::default(), self.index);
        self.lanes.insert(id, Lane { founders, voters, leader: None, spaces, changed_at, kind });
        id
    }

    fn change_lane(&mut self, lane: LaneId) -> Option<&mut Lane> {
        let lane = self.lanes.get_mut(&lane)?;
        lane.changed_at = self.index;
        Some(lane)
    }

    fn tenant_mut(&mut self, id: TenantId) -> Result<&mut Tenant> {
        self.tenants.get_mut(&id).ok_or_else(|| Error::not_found("the tenant has been deleted"))
    }
}
