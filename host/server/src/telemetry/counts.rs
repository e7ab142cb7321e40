//! What is counted of each tenant, and its form at `/metrics`.

use super::Telemetry;
use crate::metrics::{Counter, Exposition, Histogram};
use crate::parcel::survey::{CLASSES, Counts};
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

impl Telemetry {
    /// Adds the tenants' metrics to the page. With thousands that takes too long for a door's thread.
    pub async fn expose(self: &Arc<Self>, mut page: Exposition) -> Exposition {
        let (stored, this) = (self.stored_bytes().await, self.clone());
        let writing = tokio::task::spawn_blocking(move || {
            // A tenant's name has no character that a label would have to escape.
            let row =
                |it: Arc<super::Tenant>| (format!("tenant=\"{}\"", it.name), it.meters.read());
            let rows: Vec<_> = this.tenants.all().into_iter().map(row).collect();
            write_counts(&mut page, &rows);
            page.family("tenant_stored_bytes", "gauge", STORED_HELP);
            for (name, bytes) in stored.iter() {
                page.sample("tenant_stored_bytes", format_args!("{{tenant=\"{name}\"}}"), bytes);
            }
            super::collector::expose(&mut page);
            page
        });
        writing.await.unwrap_or_default()
    }
}

fn write_counts(page: &mut Exposition, rows: &[(String, Counts)]) {
    page.family("tenant_requests_total", "counter", REQUESTS_HELP);
    for (label, counts) in rows {
        for (class, count) in CLASSES.iter().zip(counts.requests) {
            let labels = format_args!("{{{label},class=\"{class}\"}}");
            page.sample("tenant_requests_total", labels, count);
        }
    }
    for Figure { name, help, of } in FIGURES {
        let name = format!("tenant_{name}_total");
        page.family(&name, "counter", help);
        for (label, counts) in rows {
            page.sample(&name, format_args!("{{{label}}}"), of(counts));
        }
    }
    page.family("tenant_cpu_seconds_total", "counter", CPU_HELP);
    for (label, counts) in rows {
        let seconds = counts.cpu_us as f64 / 1e6;
        page.sample("tenant_cpu_seconds_total", format_args!("{{{label}}}"), seconds);
    }
    page.family("tenant_request_seconds", "histogram", TIMES_HELP);
    for (label, counts) in rows {
        page.times("tenant_request_seconds", label, &counts.times);
    }
}
