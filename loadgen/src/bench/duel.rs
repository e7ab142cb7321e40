//! The same work on Atoll and on its peers, in turns.
//!
//! Outside its turns a server is stopped. So a checkpoint, or other work that it puts off, never
//! slows another server and is not done off the clock: it goes on in the server's own next turn.
//! The result is the ratio of the rates over all turns, since a median would drop the turns that
//! such work falls into. The turns are short and alternate, because the machine's speed drifts.

use super::process;
use crate::figures::{Spread, comparison, percentiles};
use crate::load::{Latency, Plan, Summary};
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde::Serialize;
use serde_json::json;
use std::time::Duration;

const WARM_UP: Duration = Duration::from_secs(1);

/// One of the servers, ready for load.
pub trait Contestant {
    /// What the work is, if the server takes several kinds.
    type Work: Copy;

    fn name(&self) -> &str;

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
    /// The least ratio of Atoll's rate to the peer's, if there is one to reach.
    pub target: Option<f64>,
}

#[derive(clap::Args)]
pub struct Duel {
    /// The length of each turn
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=3600))]
    #[arg(default_value_if("short", "true", "1"))]
    seconds: u64,
    /// How often each case runs on each server
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    #[arg(default_value_if("short", "true", "3"))]
    rounds: u32,
    /// A short run: three rounds of 1 s
    #[arg(long)]
    short: bool,
    /// How many connections to open
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=1000))]
    pub connections: u32,
    /// Run only the cases that have this in their names
    #[arg(long, default_value = "", value_name = "TEXT")]
    only: String,
    /// Print every turn, as a line of JSON for each case
    #[arg(long)]
    pub json: bool,
}

/// One turn of one server.
#[derive(Serialize)]
struct Turn {
    succeeded: u64,
    /// With the time to write out what the server has left with the kernel.
    seconds: f64,
    latency_ms: Latency,
    server_cpu_seconds: f64,
    client_cpu_seconds: f64,
}

/// One server's part in a case.
#[derive(Serialize)]
pub struct Turns {
    server: String,
    at_peak: Vec<Turn>,
    /// The latency at half of its rate, if that was measured.
    at_half: Option<Latency>,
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

    /// Runs a case on Atoll and on each peer, checks them all, and prints the ratio to the fastest.
    pub async fn fight<W: Copy>(
        &self,
        case: Case<W>,
        atoll: &impl Contestant<Work = W>,
        peers: &[impl Contestant<Work = W>],
    ) -> Result<()> {
        if !self.wants(case.name) {
            return Ok(());
        }
        let Case { name, work, depth, target } = case;
        let mut all = self.alternate(work, depth, std::slice::from_ref(atoll), peers).await?;
        let fastest = (1..all.len()).max_by(|&a, &b| all[a].rate().total_cmp(&all[b].rate()));
        let fastest = fastest.context("there is no peer")?;
        all[0].at_half = Some(self.at_half(atoll, case, &all[0]).await?);
        all[fastest].at_half = Some(self.at_half(&peers[fastest - 1], case, &all[fastest]).await?);
        self.report(name, target, &all[0], &all[fastest], &all);
        Ok(())
    }

    /// Gives each side its turns, and checks it. The result has `ours` first. All are left paused.
    pub async fn alternate<W: Copy>(
        &self,
        work: W,
        depth: u32,
        ours: &[impl Contestant<Work = W>],
        theirs: &[impl Contestant<Work = W>],
    ) -> Result<Vec<Turns>> {
        let sides = ours.iter().map(|it| (it.name(), it.pids()));
        let mut all = Vec::new();
        for (name, pids) in sides.chain(theirs.iter().map(|it| (it.name(), it.pids()))) {
            process::pause(&pids)?;
            all.push(Turns { server: name.into(), at_peak: Vec::new(), at_half: None });
        }
        for round in 0..=self.rounds {
            let duration = if round == 0 { WARM_UP } else { Duration::from_secs(self.seconds) };
            let plan = Plan::closed(duration, depth);
            // Going first may help or harm, so the order is reversed in each round.
            let mut order = Vec::from_iter(0..all.len());
            if round % 2 == 0 {
                order.reverse();
            }
            for index in order {
                let turn = match ours.get(index) {
                    Some(side) => self.turn(side, work, plan, round).await?,
                    None => self.turn(&theirs[index - ours.len()], work, plan, round).await?,
                };
                all[index].at_peak.extend((round > 0).then_some(turn));
            }
        }
        for side in ours {
            verify(side).await?;
        }
        for side in theirs {
            verify(side).await?;
        }
        Ok(all)
    }

    /// Prints the ratio of two servers' rates, and the figures of those that are `shown`.
    pub fn report<'a>(
        &self,
        case: &str,
        target: Option<f64>,
        ours: &Turns,
        theirs: &Turns,
        shown: impl IntoIterator<Item = &'a Turns>,
    ) {
        let ratio = ours.rate() / theirs.rate();
        if self.json {
            let (peer, servers) = (&theirs.server, Vec::from_iter(shown));
            let line = json!({"case": case, "ratio": ratio, "peer": peer, "servers": servers});
            say!("{line}");
            return;
        }
        let pairs = ours.at_peak.iter().zip(&theirs.at_peak);
        let rounds = Spread::of(pairs.map(|(a, b)| a.rate() / b.rate()));
        say!("\n{}", comparison(case, ratio, &rounds, &theirs.server, target));
        for turns in shown {
            say!("{}", turns.describe());
        }
    }

    async fn at_half<S: Contestant>(
        &self,
        side: &S,
        Case { work, depth, .. }: Case<S::Work>,
        peak: &Turns,
    ) -> Result<Latency> {
        let (duration, half) = (Duration::from_secs(self.seconds), peak.rate() / 2.0);
        let plan = Plan { rate: Some(half.ceil() as u64), ..Plan::closed(duration, depth) };
        // Its first requests are not to wait for it to recover from the pause.
        process::resume(&side.pids()).await?;
        process::await_idle(&side.pids()).await?;
        let turn = self.turn(side, work, plan, self.rounds + 1).await?;
        verify(side).await.map(|()| turn.latency_ms)
    }

    async fn turn<S: Contestant>(
        &self,
        side: &S,
        work: S::Work,
        plan: Plan,
        seed: u32,
    ) -> Result<Turn> {
        let (server, client) = (side.pids(), [std::process::id()]);
        let before = (process::time(&server)?, process::time(&client)?);
        process::resume(&server).await?;
        let summary = side.load(work, plan, self.connections, seed).await?;
        let client_time = process::time(&client)? - before.1;
        let write_back = process::pause(&server)?;
        let is_clean = summary.failed + summary.misses == 0 && summary.succeeded > 0;
        ensure!(is_clean, "requests failed on {}:\n{summary}", side.name());
        Ok(Turn {
            succeeded: summary.succeeded,
            seconds: summary.seconds + write_back.as_secs_f64(),
            latency_ms: summary.latency_ms,
            server_cpu_seconds: (process::time(&server)? - before.0).as_secs_f64(),
            client_cpu_seconds: client_time.as_secs_f64(),
        })
    }
}

async fn verify(side: &impl Contestant) -> Result<()> {
    process::resume(&side.pids()).await?;
    side.verify().await.with_context(|| format!("{} has lost or made up data", side.name()))?;
    process::pause(&side.pids()).map(drop)
}

impl Turn {
    fn rate(&self) -> f64 {
        self.succeeded as f64 / self.seconds
    }
}

impl Turns {
    fn total(&self, figure: fn(&Turn) -> f64) -> f64 {
        self.at_peak.iter().map(figure).sum()
    }

    fn rate(&self) -> f64 {
        self.total(|turn| turn.succeeded as f64) / self.total(|turn| turn.seconds)
    }

    /// A client that is near 100% busy is the limit.
    fn describe(&self) -> String {
        let Spread { lowest, highest, .. } = Spread::of(self.at_peak.iter().map(Turn::rate));
        let at_half =
            self.at_half.as_ref().map(|it| format!("; at half that rate {}", percentiles(it)));
        format!(
            "  {:<20} {:26} a second, {:.1} µs each, client {:.0}% busy{}",
            self.server,
            format!("{:.0} ({lowest:.0} to {highest:.0})", self.rate()),
            1e6 * self.total(|turn| turn.server_cpu_seconds)
                / self.total(|turn| turn.succeeded as f64),
            100.0 * self.total(|turn| turn.client_cpu_seconds) / self.total(|turn| turn.seconds),
            at_half.unwrap_or_default(),
        )
    }
}
