//! `atoll-loadgen bench transfer`: durable bank transfers on one Atoll node and on Redis.
//!
//! Both servers get the same core, file system, transfers and client loop. They run in turn, and
//! each finishes its deferred work before the other starts. After every round, each balance is
//! checked against the transfers that were acknowledged.

mod atoll;
mod cpu;
mod fs;
mod memcached;
mod redis;
mod report;
mod resp;
mod splitting;
mod stream;

pub use fs::Fs;
pub use memcached::Memcached;
pub use splitting::Splitting;

use crate::bank::Ledger;
use crate::load::{Plan, Workload};
use crate::stage::Stage;
use anyhow::{Context, Result, ensure};
use clap::value_parser;
use report::{Measured, Run};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use stream::Stream;

const SERVER_CORE: usize = 0;
const CLIENT_CORE: usize = 1;
/// Enough that no transfer is ever refused.
const OPENING_BALANCE: i64 = 1_000_000_000;
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
struct Case {
    depth: u32,
    /// Whether every transfer is between the same two accounts.
    hot: bool,
}

const CASES: [Case; 4] = [
    Case { depth: 32, hot: false },
    Case { depth: 1, hot: false },
    Case { depth: 32, hot: true },
    Case { depth: 1, hot: true },
];

/// A server whose accounts are open.
trait Server {
    const NAME: &str;

    fn pid(&self) -> u32;

    fn ledger(&self) -> &Arc<Ledger>;

    /// An address, and the workload that sends `stream` there.
    fn connection(&self, stream: Stream) -> Result<(String, impl Workload)>;

    /// Fails unless the balances agree with the ledger.
    async fn verify(&self) -> Result<()>;
}

#[derive(clap::Args)]
pub struct Transfer {
    /// The length of each run
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// How often each case runs on each server
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How many accounts there are
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u32).range(2..=1_000_000))]
    accounts: u32,
    /// How many connections to open
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=1000))]
    connections: u32,
    /// The Redis server to run
    #[arg(long, default_value = "redis-server", value_name = "FILE")]
    redis: PathBuf,
    /// Print every run as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    stage: Stage,
}

impl Transfer {
    pub async fn run(self) -> Result<()> {
        cpu::pin_self(CLIENT_CORE)?;
        self.stage.run(async |folder| self.compare(folder).await).await
    }

    async fn compare(&self, folder: &Path) -> Result<()> {
        let ledger = || Ledger::new(self.accounts, OPENING_BALANCE);
        let redis = redis::Redis::start(&self.redis, &folder.join("redis"), ledger()).await?;
        let atoll = atoll::Atoll::start(&self.stage, &folder.join("atoll"), ledger()).await?;
        self.note(&format!(
            "Atoll and Redis {} on core {SERVER_CORE}, the client on core {CLIENT_CORE}, data in {}\n\
             {} accounts, {} connections, {} rounds of {} s{}\n",
            redis.version,
            folder.display(),
            self.accounts,
            self.connections,
            self.rounds,
            self.seconds,
            if cfg!(debug_assertions) { "\nThis is a debug build: its figures say little" } else { "" },
        ));
        self.measure(&atoll, CASES[0], WARM_UP, 0).await?;
        self.measure(&redis, CASES[0], WARM_UP, 0).await?;

        let mut results = CASES.map(|case| Measured { case, atoll: vec![], redis: vec![] });
        let duration = Duration::from_secs(self.seconds);
        for round in 1..=self.rounds {
            for result in &mut results {
                // Going first may help or harm, so the servers take turns at it.
                let case = result.case;
                for atoll_runs in [round % 2 == 1, round % 2 == 0] {
                    if atoll_runs {
                        result.atoll.push(self.measure(&atoll, case, duration, round).await?);
                    } else {
                        result.redis.push(self.measure(&redis, case, duration, round).await?);
                    }
                }
                self.note(&format!("round {round}  {}", result.latest()));
            }
            atoll.verify().await.context("Atoll's balances are wrong")?;
            redis.verify().await.context("Redis's balances are wrong")?;
            cpu::await_idle(atoll.pid()).await?;
        }
        match self.json {
            true => say!("{}", serde_json::to_string(&results)?),
            false => say!("\n{}", report::render(&results)),
        }
        Ok(())
    }

    async fn measure<S: Server>(
        &self,
        server: &S,
        case: Case,
        duration: Duration,
        round: u32,
    ) -> Result<Run> {
        let connection = |index| {
            let seed = u64::from(round) << 32 | u64::from(index);
            server.connection(Stream::new(server.ledger().clone(), case, seed))
        };
        let workloads = (0..self.connections).map(connection).collect::<Result<_>>()?;
        let before = (cpu::time(server.pid())?, cpu::time(std::process::id())?);
        let plan = Plan { duration, depth: case.depth, rate: None, progress: false };
        let summary = plan.run(workloads).await?;
        let client_time = cpu::time(std::process::id())? - before.1;
        ensure!(summary.failed == 0, "transfers failed on {}:\n{summary}", S::NAME);
        let server_time = cpu::await_idle(server.pid()).await? - before.0;
        Ok(Run {
            per_second: summary.per_second,
            p99_ms: summary.latency_ms.p99,
            server_cpu_us: server_time.as_secs_f64() * 1e6 / summary.succeeded as f64,
            client_busy: client_time.as_secs_f64() / summary.seconds,
        })
    }

    fn note(&self, text: &str) {
        if !self.json {
            say!("{text}");
        }
    }
}
