//! Each caller's share of the requests in progress, and of the memory for bodies and replies.

use crate::Settings;
use crate::admission::auth::Caller;
use atoll_model::{Code, Error, Result, TenantId};
use atoll_runtime::{Budget, Claim};
use bytes::Bytes;
use std::sync::Arc;

/// The bytes of bodies and replies that may be in memory at once, unless modules need more.
const BYTES: usize = 1 << 30;
const WATCHES: usize = 4_096;
/// A body or reply up to this size is not counted, which keeps small requests off the ledger.
pub const FREE_BYTES: usize = 16 << 10;

pub type Memory = Claim<Arc<Budget>>;

struct Budgets {
    requests: Budget,
    bytes: Arc<Budget>,
    watches: Arc<Budget>,
}

pub struct Shares {
    tenants: Budgets,
    /// The admin draws on its own, so that no tenant can keep it out.
    admin: Budgets,
    max_requests: usize,
}

impl Shares {
    pub fn new(settings: &Settings) -> Self {
        let (max_requests, bytes) =
            (settings.max_requests, BYTES.max(4 * settings.max_module as usize));
        let budgets = |times: usize| Budgets {
            requests: Budget::new(times * max_requests),
            bytes: Arc::new(Budget::new(times * bytes)),
            watches: Arc::new(Budget::new(times * WATCHES)),
        };
        // A share is half of a budget, and the admin's is to be all of the limit.
        Self { tenants: budgets(1), admin: budgets(2), max_requests }
    }

    /// Counts a request as in progress, until the claim is dropped.
    pub fn admit(&self, caller: Caller) -> Result<Claim<&Budget>> {
        let (budgets, tenant) = self.budgets(caller);
        let mut claim = Claim::new(&budgets.requests, tenant);
        claim.grow(1).map(|_| claim).ok_or_else(|| {
            let message = format!(
                "the caller has its whole share of this node's requests in progress: \
                 max_requests is {}",
                self.max_requests
            );
            Error::new(Code::Overloaded, message)
        })
    }

    /// Counts a watch as open, until the claim is dropped.
    pub fn watch(&self, caller: Caller) -> Result<Claim<Arc<Budget>>> {
        let (budgets, tenant) = self.budgets(caller);
        let mut claim = Claim::new(budgets.watches.clone(), tenant);
        claim.grow(1).map(|_| claim).ok_or_else(|| {
            let message =
                format!("the caller has its whole share of this node's {WATCHES} watches");
            Error::new(Code::Overloaded, message)
        })
    }

    /// A claim of no memory yet.
    pub fn memory(&self, caller: Caller) -> Memory {
        let (budgets, tenant) = self.budgets(caller);
        Claim::new(budgets.bytes.clone(), tenant)
    }

    fn budgets(&self, caller: Caller) -> (&Budgets, TenantId) {
        (if let Caller::Admin = caller { &self.admin } else { &self.tenants }, caller.account())
    }
}

pub fn grow(memory: &mut Memory, bytes: usize) -> Result<()> {
    memory.grow(bytes).map(drop).ok_or_else(|| {
        let message = "the caller's share of this node's memory for bodies and replies is in use; \
                       try again, with less at once";
        Error::new(Code::Overloaded, message)
    })
}

/// Memory that stays claimed until the last bytes that it covers have been sent.
#[derive(Clone, Default)]
pub struct Lease(Option<Arc<Memory>>);

struct Covered {
    bytes: Bytes,
    _memory: Arc<Memory>,
}

impl AsRef<[u8]> for Covered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Lease {
    pub fn new(shares: &Shares, caller: Caller, bytes: usize) -> Result<Self> {
        if bytes <= FREE_BYTES {
            return Ok(Self(None));
        }
        let mut memory = shares.memory(caller);
        grow(&mut memory, bytes).map(|()| Self(Some(Arc::new(memory))))
    }

    pub fn cover(&self, bytes: impl Into<Bytes>) -> Bytes {
        match self.0.clone() {
            Some(_memory) => Bytes::from_owner(Covered { bytes: bytes.into(), _memory }),
            None => bytes.into(),
        }
    }
}
