//! The same work on Atoll and on a peer, in turns.
//!
//! Each finishes the work that it has put off before the other starts. The machine's speed drifts,
//! so the ratio is taken within each round, and its median is the result.

use super::process;
use crate::figures::{Spread, median, percentiles, verdict};
use crate::load::{Latency, Plan, Summary};
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Serialize;
use std::time::Duration;

const WARM_UP: Duration = Duration::from_secs(1);

/// One of the two servers, ready for load.
pub trait Side {
    /// What the work is, if the server takes several kinds.
    type Work: Copy;

    fn name(&self) -> &'static str;

    fn pids(&self) -> Vec<u32>;

    /// Runs the plan on this many connections. The same `seed` gives the same requests.
    async fn load(
        &self,
        work: Self::Work,
        plan: Plan,
        connections: u32,
        seed: u32,
    ) -> Result<Summary>;

    /// Fails unless the server holds what it has acknowledged.
    async fn verify(&self) -> Result<()>;
}

#[derive(Clone, Copy)]
pub struct Case<W> {
    pub name: &'static str,
    pub work: W,
    pub depth: u32,
    /// The least ratio of Atoll's rate to the peer's.
    pub target: f64,
}

#[derive(clap::Args)]
pub struct Duel {
    /// The length of each run
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// How often each case runs on each server
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How many connections to open
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=1000))]
    connections: u32,
    /// Run only the cases that have this in their names
    #[arg(long, default_value = "", value_name = "TEXT")]
    only: String,
    /// Print every run, as a line of JSON for each case
    #[arg(long)]
    json: bool,
}

/// One run on one server.
#[derive(Serialize)]
struct Run {
    per_second: f64,
    latency_ms: Latency,
    /// The server's processor time for each operation, with the work that it put off.
    server_cpu_us: f64,
    /// The share of a core that the client used. Near 1, the client is the limit.
    client_busy: f64,
}

#[derive(Serialize)]
struct Runs {
    server: &'static str,
    at_peak: Vec<Run>,
    at_half: Run,
}

impl Duel {
    pub fn wants(&self, case: &str) -> bool {
        case.contains(&self.only)
    }

    pub fn note(&self, text: &str) {
        if !self.json {
            say!("{text}");
        }
    }

    /// Runs a case on both servers, checks them, and prints the result.
    pub async fn fight<W: Copy>(
        &self,
        case: Case<W>,
        atoll: &impl Side<Work = W>,
        peer: &impl Side<Work = W>,
    ) -> Result<()> {
        if !self.wants(case.name) {
            return Ok(());
        }
        let plan = Plan::closed(Duration::from_secs(self.seconds), case.depth);
        let warm_up = Plan { duration: WARM_UP, ..plan };
        self.measure(atoll, case.work, warm_up, 0).await?;
        self.measure(peer, case.work, warm_up, 0).await?;
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for round in 1..=self.rounds {
            // Going first may help or harm, so the servers take turns at it.
            for is_ours in [round % 2 == 1, round % 2 == 0] {
                match is_ours {
                    true => ours.push(self.measure(atoll, case.work, plan, round).await?),
                    false => theirs.push(self.measure(peer, case.work, plan, round).await?),
                }
            }
        }
        let ours = self.conclude(atoll, case.work, plan, ours).await?;
        let theirs = self.conclude(peer, case.work, plan, theirs).await?;
        let pairs = ours.at_peak.iter().zip(&theirs.at_peak);
        let ratio = Spread::of(pairs.map(|(ours, theirs)| ours.per_second / theirs.per_second));
        let Case { name, target, .. } = case;
        if self.json {
            let servers = [ours, theirs];
            let ratio = ratio.median;
            say!("{}", serde_json::json!({"case": name, "ratio": ratio, "servers": servers}));
        } else {
            let verdict = verdict(ratio.median >= target);
            say!("\n{name}: {ratio:.2} times {}; target {target}, {verdict}", peer.name());
            say!("{}\n{}", ours.describe(), theirs.describe());
        }
        Ok(())
    }

    async fn conclude<S: Side>(
        &self,
        side: &S,
        work: S::Work,
        plan: Plan,
        at_peak: Vec<Run>,
    ) -> Result<Runs> {
        let half = median(at_peak.iter().map(|run| run.per_second)) / 2.0;
        let paced = Plan { rate: Some(half.ceil() as u64), ..plan };
        let at_half = self.measure(side, work, paced, self.rounds + 1).await?;
        side.verify().await.with_context(|| format!("{} has lost or made up data", side.name()))?;
        process::await_idle(&side.pids()).await?;
        Ok(Runs { server: side.name(), at_peak, at_half })
    }

    async fn measure<S: Side>(
        &self,
        side: &S,
        work: S::Work,
        plan: Plan,
        seed: u32,
    ) -> Result<Run> {
        let (server, client) = (side.pids(), [std::process::id()]);
        let before = (process::time(&server)?, process::time(&client)?);
        let summary = side.load(work, plan, self.connections, seed).await?;
        let client_time = process::time(&client)? - before.1;
        let is_clean = summary.failed + summary.misses == 0 && summary.succeeded > 0;
        ensure!(is_clean, "requests failed on {}:\n{summary}", side.name());
        let server_time = process::await_idle(&server).await? - before.0;
        Ok(Run {
            per_second: summary.per_second,
            server_cpu_us: server_time.as_secs_f64() * 1e6 / summary.succeeded as f64,
            client_busy: client_time.as_secs_f64() / summary.seconds,
            latency_ms: summary.latency_ms,
        })
    }
}

impl Runs {
    fn describe(&self) -> String {
        let all = |figure: fn(&Run) -> f64| Spread::of(self.at_peak.iter().map(figure));
        format!(
            "  {:<6} {:26} a second, {:.1} µs each, client {:.0}% busy; at half that rate {}",
            self.server,
            all(|run| run.per_second),
            all(|run| run.server_cpu_us).median,
            all(|run| run.client_busy).median * 100.0,
            percentiles(&self.at_half.latency_ms),
        )
    }
}
