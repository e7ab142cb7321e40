//! The benchmark's medians, and its ratios beside their targets.

use super::application::Application;
use super::{Policy, name};
use crate::figures::{self, MIB, verdict};
use serde::Serialize;
use std::fmt;

const MOST_BEHIND: f64 = 1.1;
const LEAST_AHEAD: f64 = 1.5;
const MOST_OVER_NATIVE: f64 = 1.25;

/// One run, or the medians of several.
#[derive(Clone, Copy, Serialize)]
pub struct Run {
    pub application: Application,
    pub policy: Policy,
    pub delay_ms: u64,
    pub seconds: f64,
    pub bytes_sent: u64,
    /// The most bytes that all nodes together used for objects, old versions and replicas.
    pub memory: u64,
    pub conflicts: u64,
    pub restarts: u64,
}

/// One run with one worker, and one of native code just before it.
#[derive(Serialize)]
pub struct Alone {
    pub application: Application,
    pub nodes: u32,
    pub seconds: f64,
    pub native_seconds: f64,
}

#[derive(Default, Serialize)]
pub struct Results {
    pub runs: Vec<Run>,
    pub alone: Vec<Alone>,
}

const HEADINGS: &str =
    "APPLICATION  DELAY  POLICY      SECONDS  SENT MIB  MEMORY MIB  CONFLICTS  RESTARTS";

impl fmt::Display for Run {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { delay_ms, seconds, conflicts, restarts, .. } = self;
        let (application, policy) = (name(self.application), name(self.policy));
        let (sent, memory) = (self.bytes_sent as f64 / MIB, self.memory as f64 / MIB);
        write!(
            out,
            "{application:<11} {delay_ms:>3} ms  {policy:<10} {seconds:>8.2} {sent:>9.2} "
        )?;
        write!(out, "{memory:>11.1} {conflicts:>10} {restarts:>9}")
    }
}

fn median<T>(runs: &[&T], of: impl Fn(&T) -> f64) -> f64 {
    figures::median(runs.iter().map(|run| of(run)))
}

/// The items with equal keys, in the order of their first appearance.
pub fn groups<T, K: PartialEq>(items: &[T], key: impl Fn(&T) -> K) -> Vec<Vec<&T>> {
    let mut groups: Vec<Vec<&T>> = Vec::new();
    for item in items {
        match groups.iter_mut().find(|group| key(group[0]) == key(item)) {
            Some(group) => group.push(item),
            None => groups.push(vec![item]),
        }
    }
    groups
}

impl Results {
    pub fn medians(&self) -> Vec<Run> {
        let middle = |runs: Vec<&Run>| Run {
            seconds: median(&runs, |run| run.seconds),
            bytes_sent: median(&runs, |run| run.bytes_sent as f64) as u64,
            memory: median(&runs, |run| run.memory as f64) as u64,
            conflicts: median(&runs, |run| run.conflicts as f64) as u64,
            restarts: runs.iter().map(|run| run.restarts).sum(),
            ..*runs[0]
        };
        let cases = groups(&self.runs, |run| (run.application, run.delay_ms, run.policy));
        cases.into_iter().map(middle).collect()
    }

    pub fn render(&self) -> String {
        let medians = self.medians();
        let table: String = medians.iter().map(|run| format!("{run}\n")).collect();
        format!("{HEADINGS}\n{table}\n{}{}", ratios(&medians), self.beside_native())
    }

    fn beside_native(&self) -> String {
        let line = |runs: Vec<&Alone>| {
            let (ours, native) =
                (median(&runs, |it| it.seconds), median(&runs, |it| it.native_seconds));
            format!(
                "{} with one worker on {} node(s): {ours:.2} s, native {native:.2} s, {:.2}x \
                 (at most {MOST_OVER_NATIVE}x: {})\n",
                name(runs[0].application),
                runs[0].nodes,
                ours / native,
                verdict(ours / native <= MOST_OVER_NATIVE),
            )
        };
        groups(&self.alone, |run| (run.application, run.nodes)).into_iter().map(line).collect()
    }
}

/// Compares `adaptive` with the fixed policies, in the cases that ran under all three.
fn ratios(medians: &[Run]) -> String {
    let (mut text, mut leads) = (String::new(), Vec::new());
    for case in groups(medians, |run| (run.application, run.delay_ms)) {
        let under = |policy| case.iter().find(|run| run.policy == policy);
        let [Some(update), Some(invalidate), Some(adaptive)] =
            [Policy::Update, Policy::Invalidate, Policy::Adaptive].map(under)
        else {
            continue;
        };
        let label = format!("{} at {} ms", name(adaptive.application), adaptive.delay_ms);
        let bytes = |run: &Run| run.bytes_sent.max(1) as f64;
        let time = adaptive.seconds / update.seconds.min(invalidate.seconds);
        let sent = bytes(adaptive) / bytes(update);
        text += &format!(
            "{label}: adaptive takes {time:.2}x the faster fixed policy's time (at most \
             {MOST_BEHIND}x: {}), and sends {sent:.3}x update's bytes (at most 1x: {})\n",
            verdict(time <= MOST_BEHIND),
            verdict(sent <= 1.0),
        );
        for fixed in [update, invalidate] {
            leads.push((fixed.policy, fixed.seconds / adaptive.seconds, format!("time, {label}")));
            leads.push((fixed.policy, bytes(fixed) / bytes(adaptive), format!("bytes, {label}")));
        }
    }
    for leads in groups(&leads, |lead| lead.0) {
        let greatest = leads.into_iter().max_by(|one, other| one.1.total_cmp(&other.1));
        let (policy, lead, label) = greatest.expect("no group is empty");
        text += &format!(
            "adaptive's greatest lead over {} is {lead:.2}x, in {label} (at least {LEAST_AHEAD}x: {})\n",
            name(*policy),
            verdict(*lead >= LEAST_AHEAD),
        );
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_are_of_medians_and_a_missed_target_is_called_so() {
        let run = |(policy, seconds, bytes_sent)| {
            let (application, (delay_ms, memory, conflicts, restarts)) =
                (Application::Maxp, Default::default());
            Run { application, policy, delay_ms, seconds, bytes_sent, memory, conflicts, restarts }
        };
        let runs = [
            (Policy::Update, 2.0, 400),
            (Policy::Invalidate, 3.0, 90),
            (Policy::Adaptive, 1.0, 100),
            (Policy::Adaptive, 2.4, 100),
            (Policy::Adaptive, 9.0, 100),
        ];
        let text = Results { runs: runs.map(run).into(), alone: Vec::new() }.render();
        for part in [
            "1.20x the faster fixed policy's time (at most 1.1x: MISSED)",
            "0.250x update's bytes (at most 1x: met)",
            "over update is 4.00x, in bytes, maxp at 0 ms (at least 1.5x: met)",
            "over invalidate is 1.25x, in time, maxp at 0 ms (at least 1.5x: MISSED)",
        ] {
            assert!(text.contains(part), "{text}");
        }
    }
}
