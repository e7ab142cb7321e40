//! `atoll-loadgen bench splitting`: the hit rate of two real holders under each way to fetch.
//!
//! The load is the skewed one of Thor's paper, scaled down: nine reads in ten go to a hot tenth of
//! the objects, which is about twice what one holder's memory takes. They enter at the witness.

use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::{Operation, Space, api};
use atoll_testkit::Cluster;
use futures_util::future::try_join_all;
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::path::Path;
use std::time::Instant;

const SPACE: &str = "bench/segments";
const MEMORY: &str = "24MiB";
const HOT_OBJECTS: u32 = 5_000;
const OBJECTS: u32 = 10 * HOT_OBJECTS;
const OBJECT_BYTES: usize = 4_000;
const CLIENTS: u32 = 8;

#[derive(clap::Args)]
pub struct Splitting {
    /// The reads that warm the caches, and then those that are measured
    #[arg(long, default_value_t = 40_000, value_parser = clap::value_parser!(u32).range(100..))]
    reads: u32,
    #[command(flatten)]
    stage: Stage,
}

fn value_of(object: u32) -> String {
    format!("{object:OBJECT_BYTES$}")
}

impl Splitting {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.compare(folder).await).await
    }

    async fn compare(&self, folder: &Path) -> Result<()> {
        let settings = [
            ("memory", MEMORY),
            ("lending", "off"),
            ("migration", "false"),
            ("region_split", "1GiB"),
        ];
        let mut cluster = self.stage.cluster(folder, &settings)?;
        cluster.grow_to(3).await?;
        let space = cluster.create_space(SPACE, &api::SpaceOptions::default()).await?;
        for first in (0..OBJECTS).step_by(100) {
            let set = |object: u32| Operation::set(object.to_string(), value_of(object));
            space.txn(&Vec::from_iter((first..first + 100).map(set))).await?;
        }
        say!("{OBJECTS} objects of {OBJECT_BYTES} B on two holders with {MEMORY} of memory each");
        say!("fetching  hits in %  reads a second");
        for fetching in ["split", "balanced", "primary"] {
            cluster.stop().await;
            cluster.set("fetching", fetching).restart_all().await?;
            let state = cluster.await_settled(3).await?;
            let witness = state.nodes.iter().min_by_key(|node| node.bytes).context("no nodes")?;
            let witness = cluster.index_of(&witness.id).context("the witness is unknown")?;
            let space = cluster.client_of(witness)?.space(SPACE)?;
            self.read(&space, 0).await?;
            let (before, start) = (disk_reads(&cluster).await?, Instant::now());
            let reads = f64::from(self.read(&space, 1).await?);
            let rate = reads / start.elapsed().as_secs_f64();
            let misses = (disk_reads(&cluster).await? - before) as f64;
            say!("{fetching:8}  {:9.1}  {rate:14.0}", 100.0 - 100.0 * misses / reads);
        }
        Ok(())
    }

    /// Gives the number of reads.
    async fn read(&self, space: &Space, round: u32) -> Result<u32> {
        let client = async |index: u32| {
            let mut rng = StdRng::seed_from_u64((round * CLIENTS + index).into());
            for _ in 0..self.reads / CLIENTS {
                let range =
                    if rng.random_bool(0.9) { 0..HOT_OBJECTS } else { HOT_OBJECTS..OBJECTS };
                let object = rng.random_range(range);
                let found = space.get(object.to_string()).await?;
                ensure!(found.is_some_and(|it| it.value == value_of(object)), "{object} is wrong");
            }
            Ok(self.reads / CLIENTS)
        };
        Ok(try_join_all((0..CLIENTS).map(client)).await?.into_iter().sum())
    }
}

/// What all nodes have read from their disks, once their heartbeats have told of it.
pub(super) async fn disk_reads(cluster: &Cluster) -> Result<u64> {
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    Ok(cluster.client()?.cluster().await?.nodes.iter().map(|node| node.cells.loaded).sum())
}
