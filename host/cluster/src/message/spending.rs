//! What tenants spend of their quotas for a second, as nodes tell each other.

use atoll_model::TenantId;
use serde::{Deserialize, Serialize};

atoll_model::counts! {
    /// Requests, and the microseconds of guests.
    #[derive(Serialize, Deserialize)]
    pub struct Spending {
        /// Requests that frontends have admitted.
        pub requests: u64,
        /// Processor time.
        pub cpu_us: u64,
    }
}

/// What a tenant spends in a second on the other nodes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Elsewhere {
    pub tenant: TenantId,
    /// On all of them.
    pub spending: Spending,
    /// On how many it spends requests, and processor time.
    pub nodes: Spending,
}
