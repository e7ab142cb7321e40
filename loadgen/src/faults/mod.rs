//! `atoll-loadgen faults`: a list-append workload on real processes, under seeded faults.
//!
//! The [`nemesis`] breaks the cluster while the [`workload`] records a [`history`]. Then the
//! cluster is healed, every key is read, and the history is put to the [`check`].

mod check;
mod fleet;
mod history;
mod nemesis;
mod replicas;
mod workload;

use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use fleet::Fleet;
use nemesis::Nemesis;
use replicas::Replicas;
use std::path::Path;
use std::time::Duration;
use workload::Workload;

const SPACE: &str = "faults/lists";
const FIRST_NODES: usize = 5;
const REGIONS: u32 = 8;
/// Shorter than the longest faults, so that some are outlasted and some start a replacement.
const DOWN_AFTER: &str = "3s";
/// The history is held in memory.
const MAX_TRANSACTIONS: u64 = 2_000_000;
/// Below this many commits for each second of the run, a clean history shows too little.
const LEAST_COMMITS_PER_SECOND: u64 = 10;
/// A shorter run may end before any fault has broken the feed of a replica.
const SECONDS_FOR_REPLICAS: u64 = 20;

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
        let failures = self.failures.to_string();
        let settings = [("down_after", DOWN_AFTER), ("failures", &failures)];
        let mut fleet = Fleet::new(self.stage.cluster(folder, &settings)?);
        for _ in 0..FIRST_NODES {
            fleet.join().await?;
        }
        fleet.settle().await?;
        let options = SpaceOptions { regions: Some(REGIONS), ..SpaceOptions::default() };
        let space = fleet.cluster.create_space(SPACE, &options).await?;
        self.stage.deploy(&space, workload::MODULE).await?;
        fleet.settle().await?;

        let (doors, mut replicas) = (fleet.doors(), Replicas::default());
        let workload = Workload::new(seed, doors.clone());
        let mut nemesis = Nemesis::new(&mut fleet, seed, self.failures.into());
        let faults = nemesis.run(Duration::from_secs(self.seconds));
        let mut ran = tokio::select! {
            ran = workload.during(self.rate, faults) => ran,
            never = replicas.watch(doors) => match never {},
        };
        if ran.is_ok() {
            ran = workload.read_all(&fleet.client()?.space(SPACE)?).await;
        }
        ran = ran.and_then(|()| fleet.check_alive());
        drop(fleet);

        // A run that broke off still has a history worth checking.
        let history = workload.into_history();
        say!("{}\n{}", history.summary(), replicas.summary());
        let mut findings = check::anomalies(&history);
        match ran {
            Ok(()) => findings.extend(check::completeness(&history, self.least_commits())),
            Err(error) => findings.insert(0, format!("{error:#}")),
        }
        findings.extend(replicas.findings().filter(|_| self.seconds >= SECONDS_FOR_REPLICAS));
        if findings.is_empty() {
            say!("ok  adya finds the history strictly serializable");
            say!("ok  every acknowledged append is in the final reads exactly once");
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
