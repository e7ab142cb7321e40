//! The changes that can be made to the catalog. Every node applies them alike.

use super::{Catalog, Chain, Grant, Member, Retired, Space, TokenHash, members, spaces, tenants};
use atoll_model::api::{Isolation, Quotas, Replication, Role, SpaceKind};
use atoll_model::{LaneId, NodeId, Prefix, Result, SpaceId, SpaceIdentity, TenantId};
use serde::{Deserialize, Serialize};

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
    SetChains { chains: Vec<(u16, Chain)> },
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

/// Makes the change that a command stands for.
pub(super) fn carry_out(catalog: &mut Catalog, command: Command) -> Result<Applied> {
    match command {
        Command::AddNode { folder, url, peer } => return members::add(catalog, folder, url, peer),
        Command::NodeUp { node, url, peer, scale_name } => {
            members::note_up(catalog, node, url, peer, scale_name)?
        }
        Command::OrderNode { name, divides } => catalog.fleet.ordered = Some((name, divides)),
        Command::CancelOrder => {
            let name = catalog.fleet.ordered.take().map(|(name, _)| name);
            catalog.fleet.retired.extend(name.map(|name| Retired { name, peer: String::new() }));
        }
        Command::NoteStopped { name } => catalog.fleet.retired.retain(|it| it.name != name),
        Command::NodeDown { node } => {
            members::change(catalog, node, |member| member.is_down = true)?
        }
        Command::DrainNode { node } => {
            members::change(catalog, node, |member| member.is_leaving = true)?
        }
        Command::RemoveNode { node } => {
            if let Some(Member { scale_name: Some(name), peer, .. }) = catalog.members.remove(&node)
            {
                catalog.fleet.retired.push(Retired { name, peer });
            }
        }
        Command::SetFailures { failures } => {
            (catalog.failures, catalog.placed_at) = (failures, catalog.index)
        }
        Command::NoteVoters { lane, voters } => {
            catalog.lanes.entry(lane).and_modify(|lane| lane.voters = voters);
        }
        Command::Migrate { unit, to } => migrate(catalog, unit, to),
        Command::PutTenant { name, quotas } => return Ok(tenants::put(catalog, name, quotas)),
        Command::DeleteTenant { tenant } => tenants::delete(catalog, tenant)?,
        Command::NoteQuota { tenant, is_over } => {
            catalog.tenant_mut(tenant)?.is_over_quota = is_over
        }
        Command::AddToken { tenant, id, hash, role } => {
            tenants::add_token(catalog, hash, Grant { tenant, role, id })?
        }
        Command::RevokeToken { tenant, id } => tenants::revoke_token(catalog, tenant, id)?,
        Command::PutSpace { tenant, name, depth, isolation, kind, replication, identity } => {
            spaces::check_regions(catalog, tenant, &name, depth.unwrap_or(0))?;
            let (space, applied) = spaces::find_or_add(catalog, tenant, name, kind, identity)?;
            space.least_depth = depth.unwrap_or(space.least_depth);
            space.isolation = isolation.unwrap_or(space.isolation);
            space.replication = replication.unwrap_or(space.replication);
            let lane = space.lane;
            catalog.change_lane(lane);
            return Ok(applied);
        }
        Command::DeleteSpace { space } => spaces::delete(catalog, space)?,
        Command::DropStaging { space } => {
            if catalog.spaces.get(&space).is_some_and(Space::is_staging) {
                spaces::delete(catalog, space)?;
            }
        }
        Command::RenameSpace { space, name } => spaces::rename(catalog, space, name)?,
        Command::IdentifySpaces { seed } => spaces::identify(catalog, seed),
        Command::SetChains { chains } => {
            for (region, chain) in chains {
                catalog.chains[usize::from(region)] = chain;
            }
        }
    }
    Ok(Applied::Done)
}

fn migrate(catalog: &mut Catalog, unit: Unit, to: Option<NodeId>) {
    let to = to.filter(|&node| catalog.ring.arc_of(node).is_some());
    match unit {
        Unit::Lane(lane) => catalog.change_lane(lane).into_iter().for_each(|it| it.leader = to),
        Unit::Region(space, region) => {
            let Some(space) = catalog.spaces.get_mut(&space) else { return };
            space.primaries.retain(|prefix, _| !prefix.overlaps(region));
            space.primaries.extend(to.map(|node| (region, node)));
            let lane = space.lane;
            catalog.change_lane(lane);
        }
    }
}
