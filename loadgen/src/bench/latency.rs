//! `bench latency`: transfers at half the peak rate, while nodes checkpoint and one joins.

use super::atoll::{self, Bank};
use super::duel::Contestant;
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::figures::percentiles;
use crate::load::Plan;
use crate::stage::Stage;
use anyhow::{Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use std::path::Path;
use std::time::Duration;

const ACCOUNTS: u32 = 100_000;
const CONNECTIONS: u32 = 64;
const PEAK_TIME: Duration = Duration::from_secs(3);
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
        let load = async |plan| {
            let summary = bank.load(Work::Transfers, plan, CONNECTIONS, 1).await?;
            ensure!(summary.failed == 0, "transfers failed:\n{summary}");
            Ok(summary)
        };
        for &depth in depths {
            let rate = load(Plan::closed(PEAK_TIME, depth)).await?.per_second as u64 / 2;
            let duration = Duration::from_secs(self.seconds);
            let plan = Plan { rate: Some(rate), ..Plan::closed(duration, depth) };
            let before = atoll::count(&cluster, CHECKPOINTS).await?;
            let shown = percentiles(&load(plan).await?.latency_ms);
            let writes = atoll::count(&cluster, CHECKPOINTS).await? - before;
            ensure!(writes > 0, "no checkpoint was written in {duration:?}; give more --seconds");
            let case = format!("{nodes} of Atoll, {depth} in flight, {rate} a second");
            say!("{case}, through {writes} writes of checkpoints: {shown}");
            if nodes > 1 {
                let before = atoll::count(&cluster, MOVED).await?;
                let join = async {
                    let start = std::time::Instant::now();
                    cluster.grow_to(nodes + 1).await.map(|_| start.elapsed())
                };
                let (summary, time) = tokio::try_join!(load(plan), join)?;
                let moved = atoll::count(&cluster, MOVED).await? - before;
                ensure!(moved > 0 && time < duration, "the join moved {moved} bytes in {time:?}");
                let shown = percentiles(&summary.latency_ms);
                say!(
                    "{case}, through a join of {time:.1?} that moves {} KiB: {shown}",
                    moved >> 10
                );
            }
        }
        bank.verify().await
    }
}
