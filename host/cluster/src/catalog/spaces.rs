//! How commands change the spaces, and which lane a new one gets.

use super::{Applied, Catalog, Chain, LanePlan, Space};
use atoll_model::api::SpaceKind;
use atoll_model::{Code, Error, LaneId, Result, SpaceId, SpaceIdentity, TenantId};
use atoll_store::cache::REGIONS;

const LEAST_LANES: usize = 16;
const LANES_PER_NODE: usize = 4;
const DEFAULT_MAX_SPACES: u32 = 1_000;
/// The most regions that a tenant may ask for, besides the first of each space.
const MAX_EXTRA_REGIONS: usize = 4_096;

pub(super) fn find_or_add(
    catalog: &mut Catalog,
    tenant: TenantId,
    name: String,
    kind: Option<SpaceKind>,
    identity: Option<SpaceIdentity>,
) -> Result<(&mut Space, Applied)> {
    let id = SpaceId(catalog.last_id + 1);
    let owner = catalog.tenant_mut(tenant)?;
    if let Some(existing) = owner.spaces.get(&name).copied() {
        let space = catalog.spaces.get_mut(&existing).expect("a tenant's space exists");
        if kind.is_some_and(|kind| kind != space.kind) {
            let message = "the space exists with another kind, which cannot be changed";
            return Err(Error::new(Code::Conflict, message));
        }
        return Ok((space, Applied::Done));
    }
    let most = owner.quotas.max_spaces.unwrap_or(DEFAULT_MAX_SPACES);
    if owner.spaces.len() >= most as usize {
        let message = format!("the tenant has all the spaces that it may: max_spaces is {most}");
        return Err(Error::new(Code::Full, message));
    }
    owner.spaces.insert(name.clone(), id);
    catalog.last_id = id.0;
    let kind = kind.unwrap_or_default();
    let lane = match kind {
        SpaceKind::Durable | SpaceKind::Memory => choose_lane(catalog, kind),
        SpaceKind::Cache => {
            catalog.chains.resize(REGIONS, Chain::default());
            LaneId::COORDINATOR
        }
    };
    catalog.change_lane(lane).map(|lane| lane.spaces.insert(id));
    let (least_depth, isolation, primaries, replication) = Default::default();
    let version_offset = identity.map(SpaceIdentity::version_offset).unwrap_or_default();
    let space = Space {
        tenant,
        name,
        lane,
        least_depth,
        isolation,
        primaries,
        kind,
        replication,
        identity,
        version_offset,
    };
    Ok((catalog.spaces.entry(id).or_insert(space), Applied::Created))
}

pub(super) fn identify(catalog: &mut Catalog, seed: SpaceIdentity) {
    for (id, space) in &mut catalog.spaces {
        space.identity.get_or_insert(seed.derive(id.0));
    }
}

pub(super) fn delete(catalog: &mut Catalog, id: SpaceId) -> Result<()> {
    let space = catalog.spaces.remove(&id).ok_or_else(|| Error::not_found("the space is gone"))?;
    catalog.tenant_mut(space.tenant)?.spaces.remove(&space.name);
    catalog.change_lane(space.lane).map(|lane| lane.spaces.remove(&id));
    Ok(())
}

pub(super) fn rename(catalog: &mut Catalog, id: SpaceId, name: String) -> Result<()> {
    let space = catalog.spaces.get_mut(&id).ok_or_else(|| Error::not_found("the space is gone"))?;
    let names = &mut catalog.tenants.get_mut(&space.tenant).expect("a space has a tenant").spaces;
    if names.get(&name).is_some_and(|&other| other != id) {
        return Err(Error::new(Code::Conflict, format!("the space {name} exists already")));
    }
    names.remove(&space.name);
    names.insert(name.clone(), id);
    space.name = name;
    Ok(())
}

/// Leaders and holders look at every region each second, so empty ones are not free.
pub(super) fn check_regions(
    catalog: &Catalog,
    tenant: TenantId,
    name: &str,
    depth: u8,
) -> Result<()> {
    let Some(tenant) = catalog.tenants.get(&tenant).filter(|_| depth > 0) else { return Ok(()) };
    let others = tenant.spaces.iter().filter(|(other, _)| *other != name);
    let depths = others.map(|(_, id)| catalog.spaces[id].least_depth).chain([depth]);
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
fn choose_lane(catalog: &mut Catalog, kind: SpaceKind) -> LaneId {
    let alike = catalog.lanes.iter().filter(|(_, lane)| lane.kind == kind);
    let has_room = alike.clone().count() < LEAST_LANES.max(LANES_PER_NODE * catalog.ring.size());
    let emptiest = alike.min_by_key(|(_, lane)| lane.spaces.len());
    if let Some((&id, _)) = emptiest.filter(|(_, lane)| lane.spaces.is_empty() || !has_room) {
        return id;
    }
    let id = LaneId(catalog.lanes.len() as u32 + 1);
    let founders = catalog.placement().plan_lane(id, std::iter::empty()).voters;
    let (voters, spaces, changed_at) = (founders.clone(), Default::default(), catalog.index);
    catalog.lanes.insert(id, LanePlan { founders, voters, leader: None, spaces, changed_at, kind });
    id
}
