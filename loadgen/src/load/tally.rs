//! The counts and latencies of a run.

use hdrhistogram::Histogram;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

/// Guests choose their own error codes, so kinds past this many are counted together.
const MAX_ERROR_KINDS: usize = 32;
const LONGEST_MICROSECONDS: u64 = 86_400_000_000;

pub struct Tally {
    pub succeeded: u64,
    pub hits: u64,
    pub misses: u64,
    pub unsent: u64,
    errors: BTreeMap<String, Failures>,
    microseconds: Histogram<u64>,
    /// How many had succeeded by the last round in which any did, and when that ended.
    last_success: (u64, Duration),
}

#[derive(Clone, Serialize)]
pub struct Failures {
    pub count: u64,
    pub first_message: String,
}

impl Default for Tally {
    fn default() -> Self {
        let microseconds = Histogram::new_with_max(LONGEST_MICROSECONDS, 3).expect("valid bounds");
        let (succeeded, hits, misses, unsent, errors, last_success) = Default::default();
        Self { succeeded, hits, misses, unsent, errors, microseconds, last_success }
    }
}

impl Tally {
    pub fn time(&mut self, latency: Duration, operations: u64) {
        self.microseconds.saturating_record_n(latency.as_micros() as u64, operations);
    }

    /// Notes that a round has ended, this long after the run began.
    pub fn end_round(&mut self, elapsed: Duration) {
        if self.succeeded > self.last_success.0 {
            self.last_success = (self.succeeded, elapsed);
        }
    }

    /// When the last operation that succeeded did so.
    pub fn last_success(&self) -> Duration {
        self.last_success.1
    }

    pub fn fail(&mut self, code: &str, message: &str, operations: u64) {
        let has_room = self.errors.len() < MAX_ERROR_KINDS || self.errors.contains_key(code);
        let entry = self.errors.entry(if has_room { code } else { "other" }.to_owned());
        let first = || Failures { count: 0, first_message: message.chars().take(200).collect() };
        entry.or_insert_with(first).count += operations;
    }

    pub fn summary(&self, elapsed: Duration) -> Summary {
        let at = |quantile| self.microseconds.value_at_quantile(quantile) as f64 / 1000.0;
        Summary {
            seconds: elapsed.as_secs_f64(),
            per_second: self.succeeded as f64 / elapsed.as_secs_f64(),
            succeeded: self.succeeded,
            failed: self.errors.values().map(|failures| failures.count).sum(),
            unsent: self.unsent,
            hits: self.hits,
            misses: self.misses,
            latency_ms: Latency {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            errors: self.errors.clone(),
        }
    }
}

/// The result of a run. Counts are of operations, not of requests.
#[derive(Serialize)]
pub struct Summary {
    pub seconds: f64,
    pub per_second: f64,
    pub succeeded: u64,
    pub failed: u64,
    /// At a fixed rate: due before the end, but still waiting for their connection.
    pub unsent: u64,
    pub hits: u64,
    pub misses: u64,
    pub latency_ms: Latency,
    pub errors: BTreeMap<String, Failures>,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seconds, per_second, succeeded, failed, unsent, hits, misses, .. } = *self;
        let Latency { p50, p90, p99, p999, max } = self.latency_ms;
        writeln!(out, "throughput  {per_second:.0}/s ({succeeded} in {seconds:.1} s)")?;
        write!(out, "latency ms  p50 {p50:.2}  p90 {p90:.2}  p99 {p99:.2}  ")?;
        writeln!(out, "p99.9 {p999:.2}  max {max:.2}")?;
        if hits + misses > 0 {
            let percent = 100.0 * hits as f64 / (hits + misses) as f64;
            writeln!(out, "gets        {hits} hits, {misses} misses ({percent:.1}% hits)")?;
        }
        if unsent > 0 {
            writeln!(out, "unsent      {unsent} were due, but their connections were busy")?;
        }
        write!(out, "errors      {failed}")?;
        for (code, Failures { count, first_message }) in &self.errors {
            write!(out, "\n  {count} {}: {first_message:?}", code.escape_debug())?;
        }
        Ok(())
    }
}
