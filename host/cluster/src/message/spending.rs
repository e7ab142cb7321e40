//! What tenants spend of their quotas for a second, as nodes tell each other.

use atoll_model::TenantId;
use serde::{Deserialize, Serialize};

/// Requests, and the microseconds of guests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spending {
    /// Requests that frontends have admitted.
    pub requests: u64,
    /// Processor time.
    pub cpu_us: u64,
}

impl std::ops::AddAssign for Spending {
    fn add_assign(&mut self, other: Self) {
        *self =
            Self { requests: self.requests + other.requests, cpu_us: self.cpu_us + other.cpu_us };
    }
}

/// What a tenant spends in a second on the other nodes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Elsewhere {
    /// The tenant.
    pub tenant: TenantId,
    /// On all of them.
    pub spending: Spending,
    /// On how many it spends requests, and processor time.
    pub nodes: Spending,
}
