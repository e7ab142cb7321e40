//! Adds up what nodes report of each tenant.

use crate::catalog::{Catalog, Command, Tenant};
use crate::message::{Heartbeat, LaneReport, TenantUsage};
use atoll_model::TenantId;
use atoll_model::api::SpaceKind;
use atoll_model::item::Size;
use std::collections::BTreeMap;

pub(super) type Usages = BTreeMap<TenantId, TenantUsage>;

pub(super) fn add_up<'a>(
    only: Option<TenantId>,
    lanes: impl Iterator<Item = &'a LaneReport>,
    heartbeats: impl Iterator<Item = &'a Heartbeat>,
) -> Usages {
    let mut usages = Usages::new();
    for &(tenant, size) in lanes.flat_map(|report| select(&report.tenant_sizes, only)) {
        usages.entry(tenant).or_default().durable += size;
    }
    for heartbeat in heartbeats {
        for (&tenant, &size) in
            heartbeat.cache.sizes.iter().filter(|it| only.is_none_or(|only| *it.0 == only))
        {
            usages.entry(tenant).or_default().cached += size;
        }
        for &(tenant, spending) in select(&heartbeat.spending, only) {
            usages.entry(tenant).or_default().spending += spending;
        }
    }
    usages
}

/// Part of a list that is in order of tenants.
fn select<T>(list: &[(TenantId, T)], only: Option<TenantId>) -> &[(TenantId, T)] {
    let Some(only) = only else { return list };
    list.binary_search_by_key(&only, |it| it.0).map_or(&[], |at| &list[at..=at])
}

pub(super) fn has_room_quota(tenant: &Tenant) -> bool {
    tenant.quotas.max_bytes.or(tenant.quotas.max_objects).is_some()
}

/// Notes the tenants whose durable spaces have gone over a quota, or back under it.
pub(super) fn quota_changes(catalog: &Catalog, usages: &Usages) -> Vec<Command> {
    let changes = catalog.tenants.iter().filter_map(|(&tenant, it)| {
        let used = usages.get(&tenant).map(|usage| usage.durable).unwrap_or_default();
        let is_over = it.quotas.max_bytes.is_some_and(|most| used.bytes > most)
            || it.quotas.max_objects.is_some_and(|most| used.items > most);
        (is_over != it.is_over_quota).then_some(Command::NoteQuota { tenant, is_over })
    });
    changes.collect()
}

/// What the durable spaces take of the quotas of tenants that also have cache spaces.
pub(super) fn beside_caches(catalog: &Catalog, usages: &Usages) -> Vec<(TenantId, Size)> {
    let shares = |tenant: &TenantId| {
        catalog.tenants.get(tenant).is_some_and(|it| {
            has_room_quota(it)
                && it.spaces.values().any(|space| catalog.spaces[space].kind == SpaceKind::Cache)
        })
    };
    let stored = usages.iter().filter(|(tenant, usage)| usage.durable.bytes > 0 && shares(tenant));
    stored.map(|(&tenant, usage)| (tenant, usage.durable)).collect()
}
