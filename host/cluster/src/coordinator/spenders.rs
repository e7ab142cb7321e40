//! What tenants with a quota for each second spend on all nodes, kept up as the heartbeats come.

use crate::catalog::Catalog;
use crate::message::{Elsewhere, Spending};
use atoll_model::{NodeId, TenantId};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

#[derive(Default)]
pub(super) struct Spenders {
    by_node: BTreeMap<NodeId, Vec<(TenantId, Spending)>>,
    /// The sums of those.
    totals: BTreeMap<TenantId, Elsewhere>,
}

/// 1 for each thing that a node spends any of.
fn presence(Spending { requests, cpu_us }: Spending) -> Spending {
    Spending { requests: requests.min(1), cpu_us: cpu_us.min(1) }
}

fn less(whole: Spending, part: Spending) -> Spending {
    Spending { requests: whole.requests - part.requests, cpu_us: whole.cpu_us - part.cpu_us }
}

/// The part of a report that is about tenants with such a quota.
pub(super) fn limited(
    catalog: &Catalog,
    report: &[(TenantId, Spending)],
) -> Vec<(TenantId, Spending)> {
    let is_limited = |(tenant, _): &(TenantId, Spending)| {
        let quotas = catalog.tenants.get(tenant).map(|it| &it.quotas);
        quotas.is_some_and(|it| it.max_requests_per_second.or(it.max_cpu_ms_per_second).is_some())
    };
    report.iter().copied().filter(is_limited).collect()
}

impl Spenders {
    /// Replaces a node's report, and gives what each tenant in it spends on the other nodes.
    pub fn report(&mut self, node: NodeId, report: Vec<(TenantId, Spending)>) -> Vec<Elsewhere> {
        self.forget(node);
        let mut elsewhere = Vec::with_capacity(report.len());
        for &(tenant, spending) in &report {
            let total =
                self.totals.entry(tenant).or_insert(Elsewhere { tenant, ..Elsewhere::default() });
            elsewhere.push(*total);
            total.spending += spending;
            total.nodes += presence(spending);
        }
        self.by_node.extend((!report.is_empty()).then_some((node, report)));
        elsewhere
    }

    /// Forgets the reports of all other nodes.
    pub fn retain(&mut self, is_heard: impl Fn(NodeId) -> bool) {
        let silent: Vec<_> = self.by_node.keys().copied().filter(|&node| !is_heard(node)).collect();
        silent.into_iter().for_each(|node| self.forget(node));
    }

    fn forget(&mut self, node: NodeId) {
        for (tenant, spending) in self.by_node.remove(&node).unwrap_or_default() {
            let Entry::Occupied(mut entry) = self.totals.entry(tenant) else { continue };
            let total = entry.get_mut();
            total.spending = less(total.spending, spending);
            total.nodes = less(total.nodes, presence(spending));
            if total.nodes == Spending::default() {
                entry.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_running_totals_are_the_sums_of_the_latest_reports() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut spenders, mut latest) = (Spenders::default(), BTreeMap::<_, Vec<_>>::new());
        for _ in 0..2_000 {
            let (node, silent) = (NodeId(rng.u32(..5)), NodeId(rng.u32(..20)));
            spenders.retain(|it| it != silent);
            latest.retain(|&it, _| it != silent && it != node);
            let mut report = Vec::new();
            for tenant in (0..3).map(TenantId) {
                let spending = Spending { requests: rng.u64(..3), cpu_us: rng.u64(..3) };
                report.extend(rng.bool().then_some((tenant, spending)));
            }
            let elsewhere = spenders.report(node, report.clone());
            assert!(elsewhere.iter().map(|it| it.tenant).eq(report.iter().map(|it| it.0)));
            for found in elsewhere {
                let all = latest
                    .values()
                    .flatten()
                    .filter(|it: &&(TenantId, Spending)| it.0 == found.tenant);
                let others: Vec<_> = all.map(|it| it.1).collect();
                let present: Vec<_> = others.iter().copied().map(presence).collect();
                assert_eq!(
                    (found.spending, found.nodes),
                    (others.iter().sum(), present.iter().sum())
                );
            }
            latest.insert(node, report);
        }
        spenders.retain(|_| false);
        assert!(spenders.totals.is_empty());
    }
}
