//! The options that all load shares: where it goes, how hard and for how long.

use super::http::Requests;
use super::keys::KeyOptions;
use super::{Plan, Workload};
use anyhow::{Result, ensure};
use atoll_client::{Client, Space};
use clap::value_parser;
use rand::{SeedableRng, rngs::SmallRng};
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_name = "TENANT/SPACE")]
    space: String,
    /// Nodes to spread the connections over, with commas
    #[arg(long, env = "ATOLL_URL", default_value = "http://127.0.0.1:7400")]
    url: String,
    /// A token
    #[arg(long, env = "ATOLL_TOKEN", hide_env_values = true)]
    token: String,
    /// How long to run
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// How many connections to open
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=10_000))]
    connections: u32,
    /// Operations in flight on each connection. Over 1, they go as one batch
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    pub depth: u32,
    /// Operations per second in all [default: a closed loop]
    #[arg(long, value_parser = value_parser!(u64).range(1..=100_000_000))]
    rate: Option<u64>,
    #[command(flatten)]
    pub keys: KeyOptions,
    /// Seeds the choice of keys and operations
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Threads that drive the connections
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    pub threads: u8,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// Show no progress
    #[arg(long)]
    pub quiet: bool,
}

impl Options {
    /// The space, after a look that finds a wrong name or token before any load is sent.
    pub async fn space(&self) -> Result<Space> {
        let space = self.client()?.space(&self.space)?;
        match space.describe().await {
            // A token with the role `call` may call, yet not look.
            Err(error) if error.status() != Some(403) => Err(error.into()),
            _ => Ok(space),
        }
    }

    /// Runs the workload that `make` gives for each connection, and prints the result.
    pub async fn run<W: Workload>(
        &self,
        space: &Space,
        make: impl Fn(Requests, SmallRng) -> Result<W>,
    ) -> Result<()> {
        let (client, mut seeds) = (self.client()?, SmallRng::seed_from_u64(self.seed));
        let mut workloads = Vec::new();
        for url in client.urls().iter().cycle().take(self.connections as usize) {
            let requests = Requests::new(url, self.token.trim(), space.path())?;
            let address = requests.address.clone();
            workloads.push((address, make(requests, SmallRng::from_rng(&mut seeds))?));
        }
        let duration = Duration::from_secs(self.seconds);
        let plan = Plan { duration, depth: self.depth, rate: self.rate, progress: !self.quiet };
        let summary = plan.run(workloads).await?;
        say!("{}", if self.json { serde_json::to_string(&summary)? } else { summary.to_string() });
        ensure!(summary.succeeded > 0, "no operation succeeded");
        Ok(())
    }

    fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.url, &self.token)?)
    }
}
