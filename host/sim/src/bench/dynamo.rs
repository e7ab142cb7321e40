//! The cooperative cache under the access patterns of Dynamo's four workloads.
//!
//! Two nodes hold the database and have no memory to spare. Each of the others runs one worker.

use super::pages::{Pages, for_each, read_page};
use crate::workload::transact;
use crate::{Spindle, Violation, Weather};
use atoll_cluster::{Config, Lending};
use atoll_model::Level;
use atoll_txn::{Session, Transaction};

const PAGES: u32 = 8_192;
const PAGE_BYTES: usize = 4_000;
const READS_PER_TRANSACTION: usize = 64;
/// The reads of all workers together, to warm the caches and then to measure.
const READS: usize = 3 * PAGES as usize;
const COMPOSITE_PAGES: u32 = 16;
const POLICIES: [(&str, Lending); 5] = [
    ("intention sets", Lending::Intention),
    ("lottery alone", Lending::Lottery),
    ("random", Lending::Random),
    ("global LRU", Lending::Oldest),
    ("no cooperation", Lending::Off),
];

/// An access pattern.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Workload {
    /// Traversals that read whole composite parts, most of them in the worker's own module.
    Oo7,
    /// Each worker scans its share of the database, over and over.
    Mining,
    /// Queries of Zipfian popularity, which differs from one worker to the next for half of them.
    Search,
    /// Any page.
    Random,
}

/// What to measure.
#[derive(clap::Args)]
pub struct DynamoOptions {
    /// The access patterns to replay
    #[arg(long, value_delimiter = ',', default_value = "oo7,mining,search,random")]
    workloads: Vec<Workload>,
    /// The sizes of cluster
    #[arg(long, value_delimiter = ',', default_value = "5,9", value_parser = clap::value_parser!(u32).range(3..=64))]
    nodes: Vec<u32>,
    /// The `memory` of each node in MiB. The database has 32
    #[arg(long, value_delimiter = ',', default_value = "4,8,16", value_parser = clap::value_parser!(u64).range(2..=1024))]
    memory: Vec<u64>,
}

struct Figures {
    /// The percentage of reads that were served by the worker's node, another's memory, and a disk.
    shares: [f64; 3],
    seconds: f64,
}

impl Workload {
    /// The pages that one of `count` workers reads.
    fn trace(self, worker: u32, count: u32, reads: usize) -> Vec<u32> {
        let (mut rng, share) = (fastrand::Rng::with_seed(worker.into()), PAGES / count);
        let (own, mut trace) = (worker * share, Vec::new());
        while trace.len() < reads {
            match self {
                Self::Oo7 => {
                    let page =
                        if rng.u8(..5) > 0 { own + rng.u32(..share) } else { rng.u32(..PAGES) };
                    let first = page - page % COMPOSITE_PAGES;
                    trace.extend(first..first + COMPOSITE_PAGES);
                }
                Self::Mining => trace.extend(own..own + share),
                Self::Search => {
                    let rank = f64::from(PAGES).powf(rng.f64()) as u32 - 1;
                    trace.push((rank + if rng.bool() { own } else { 0 }) % PAGES);
                }
                Self::Random => trace.push(rng.u32(..PAGES)),
            }
        }
        trace.truncate(reads);
        trace
    }
}

/// Runs the benchmark, and prints its table.
pub fn dynamo(options: &DynamoOptions) -> Result<(), Violation> {
    println!("Percent of reads that are local hits, remote hits and disk reads; simulated seconds");
    println!("workload nodes MiB{}", POLICIES.map(|(name, _)| format!("{name:>24}")).concat());
    for &workload in &options.workloads {
        for &nodes in &options.nodes {
            for &mebibytes in &options.memory {
                let measure =
                    |&(_, lending): &_| measure(workload, nodes, mebibytes << 20, lending);
                let cells = for_each(&POLICIES, measure)?.into_iter().map(|figures| {
                    let Figures { shares: [local, remote, disk], seconds } = figures;
                    format!("{local:7.0}{remote:4.0}{disk:6.1}{seconds:7.1}")
                });
                let name = format!("{workload:?}").to_lowercase();
                println!("{name:8} {nodes:5} {mebibytes:3}{}", cells.collect::<String>());
            }
        }
    }
    Ok(())
}

fn measure(
    workload: Workload,
    nodes: u32,
    memory: u64,
    lending: Lending,
) -> Result<Figures, Violation> {
    let config = Config {
        memory,
        cell_memory: memory / 4 * 3,
        lending,
        checkpoint_interval_ms: 1_000,
        ..Config::default()
    };
    let mut pages = Pages::new(config, nodes as usize, PAGES, PAGE_BYTES)?;
    // The paper's network and disk: 8 KiB take 0.8 ms, and a seek 7.8 ms.
    pages.sim.world.weather = Weather {
        delay_us: 35..=35,
        sync_us: 0..=0,
        megabits: Some(100),
        spindle: Some(Spindle { read_us: 7_800, cell_us: 0 }),
        ..Weather::default()
    };
    let (space, workers) = (pages.space, pages.others.clone());
    let (count, reads) = (workers.len() as u32, READS / workers.len());
    let mut run = |skipped: usize| {
        pages.run(&workers, async move |index, cluster, _| {
            let mut session = Session::new(cluster, space, None);
            let trace = workload.trace(index as u32, count, skipped + reads);
            for pages in trace[skipped..].chunks(READS_PER_TRANSACTION) {
                let read = async |tx: &mut Transaction| {
                    for &page in pages {
                        read_page(tx, page).await?;
                    }
                    Ok(())
                };
                transact(&mut session, Level::Strict, read).await?;
            }
            Ok(())
        })?;
        let local = pages.total(|vitals| vitals.replicas.hits + vitals.cells.confirmed);
        Ok([local, pages.total(|vitals| vitals.cells.loaded), pages.sim.world.now_us()])
    };
    let (before, after) = (run(0)?, run(reads)?);
    let [local, disk, time_us] = [0, 1, 2].map(|at| (after[at] - before[at]) as f64);
    let total = (reads * workers.len()) as f64;
    let shares = [local, total - local - disk, disk].map(|count| 100.0 * count / total);
    Ok(Figures { shares, seconds: time_us / 1e6 })
}
