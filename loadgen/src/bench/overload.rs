//! `bench overload`: one node is offered ten times the transfers that it can serve.
//!
//! A connection has one request at a time, so it takes thousands to offer that much. And it takes
//! batches: one core cannot send ten times the single calls that another can answer. Those are
//! measured too, with as many as the client can send.

use super::atoll::{self, Bank};
use super::duel::Contestant;
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::figures::{MIB, Spread, median, verdict};
use crate::load::Plan;
use crate::stage::Stage;
use anyhow::{Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use std::path::Path;
use std::time::Duration;

const ACCOUNTS: u32 = 100_000;
const TIMES: f64 = 10.0;
const PEAK_CONNECTIONS: u32 = 64;
const CONNECTIONS: u32 = 9_000;
const TARGET: f64 = 0.9;
const MEMORY_MIB: f64 = 1_024.0;

#[derive(clap::Args)]
pub struct Overload {
    /// The length of each run
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// How often each case runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The transfers in each request
    #[arg(long, value_delimiter = ',', default_value = "256,1", value_parser = value_parser!(u32).range(1..=1000))]
    depths: Vec<u32>,
    #[command(flatten)]
    stage: Stage,
}

impl Overload {
    pub async fn run(self) -> Result<()> {
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        let memory = format!("{MEMORY_MIB}MiB");
        let cluster = atoll::start(&self.stage, folder, 1, &[("memory", &memory)]).await?;
        let options = SpaceOptions::default();
        let bank = Bank::open(&self.stage, &cluster, "bank", options, ACCOUNTS).await?;
        for &depth in &self.depths {
            let plan = Plan::closed(Duration::from_secs(self.seconds), depth);
            let (mut offered, mut kept, mut refused) = (Vec::new(), Vec::new(), 0);
            for round in 0..self.rounds {
                let peak = bank.load(Work::Transfers, plan, PEAK_CONNECTIONS, round).await?;
                ensure!(peak.failed == 0, "transfers failed before any overload:\n{peak}");
                // Or the overloaded run would write the peak's checkpoint too.
                process::await_idle(&bank.pids()).await?;
                let plan = Plan { rate: Some((TIMES * peak.per_second) as u64), ..plan };
                let run = bank.load(Work::Transfers, plan, CONNECTIONS, round).await?;
                // The client takes a refusal with no `Retry-After` for a broken connection.
                let is_shed = |code: &String| ["overloaded", "unavailable"].contains(&&code[..]);
                ensure!(run.errors.keys().all(is_shed), "not all failures were refusals:\n{run}");
                let sent = (run.succeeded + run.failed) as f64 / self.seconds as f64;
                offered.push(sent / peak.per_second);
                kept.push(run.per_second / peak.per_second);
                refused += run.failed;
                process::await_idle(&bank.pids()).await?;
            }
            let kept = Spread::of(kept.into_iter());
            say!(
                "\n{depth} in each request: sent {:.1} times its peak, the node keeps {kept:.2} of \
                 that; target {TARGET}, {}\n  {refused} transfers were refused, with Retry-After",
                median(offered.into_iter()),
                verdict(kept.median >= TARGET),
            );
        }
        bank.verify().await?;
        let peak = process::peak_bytes(bank.pids()[0])? as f64 / MIB;
        say!("No refused transfer took effect");
        say!(
            "The node had {peak:.0} MiB at most, of {MEMORY_MIB}: {}",
            verdict(peak <= MEMORY_MIB)
        );
        Ok(())
    }
}
