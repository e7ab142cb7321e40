//! Tenants' quotas of requests and of guests' processor time, each for a second and a whole cluster.
//!
//! Every node has a token bucket for each. It fills at what the other nodes leave of the quota, but at no
//! less than an equal share, so nodes that all want more settle at equal shares. Spending may take a
//! bucket below zero, and the tenant then waits until it has filled again.

use crate::catalog::Catalog;
use crate::message::{Elsewhere, Spending};
use atoll_model::api::Quotas;
use atoll_model::{Code, Error, Result, TenantId};
use dashmap::DashMap;
use dashmap::mapref::one::RefMut;

/// It holds up to a second's worth, and starts full.
struct Bucket {
    left: f64,
    per_second: f64,
    /// In this period.
    spent: u64,
}

impl Default for Bucket {
    fn default() -> Self {
        Self { left: f64::INFINITY, per_second: f64::INFINITY, spent: 0 }
    }
}

impl Bucket {
    /// `elsewhere` is what so many other `nodes` spend in a second.
    fn refill(&mut self, quota: Option<u64>, elsewhere: u64, nodes: u64, elapsed_ms: u64) {
        let Some(quota) = quota else {
            return *self = Self { spent: self.spent, ..Self::default() };
        };
        self.per_second =
            (quota as f64 / (nodes + 1) as f64).max(quota.saturating_sub(elsewhere) as f64);
        self.left =
            (self.left + self.per_second * elapsed_ms as f64 / 1_000.0).min(self.per_second);
    }

    fn spend(&mut self, amount: u64) {
        self.left -= amount as f64;
        self.spent += amount;
    }

    fn is_empty(&self) -> bool {
        self.left <= 0.0
    }

    /// The period's rate. Making up for an excess counts, or other nodes would use that share too.
    fn end_period(&mut self, period_ms: u64) -> u64 {
        let rate = (std::mem::take(&mut self.spent) * 1_000).div_ceil(period_ms);
        if self.is_empty() { rate.max(self.per_second.ceil() as u64) } else { rate }
    }
}

#[derive(Default)]
struct Account {
    requests: Bucket,
    cpu: Bucket,
    elsewhere: Elsewhere,
    /// In the last full period.
    rate: Spending,
}

impl Account {
    fn refill(&mut self, quotas: &Quotas, elapsed_ms: u64) {
        let Elsewhere { spending, nodes, .. } = self.elsewhere;
        let cpu_us = quotas.max_cpu_ms_per_second.map(|ms| ms.saturating_mul(1_000));
        let requests = quotas.max_requests_per_second;
        self.requests.refill(requests, spending.requests, nodes.requests, elapsed_ms);
        self.cpu.refill(cpu_us, spending.cpu_us, nodes.cpu_us, elapsed_ms);
    }
}

/// The accounts of the tenants that are active on this node.
#[derive(Default)]
pub(crate) struct Rates {
    accounts: DashMap<TenantId, Account, ahash::RandomState>,
}

fn refusal(what: &str, name: &str, quota: Option<u64>) -> Error {
    let quota = quota.unwrap_or_default();
    Error::new(Code::Overloaded, format!("the tenant has used up its {what}: {name} is {quota}"))
}

impl Rates {
    pub fn admit(&self, catalog: &Catalog, tenant: TenantId, requests: u64) -> Result<()> {
        let mut account = self.account(catalog, tenant);
        if account.requests.is_empty() {
            let quota =
                catalog.tenants.get(&tenant).and_then(|it| it.quotas.max_requests_per_second);
            return Err(refusal("requests", "max_requests_per_second", quota));
        }
        account.requests.spend(requests);
        Ok(())
    }

    pub fn spend_cpu(&self, catalog: &Catalog, tenant: TenantId, cpu_us: u64) {
        self.account(catalog, tenant).cpu.spend(cpu_us);
    }

    /// The tenants whose guests must wait, in order.
    pub fn out_of_cpu(&self) -> Vec<TenantId> {
        let spent = self.accounts.iter().filter(|account| account.cpu.is_empty());
        let mut tenants: Vec<_> = spent.map(|it| *it.key()).collect();
        tenants.sort_unstable();
        tenants
    }

    pub fn check_cpu(&self, catalog: &Catalog, tenant: TenantId) -> Result<()> {
        if !self.accounts.get(&tenant).is_some_and(|account| account.cpu.is_empty()) {
            return Ok(());
        }
        let quota = catalog.tenants.get(&tenant).and_then(|it| it.quotas.max_cpu_ms_per_second);
        Err(refusal("processor time for guests", "max_cpu_ms_per_second", quota))
    }

    pub fn handle_elsewhere(&self, elsewhere: Vec<Elsewhere>) {
        for elsewhere in elsewhere {
            self.accounts.entry(elsewhere.tenant).and_modify(|it| it.elsewhere = elsewhere);
        }
    }

    /// `period_ms` is the length of the period of measurement, if this tick ends one.
    pub fn tick(&self, catalog: &Catalog, elapsed_ms: u64, period_ms: Option<u64>) {
        self.accounts.retain(|id, account| {
            let Some(tenant) = catalog.tenants.get(id) else { return false };
            account.refill(&tenant.quotas, elapsed_ms);
            let Some(period_ms) = period_ms else { return true };
            let [requests, cpu_us] =
                [&mut account.requests, &mut account.cpu].map(|it| it.end_period(period_ms));
            account.rate = Spending { requests, cpu_us };
            account.rate != Spending::default()
                || account.requests.is_empty()
                || account.cpu.is_empty()
        });
    }

    /// What each tenant spends in a second, in order.
    pub fn spending(&self) -> Vec<(TenantId, Spending)> {
        let mut spending: Vec<_> = self.accounts.iter().map(|it| (*it.key(), it.rate)).collect();
        spending.sort_unstable_by_key(|&(tenant, _)| tenant);
        spending
    }

    fn account(&self, catalog: &Catalog, tenant: TenantId) -> RefMut<'_, TenantId, Account> {
        self.accounts.entry(tenant).or_insert_with(|| {
            let mut account = Account::default();
            let quotas = catalog.tenants.get(&tenant).map(|it| it.quotas.clone());
            account.refill(&quotas.unwrap_or_default(), 0);
            account
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_that_all_want_more_keep_to_the_quota_together() {
        const QUOTA: u64 = 100;
        const SECONDS: u64 = 600;
        for batch in [1, 30, 500] {
            let (mut buckets, mut rates) = ([(); 3].map(|()| Bucket::default()), [0; 3]);
            let mut total = 0;
            for tick in 0..SECONDS * 20 {
                for (node, bucket) in buckets.iter_mut().enumerate() {
                    let others = [1, 2].map(|step| rates[(node + step) % 3]);
                    let nodes = others.iter().map(|&rate: &u64| rate.min(1)).sum();
                    bucket.refill(Some(QUOTA), others.iter().sum(), nodes, 50);
                    while !bucket.is_empty() {
                        bucket.spend(batch);
                        total += batch;
                    }
                    if tick % 20 == 19 - node as u64 {
                        rates[node] = bucket.end_period(1_000);
                    }
                }
            }
            assert!(total.abs_diff(QUOTA * SECONDS) < QUOTA * SECONDS / 20, "{batch}: {total}");
        }
    }
}
