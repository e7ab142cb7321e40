//! `atoll-loadgen bench lending`: the real `oo7` and `mining` guests over more data than one node's
//! memory, with the cooperative cache and without.
//!
//! Two nodes hold the data, and each node runs a worker. The first run warms the caches.

use super::splitting::disk_reads;
use crate::figures::{MIB, Spread};
use crate::stage::{Stage, run_job};
use anyhow::{Result, ensure};
use atoll_client::api;
use atoll_client::job::NewJob;
use clap::value_parser;
use serde_json::{Value, json};
use std::path::Path;

const SPACE: &str = "bench/data";

#[derive(clap::Args)]
pub struct Lending {
    /// How many nodes there are
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(3..=16))]
    nodes: u32,
    /// The `memory` of each
    #[arg(long, default_value = "24MiB")]
    memory: String,
    /// mining: the baskets
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1_000..))]
    baskets: u32,
    /// How many runs are measured
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    #[command(flatten)]
    stage: Stage,
}

/// A job's name, and its argument.
type Step = (&'static str, Value);

impl Lending {
    pub async fn run(self) -> Result<()> {
        let oo7 = [("build", json!({"size": "medium"})), ("traverse", json!({"traversal": "t1"}))];
        let mine = json!({"input": "baskets", "min_support": self.baskets / 50, "output": "rules"});
        let mining = [("generate", json!({"baskets": self.baskets})), ("run", mine)];
        say!("{} nodes with {} of memory each", self.nodes, self.memory);
        say!("guest   data MiB  lending    seconds               cells read from disks in a run");
        let run = async |folder: &Path| {
            self.compare(&folder.join("oo7"), "oo7", &oo7).await?;
            self.compare(&folder.join("mining"), "mining", &mining).await
        };
        self.stage.run(run).await
    }

    async fn compare(&self, folder: &Path, guest: &str, [make, work]: &[Step; 2]) -> Result<()> {
        let settings = [
            ("memory", &*self.memory),
            ("migration", "false"),
            ("region_split", "1GiB"),
            ("region_hot", "1000000000"),
        ];
        let (mut cluster, nodes) = (self.stage.cluster(folder, &settings)?, self.nodes as usize);
        let job = |(name, args): &Step| NewJob::new(guest, name, Some(self.nodes), args.clone());
        cluster.grow_to(nodes).await?;
        let space = cluster.create_space(SPACE, &api::SpaceOptions::default()).await?;
        self.stage.deploy(&space, guest).await?;
        run_job(&space, &job(make)).await?;
        let mut expected = None;
        for lending in ["intention", "off"] {
            cluster.stop().await;
            cluster.set("lending", lending).restart_all().await?;
            cluster.await_settled(nodes).await?;
            let space = cluster.client()?.space(SPACE)?;
            let warm = run_job(&space, &job(work)).await?;
            let expected = expected.get_or_insert(warm.result);
            let (before, mut seconds) = (disk_reads(&cluster).await?, Vec::new());
            for _ in 0..self.rounds {
                let ended = run_job(&space, &job(work)).await?;
                ensure!(
                    ended.result == *expected,
                    "{guest} gave {:?}, and before {expected:?}",
                    ended.result
                );
                seconds.push(ended.seconds);
            }
            let reads = (disk_reads(&cluster).await? - before) / u64::from(self.rounds);
            let held = space.client().cluster().await?.nodes.iter().map(|node| node.bytes).max();
            let (data, seconds) = (held.unwrap_or(0) as f64 / MIB, Spread::of(seconds.into_iter()));
            say!("{guest:7} {data:8.0}  {lending:10} {seconds:21.2} {reads}");
        }
        Ok(())
    }
}
