//! What a node lets each tenant spend in a second.

use super::Node;
use atoll_model::{Result, SpaceId, TenantId};

impl Node {
    /// Counts requests against a tenant's quota, or refuses them all.
    pub fn admit(&mut self, tenant: TenantId, requests: u64) -> Result<()> {
        self.rates.admit(&self.coordinator.catalog, tenant, requests)
    }

    /// Counts the processor time of a tenant's guests against its quota.
    pub fn spend_cpu(&mut self, tenant: TenantId, cpu_us: u64) {
        self.rates.spend_cpu(&self.coordinator.catalog, tenant, cpu_us);
    }

    /// The tenants that have used up their processor time for now.
    pub fn out_of_cpu(&self) -> Vec<TenantId> {
        self.rates.out_of_cpu().collect()
    }

    /// Refuses to run a guest of such a tenant's space.
    pub fn check_cpu(&self, space: SpaceId) -> Result<()> {
        let space = self.catalog().spaces.get(&space);
        space.map_or(Ok(()), |space| self.rates.check_cpu(self.catalog(), space.tenant))
    }
}
