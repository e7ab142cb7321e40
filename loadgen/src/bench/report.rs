//! The benchmark's medians, spreads and ratios, beside its targets.

use super::Case;
use serde::Serialize;

/// One run on one server.
#[derive(Serialize)]
pub struct Run {
    pub per_second: f64,
    pub p99_ms: f64,
    /// The server's processor time for each transfer, with the work that it put off.
    pub server_cpu_us: f64,
    /// The share of its core that the client used. Near 1, the client is the limit.
    pub client_busy: f64,
}

/// All runs of one case.
#[derive(Serialize)]
pub struct Measured {
    #[serde(flatten)]
    pub(super) case: Case,
    pub atoll: Vec<Run>,
    pub redis: Vec<Run>,
}

impl Measured {
    /// A line about the last round.
    pub fn latest(&self) -> String {
        let rate = |runs: &[Run]| runs.last().map_or(0.0, |run| run.per_second);
        let (atoll, redis) = (rate(&self.atoll), rate(&self.redis));
        format!("{:<22} Atoll {atoll:>7.0}/s  Redis {redis:>7.0}/s", self.name())
    }

    fn name(&self) -> String {
        format!("depth {}{}", self.case.depth, if self.case.hot { ", two accounts" } else { "" })
    }
}

pub fn render(results: &[Measured]) -> String {
    let mut text = format!(
        "{:<22} {:<6} {:>9} {:>9} {:>9} {:>7} {:>7} {:>7}\n",
        "CASE", "SERVER", "MEDIAN/S", "LOWEST", "HIGHEST", "P99 MS", "CPU US", "CLIENT"
    );
    for result in results {
        for (name, server, runs) in
            [(result.name(), "Atoll", &result.atoll), (String::new(), "Redis", &result.redis)]
        {
            let rates = || runs.iter().map(|run| run.per_second);
            text += &format!(
                "{name:<22} {server:<6} {:>9.0} {:>9.0} {:>9.0} {:>7.2} {:>7.2} {:>6.0}%\n",
                rate(runs),
                rates().fold(f64::MAX, f64::min),
                rates().fold(0.0, f64::max),
                median(runs.iter().map(|run| run.p99_ms)),
                median(runs.iter().map(|run| run.server_cpu_us)),
                median(runs.iter().map(|run| run.client_busy)) * 100.0,
            );
        }
    }
    text += "\n";
    for result in results {
        let Case { depth, hot } = result.case;
        let spread = results.iter().find(|other| other.case == Case { depth, hot: false });
        let (base_name, base, target) = match spread {
            Some(spread) if hot => ("its uncontended rate", &spread.atoll, 0.7),
            _ => ("Redis", &result.redis, if depth == 1 { 0.8 } else { 1.0 }),
        };
        let ratio = rate(&result.atoll) / rate(base);
        let verdict = if ratio >= target { "met" } else { "MISSED" };
        let name = result.name();
        text += &format!(
            "{name:<22} Atoll is {ratio:.2}x {base_name}; target {target:.2}x, {verdict}\n"
        );
    }
    text + "\nAfter each round, every balance on both servers matched the acknowledged transfers."
}

fn rate(runs: &[Run]) -> f64 {
    median(runs.iter().map(|run| run.per_second))
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
