//! Counters and histograms, and Prometheus's text format for them.

use serde::{Deserialize, Serialize};
use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub const BUCKETS_US: [u64; 12] =
    [100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000];

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// How long something took.
#[derive(Default)]
pub struct Histogram {
    counts: [Counter; BUCKETS_US.len() + 1],
    total_us: Counter,
}

/// A reading of a [`Histogram`]: how many are in each bucket, and how long they took together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Times {
    pub counts: [u64; BUCKETS_US.len() + 1],
    pub total_us: u64,
}

impl Histogram {
    pub const fn new() -> Self {
        Self { counts: [const { Counter::new() }; _], total_us: Counter::new() }
    }

    pub fn record(&self, time: Duration) {
        self.record_many(time, 1);
    }

    pub fn record_many(&self, time: Duration, count: usize) {
        let time_us = time.as_micros() as u64;
        self.counts[BUCKETS_US.partition_point(|&bound| bound < time_us)].add(count);
        self.total_us.add(time_us as usize * count);
    }

    pub fn read(&self) -> Times {
        Times { counts: self.counts.each_ref().map(Counter::get), total_us: self.total_us.get() }
    }
}

/// The text of `/metrics`. Names get the prefix `atoll_`, and no label holds a user's text but
/// a tenant's name.
#[derive(Default)]
pub struct Exposition(pub String);

impl Exposition {
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, "gauge", help);
        self.sample(name, "", value);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, "counter", help);
        self.sample(name, "", value);
    }

    pub fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.family(name, "histogram", help);
        self.times(name, "", &histogram.read());
    }

    /// The samples of one histogram, with `label` unless that is empty.
    pub fn times(&mut self, name: &str, label: &str, times: &Times) {
        let (comma, labels) = match label {
            "" => ("", String::new()),
            _ => (",", format!("{{{label}}}")),
        };
        let bounds = BUCKETS_US.iter().map(|&bound| (bound as f64 / 1e6).to_string());
        let mut count = 0;
        for (bound, bucket) in bounds.chain(["+Inf".into()]).zip(times.counts) {
            count += bucket;
            self.sample(name, format_args!("_bucket{{{label}{comma}le=\"{bound}\"}}"), count);
        }
        self.sample(name, format_args!("_sum{labels}"), times.total_us as f64 / 1e6);
        self.sample(name, format_args!("_count{labels}"), count);
    }

    pub fn family(&mut self, name: &str, kind: &str, help: &str) {
        _ = writeln!(self.0, "# HELP atoll_{name} {help}\n# TYPE atoll_{name} {kind}");
    }

    pub fn sample(&mut self, name: &str, suffix: impl Display, value: impl Display) {
        _ = writeln!(self.0, "atoll_{name}{suffix} {value}");
    }
}
