//! How commands change the spaces, and which lane a new one gets.

use super::{Applied, Catalog, Chain, LanePlan, Space};
use atoll_model::api::SpaceKind;
use atoll_model::{Code, Error, LaneId, Result, SpaceId, SpaceIdentity, TenantId};
use atoll_store::cache::{MAX_REGIONS, MIN_REGIONS};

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
    let cache_regions = match kind {
        // A command with no identity is of an earlier release, and must give what it gave there.
        Some(SpaceKind::Cache) if identity.is_some() => {
            catalog.cache_regions_of(tenant).unwrap_or(regions_for(catalog))
        }
        _ => MIN_REGIONS,
    };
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
            catalog.chains.resize(catalog.chains.len().max(cache_regions.into()), Chain::default());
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
        cache_regions,
    };
    Ok((catalog.spaces.entry(id).or_insert(space), Applied::Created))
}

/// Enough cache regions for each node to be the primary of one.
fn regions_for(catalog: &Catalog) -> u16 {
    catalog.ring.size().next_power_of_two().clamp(MIN_REGIONS.into(), MAX_REGIONS.into()) as u16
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{Command, Member, TokenHash};
    use atoll_model::NodeId;
    use std::collections::BTreeSet;

    fn add_cache(catalog: &mut Catalog, tenant: &str, name: &str) -> u16 {
        let put = Command::PutTenant { name: tenant.into(), quotas: Default::default() };
        catalog.apply(catalog.index + 1, catalog.index, put).unwrap();
        let (tenant, kind) = (catalog.tenant_ids[tenant], Some(SpaceKind::Cache));
        find_or_add(catalog, tenant, name.into(), kind, Some(SpaceIdentity::new(1)))
            .unwrap()
            .0
            .cache_regions
    }

    #[test]
    fn a_tenants_first_cache_space_has_a_region_on_every_node() {
        let founder = Member::new(String::new(), String::new(), String::new());
        let mut catalog = Catalog::founded_by(founder, TokenHash::default(), 1);
        assert_eq!(add_cache(&mut catalog, "early", "first"), 256);
        (1..=1_000).for_each(|node| catalog.ring.join(NodeId(node), None));
        assert_eq!(add_cache(&mut catalog, "late", "first"), 1_024);
        assert_eq!(
            (add_cache(&mut catalog, "early", "second"), catalog.chains.len()),
            (256, 1_024)
        );
        let primaries = (0..1_024).filter_map(|it| catalog.placement().cache_ring(it).next());
        assert_eq!(primaries.collect::<BTreeSet<_>>().len(), 1_000);
    }
}
