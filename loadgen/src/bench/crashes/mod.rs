//! `bench crashes`: a lone node is killed at random moments, and its files are damaged.
//!
//! It has so little `memory` and so short a `checkpoint_interval` that a flush or a compaction is
//! under way for much of the time. SIGKILL loses no unsynced write, so power loss is the simulator's
//! to test.

mod conversion;
mod damage;
mod model;

use super::atoll::{self, Tenant};
use crate::stage::{Other, Stage};
use anyhow::{Context, Result, ensure};
use atoll_client::api::SpaceOptions;
use atoll_testkit::Cluster;
use clap::{ValueEnum, value_parser};
use model::Model;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::time::{sleep, timeout};

const TENANT: &str = "crashes";
const SETTINGS: [(&str, &str); 2] = [("memory", "16MiB"), ("checkpoint_interval", "100ms")];
const LONGEST_LIFE: Duration = Duration::from_millis(1_500);
/// After a look at the metrics, so that the kill does not follow the node's own pace.
const LONGEST_LAST_DELAY: Duration = Duration::from_millis(20);
/// Each life has one of these shares of deletes, so the data grows and shrinks.
const DELETE_SHARES: [f64; 4] = [0.0, 0.1, 0.4, 0.9];
/// The share of the kills after which the start is killed too.
const KILLED_STARTS: f64 = 0.25;
/// The histograms that tell what a node was busy with.
const ACTIVITIES: [(&str, &str); 2] =
    [("flushes", "atoll_checkpoint_write_seconds"), ("compactions", "atoll_compaction_seconds")];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// Kills under sets and deletes
    Writes,
    /// Files that are cut, altered or deleted
    Damage,
    /// Kills while a folder of the --other binary is converted
    Conversion,
}

#[derive(clap::Args)]
pub struct Crashes {
    /// The cases to run, with commas [default: all, and conversion only with --other]
    #[arg(long = "case", value_delimiter = ',')]
    cases: Vec<Case>,
    /// How often the node is killed under writes, and how often in a conversion
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u32).range(1..))]
    kills: u32,
    /// How often each kind of file gets each kind of damage
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many keys there are. A value has 500 B on average
    #[arg(long, default_value_t = 60_000, value_parser = value_parser!(u32).range(1_000..=10_000_000))]
    objects: u32,
    /// It fixes the writes and the delays, but not the node's timing [default: random]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    other: Other,
    #[command(flatten)]
    stage: Stage,
}

/// A lone node with a space, and the model of that.
struct Subject {
    cluster: Cluster,
    tenant: Tenant,
    model: Model,
}

impl Crashes {
    pub async fn run(self) -> Result<()> {
        let seed = self.seed.unwrap_or_else(rand::random);
        say!("Seed {seed}");
        let random = &mut SmallRng::seed_from_u64(seed);
        let wants = |case| self.cases.is_empty() || self.cases.contains(&case);
        let other = self.other.stage(&self.stage)?;
        ensure!(
            other.is_some() || !self.cases.contains(&Case::Conversion),
            "a conversion needs a binary that writes an earlier format; give --other FILE"
        );
        if wants(Case::Writes) {
            self.stage.run(async |folder| self.kill_under_writes(folder, random).await).await?;
        }
        if let Some(other) = other.filter(|_| wants(Case::Conversion)) {
            let run = async |folder: &Path| {
                let subject = Subject::start(&other, folder, self.objects, random).await?;
                conversion::run(subject, &self.stage, self.kills, random).await
            };
            self.stage.run(run).await?;
        }
        if wants(Case::Damage) {
            let run = async |folder: &Path| {
                let subject = Subject::start(&self.stage, folder, self.objects, random).await?;
                damage::run(subject, self.rounds, random).await
            };
            self.stage.run(run).await?;
        }
        Ok(())
    }

    async fn kill_under_writes(&self, folder: &Path, random: &mut SmallRng) -> Result<()> {
        let Subject { mut cluster, tenant, mut model } =
            Subject::start(&self.stage, folder, self.objects, random).await?;
        let (mut activity, mut start_time, mut killed_starts) = (Activity::default(), None, 0);
        for kill in 1..=self.kills {
            let deletes = *DELETE_SHARES.choose(random).expect("there are some");
            let life = async {
                sleep(random.random_range(Duration::ZERO..LONGEST_LIFE)).await;
                let page = cluster.client()?.metrics().await?;
                sleep(random.random_range(Duration::ZERO..LONGEST_LAST_DELAY)).await;
                anyhow::Ok(page)
            };
            let start = Instant::now();
            let page = tokio::select! {
                biased;
                error = model.keep_writing(&tenant, deletes) => Err(error),
                page = life => page,
            };
            cluster.nodes[0].check_alive()?;
            cluster.nodes[0].kill();
            activity.add(&page?, start.elapsed());

            if let Some(time) = start_time.filter(|_| random.random_bool(KILLED_STARTS)) {
                timeout(random.random_range(Duration::ZERO..time), cluster.restart(0))
                    .await
                    .unwrap_or(Ok(()))?;
                cluster.nodes[0].kill();
                killed_starts += 1;
            }
            let start = Instant::now();
            cluster.restart(0).await?;
            start_time = Some(start.elapsed());
            model.check(&tenant).await.with_context(|| format!("after kill {kill}"))?;
            if kill.is_multiple_of(25) {
                say!("{kill:>8} kills, {} transactions", model.commits());
            }
        }
        let objects = model.state().iter().flatten().count();
        atoll::await_objects(&cluster, TENANT, objects as u64).await?;
        say!(
            "ok  {} kills under writes and {killed_starts} during a start lost none of {} \
             transactions, and no deleted object returned",
            self.kills,
            model.commits()
        );
        activity.report();
        Ok(())
    }
}

impl Subject {
    async fn start(
        stage: &Stage,
        folder: &Path,
        objects: u32,
        random: &mut SmallRng,
    ) -> Result<Self> {
        let mut cluster = stage.cluster(folder, &SETTINGS)?;
        cluster.grow_to(1).await?;
        let tenant = Tenant::create(&cluster, TENANT, SpaceOptions::default()).await?;
        let mut model = Model::new(objects, random);
        model.fill(&tenant).await?;
        Ok(Self { cluster, tenant, model })
    }

    /// Puts all in the checkpoint, and then commits transactions that stay in the log alone. Gives
    /// the state before them and after each.
    async fn leave_commits_in_log(&mut self) -> Result<Vec<model::State>> {
        const COMMITS: usize = 20;
        const FLUSHES: &str = "atoll_checkpoint_write_seconds_count";
        self.cluster.stop().await;
        let settings = [("checkpoint_interval", "1h"), ("memory", "256MiB")];
        self.cluster.nodes[0].settings = settings.map(|(a, b)| (a.into(), b.into())).into();
        self.cluster.restart(0).await?;
        self.cluster.nodes[0].settings.clear();

        let mut connection = self.tenant.connect(1).await?.remove(0);
        let (mut states, mut flushes) = (vec![self.model.state()], 0);
        for _ in 0..COMMITS {
            flushes = atoll::count(&self.cluster, FLUSHES).await?;
            self.model.commit(&mut connection, 0.4).await?;
            states.push(self.model.state());
        }
        let is_in_log = atoll::count(&self.cluster, FLUSHES).await? == flushes;
        ensure!(is_in_log, "the last commit has been flushed already");
        Ok(states)
    }
}

/// What the node has done in all its lives.
#[derive(Default)]
struct Activity {
    time_under_writes: Duration,
    /// The count and the seconds of each of [`ACTIVITIES`].
    totals: [[f64; 2]; 2],
}

impl Activity {
    fn add(&mut self, metrics: &str, time_under_writes: Duration) {
        self.time_under_writes += time_under_writes;
        for ((_, name), [count, seconds]) in ACTIVITIES.iter().zip(&mut self.totals) {
            *count += atoll::metric(metrics, &format!("{name}_count")).unwrap_or_default();
            *seconds += atoll::metric(metrics, &format!("{name}_sum")).unwrap_or_default();
        }
    }

    fn report(&self) {
        let all = self.time_under_writes.as_secs_f64();
        for ((what, _), [count, seconds]) in ACTIVITIES.iter().zip(self.totals) {
            say!("    {count} {what} took {seconds:.1} s, beside {all:.1} s of writes");
        }
    }
}
