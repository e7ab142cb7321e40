//! The changes that can be made to the catalog. Every node applies them alike.

use super::{Catalog, Chain, Grant, Member, Retired, Space, TokenHash};
use atoll_model::api::{Isolation, Quotas, Replication, Role, SpaceKind};
use atoll_model::{LaneId, NodeId, Prefix, Result, SpaceId, SpaceIdentity, TenantId};
use serde::{Deserialize, Serialize};

/// A command is repeated for seconds at most, so this many cover every repeat.
const REMEMBERED_COMMANDS: usize = 4_096;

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
    NodeUp { node: NodeId, url: String, peer: String, scale_name: Option<String> },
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
        kind: Option<SpaceKind>,
        replication: Option<Replication>,
        /// Random. A space that exists keeps its own.
        #[serde(default)]
        identity: Option<SpaceIdentity>,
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
    /// Gives each space that has no identity one that is derived from a random `seed`.
    IdentifySpaces { seed: SpaceIdentity },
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
                self.note_up(node, url, peer, scale_name)?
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
                self.add_token(hash, Grant { tenant, role, id })?
            }
            Command::RevokeToken { tenant, id } => self.revoke_token(tenant, id)?,
            Command::PutSpace { tenant, name, depth, isolation, kind, replication, identity } => {
                self.check_regions(tenant, &name, depth.unwrap_or(0))?;
                let (space, applied) = self.find_or_add_space(tenant, name, kind, identity)?;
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
            Command::IdentifySpaces { seed } => self.identify_spaces(seed),
            Command::SetChains { chains } => {
                for (region, chain) in chains {
                    self.chains[usize::from(region)] = chain;
                }
            }
        }
        Ok(Applied::Done)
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
}
