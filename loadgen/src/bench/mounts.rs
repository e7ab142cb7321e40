//! `atoll-loadgen bench mounts`: EIS's claim, that creates in one directory scale with the nodes.
//!
//! Each mount has a node of its own, and one thread. The links are delayed, so that the rate goes by
//! round trips and conflicts, and not by this machine's cores.

use super::fs::{create, rate};
use crate::figures::Spread;
use crate::link::grow_delayed;
use crate::mount::Mount;
use crate::stage::Stage;
use anyhow::{Result, ensure};
use atoll_client::api;
use clap::value_parser;
use std::fs;
use std::path::Path;
use std::time::Duration;

const SPACE: &str = "bench/files";
const COUNTS: [usize; 4] = [1, 2, 4, 8];
/// Besides those of the mounts, so that none of these is the leader, whose creates take fewer hops.
const OTHER_NODES: usize = 3;

#[derive(clap::Args)]
pub struct Mounts {
    /// The delay of each link between nodes, one way
    #[arg(long, default_value_t = 2, value_name = "MS", value_parser = value_parser!(u64).range(..=100))]
    delay: u64,
    /// The files that each mount creates in a round
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u16).range(1..))]
    files: u16,
    /// How often each count of mounts runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    #[command(flatten)]
    stage: Stage,
}

impl Mounts {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        let (most, delay) = (COUNTS[COUNTS.len() - 1], Duration::from_millis(self.delay));
        let mut cluster = self.stage.cluster(folder, &[("migration", "false")])?;
        let _links = grow_delayed(&mut cluster, (most + OTHER_NODES) as u32, delay).await?;
        cluster.create_space(SPACE, &api::SpaceOptions::default()).await?;
        let state = cluster.await_settled(most + OTHER_NODES).await?;
        let voters = state.lanes.iter().flat_map(|lane| &lane.voters);
        let voters: Vec<_> = voters.filter_map(|id| cluster.index_of(id)).collect();
        let mut mounts = Vec::new();
        for node in (0..cluster.nodes.len()).filter(|node| !voters.contains(node)) {
            let path = folder.join(format!("mount-{node}"));
            let mut mount = Mount::of_space(&self.stage, &cluster, node, SPACE, path)?;
            mount.remount().await?;
            mounts.push(mount);
        }
        ensure!(mounts.len() == most, "the space has {} voters", voters.len());

        say!("Creates a second in one directory, over links of {} ms", self.delay);
        let mut alone = None;
        for count in COUNTS {
            let rates = (0..self.rounds).map(|round| self.race(&mounts[..count], round));
            let rates = Spread::of(rates.collect::<Result<Vec<_>>>()?.into_iter());
            let gain = rates.median / *alone.get_or_insert(rates.median);
            say!("{count} mounts: {rates:24} {gain:.2} times one");
        }
        Ok(())
    }

    fn race(&self, mounts: &[Mount], round: u32) -> Result<f64> {
        let (directory, files) = (format!("{}-{round}", mounts.len()), usize::from(self.files));
        fs::create_dir(mounts[0].path.join(&directory))?;
        let fill =
            |index: usize, path: &Path| create(path, (0..files).map(|it| format!("{it}-{index}")));
        let paths: Vec<_> = mounts.iter().map(|mount| mount.path.join(&directory)).collect();
        let rate = rate(mounts.len() * files, || {
            std::thread::scope(|scope| {
                let threads =
                    paths.iter().enumerate().map(|(at, path)| scope.spawn(move || fill(at, path)));
                Vec::from_iter(threads).into_iter().try_for_each(|it| it.join().expect("no panic"))
            })
        })?;
        ensure!(
            fs::read_dir(&paths[0])?.count() == mounts.len() * files,
            "the listing is not whole"
        );
        Ok(rate)
    }
}
