//! `atoll-loadgen bench local`: maxp's strict increments with local commits, beside those without and
//! beside the release level. Three nodes each run a worker, and every run's counter is checked.

use crate::figures::{Spread, comparison};
use crate::link::grow_delayed;
use crate::stage::{Stage, run_job};
use anyhow::{Result, ensure};
use atoll_client::job::NewJob;
use atoll_client::{Space, api};
use clap::value_parser;
use serde_json::json;
use std::path::Path;
use std::time::Duration;

const NODES: u32 = 3;

#[derive(Clone, Copy)]
struct Case {
    name: &'static str,
    level: &'static str,
    is_local: bool,
    is_shared: bool,
}

const STRICT: Case = Case { name: "strict", level: "strict", is_local: false, is_shared: false };
const CASES: [Case; 5] = [
    STRICT,
    Case { name: "strict with local commits", is_local: true, ..STRICT },
    Case { name: "release", level: "release", ..STRICT },
    Case { name: "strict, shared", is_shared: true, ..STRICT },
    Case { name: "strict with local commits, shared", is_local: true, is_shared: true, ..STRICT },
];
/// Places in [`CASES`]: one, its peer, and the least that it must reach of that.
const TARGETS: [(usize, usize, f64); 2] = [(1, 2, 0.05), (4, 3, 1.0)];

#[derive(clap::Args)]
pub struct Local {
    /// The delays of each link between nodes, one way. With 0 there is no proxy
    #[arg(long, value_delimiter = ',', default_value = "0,1", value_name = "MS")]
    #[arg(value_parser = value_parser!(u64).range(..=100))]
    delays: Vec<u64>,
    /// About how long each run takes
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=600))]
    seconds: u32,
    /// How often each case runs
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    #[command(flatten)]
    stage: Stage,
}

impl Local {
    pub async fn run(self) -> Result<()> {
        let run = async |folder: &Path| {
            for (index, &delay_ms) in self.delays.iter().enumerate() {
                self.compare(&folder.join(format!("cluster-{index}")), delay_ms).await?;
            }
            Ok(())
        };
        self.stage.run(run).await
    }

    async fn compare(&self, folder: &Path, delay_ms: u64) -> Result<()> {
        let mut cluster = self.stage.cluster(folder, &[])?;
        let _links = grow_delayed(&mut cluster, NODES, Duration::from_millis(delay_ms)).await?;
        let space = cluster.create_space("bench/maxp", &api::SpaceOptions::default()).await?;
        self.stage.deploy(&space, "maxp").await?;
        count(&space, STRICT, 0).await?;
        let mut sizes = Vec::new();
        for case in CASES {
            sizes.push(self.size(&space, case).await?);
        }
        let (mut rates, mut restarts) = (CASES.map(|_| Vec::new()), CASES.map(|_| 0));
        for _ in 0..self.rounds {
            for (at, case) in CASES.into_iter().enumerate() {
                let (seconds, restarted) = count(&space, case, sizes[at]).await?;
                rates[at].push((sizes[at] * u64::from(NODES)) as f64 / seconds);
                restarts[at] += restarted;
            }
        }
        say!(
            "Increments a second on {NODES} nodes with {delay_ms} ms of delay, and restarts of workers"
        );
        for (at, case) in CASES.iter().enumerate() {
            say!(
                "  {:36} {:32} {}",
                case.name,
                Spread::of(rates[at].iter().copied()),
                restarts[at]
            );
        }
        for (at, peer, target) in TARGETS {
            let ratios =
                Spread::of(rates[at].iter().zip(&rates[peer]).map(|(own, peer)| own / peer));
            let case = format!("maxp at {delay_ms} ms, {}", CASES[at].name);
            say!("{}", comparison(&case, ratios.median, &ratios, CASES[peer].name, Some(target)));
        }
        Ok(())
    }

    /// The increments of each worker that take about `seconds`.
    async fn size(&self, space: &Space, case: Case) -> Result<u64> {
        let (wanted, mut increments) = (f64::from(self.seconds), 16);
        loop {
            let (seconds, _) = count(space, case, increments).await?;
            if seconds > wanted / 4.0 {
                return Ok((increments as f64 * wanted / seconds).ceil() as u64);
            }
            increments *= 4;
        }
    }
}

/// Runs the job, and gives its seconds and its restarts.
async fn count(space: &Space, case: Case, increments: u64) -> Result<(f64, u64)> {
    let Case { name, level, is_local, is_shared } = case;
    let args =
        json!({"increments": increments, "level": level, "local": is_local, "shared": is_shared});
    let job = run_job(space, &NewJob::new("maxp", "run", Some(NODES), args)).await?;
    let (answer, counter) = (job.result.unwrap_or_default(), increments * u64::from(NODES));
    ensure!(answer["counter"] == counter, "{name} gave {answer}, not {counter}");
    Ok((job.seconds, job.restarts))
}
