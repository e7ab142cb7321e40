//! How commands change the tenants and their tokens.

use super::{Applied, Catalog, Grant, Space, Tenant, TokenHash, spaces};
use atoll_model::api::Quotas;
use atoll_model::{Code, Error, Result, TenantId};

const MAX_TOKENS: usize = 1_000;

pub(super) fn put(catalog: &mut Catalog, name: String, quotas: Quotas) -> Applied {
    if let Some(tenant) = catalog.tenant_ids.get(&name).and_then(|id| catalog.tenants.get_mut(id)) {
        tenant.quotas = quotas.or(&tenant.quotas);
        return Applied::Done;
    }
    catalog.last_id += 1;
    catalog.tenant_ids.insert(name.clone(), TenantId(catalog.last_id));
    let (spaces, tokens) = Default::default();
    let tenant = Tenant { name, quotas, is_over_quota: false, spaces, tokens };
    catalog.tenants.insert(TenantId(catalog.last_id), tenant);
    Applied::Created
}

pub(super) fn delete(catalog: &mut Catalog, id: TenantId) -> Result<()> {
    let spaces = &catalog.tenant_mut(id)?.spaces;
    if let Some(space) = spaces.keys().find(|name| !name.starts_with(Space::STAGING)) {
        let message = format!("the tenant still has spaces, such as {space}; delete them first");
        return Err(Error::new(Code::Conflict, message));
    }
    for staging in spaces.clone().into_values() {
        spaces::delete(catalog, staging)?;
    }
    let tenant = catalog.tenants.remove(&id).expect("it was just found");
    catalog.tenant_ids.remove(&tenant.name);
    tenant.tokens.values().for_each(|hash| _ = catalog.grants.remove(hash));
    Ok(())
}

pub(super) fn add_token(catalog: &mut Catalog, hash: TokenHash, grant: Grant) -> Result<()> {
    let tokens = &mut catalog.tenant_mut(grant.tenant)?.tokens;
    if tokens.len() >= MAX_TOKENS {
        return Err(Error::limit("another token", "the most tokens of a tenant", MAX_TOKENS));
    }
    tokens.insert(grant.id, hash);
    catalog.grants.insert(hash, grant);
    Ok(())
}

pub(super) fn revoke_token(catalog: &mut Catalog, tenant: TenantId, id: u64) -> Result<()> {
    let hash = catalog.tenant_mut(tenant)?.tokens.remove(&id);
    catalog.grants.remove(&hash.ok_or_else(|| Error::not_found("there is no such token"))?);
    Ok(())
}
