//! Admission control: who may use the node, and how much of it. Both frontends go through it.
//!
//! | What is limited | By | Past the limit |
//! |---|---|---|
//! | Connections | `connections`, `plaintext` | An idle one is closed, or the client waits |
//! | Access | `auth`, and the `pause` detector | 401, 403 or 404 |
//! | Requests in progress, watches, bytes in memory | The tenant's `account` | 429 |
//! | Requests a second, in the whole cluster | The tenant's quota, through its `account` | 429 |
//! | Time on the node's threads | The `scheduler` | It waits, or gets 429 after `queue_time` |
//! | Time on a shard's thread | The queues of `batches` | It waits, or gets 429 after `queue_time` |
//! | How slow a client may be | `min_rate` | The transfer is cut off |
//! | The rejections themselves | The `throttle` | They are delayed |
//!
//! A request is authenticated, finds its [`Account`] once, and then asks only that. An account is
//! made of atomics, so a request that is within its limits waits for no other.

mod account;
mod auth;
mod batches;
mod connections;
mod min_rate;
mod pause;
mod plaintext;
pub mod scheduler;

mod throttle;
mod uptime;

pub use account::{Account, FREE_BYTES, MemoryClaim};
pub use auth::{AuthorizedSpace, Caller, Permission, SpaceName, TOKEN_PREFIX, no_tenant};
pub use connections::{ConnectionLimiter, DRAIN_TIME, LINGER_TIME, Slot};
pub use min_rate::MinRate;

pub use uptime::Uptime;

use crate::Settings;
use account::Accounts;
use atoll_cluster::catalog::TokenHash;
use atoll_model::TenantId;
use atoll_txn::Cluster;
use auth::Authenticator;
use plaintext::PlaintextPolicy;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;
use throttle::RejectionThrottle;

pub struct Admission {
    pub auth: Authenticator,
    pub accounts: Arc<Accounts>,
    pub plaintext: PlaintextPolicy,
    pub throttle: RejectionThrottle,
    /// How long a client may be silent in the middle of a request or a reply.
    pub body_timeout: Duration,
}

impl Admission {
    /// `admin` is this node's own admin token, if it has one.
    pub fn start(
        settings: &Settings,
        cluster: &Cluster,
        admin: Option<TokenHash>,
        cores: usize,
    ) -> Arc<Self> {
        Arc::new(Self {
            auth: Authenticator::start(cluster.clone(), admin),
            accounts: Accounts::start(settings, cluster.clone(), cores),
            plaintext: PlaintextPolicy::new(settings),
            throttle: RejectionThrottle::new(settings.max_connections),
            body_timeout: settings.body_timeout,
        })
    }

    /// Schedules a tenant's work that is never refused: the node's own, or what a peer has admitted.
    pub async fn run<F: Future>(&self, tenant: TenantId, work: Pin<&mut F>) -> F::Output {
        self.accounts.of_tenant(tenant).queue.run(work).await
    }
}
