//! `atoll-loadgen bench replication`: ECRAM's four applications under the three policies.
//!
//! Each run has a new space, and its answer is checked. The policies take turns within each round,
//! so that a slow spell of the machine falls on all of them.

mod application;
mod native;
mod paths;
mod plot;
mod report;

use crate::link::{Link, grow_delayed};
use crate::stage::{Stage, run_job};
use anyhow::{Context, Result};
use application::{Application, Sizes};
use atoll_client::Client;
use atoll_client::api::{Replication, SpaceOptions};
use atoll_client::job::{Job, NewJob};
use atoll_testkit::{Cluster, Poll};
use clap::{ValueEnum, value_parser};
use native::Reference;
use report::{Alone, Results, Run};
use std::path::{Path, PathBuf};
use std::time::Duration;

const MEMORY_SAMPLE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Policy {
    Update,
    Invalidate,
    Adaptive,
}

#[derive(clap::Args)]
pub struct Options {
    /// The applications to run, with commas
    #[arg(long, value_delimiter = ',', default_value = "kmeans,raytrace,maxp,labyrinth")]
    applications: Vec<Application>,
    /// The policies to run them under
    #[arg(long, value_delimiter = ',', default_value = "update,invalidate,adaptive")]
    policies: Vec<Policy>,
    /// The delays of each link between nodes, one way. With 0 there is no proxy
    #[arg(long, value_delimiter = ',', default_value = "0,1", value_name = "MS")]
    #[arg(value_parser = value_parser!(u64).range(..=100))]
    delays: Vec<u64>,
    /// How often each case runs
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How many nodes there are, each with one worker
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=32))]
    nodes: u32,
    /// How many regions each space starts with
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1024))]
    regions: u32,
    /// Leave out the comparison of one worker with native code
    #[arg(long)]
    no_native: bool,
    /// Where to write the plot
    #[arg(long, default_value = "target/replication.svg", value_name = "FILE")]
    plot: PathBuf,
    /// Also write every run's figures as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    stage: Stage,
}

/// The name of an option's value.
fn name(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("every value has a name").get_name().into()
}

impl Options {
    pub async fn run(self) -> Result<()> {
        self.stage.run(async |folder| self.run_in(folder).await).await
    }

    async fn run_in(&self, folder: &Path) -> Result<()> {
        let (mut results, mut references) = (Results::default(), Vec::new());
        for &application in &self.applications {
            references.push((application, Reference::compute(application, &self.sizes).await?));
        }
        for (index, &delay_ms) in self.delays.iter().enumerate() {
            let folder = folder.join(format!("cluster-{index}"));
            let (mut cluster, _links) = self.start(&folder, self.nodes, delay_ms).await?;
            for (application, reference) in &references {
                for round in 0..self.rounds as usize {
                    for &policy in
                        self.policies.iter().cycle().skip(round).take(self.policies.len())
                    {
                        let run =
                            self.measure(&mut cluster, *application, policy, self.nodes, reference);
                        let run = Run { delay_ms, ..run.await? };
                        say!("{run}");
                        results.runs.push(run);
                    }
                }
            }
        }
        if !self.no_native {
            references.retain(|(_, reference)| reference.seconds().is_some());
            results.alone = self.compare(folder, &references).await?;
        }

        say!("\n{}", results.render());
        let write = |path: &Path, text: String| {
            std::fs::create_dir_all(path.parent().unwrap_or(path))
                .and_then(|()| std::fs::write(path, text))
                .with_context(|| format!("cannot write {}", path.display()))
        };
        write(&self.plot, plot::draw(&results.medians(), self.nodes))?;
        say!("The plot is in {}", self.plot.display());
        self.json.iter().try_for_each(|path| write(path, serde_json::to_string(&results)?))
    }

    async fn start(
        &self,
        folder: &Path,
        nodes: u32,
        delay_ms: u64,
    ) -> Result<(Cluster, Vec<Link>)> {
        let mut cluster = self.stage.cluster(folder, &[])?;
        let links = grow_delayed(&mut cluster, nodes, Duration::from_millis(delay_ms)).await?;
        Ok((cluster, links))
    }

    /// One worker beside native code: on a lone node, and then with its commits replicated.
    async fn compare(
        &self,
        folder: &Path,
        cases: &[(Application, Reference)],
    ) -> Result<Vec<Alone>> {
        let (mut all, mut sizes) = (Vec::new(), vec![1, self.nodes]);
        sizes.dedup();
        for nodes in sizes.into_iter().filter(|_| !cases.is_empty()) {
            let (mut cluster, _) =
                self.start(&folder.join(format!("alone-{nodes}")), nodes, 0).await?;
            for &(application, ref reference) in cases {
                for _ in 0..self.rounds {
                    let native = Reference::compute(application, &self.sizes).await?;
                    let native_seconds = native.seconds().context("it has no native code")?;
                    let run =
                        self.measure(&mut cluster, application, Policy::Adaptive, 1, reference);
                    let seconds = run.await?.seconds;
                    all.push(Alone { application, nodes, seconds, native_seconds });
                }
            }
        }
        Ok(all)
    }

    async fn measure(
        &self,
        cluster: &mut Cluster,
        application: Application,
        policy: Policy,
        workers: u32,
        reference: &Reference,
    ) -> Result<Run> {
        let replication = Some(match policy {
            Policy::Update => Replication::Update,
            Policy::Invalidate => Replication::Invalidate,
            Policy::Adaptive => Replication::Adaptive,
        });
        let options =
            SpaceOptions { replication, regions: Some(self.regions), ..Default::default() };
        let (space, client) =
            (cluster.create_space("bench/run", &options).await?, cluster.client()?);
        let nodes = cluster.nodes.len();
        cluster.await_settled(nodes).await?;
        self.stage.deploy(&space, &name(application)).await?;
        let args = application.prepare(&space, &self.sizes, nodes as u32).await?;
        cluster.await_settled(nodes).await?;

        let (job, mut memory) = (NewJob::new(&name(application), "run", Some(workers), args), 0);
        let job = tokio::select! {
            job = run_job(&space, &job) => job?,
            never = watch_memory(&client, &mut memory) => match never? {},
        };
        let answer = job.result.unwrap_or_default();
        let checked = reference.check(&space, &answer, workers).await;
        checked
            .with_context(|| format!("{} under {} is wrong", name(application), name(policy)))?;

        // So that none of this space is in the next one's memory or time.
        space.destroy().await?;
        let poll = Poll::within(cluster.patience);
        while cluster.await_settled(nodes).await?.nodes.iter().any(|node| node.bytes > 0) {
            poll.again("a deleted space is still held").await?;
        }
        let Job { seconds, bytes_sent, conflicts, restarts, .. } = job;
        Ok(Run {
            application,
            policy,
            delay_ms: 0,
            seconds,
            bytes_sent,
            memory,
            conflicts,
            restarts,
        })
    }
}

/// Keeps the most memory that all nodes together have used for objects, versions and replicas.
async fn watch_memory(client: &Client, most: &mut u64) -> Result<std::convert::Infallible> {
    loop {
        let used = client.cluster().await?.nodes.iter().map(|node| node.memory_used).sum();
        *most = (*most).max(used);
        tokio::time::sleep(MEMORY_SAMPLE).await;
    }
}
