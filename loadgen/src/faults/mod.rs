//! `atoll-loadgen faults`: a list-append workload on real processes, under seeded faults.
//!
//! The [`nemesis`] breaks the cluster while the [`workload`] records a [`history`]. Then the
//! cluster is healed, every key is read, and the history is put to the [`check`]. The other features
//! go through the same faults on the [`sides`].

mod check;
mod counts;
mod endpoints;
mod fleet;
mod history;
mod nemesis;
mod provider;
mod shell;
mod sides;
mod workload;

use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceOptions;
use clap::value_parser;
use counts::Coverage;
use fleet::Fleet;
use nemesis::Nemesis;
use provider::Provider;
use shell::Shell;
use sides::{Collector, Sides, Site};
use std::path::{Path, PathBuf};
use std::time::Duration;
use workload::ListAppend;

const SPACE: &str = "faults/lists";
const FIRST_NODES: usize = 5;
const REGIONS: u32 = 8;
/// Shorter than the longest faults, so that some are outlasted and some start a replacement.
const DOWN_AFTER: &str = "3s";
/// So little that the large objects spill to disk.
const MEMORY: u64 = 24 << 20;
/// Nodes differ in their count, and each has another after a restart.
const SHARD_COUNTS: [usize; 3] = [1, 2, 8];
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
    /// Also work through a mount, which needs FUSE
    #[arg(long)]
    mount: bool,
    /// Also let the autoscaler add and drain nodes
    #[arg(long)]
    autoscaler: bool,
    /// Where scheduled backups go, such as s3://BUCKET/PATH [default: the run's folder]
    #[arg(long, value_name = "URL")]
    backup_url: Option<String>,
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
        let collector = Collector::bind().await?;
        let local = format!("file://{}/backups", folder.display()).replace('%', "%25");
        let backup_url = self.backup_url.as_deref().unwrap_or(&local).trim_end_matches('/');
        let provider = self.autoscaler.then(|| Provider::create(folder)).transpose()?;
        let (ca_cert, key) = make_certificate(folder)?;
        let mut cluster = {
            let mut settings = vec![
                ("down_after", DOWN_AFTER.to_owned()),
                ("failures", self.failures.to_string()),
                ("memory", MEMORY.to_string()),
                ("tls_cert", ca_cert.display().to_string()),
                ("tls_key", key.display().to_string()),
            ];
            settings.extend(sides::settings(backup_url, &collector));
            settings.extend(provider.iter().flat_map(Provider::settings));
            let settings: Vec<_> = settings.iter().map(|(name, it)| (*name, it.as_str())).collect();
            self.stage.cluster(folder, &settings)?
        };
        cluster.ca_cert = Some(ca_cert.clone());
        cluster.shard_counts = SHARD_COUNTS.into();
        let shell =
            Shell { binary: self.stage.binary()?, token: cluster.admin_token().into(), ca_cert };
        let mut fleet = Fleet::new(cluster, provider);
        for _ in 0..FIRST_NODES {
            fleet.join().await?;
        }
        fleet.settle().await?;
        let options = SpaceOptions { regions: Some(REGIONS), ..SpaceOptions::default() };
        let space = fleet.cluster.create_space(SPACE, &options).await?;
        self.stage.deploy(&space, workload::MODULE).await?;
        let (cluster, endpoints, stage) = (&fleet.cluster, fleet.endpoints(), &self.stage);
        let site =
            Site { cluster, endpoints, stage, folder, collector: &collector, shell, backup_url };
        let mut sides = Sides::prepare(&site, self.mount).await?;
        fleet.settle().await?;

        let (endpoints, mut counts) = (fleet.endpoints(), Coverage::default());
        let workload = ListAppend::new(seed, endpoints.clone());
        let mut nemesis = Nemesis::new(&mut fleet, seed, self.failures.into());
        let faults = nemesis.run(Duration::from_secs(self.seconds));
        let mut ran = tokio::select! {
            ran = sides.during(workload.during(self.rate, faults)) => ran,
            never = counts.watch(endpoints) => match never {},
        };
        if ran.is_ok() {
            ran = workload.read_all(&fleet.client()?.space(SPACE)?).await;
        }
        ran = ran.and_then(|()| fleet.check_alive());
        let scaled = fleet.scaled();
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
        if let Some((started, stopped)) = scaled {
            say!("Autoscaler: {started} nodes started, {stopped} stopped");
            findings.extend(
                (stopped == 0).then(|| {
                    "the autoscaler has stopped no node, so the run shows too little".into()
                }),
            );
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

/// The files of the certificate that every node has, and of its key.
fn make_certificate(folder: &Path) -> Result<(PathBuf, PathBuf)> {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()])?;
    let (cert, key) = (folder.join("cert.pem"), folder.join("key.pem"));
    std::fs::write(&cert, made.cert.pem())?;
    std::fs::write(&key, made.signing_key.serialize_pem())?;
    Ok((cert, key))
}
