//! `bench tenants`: one node with thousands of tenants, each with a space and a module of its own.
//!
//! It is measured with a tenth of them and with all, so that it shows what grows faster than they do.

use super::atoll::{self, Tenant};
use super::process;
use crate::figures::{MIB, Spread, verdict};
use crate::stage::{Other, Stage, with_padding};
use anyhow::{Result, ensure};
use atoll_client::api::SpaceOptions;
use atoll_testkit::Cluster;
use clap::value_parser;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

const GUEST: &str = "tally";
const AT_ONCE: usize = 8;
/// By then the last checkpoint has been written, and the warm instances have been dropped.
const SETTLING_TIME: Duration = Duration::from_secs(20);
const IDLE_TIME: Duration = Duration::from_secs(30);
const FIRST_CALLS: usize = 200;
const TARGET_MIB: f64 = 2_048.0;
const TARGET_IDLE_PERCENT: f64 = 2.0;
const TARGET_FIRST_CALL_MS: f64 = 5.0;

#[derive(clap::Args)]
pub struct Tenants {
    /// How many there are in the end
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(10..=100_000))]
    tenants: u32,
    /// A short run, in which only one tenant in 100 has a module to compile. The others set a key
    #[arg(long)]
    short: bool,
    #[command(flatten)]
    other: Other,
    #[command(flatten)]
    stage: Stage,
}

/// What a node takes to keep tenants that do nothing.
struct IdleCost {
    percent_of_core: f64,
    resident_mib: f64,
    peak_mib: f64,
}

impl Tenants {
    pub async fn run(self) -> Result<()> {
        let mut costs = Vec::new();
        for (build, stage) in self.other.builds(&self.stage)? {
            say!("{build}:");
            costs.push(stage.run(async |folder| self.measure(&stage, folder).await).await?);
        }
        if let [ours, theirs] = &costs[..] {
            say!(
                "Idle, this build takes {:.2} times the other's processor time and {:.2} times its \
                 memory. At its peak it had {:.2} times the memory",
                ours.percent_of_core / theirs.percent_of_core,
                ours.resident_mib / theirs.resident_mib,
                ours.peak_mib / theirs.peak_mib,
            );
        }
        Ok(())
    }

    /// Gives the cost of all the tenants.
    async fn measure(&self, stage: &Stage, folder: &Path) -> Result<IdleCost> {
        // Not pinned, so that the compiler has every core.
        let mut cluster = stage.cluster(folder, &[])?;
        cluster.grow_to(1).await?;
        let (mut tokens, mut making) = (Vec::new(), Duration::ZERO);
        let mut grow_to = async |count: u32| {
            let start = Instant::now();
            tokens.extend(self.add(&cluster, tokens.len() as u32..count).await?);
            making += start.elapsed();
            say!("{count} tenants took {making:.1?} to make");
            idle_cost(atoll::pids(&cluster)[0]).await
        };
        if !self.short {
            grow_to(self.tenants / 10).await?;
        }
        let cost = grow_to(self.tenants).await?;
        self.restart(&mut cluster, &tokens).await.map(|()| cost)
    }

    /// Times a restart, and the first calls after it.
    async fn restart(&self, cluster: &mut Cluster, tokens: &[String]) -> Result<()> {
        cluster.stop().await;
        let start = Instant::now();
        cluster.restart_all().await?;
        say!("A restart, after which no module is loaded, takes {:.1?}", start.elapsed());
        process::await_idle(&atoll::pids(cluster)).await?;
        let (client, mut times) = (cluster.client()?, Vec::new());
        client.ready().await?;
        let callers = Vec::from_iter((0..self.tenants).filter(|&it| self.has_module(it)));
        for &number in callers.iter().step_by(callers.len().div_ceil(FIRST_CALLS)) {
            let client = client.with_token(&tokens[number as usize]);
            let (space, start) = (client.space(&format!("t{number}/main"))?, Instant::now());
            increment(&space, 2).await?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
        }
        let times = Spread::of(times.into_iter());
        let verdict = verdict(times.median < TARGET_FIRST_CALL_MS);
        say!("A tenant's first call, a durable write, then takes {times:.2} ms, {verdict}");
        Ok(())
    }

    /// Gives their tokens.
    async fn add(&self, cluster: &Cluster, numbers: Range<u32>) -> Result<Vec<String>> {
        let wasm = &self.stage.guest(GUEST)?;
        let add = async |number: u32| {
            let name = format!("t{number}");
            let tenant = Tenant::create(cluster, &name, SpaceOptions::default()).await?;
            if self.has_module(number) {
                tenant.space.deploy(GUEST, with_padding(wasm, number.into(), 16)).await?;
                increment(&tenant.space, 1).await?;
            } else {
                tenant.space.set("count", "1").await?;
            }
            Ok(tenant.token)
        };
        stream::iter(numbers).map(add).buffered(AT_ONCE).try_collect().await
    }

    fn has_module(&self, tenant: u32) -> bool {
        !self.short || tenant.is_multiple_of(100)
    }
}

async fn idle_cost(pid: u32) -> Result<IdleCost> {
    tokio::time::sleep(SETTLING_TIME).await;
    let busy = process::await_idle(&[pid]).await?;
    tokio::time::sleep(IDLE_TIME).await;
    let percent_of_core = (process::time(&[pid])? - busy).div_duration_f64(IDLE_TIME) * 100.0;
    let resident_mib = process::resident_bytes(pid)? as f64 / MIB;
    let peak_mib = process::peak_bytes(pid)? as f64 / MIB;
    say!(
        "  The node has used {busy:.1?} besides its compiler, and {peak_mib:.0} MiB at most, {}. It \
         idles in {resident_mib:.0} MiB at {percent_of_core:.2}% of a core, {}",
        verdict(peak_mib < TARGET_MIB),
        verdict(percent_of_core < TARGET_IDLE_PERCENT),
    );
    Ok(IdleCost { percent_of_core, resident_mib, peak_mib })
}

async fn increment(space: &atoll_client::Space, expected: u64) -> Result<()> {
    let count: u64 = space.call(GUEST, "increment", &json!({})).await?;
    ensure!(count == expected, "{} counts {count}, and not {expected}", space.path());
    Ok(())
}
