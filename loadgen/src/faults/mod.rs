//! `atoll-loadgen faults`: a list-append workload on real processes, under seeded faults.
//!
//! The [`nemesis`] breaks the cluster while the [`workload`] records a [`history`]. Then the
//! cluster is healed, every key is read, and the history is put to the [`check`]. The other features
//! go through the same faults on the [`sides`].

mod check;
mod counts;
mod doors;
mod fleet;
mod history;
mod nemesis;
mod sides;
mod workload;

use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use counts::Counts;
use fleet::Fleet;
use nemesis::Nemesis;
use sides::{Collector, Sides, Site};
use std::path::Path;
use std::time::Duration;
use workload::Workload;

const SPACE: &str = "faults/lists";
const FIRST_NODES: usize = 5;
const REGIONS: u32 = 8;
/// Shorter than the longest faults, so that some are outlasted and some start a replacement.
const DOWN_AFTER: &str = "3s";
/// So little that the large objects spill to disk.
const MEMORY: u64 = 24 << 20;
/// The history is held in memory.
const MAX_TRANSACTIONS: u64 = 2_000_000;
/// Below this many commits for each second of the run, a clean history shows too little.
const LEAST_COMMITS_PER_SECOND: u64 = 10;
/// A shorter run may end before each mechanism has had its turn.
const SECONDS_FOR_EVERYTHING: u64 = 20;

#[derive(clap::Args)]
pub struct Faults {
    /// How long faults go on
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=20_000))]
    seconds: u64,
    /// Chooses the faults and the transactions [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// The most transactions to start in a second
    #[arg(long, default_value_t = 400, value_parser = value_parser!(u32).range(100..=20_000))]
    rate: u32,
    /// The cluster's setting of this name, and how many nodes are lost for good at once
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=2))]
    failures: u8,
    #[command(flatten)]
    stage: Stage,
}

impl Faults {
    pub async fn run(self) -> Result<()> {
        ensure!(
            self.seconds * u64::from(self.rate) <= MAX_TRANSACTIONS,
            "--seconds times --rate is over {MAX_TRANSACTIONS} transactions; lower one"
        );
        let seed = self.seed.unwrap_or_else(|| rand::random::<u32>().into());
        say!("Fault run of {} s, seed {seed}", self.seconds);
        let result = self.stage.run(async |folder| self.test(folder, seed).await).await;
        result.with_context(|| format!("the fault run with --seed {seed} failed"))
    }

    async fn test(&self, folder: &Path, seed: u64) -> Result<()> {
        let (failures, memory) = (self.failures.to_string(), MEMORY.to_string());
        let collector = Collector::bind().await?;
        let for_sides = sides::settings(folder, &collector);
        let mut settings =
            vec![("down_after", DOWN_AFTER), ("failures", &failures), ("memory", &memory)];
        settings.extend(for_sides.iter().map(|(name, value)| (*name, value.as_str())));
        let mut fleet = Fleet::new(self.stage.cluster(folder, &settings)?);
        for _ in 0..FIRST_NODES {
            fleet.join().await?;
        }
        fleet.settle().await?;
        let options = SpaceOptions { regions: Some(REGIONS), ..SpaceOptions::default() };
        let space = fleet.cluster.create_space(SPACE, &options).await?;
        self.stage.deploy(&space, workload::MODULE).await?;
        let (cluster, doors, stage) = (&fleet.cluster, fleet.doors(), &self.stage);
        let mut sides =
            Sides::prepare(&Site { cluster, doors, stage, folder, collector: &collector }).await?;
        fleet.settle().await?;

        let (doors, mut counts) = (fleet.doors(), Counts::default());
        let workload = Workload::new(seed, doors.clone());
        let mut nemesis = Nemesis::new(&mut fleet, seed, self.failures.into());
        let faults = nemesis.run(Duration::from_secs(self.seconds));
        let mut ran = tokio::select! {
            ran = sides.during(workload.during(self.rate, faults)) => ran,
            never = counts.watch(doors) => match never {},
        };
        if ran.is_ok() {
            ran = workload.read_all(&fleet.client()?.space(SPACE)?).await;
        }
        ran = ran.and_then(|()| fleet.check_alive());
        drop(fleet);

        // A run that broke off still has a history worth checking.
        let history = workload.into_history();
        say!("{}\n{}\n{}", history.summary(), sides.summary(), counts.summary());
        let mut findings = check::anomalies(&history);
        findings.extend(sides.findings());
        match ran {
            Ok(()) => findings.extend(check::completeness(&history, self.least_commits())),
            Err(error) => findings.insert(0, format!("{error:#}")),
        }
        if self.seconds >= SECONDS_FOR_EVERYTHING {
            findings.extend(sides.omissions().chain(counts.findings()));
        }
        if findings.is_empty() {
            say!("ok  adya finds the history strictly serializable");
            say!("ok  every acknowledged append is in the final reads exactly once");
            say!("ok  the other workloads saw only what their guarantees allow");
            return Ok(());
        }
        history.save(&folder.join("history.jsonl"))?;
        std::fs::write(folder.join("findings.txt"), findings.join("\n\n") + "\n")?;
        anyhow::bail!("{} findings, of which the first is: {}", findings.len(), findings[0])
    }

    fn least_commits(&self) -> usize {
        (self.seconds * LEAST_COMMITS_PER_SECOND) as usize
    }
}
