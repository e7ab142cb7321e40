//! `bench tenants`: one node with thousands of tenants, each with a space and a module of its own.
//!
//! It is measured with a tenth of them and with all, so that it shows what grows faster than they do.

use super::atoll::{self, Tenant};
use super::process;
use crate::figures::{MIB, Spread, verdict};
use crate::stage::{Stage, with_padding};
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
    /// How many there are in the end. Each one's module is compiled, which takes most of the time
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(10..=100_000))]
    tenants: u32,
    #[command(flatten)]
    stage: Stage,
}

impl Tenants {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        // Not pinned, so that the compiler has every core.
        let mut cluster = self.stage.cluster(folder, &[])?;
        cluster.grow_to(1).await?;
        let (pids, mut tenants, mut making) = (atoll::pids(&cluster), Vec::new(), Duration::ZERO);
        for count in [self.tenants / 10, self.tenants] {
            let start = Instant::now();
            tenants.extend(self.add(&cluster, tenants.len() as u32..count).await?);
            making += start.elapsed();
            tokio::time::sleep(SETTLING_TIME).await;
            let busy = process::await_idle(&pids).await?;
            tokio::time::sleep(IDLE_TIME).await;
            let idle = (process::time(&pids)? - busy).div_duration_f64(IDLE_TIME) * 100.0;
            let peak = process::peak_bytes(pids[0])? as f64 / MIB;
            say!(
                "{count} tenants took {making:.1?} to make, and {busy:.1?} of the node besides its \
                 compiler. It had {peak:.0} MiB at most, {}, and idles at {idle:.1}% of a \
                 core, {}",
                verdict(peak < TARGET_MIB),
                verdict(idle < TARGET_IDLE_PERCENT),
            );
        }

        cluster.stop().await;
        let start = Instant::now();
        cluster.restart_all().await?;
        say!("A restart, after which no module is loaded, takes {:.1?}", start.elapsed());
        process::await_idle(&atoll::pids(&cluster)).await?;
        let (client, mut times) = (cluster.client()?, Vec::new());
        client.ready().await?;
        for (index, token) in
            tenants.iter().enumerate().step_by(tenants.len().div_ceil(FIRST_CALLS))
        {
            let space = client.with_token(token).space(&format!("t{index}/main"))?;
            let start = Instant::now();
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
            tenant.space.deploy(GUEST, with_padding(wasm, number.into(), 16)).await?;
            increment(&tenant.space, 1).await.map(|()| tenant.token)
        };
        stream::iter(numbers).map(add).buffered(AT_ONCE).try_collect().await
    }
}

async fn increment(space: &atoll_client::Space, expected: u64) -> Result<()> {
    let count: u64 = space.call(GUEST, "increment", &json!({})).await?;
    ensure!(count == expected, "{} counts {count}, and not {expected}", space.path());
    Ok(())
}
