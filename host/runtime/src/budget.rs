//! An amount that tenants draw on, of which none can take all.
//!
//! A tenant may hold half of what the others leave. Nobody waits: a claim fits or is refused.
//! Claims take no lock. The capacity is never exceeded, but a share is judged without the claims
//! that other tenants make in the same instant.

use atoll_model::TenantId;
use dashmap::DashMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// So many units for all tenants together.
pub struct Budget {
    capacity: usize,
    held: AtomicUsize,
    shares: DashMap<TenantId, Weak<Share>>,
}

impl Budget {
    /// A budget of which nothing is claimed.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, held: AtomicUsize::new(0), shares: DashMap::new() }
    }

    /// A tenant's share. All who ask get the same one, for as long as any of them keeps it.
    pub fn share(self: &Arc<Self>, tenant: TenantId) -> Arc<Share> {
        let mut entry = self.shares.entry(tenant).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let share = Arc::new(Share { budget: self.clone(), tenant, held: AtomicUsize::new(0) });
            *entry = Arc::downgrade(&share);
            share
        })
    }
}

/// What one tenant holds of a [`Budget`].
pub struct Share {
    budget: Arc<Budget>,
    tenant: TenantId,
    held: AtomicUsize,
}

impl Share {
    fn take(&self, amount: usize) -> Option<f64> {
        let Budget { capacity, held: total, .. } = &*self.budget;
        let add = |held: usize, most| held.checked_add(amount).filter(|&sum| sum <= most);
        let mut most = 0;
        let fit = |own| {
            most = (capacity - total.load(Relaxed).saturating_sub(own)).div_ceil(2);
            add(own, most)
        };
        let before = self.held.fetch_update(Relaxed, Relaxed, fit).ok()?;
        if total.fetch_update(Relaxed, Relaxed, |total| add(total, *capacity)).is_err() {
            self.held.fetch_sub(amount, Relaxed);
            return None;
        }
        Some((before + amount) as f64 / most.max(1) as f64)
    }

    fn give_back(&self, amount: usize) {
        self.budget.held.fetch_sub(amount, Relaxed);
        self.held.fetch_sub(amount, Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.shares.remove_if(&self.tenant, |_, share| share.strong_count() == 0);
    }
}

/// Part of a [`Share`]. Dropping it gives that back.
pub struct Claim<S: Deref<Target = Share> = Arc<Share>> {
    share: S,
    amount: usize,
}

impl<S: Deref<Target = Share>> Claim<S> {
    /// A claim of nothing yet.
    pub fn new(share: S) -> Self {
        Self { share, amount: 0 }
    }

    /// Takes `amount` more if it fits, and gives the fraction of its share that the tenant then has.
    pub fn grow(&mut self, amount: usize) -> Option<f64> {
        self.share.take(amount).inspect(|_| self.amount += amount)
    }

    /// What it holds.
    pub fn amount(&self) -> usize {
        self.amount
    }
}

impl<S: Deref<Target = Share>> Drop for Claim<S> {
    fn drop(&mut self) {
        self.share.give_back(self.amount);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take(budget: &Arc<Budget>, tenant: u64, amount: usize) -> Option<Claim> {
        let mut claim = Claim::new(budget.share(TenantId(tenant)));
        claim.grow(amount).map(|_| claim)
    }

    #[test]
    fn a_tenant_gets_half_of_what_the_others_leave() {
        let budget = Arc::new(Budget::new(100));
        let take = |tenant, amount| take(&budget, tenant, amount);
        let first = take(1, 50).unwrap();
        assert!(take(1, 1).is_none() && take(2, 26).is_none() && take(2, usize::MAX).is_none());
        let second = take(2, 25).unwrap();
        drop((first, second));
        assert!(take(2, 50).is_some());
        assert!(budget.shares.is_empty());
    }

    #[test]
    fn claims_from_many_threads_stay_within_the_capacity_and_all_come_back() {
        let (budget, granted) = (Arc::new(Budget::new(100)), AtomicUsize::new(0));
        let contend = |tenant| {
            for _claim in (0..20_000).filter_map(|_| take(&budget, tenant, 40)) {
                assert!(granted.fetch_add(40, Relaxed) + 40 <= 100);
                granted.fetch_sub(40, Relaxed);
            }
        };
        std::thread::scope(|scope| [1, 1, 2, 3].map(|it| _ = scope.spawn(move || contend(it))));
        assert_eq!((budget.held.load(Relaxed), budget.shares.len()), (0, 0));
    }
}
