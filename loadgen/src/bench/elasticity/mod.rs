//! `atoll-loadgen bench elasticity`: CellCycle's experiment. The load on a cache space rises and falls,
//! and the autoscaler follows it with real nodes. No get may miss, and no step may be needless.

mod plot;

use crate::figures::verdict;
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::{Operation, Space, api};
use futures_util::future::try_join_all;
use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use tokio::time::interval;

const KEYS: u32 = 20_000;
const VALUE_BYTES: usize = 300;
/// The requests a second that a node is for, and the fewest nodes.
const NODE_LOAD: u32 = 2_000;
const MIN_NODES: u32 = 2;
/// The requests a second in each phase.
const PHASES: [u32; 5] = [1_000, 5_000, 9_000, 3_000, 1_000];
/// Each client sends this many batches a second.
const CLIENTS: u32 = 10;
const BATCHES: u32 = 10;

#[derive(clap::Args)]
pub struct Elasticity {
    /// How long each of the five phases lasts
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=3_600))]
    seconds: u32,
    /// Where to write the plot
    #[arg(long, default_value = "target/elasticity.svg", value_name = "FILE")]
    plot: PathBuf,
    #[command(flatten)]
    stage: Stage,
}

/// One second of the run.
struct Sample {
    offered: u32,
    answered: u32,
    misses: u32,
    nodes: u32,
}

#[derive(Default)]
struct Load {
    offered: Cell<u32>,
    answered: Cell<u32>,
    misses: Cell<u32>,
}

fn set(key: u32) -> Operation {
    Operation::set(key.to_string(), format!("{key:VALUE_BYTES$}"))
}

/// A node that is added though there are enough, or drained though that leaves too few.
fn needless_steps(samples: &[Sample]) -> usize {
    let is_needless = |[before, after]: &[Sample; 2]| {
        let needed = after.offered.div_ceil(NODE_LOAD).max(MIN_NODES);
        (after.nodes > before.nodes.max(needed)) || (after.nodes < before.nodes.min(needed))
    };
    samples.array_windows().filter(|pair| is_needless(pair)).count()
}

impl Elasticity {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        let mut cluster = self
            .stage
            .cluster(folder, &[("scale_provider", "process"), ("scale_cooldown", "1s")])?;
        cluster.set("scale_min", MIN_NODES).set("scale_load", NODE_LOAD);
        cluster.add_node(&[]).await?;
        cluster.await_settled(MIN_NODES as usize).await?;
        let options = api::SpaceOptions { kind: Some(api::SpaceKind::Cache), ..Default::default() };
        let space = cluster.create_space("bench/cache", &options).await?;
        for first in (0..KEYS).step_by(1_000) {
            space.batch(&Vec::from_iter((first..first + 1_000).map(set))).await?;
        }

        let load = Load::default();
        let samples = tokio::select! {
            biased;
            samples = self.watch(&space, &load) => samples?,
            failed = try_join_all((0..CLIENTS).map(|_| send(&space, &load))) => match failed?[0] {},
        };
        let mut sizes: Vec<_> = samples.iter().map(|sample| sample.nodes).collect();
        sizes.dedup();
        let [answered, misses] = [|it: &Sample| it.answered, |it: &Sample| it.misses]
            .map(|count| samples.iter().map(count).map(u64::from).sum::<u64>());
        let needless = needless_steps(&samples);
        say!(
            "At {PHASES:?} requests a second, and {NODE_LOAD} for a node, the nodes were {sizes:?}."
        );
        say!("{misses} misses in {answered} requests: {}", verdict(misses == 0));
        say!("{needless} needless steps: {}", verdict(needless == 0));
        let written = std::fs::write(&self.plot, plot::draw(&samples));
        written.with_context(|| format!("cannot write {}", self.plot.display()))?;
        say!("The plot is in {}", self.plot.display());
        Ok(())
    }

    /// Sets the load of each phase in turn, and takes a sample each second.
    async fn watch(&self, space: &Space, load: &Load) -> Result<Vec<Sample>> {
        let (start, mut samples) = (Instant::now(), Vec::new());
        for offered in PHASES.into_iter().flat_map(|rate| (0..self.seconds).map(move |_| rate)) {
            load.offered.set(offered);
            tokio::time::sleep_until(
                (start + Duration::from_secs(samples.len() as u64 + 1)).into(),
            )
            .await;
            let (answered, misses) = (load.answered.take(), load.misses.take());
            let nodes = space.client().cluster().await?.nodes.len() as u32;
            samples.push(Sample { offered, answered, misses, nodes });
        }
        Ok(samples)
    }
}

/// Sends nine gets for each set, until it is dropped or one fails.
async fn send(space: &Space, load: &Load) -> Result<std::convert::Infallible> {
    let mut pace = interval(Duration::from_secs(1) / BATCHES);
    loop {
        pace.tick().await;
        let operation = |at: u32| match rand::random_range(0..KEYS) {
            key if at.is_multiple_of(10) => set(key),
            key => Operation::get(key.to_string()),
        };
        let batch: Vec<_> = (0..load.offered.get() / (CLIENTS * BATCHES)).map(operation).collect();
        for outcome in space.batch(&batch).await? {
            ensure!(matches!(outcome.status, 200 | 404), "a request gave {outcome:?}");
            load.answered.update(|count| count + 1);
            load.misses.update(|count| count + u32::from(outcome.status == 404));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_is_needless_if_it_leads_away_from_what_the_load_needs() {
        let count = |offered, sizes: &[u32]| {
            let sample = |&nodes| Sample { offered, answered: 0, misses: 0, nodes };
            needless_steps(&Vec::from_iter(sizes.iter().map(sample)))
        };
        assert_eq!(
            [&[2, 3, 3][..], &[5, 4, 3], &[3, 4], &[3, 2, 3]].map(|it| count(5_000, it)),
            [0, 0, 1, 1]
        );
    }
}
