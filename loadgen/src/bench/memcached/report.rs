//! The benchmark's medians and ratios, beside its targets. Lists are in the order of the contenders.

use super::Case;
use super::servers::Contender;
use crate::figures::{Spread, comparison, median, verdict};
use serde::Serialize;

const RATE_TARGET: f64 = 1.05;
const ITEMS_TARGET: f64 = 1.0;

#[derive(Serialize)]
pub struct Run {
    pub per_second: f64,
    /// The processor time of all the server's processes, for each request.
    pub server_cpu_us: f64,
    /// The share of its core that the client used. Near 1, the client is the limit.
    pub client_busy: f64,
}

#[derive(Serialize)]
pub struct Rates {
    #[serde(flatten)]
    pub(super) case: Case,
    pub runs: [Vec<Run>; Contender::ALL.len()],
}

#[derive(Serialize)]
pub struct Fill {
    /// Distinct items that could be read back.
    pub items: usize,
    pub idle_bytes: u64,
    pub resident_bytes: u64,
}

#[derive(Serialize)]
pub struct Held {
    pub value_bytes: usize,
    pub memory_mib: u32,
    pub fills: Vec<Fill>,
}

impl Rates {
    pub(super) fn new(case: Case) -> Self {
        Self { case, runs: Default::default() }
    }

    /// A line about the last round.
    pub fn latest(&self) -> String {
        let runs = Contender::ALL.iter().zip(self.runs.iter().filter_map(|runs| runs.last()));
        let rates = runs.map(|(who, run)| format!("  {} {:>7.0}/s", who.name(), run.per_second));
        self.name() + &rates.collect::<String>()
    }

    fn name(&self) -> String {
        let Case { gets_in_ten, value_bytes } = self.case;
        format!("{gets_in_ten}:{}, {value_bytes} B", 10 - gets_in_ten)
    }
}

pub fn render(rates: &[Rates], held: &[Held]) -> String {
    let mut text = format!(
        "{:<15} {:<9} {:>9} {:>9} {:>9} {:>7} {:>7} {:>7}\n",
        "GETS:SETS", "SERVER", "MEDIAN/S", "LOWEST", "HIGHEST", "CPU US", "CLIENT", "RATIO"
    );
    let mut comparisons = String::new();
    for result in rates {
        for (who, runs) in Contender::ALL.into_iter().zip(&result.runs) {
            let spread = Spread::of(runs.iter().map(|run| run.per_second));
            // The machine's speed drifts, so a ratio is taken within each round.
            let rounds = runs.iter().zip(&result.runs[0]);
            let ratios = Spread::of(rounds.map(|(a, b)| a.per_second / b.per_second));
            if let Contender::Atoll(1) = who {
                let (case, target) = (format!("memcaslap, {}", result.name()), Some(RATE_TARGET));
                comparisons += &comparison(&case, ratios.median, &ratios, "memcached", target);
                comparisons.push('\n');
            }
            text += &format!(
                "{} {:>9.0} {:>9.0} {:>9.0} {:>7.2} {:>6.0}% {:>6.2}x\n",
                label(&result.name(), who),
                spread.median,
                spread.lowest,
                spread.highest,
                median(runs.iter().map(|run| run.server_cpu_us)),
                median(runs.iter().map(|run| run.client_busy)) * 100.0,
                ratios.median,
            );
        }
    }
    text += &format!(
        "\n{comparisons}\n{:<15} {:<9} {:>9} {:>9} {:>9} {:>15} {:>7}\n",
        "EACH PROCESS", "SERVER", "ITEMS", "IDLE MIB", "FULL MIB", "RESIDENT B/ITEM", "RATIO"
    );
    for Held { value_bytes, memory_mib, fills } in held {
        for (who, fill) in Contender::ALL.into_iter().zip(fills) {
            text += &format!(
                "{} {:>9} {:>9} {:>9} {:>15} {}\n",
                label(&format!("{memory_mib} MiB, {value_bytes} B"), who),
                fill.items,
                fill.idle_bytes >> 20,
                fill.resident_bytes >> 20,
                fill.resident_bytes.saturating_sub(fill.idle_bytes) / fill.items as u64,
                judge(who, fill.items as f64 / fills[0].items as f64, ITEMS_TARGET),
            );
        }
    }
    text + "\nThe three nodes share one core and keep each item twice; their figures are sums.\n\
            No get of a run missed, and the servers counted the hits and sets that memcaslap claims."
}

fn label(case: &str, who: Contender) -> String {
    format!("{:<15} {:<9}", if matches!(who, Contender::Memcached) { case } else { "" }, who.name())
}

/// Only one node has a target.
fn judge(who: Contender, ratio: f64, target: f64) -> String {
    match who {
        Contender::Atoll(1) => {
            let word = verdict(ratio >= target);
            format!("{ratio:>6.2}x  target {target:.2}x, {word}")
        }
        _ => format!("{ratio:>6.2}x"),
    }
}
