//! Counters and histograms, and their readings as Prometheus's library takes them.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use serde::{Deserialize, Serialize};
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

/// The names and values of a series' labels.
pub type Labels = Vec<LabelPair>;

pub fn label(name: &str, value: impl ToString) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value.to_string());
    pair
}

/// The metrics of one scrape of `/metrics`. Their names get the prefix `atoll_`.
#[derive(Default)]
pub struct Exposition(Vec<MetricFamily>);

impl Exposition {
    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.gauges(name, help, [(Labels::new(), value)]);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.counters(name, help, [(Labels::new(), value as f64)]);
    }

    pub fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) {
        self.histograms(name, help, [(Labels::new(), &histogram.read())]);
    }

    pub fn gauges(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        self.family(name, help, MetricType::GAUGE, series, |metric, value| {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value as f64);
            metric.set_gauge(gauge);
        });
    }

    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.family(name, help, MetricType::COUNTER, series, |metric, value| {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    /// A counter with one series for each value of the label `key`.
    pub fn counters_by<T: ToString>(
        &mut self,
        name: &str,
        help: &str,
        key: &str,
        counts: impl IntoIterator<Item = (T, u64)>,
    ) {
        let series = counts.into_iter().map(|(it, count)| (vec![label(key, it)], count as f64));
        self.counters(name, help, series);
    }

    pub fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, &'a Times)>,
    ) {
        self.family(name, help, MetricType::HISTOGRAM, series, |metric, times| {
            let (mut histogram, mut below) = (proto::Histogram::default(), 0);
            let buckets = BUCKETS_US.into_iter().zip(times.counts).map(|(bound_us, count)| {
                let mut bucket = proto::Bucket::default();
                below += count;
                bucket.set_upper_bound(bound_us as f64 / 1e6);
                bucket.set_cumulative_count(below);
                bucket
            });
            histogram.set_bucket(buckets.collect());
            histogram.set_sample_count(times.counts.iter().sum());
            histogram.set_sample_sum(times.total_us as f64 / 1e6);
            metric.set_histogram(histogram);
        });
    }

    /// All of them in Prometheus's text format, whose media type is [`prometheus::TEXT_FORMAT`].
    pub fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0).expect("each family has a name and a series")
    }

    fn family<T>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        series: impl IntoIterator<Item = (Labels, T)>,
        fill: impl Fn(&mut Metric, T),
    ) {
        let mut family = MetricFamily::default();
        family.set_name(format!("atoll_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        for (labels, value) in series {
            let mut metric = Metric::from_label(labels);
            fill(&mut metric, value);
            family.mut_metric().push(metric);
        }
        if !family.get_metric().is_empty() {
            self.0.push(family);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_add_up_and_a_family_with_no_series_is_left_out() {
        let (histogram, mut page) = (Histogram::new(), Exposition::default());
        [100, 101, 1_000_000, 9_000_000]
            .map(Duration::from_micros)
            .into_iter()
            .for_each(|it| histogram.record(it));
        page.histograms("wait_seconds", "Waits", [(vec![label("tenant", "a")], &histogram.read())]);
        page.gauges("none", "Nothing", []);
        page.gauge("bytes", "Bytes", 1 << 40);
        let text = page.text();
        for line in [
            "# TYPE atoll_wait_seconds histogram",
            r#"atoll_wait_seconds_bucket{tenant="a",le="0.0001"} 1"#,
            r#"atoll_wait_seconds_bucket{tenant="a",le="0.00025"} 2"#,
            r#"atoll_wait_seconds_bucket{tenant="a",le="1"} 3"#,
            r#"atoll_wait_seconds_bucket{tenant="a",le="+Inf"} 4"#,
            r#"atoll_wait_seconds_sum{tenant="a"} 10.000201"#,
            r#"atoll_wait_seconds_count{tenant="a"} 4"#,
            "atoll_bytes 1099511627776",
        ] {
            assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
        }
        assert!(!text.contains("atoll_none"));
    }
}
