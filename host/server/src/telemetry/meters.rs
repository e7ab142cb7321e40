//! What is counted of each tenant, and its form at `/metrics`.

use super::Tenant;
use crate::envelope::survey::{CLASSES, Counts};
use crate::metrics::{Counter, Exposition, Histogram, Labels, label};
use std::sync::Arc;
use std::time::Duration;

/// The counters of one tenant on this node.
#[derive(Default)]
pub struct Meters {
    requests: [Counter; CLASSES.len()],
    pub times: Histogram,
    pub calls: Counter,
    pub commits: Counter,
    pub conflicts: Counter,
    cpu_ns: Counter,
}

/// A figure that has one value for each tenant.
pub struct Figure {
    pub name: &'static str,
    pub help: &'static str,
    pub of: fn(&Counts) -> u64,
}

pub const FIGURES: [Figure; 3] = [
    Figure { name: "calls", help: "Runs of guests, with those that were lost", of: |it| it.calls },
    Figure { name: "commits", help: "Transactions that wrote", of: |it| it.commits },
    Figure { name: "conflicts", help: "Attempts that lost to another", of: |it| it.conflicts },
];
pub const REQUESTS_HELP: &str = "Requests within a tenant's spaces, by the class of their status";
pub const TIMES_HELP: &str = "How long those requests took";
pub const CPU_HELP: &str = "The processor time of a tenant's guests";
pub const STORED_HELP: &str = "One copy of a tenant's keys and values, in the whole cluster";

impl Meters {
    pub fn count_requests(&self, status: u16, count: usize) {
        self.requests[usize::from(status / 100).clamp(2, 5) - 2].add(count);
    }

    pub fn count_cpu(&self, time: Duration) {
        self.cpu_ns.add(time.as_nanos() as usize);
    }

    pub fn read(&self) -> Counts {
        Counts {
            requests: self.requests.each_ref().map(Counter::get),
            times: self.times.read(),
            calls: self.calls.get(),
            commits: self.commits.get(),
            conflicts: self.conflicts.get(),
            cpu_us: self.cpu_ns.get() / 1_000,
        }
    }
}

impl Counts {
    /// Adds what has been counted from one reading to a later one.
    pub fn add_rise(&mut self, mut before: Self, mut after: Self) {
        for (sum, (before, after)) in self.all().zip(before.all().zip(after.all())) {
            *sum += *after - *before;
        }
    }

    fn all(&mut self) -> impl Iterator<Item = &mut u64> {
        let Self { requests, times, calls, commits, conflicts, cpu_us } = self;
        let singles = [&mut times.total_us, calls, commits, conflicts, cpu_us];
        requests.iter_mut().chain(&mut times.counts).chain(singles)
    }
}

/// Adds the tenants' counts, and the bytes that each stores, to a page.
pub fn expose(page: &mut Exposition, tenants: &[Arc<Tenant>], stored: &[(String, u64)]) {
    let labels = |name: &str| vec![label("tenant", name)];
    let rows: Vec<_> = tenants.iter().map(|it| (labels(&it.name), it.meters.read())).collect();
    add_counts(page, &rows);
    let stored = stored.iter().map(|(name, bytes)| (labels(name), *bytes));
    page.gauges("tenant_stored_bytes", STORED_HELP, stored);
}

fn add_counts(page: &mut Exposition, rows: &[(Labels, Counts)]) {
    let requests = rows.iter().flat_map(|(tenant, counts)| {
        let labels = move |class| [tenant.clone(), vec![label("class", class)]].concat();
        CLASSES.into_iter().map(labels).zip(counts.requests.map(|count| count as f64))
    });
    page.counters("tenant_requests_total", REQUESTS_HELP, requests);
    for Figure { name, help, of } in FIGURES {
        let series = rows.iter().map(|(tenant, counts)| (tenant.clone(), of(counts) as f64));
        page.counters(&format!("tenant_{name}_total"), help, series);
    }
    let seconds = rows.iter().map(|(tenant, counts)| (tenant.clone(), counts.cpu_us as f64 / 1e6));
    page.counters("tenant_cpu_seconds_total", CPU_HELP, seconds);
    let times = rows.iter().map(|(tenant, counts)| (tenant.clone(), &counts.times));
    page.histograms("tenant_request_seconds", TIMES_HELP, times);
}
