//! What each tenant has of the node: its shares of three budgets, its run queue and its quota.
//!
//! The budgets are of requests in progress, of open watches, and of the memory for bodies and
//! replies. A tenant may hold half of what the others leave of each. The admin has budgets of its
//! own, so that no tenant can keep it out.

use super::auth::Caller;
use super::scheduler::{FairScheduler, RunQueue};
use crate::Settings;
use atoll_model::{Code, Error, Result, TenantId};
use atoll_runtime::{Budget, Claim, Share};
use atoll_txn::Cluster;
use bytes::Bytes;
use dashmap::DashMap;
use std::sync::Arc;
use std::time::Duration;

/// The bytes of bodies and replies that may be in memory at once, unless modules need more.
const BYTES: usize = 1 << 30;
const WATCHES: usize = 4_096;
/// A body or reply up to this size is not counted, so small requests claim no memory.
pub const FREE_BYTES: usize = 16 << 10;
const TRIM_INTERVAL: Duration = Duration::from_secs(10);

struct Budgets {
    requests: Arc<Budget>,
    bytes: Arc<Budget>,
    watches: Arc<Budget>,
    max_requests: usize,
}

impl Budgets {
    fn new(settings: &Settings, times: usize) -> Self {
        let budget = |capacity| Arc::new(Budget::new(times * capacity));
        Self {
            requests: budget(settings.max_requests),
            bytes: budget(BYTES.max(4 * settings.max_module as usize)),
            watches: budget(WATCHES),
            max_requests: settings.max_requests,
        }
    }

    fn open(&self, id: TenantId, cluster: &Cluster, queue: Arc<RunQueue>) -> Arc<Account> {
        Arc::new(Account {
            id,
            queue,
            requests: self.requests.share(id),
            bytes: self.bytes.share(id),
            watches: self.watches.share(id),
            max_requests: self.max_requests,
            cluster: cluster.clone(),
        })
    }
}

/// The admin's account, and those of the tenants that exist and have used this node.
pub struct Accounts {
    admin: Arc<Account>,
    tenants: DashMap<TenantId, Arc<Account>, ahash::RandomState>,
    budgets: Budgets,
    scheduler: Arc<FairScheduler>,
    cluster: Cluster,
}

impl Accounts {
    pub(super) fn start(settings: &Settings, cluster: Cluster, cores: usize) -> Arc<Self> {
        let scheduler = FairScheduler::start(cores, settings.queue_time);
        // A share is half of a budget, and the admin's is to be all of the limit.
        let admin = Budgets::new(settings, 2).open(Account::ADMIN, &cluster, scheduler.queue());
        let (tenants, budgets) = (DashMap::default(), Budgets::new(settings, 1));
        let accounts = Arc::new(Self { admin, tenants, budgets, scheduler, cluster });
        tokio::spawn(accounts.clone().forget_deleted());
        accounts
    }

    pub fn of(&self, caller: Caller) -> Arc<Account> {
        match caller {
            Caller::Admin => self.admin.clone(),
            Caller::Tenant(grant) => self.of_tenant(grant.tenant),
        }
    }

    pub fn of_tenant(&self, id: TenantId) -> Arc<Account> {
        let open = || self.budgets.open(id, &self.cluster, self.scheduler.queue());
        let known = self.tenants.get(&id).map(|account| account.clone());
        known.unwrap_or_else(|| self.tenants.entry(id).or_insert_with(open).clone())
    }

    async fn forget_deleted(self: Arc<Self>) {
        let mut seen = 0;
        loop {
            tokio::time::sleep(TRIM_INTERVAL).await;
            let catalog = self.cluster.catalog();
            if std::mem::replace(&mut seen, catalog.deletions()) != catalog.deletions() {
                self.tenants.retain(|id, _| catalog.tenants.contains_key(id));
            }
        }
    }
}

pub struct Account {
    pub id: TenantId,
    pub queue: Arc<RunQueue>,
    requests: Arc<Share>,
    bytes: Arc<Share>,
    watches: Arc<Share>,
    max_requests: usize,
    cluster: Cluster,
}

impl Account {
    /// No tenant has this id.
    const ADMIN: TenantId = TenantId(0);

    /// Counts a request as in progress, until the claim is dropped.
    pub fn claim_request(&self) -> Result<Claim<&Share>> {
        let mut claim = Claim::new(&*self.requests);
        claim.grow(1).map(|_| claim).ok_or_else(|| {
            overloaded(format!(
                "the caller has its whole share of this node's requests in progress: \
                 max_requests is {}",
                self.max_requests
            ))
        })
    }

    /// Counts a watch as open, until the claim is dropped.
    pub fn claim_watch(&self) -> Result<Claim> {
        let mut claim = Claim::new(self.watches.clone());
        claim.grow(1).map(|_| claim).ok_or_else(|| {
            overloaded(format!("the caller has its whole share of this node's {WATCHES} watches"))
        })
    }

    /// A claim of no memory yet.
    pub fn claim_memory(&self) -> MemoryClaim {
        MemoryClaim(Claim::new(self.bytes.clone()))
    }

    /// Claims memory for so many bytes that are to be sent.
    pub fn claim_buffer(&self, bytes: usize) -> Result<BufferClaim> {
        if bytes <= FREE_BYTES {
            return Ok(BufferClaim(None));
        }
        let mut memory = self.claim_memory();
        memory.grow(bytes).map(|()| BufferClaim(Some(Arc::new(memory))))
    }

    /// Counts requests against the tenant's quota, or refuses them all.
    pub fn spend_quota(&self, requests: usize) -> Result<()> {
        self.cluster.admit(self.id, requests as u64)
    }
}

fn overloaded(message: impl Into<String>) -> Error {
    Error::new(Code::Overloaded, message.into())
}

/// Part of an account's memory for bodies and replies. Dropping it gives that back.
pub struct MemoryClaim(Claim);

impl MemoryClaim {
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.0.grow(bytes).map(drop).ok_or_else(|| {
            overloaded(
                "the caller's share of this node's memory for bodies and replies is in use; \
                 try again, with less at once",
            )
        })
    }

    /// Grows until it holds `bytes` at least.
    pub fn grow_to(&mut self, bytes: usize) -> Result<()> {
        self.grow(bytes.saturating_sub(self.0.amount()))
    }
}

/// Memory that stays claimed until the last bytes that it covers have been sent.
#[derive(Clone, Default)]
pub struct BufferClaim(Option<Arc<MemoryClaim>>);

impl BufferClaim {
    pub fn cover(&self, bytes: impl Into<Bytes>) -> Bytes {
        match self.0.clone() {
            Some(_memory) => Bytes::from_owner(Covered { bytes: bytes.into(), _memory }),
            None => bytes.into(),
        }
    }
}

struct Covered {
    bytes: Bytes,
    _memory: Arc<MemoryClaim>,
}

impl AsRef<[u8]> for Covered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
