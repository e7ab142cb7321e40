//! Nodes give sound metrics whatever their state, and export traces and metrics.

use super::{Collector, Side, SideWorkload, Site};
use anyhow::{Context, Result, ensure};
use std::collections::HashSet;
use std::time::Duration;

const EXPORTS: [(&str, &str); 2] =
    [("/v1/traces", "exports of traces"), ("/v1/metrics", "exports of metrics")];
/// No count of a run comes near this, unless it has wrapped round below zero.
const LARGEST_VALUE: f64 = 1e18;

pub struct Telemetry(Collector);

impl SideWorkload for Telemetry {
    const NAME: &str = "Telemetry";
    const PAUSE: Duration = Duration::from_millis(500);
    const NEEDED: &[&str] = &["scrapes", EXPORTS[0].1, EXPORTS[1].1];

    async fn prepare(site: &Site<'_>) -> Result<Self> {
        Ok(Self(site.collector.clone()))
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        for (path, what) in EXPORTS {
            side.add(what, self.0.take(path));
        }
        judge(&side.client().metrics().await?)?;
        side.count("scrapes");
        Ok(())
    }
}

fn judge(metrics: &str) -> Result<()> {
    let mut seen = HashSet::new();
    for line in metrics.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let sample =
            line.rsplit_once(' ').and_then(|(series, it)| Some((series, it.parse().ok()?)));
        let (series, value): (_, f64) = sample.with_context(|| format!("{line:?} is no metric"))?;
        ensure!((0.0..LARGEST_VALUE).contains(&value), "the metric {series} is {value}");
        ensure!(seen.insert(series), "the metric {series} is given twice");
    }
    ensure!(!seen.is_empty(), "a node gave no metrics");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metric_that_is_repeated_cut_off_or_below_zero_is_caught() {
        assert!(judge("# TYPE a gauge\na 1\nb{c=\"d e\"} 0.5\n").is_ok());
        for wrong in ["", "a 1\na 2", "a", "a -1", "a NaN", "a 18446744073709551615"] {
            assert!(judge(wrong).is_err(), "{wrong}");
        }
    }
}
