//! An amount that tenants draw on, of which none can take all.

use ahash::AHashMap;
use atoll_model::TenantId;
use parking_lot::Mutex;
use std::ops::Deref;

/// Lets each tenant hold half of what the others leave. Nobody waits: a claim fits or is refused.
pub struct Budget {
    capacity: usize,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    total: usize,
    by_tenant: AHashMap<TenantId, usize>,
}

impl Budget {
    /// A budget of `capacity` units for all tenants together.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ledger: Mutex::default() }
    }
}

/// Part of a tenant's share of a [`Budget`]. Dropping it gives that back.
pub struct Claim<B: Deref<Target = Budget>> {
    budget: B,
    tenant: TenantId,
    amount: usize,
}

impl<B: Deref<Target = Budget>> Claim<B> {
    /// A claim of nothing yet.
    pub fn new(budget: B, tenant: TenantId) -> Self {
        Self { budget, tenant, amount: 0 }
    }

    /// Takes `amount` more if it fits, and gives the fraction of its share that the tenant then has.
    pub fn grow(&mut self, amount: usize) -> Option<f64> {
        let ledger = &mut *self.budget.ledger.lock();
        let own = ledger.by_tenant.get(&self.tenant).copied().unwrap_or(0);
        let share = (self.budget.capacity - (ledger.total - own)).div_ceil(2);
        let own = own.checked_add(amount).filter(|&own| own <= share)?;
        if amount > 0 {
            ledger.by_tenant.insert(self.tenant, own);
            ledger.total += amount;
            self.amount += amount;
        }
        Some(own as f64 / share.max(1) as f64)
    }

    /// What it holds.
    pub fn amount(&self) -> usize {
        self.amount
    }
}

impl<B: Deref<Target = Budget>> Drop for Claim<B> {
    fn drop(&mut self) {
        if self.amount == 0 {
            return;
        }
        let ledger = &mut *self.budget.ledger.lock();
        let own = ledger.by_tenant.get_mut(&self.tenant).expect("a claim is in the ledger");
        *own -= self.amount;
        if *own == 0 {
            ledger.by_tenant.remove(&self.tenant);
        }
        ledger.total -= self.amount;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_gets_half_of_what_the_others_leave() {
        let budget = Budget::new(100);
        let take = |tenant, amount| {
            let mut claim = Claim::new(&budget, TenantId(tenant));
            claim.grow(amount).map(|_| claim)
        };
        let first = take(1, 50).unwrap();
        assert!(take(1, 1).is_none() && take(2, 26).is_none() && take(2, usize::MAX).is_none());
        let second = take(2, 25).unwrap();
        drop((first, second));
        assert!(take(2, 50).is_some());
        assert!(budget.ledger.lock().by_tenant.is_empty());
    }
}
