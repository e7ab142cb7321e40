//! `bench neighbours`: one tenant's durable transfers, alone and beside a greedy tenant.
//!
//! The greedy one's client has a thread of its own with the lowest priority, so that it is the
//! node, and not the client's core, that the two compete for.

use super::atoll::{self, Bank};
use super::duel::Contestant;
use super::stream::Work;
use super::{CLIENT_CORE, process};
use crate::bank;
use crate::figures::{Spread, median, verdict};
use crate::load::Plan;
use crate::stage::{Stage, with_padding};
use anyhow::{Result, bail, ensure};
use atoll_client::api::SpaceOptions;
use atoll_client::{Client, Space};
use clap::value_parser;
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use std::path::Path;
use std::time::{Duration, Instant};

const VICTIM_RATE: u64 = 500;
const VICTIM_CONNECTIONS: u32 = 8;
const GREEDY_ACCOUNTS: u32 = 100_000;
const GREEDY_CLIENTS: usize = 16;
const MODULE_BYTES: usize = 32 << 20;
/// How long the greedy tenant is at it before the other's latency counts.
const HEAD_START: Duration = Duration::from_millis(300);
const ELECTIONS: &str = "atoll_terms_total";
/// A p99 may be this many times its quiet value, or this many milliseconds.
const TARGET: (f64, f64) = (3.0, 5.0);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Greed {
    /// Endless loops, 16 at once
    Spins,
    /// Batches of 32 transfers on 256 connections
    Batches,
    /// Single transfers on 1,000 connections
    Calls,
    /// One module of 32 MiB after another
    Uploads,
    /// Audits and listings of 100,000 objects, 16 at once
    Scans,
}

#[derive(clap::Args)]
pub struct Neighbours {
    /// The length of each run
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// How often each case runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// One node is pinned. More share all cores with the clients
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=9))]
    nodes: u8,
    /// What the greedy tenant does
    #[arg(long, value_delimiter = ',', default_value = "spins,batches,calls,uploads,scans")]
    greeds: Vec<Greed>,
    #[command(flatten)]
    stage: Stage,
}

impl Neighbours {
    pub async fn run(self) -> Result<()> {
        if self.nodes == 1 {
            process::pin_self(CLIENT_CORE)?;
        }
        self.stage.run(async |folder| self.measure(folder).await).await
    }

    async fn measure(&self, folder: &Path) -> Result<()> {
        let (stage, nodes) = (&self.stage, self.nodes.into());
        // A leader that follows the load is handed over on purpose, which would pass for an election.
        let mut cluster = atoll::start(stage, folder, nodes, &[("migration", "false")]).await?;
        let open =
            |name, accounts| Bank::open(stage, &cluster, name, SpaceOptions::default(), accounts);
        let (victim, greedy) =
            (open("quiet", 1_000).await?, open("greedy", GREEDY_ACCOUNTS).await?);
        stage.deploy(&greedy.tenant.space, "rogue").await?;
        cluster.await_settled(nodes).await?;
        let neighbour =
            Neighbour { bank: greedy, urls: cluster.urls(0), wasm: stage.guest("bank")? };

        let duration = Duration::from_secs(self.seconds);
        let p99 = async || {
            let plan = Plan { rate: Some(VICTIM_RATE), ..Plan::closed(duration, 1) };
            let summary = victim.load(Work::Transfers, plan, VICTIM_CONNECTIONS, 1).await?;
            ensure!(summary.failed == 0, "the quiet tenant's transfers failed:\n{summary}");
            Ok(summary.latency_ms.p99)
        };
        let terms = atoll::count(&cluster, ELECTIONS).await?;
        let (mut quiet, mut beside) = (Vec::new(), vec![Vec::new(); self.greeds.len()]);
        for _ in 0..self.rounds {
            process::await_idle(&victim.pids()).await?;
            quiet.push(p99().await?);
            for (&greed, runs) in self.greeds.iter().zip(&mut beside) {
                let done = neighbour.clone().start(greed, duration + HEAD_START);
                tokio::time::sleep(HEAD_START).await;
                runs.push((p99().await?, done.await??));
                process::await_idle(&victim.pids()).await?;
            }
        }
        let elections = atoll::count(&cluster, ELECTIONS).await? - terms;
        victim.verify().await?;
        neighbour.bank.verify().await?;

        let quiet = Spread::of(quiet.into_iter());
        say!("\nThe p99 in ms of {VICTIM_RATE} durable transfers a second, on {nodes} of Atoll");
        say!("  {:<8} {quiet:.2}", "Quiet");
        for (greed, runs) in self.greeds.iter().zip(beside) {
            let p99 = Spread::of(runs.iter().map(|run| run.0));
            let times = p99.median / quiet.median;
            say!(
                "  {:<8} {p99:24.2} {times:.1} times, {}; the other did {:.0} in each run",
                format!("{greed:?}"),
                verdict(times <= TARGET.0 || p99.median < TARGET.1),
                median(runs.iter().map(|run| run.1 as f64)),
            );
        }
        say!("  {elections} elections, {}", verdict(elections == 0));
        Ok(())
    }
}

#[derive(Clone)]
struct Neighbour {
    bank: Bank,
    urls: String,
    wasm: Vec<u8>,
}

impl Neighbour {
    /// Gives how many things it got done.
    fn start(
        self,
        greed: Greed,
        duration: Duration,
    ) -> tokio::sync::oneshot::Receiver<Result<u64>> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        let work = move || {
            // On Linux a priority is the thread's own.
            rustix::process::setpriority_process(None, 19)?;
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let done = runtime.block_on(self.indulge(greed, duration))?;
            ensure!(done > 0, "the greedy tenant got no {greed:?} done");
            Ok(done)
        };
        std::thread::spawn(move || sender.send(work()));
        receiver
    }

    async fn indulge(&self, greed: Greed, duration: Duration) -> Result<u64> {
        let flood = async |depth, connections| {
            let plan = Plan::closed(duration, depth);
            Ok(self.bank.load(Work::Transfers, plan, connections, 1).await?.succeeded)
        };
        let clients = match greed {
            Greed::Batches => return flood(32, 256).await,
            Greed::Calls => return flood(1, 1_000).await,
            Greed::Uploads => 1,
            Greed::Spins | Greed::Scans => GREEDY_CLIENTS,
        };
        // A client of its own, as connections belong to the thread that made them.
        let space = &Client::new(&self.urls, &self.bank.tenant.token)?.space("greedy/main")?;
        let end = Instant::now() + duration;
        let repeat = async |client| {
            let mut done = 0;
            while Instant::now() < end {
                self.once(space, greed, client).await?;
                done += 1;
            }
            anyhow::Ok(done)
        };
        Ok(try_join_all((0..clients).map(repeat)).await?.into_iter().sum())
    }

    async fn once(&self, space: &Space, greed: Greed, client: usize) -> Result<()> {
        let nothing = &json!({});
        match greed {
            Greed::Spins => match space.call::<Value>("rogue", "spin", nothing).await {
                Err(error) if error.to_string().contains("function_time") => {}
                other => bail!("an endless loop ended with {other:?}"),
            },
            Greed::Uploads => {
                let wasm = with_padding(&self.wasm, rand::random(), MODULE_BYTES);
                space.deploy("large", wasm).await?;
            }
            _ if client.is_multiple_of(2) => {
                space.call::<Value>(bank::MODULE, "audit", nothing).await?;
            }
            _ => _ = space.list("").all().await?,
        }
        Ok(())
    }
}
