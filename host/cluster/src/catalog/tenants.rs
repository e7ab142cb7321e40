//! How commands change the tenants and their tokens.

use super::{Applied, Catalog, Grant, Space, Tenant, TokenHash};
use atoll_model::api::Quotas;
use atoll_model::{Code, Error, Result, TenantId};

const MAX_TOKENS: usize = 1_000;

impl Catalog {
    pub(super) fn put_tenant(&mut self, name: String, quotas: Quotas) -> Applied {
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

    pub(super) fn delete_tenant(&mut self, id: TenantId) -> Result<()> {
        let spaces = &self.tenant_mut(id)?.spaces;
        if let Some(space) = spaces.keys().find(|name| !name.starts_with(Space::STAGING)) {
            let message =
                format!("the tenant still has spaces, such as {space}; delete them first");
            return Err(Error::new(Code::Conflict, message));
        }
        for staging in spaces.clone().into_values() {
            self.delete_space(staging)?;
        }
        let tenant = self.tenants.remove(&id).expect("it was just found");
        self.tenant_ids.remove(&tenant.name);
        tenant.tokens.values().for_each(|hash| _ = self.grants.remove(hash));
        Ok(())
    }

    pub(super) fn add_token(&mut self, hash: TokenHash, grant: Grant) -> Result<()> {
        let tokens = &mut self.tenant_mut(grant.tenant)?.tokens;
        if tokens.len() >= MAX_TOKENS {
            return Err(Error::limit("another token", "the most tokens of a tenant", MAX_TOKENS));
        }
        tokens.insert(grant.id, hash);
        self.grants.insert(hash, grant);
        Ok(())
    }

    pub(super) fn revoke_token(&mut self, tenant: TenantId, id: u64) -> Result<()> {
        let hash = self.tenant_mut(tenant)?.tokens.remove(&id);
        self.grants.remove(&hash.ok_or_else(|| Error::not_found("there is no such token"))?);
        Ok(())
    }

    pub(super) fn tenant_mut(&mut self, id: TenantId) -> Result<&mut Tenant> {
        self.tenants.get_mut(&id).ok_or_else(|| Error::not_found("the tenant has been deleted"))
    }
}
