//! `bench latency`: transfers at half the peak rate, while nodes checkpoint and one joins.

use super::atoll::{self, Bank};
use super::duel::Contestant;
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::figures::{percentiles, verdict};
use crate::load::{Plan, Summary};
use crate::stage::Stage;
use anyhow::{Result, bail, ensure};
use atoll_client::api::SpaceOptions;
use atoll_testkit::Cluster;
use clap::value_parser;
use std::path::Path;
use std::time::Duration;

const ACCOUNTS: u32 = 100_000;
const CONNECTIONS: u32 = 64;
const PEAK_TIME: Duration = Duration::from_secs(3);
const QUIET_TIME: Duration = Duration::from_secs(2);
const QUIET_RUNS: usize = 3;
const QUIET_ATTEMPTS: usize = 20;
/// The most that checkpoints may multiply the p99 by.
const CHECKPOINT_TARGET: f64 = 2.0;
/// For the p99 through a join.
const JOIN_TARGET_MS: f64 = 25.0;
const CHECKPOINTS: &str = "atoll_checkpoint_write_seconds_count";
const MOVED: &str = "atoll_moved_in_bytes_total";

#[derive(clap::Args)]
pub struct Latency {
    /// The length of each run, which must take in a checkpoint
    #[arg(long, default_value_t = 17, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[command(flatten)]
    stage: Stage,
}

impl Latency {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.measure(folder, 3, &[1]).await).await?;
        process::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.measure(folder, 1, &[1, 32]).await).await
    }

    async fn measure(&self, folder: &Path, nodes: usize, depths: &[u32]) -> Result<()> {
        let mut cluster = atoll::start(&self.stage, folder, nodes, &[]).await?;
        // Enough regions that a new node takes some.
        let options = SpaceOptions { regions: (nodes > 1).then_some(8), ..Default::default() };
        let bank = Bank::open(&self.stage, &cluster, "bank", options, ACCOUNTS).await?;
        cluster.await_settled(nodes).await?;
        for &depth in depths {
            let rate = load(&bank, Plan::closed(PEAK_TIME, depth)).await?.per_second as u64 / 2;
            let duration = Duration::from_secs(self.seconds);
            let plan = Plan { rate: Some(rate), ..Plan::closed(duration, depth) };
            let quiet = between_checkpoints(&cluster, &bank, plan).await?.latency_ms;
            let before = atoll::count(&cluster, CHECKPOINTS).await?;
            let through = load(&bank, plan).await?.latency_ms;
            let writes = atoll::count(&cluster, CHECKPOINTS).await? - before;
            ensure!(writes > 0, "no checkpoint was written in {duration:?}; give more --seconds");
            let case = format!("{nodes} of Atoll, {depth} in flight, {rate} a second");
            let times = through.p99 / quiet.p99;
            say!(
                "\n{case}, through checkpoints: p99 is {times:.1} times the quiet one; target \
                 {CHECKPOINT_TARGET}, {}",
                verdict(times <= CHECKPOINT_TARGET)
            );
            say!("  between checkpoints: {}", percentiles(&quiet));
            say!("  through {writes} writes of checkpoints: {}", percentiles(&through));
            if nodes > 1 {
                let before = atoll::count(&cluster, MOVED).await?;
                let join = async {
                    let start = std::time::Instant::now();
                    cluster.grow_to(nodes + 1).await.map(|_| start.elapsed())
                };
                let (summary, time) = tokio::try_join!(load(&bank, plan), join)?;
                let moved = atoll::count(&cluster, MOVED).await? - before;
                ensure!(moved > 0 && time < duration, "the join moved {moved} bytes in {time:?}");
                let (p99, shown) = (summary.latency_ms.p99, percentiles(&summary.latency_ms));
                say!(
                    "\n{case}, through a join: p99 is {p99:.1} ms; target {JOIN_TARGET_MS}, {}",
                    verdict(p99 < JOIN_TARGET_MS)
                );
                say!("  the join takes {time:.1?} and moves {} KiB: {shown}", moved >> 10);
            }
        }
        bank.verify().await
    }
}

async fn load(bank: &Bank, plan: Plan) -> Result<Summary> {
    let summary = bank.load(Work::Transfers, plan, CONNECTIONS, 1).await?;
    ensure!(summary.failed == 0, "transfers failed:\n{summary}");
    Ok(summary)
}

/// Of a few short runs during which no node writes a checkpoint, that with the median p99. Were it
/// one alone, a stall of the disk in it would make any tail look good.
async fn between_checkpoints(cluster: &Cluster, bank: &Bank, plan: Plan) -> Result<Summary> {
    // A write is counted only when it ends.
    let writes = async || {
        process::await_idle(&bank.pids()).await?;
        atoll::count(cluster, CHECKPOINTS).await
    };
    let mut runs = Vec::new();
    for _ in 0..QUIET_ATTEMPTS {
        let before = writes().await?;
        let summary = load(bank, Plan { duration: QUIET_TIME, ..plan }).await?;
        if writes().await? == before {
            runs.push(summary);
        }
        if runs.len() == QUIET_RUNS {
            runs.sort_by(|a, b| a.latency_ms.p99.total_cmp(&b.latency_ms.p99));
            return Ok(runs.swap_remove(QUIET_RUNS / 2));
        }
    }
    bail!("nearly every run of {QUIET_TIME:?} met a checkpoint; set a longer checkpoint_interval")
}
