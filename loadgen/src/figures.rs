//! Medians, spreads and verdicts.

use crate::load::Latency;
use std::fmt;

pub const MIB: f64 = (1 << 20) as f64;

/// Some measurements of one thing. It shows as `median (lowest to highest)`.
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[values.len() / 2]);
        Self { median, lowest: values[0], highest: values[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { median, lowest, highest }, digits) = (self, out.precision().unwrap_or(0));
        let text = format!("{median:.digits$} ({lowest:.digits$} to {highest:.digits$})");
        write!(out, "{text:<0$}", out.width().unwrap_or(0))
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    Spread::of(values).median
}

pub fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

/// The line that gives a case's ratio to a peer. `scripts/bench speed` gathers these into its table.
pub fn comparison(
    case: &str,
    ratio: f64,
    rounds: &Spread,
    peer: &str,
    target: Option<f64>,
) -> String {
    let goal = |target| format!("; target {target}, {}", verdict(ratio >= target));
    let (Spread { lowest, highest, .. }, goal) = (rounds, target.map(goal).unwrap_or_default());
    format!("{case}: {ratio:.2} ({lowest:.2} to {highest:.2}) times {peer}{goal}")
}

pub fn percentiles(Latency { p50, p99, p999, .. }: &Latency) -> String {
    format!("p50 {p50:.2}, p99 {p99:.2}, p99.9 {p999:.2} ms")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_shows_its_median_and_its_ends() {
        assert_eq!(format!("{:.1}", Spread::of([4.0, 1.0, 9.0].into_iter())), "4.0 (1.0 to 9.0)");
        assert_eq!(format!("{:12}|", Spread::of([4.0, 2.0].into_iter())), "3 (2 to 4)  |");
    }
}
