//! Cache splitting and coordinated writing, with the parameters of Thor's paper.
//!
//! Two holders have 100,000 segments, and the clients run on the witness. Time goes by the number of
//! segments and not by their bytes, so they are small here, and the memory is set to hold as many.

use super::pages::{Pages, for_each, key_of, read_page, write_page};
use crate::workload::Guests;
use crate::{Spindle, Violation, Weather};
use atoll_cluster::{Config, Fetching, Lending, SpaceRef};
use atoll_model::{Name, Objects, Result};
use atoll_txn::{Cluster, Transaction};
use std::ops::Range;

const SEGMENTS: u32 = 100_000;
const HOT_SEGMENTS: u32 = 10_000;
const SEGMENT_BYTES: usize = 100;
/// What a segment takes of a holder's memory, and of a flush.
const CACHED_BYTES: u64 = 174;
const FLUSHED_BYTES: usize = 266;
/// The slabs that a holder has only begun, which matter in so small a memory.
const SPARE_BYTES: u64 = 128 << 10;
const HOP_US: u64 = 1_100;
/// A transaction that neither fetches nor writes: it computes, and commits in a round trip.
const IDLE_MS: u64 = 3;

#[derive(Clone, Copy, PartialEq)]
struct Load {
    is_skewed: bool,
    cache: u32,
}

/// A way to fetch, whether writing is coordinated, and the paper's hit rate and latencies.
type Scheme = (Fetching, bool, [Option<f64>; 3]);

const fn scheme(fetching: Fetching, is_coordinated: bool, hits: f64, mean_ms: f64) -> Scheme {
    (fetching, is_coordinated, [Some(hits), Some(mean_ms), None])
}

const fn worst(mut scheme: Scheme, worst_ms: f64) -> Scheme {
    scheme.2[2] = Some(worst_ms);
    scheme
}

const UNIFORM: Load = Load { is_skewed: false, cache: 5_000 };
const SKEWED: Load = Load { is_skewed: true, cache: 5_000 };
const LARGE: Load = Load { is_skewed: true, cache: 25_000 };
const CASES: [(Load, Scheme); 11] = [
    (UNIFORM, scheme(Fetching::Split, false, 9.0, 164.0)),
    (UNIFORM, scheme(Fetching::Balanced, false, 5.0, 224.0)),
    (UNIFORM, scheme(Fetching::Primary, false, 5.0, 323.0)),
    (SKEWED, scheme(Fetching::Split, false, 75.0, 46.0)),
    (SKEWED, scheme(Fetching::Balanced, false, 40.0, 140.0)),
    (SKEWED, scheme(Fetching::Primary, false, 40.0, 206.0)),
    (LARGE, worst(scheme(Fetching::Split, true, 94.0, 7.0), 203.0)),
    (LARGE, worst(scheme(Fetching::Split, false, 94.0, 14.0), 4_013.0)),
    (LARGE, worst(scheme(Fetching::Balanced, true, 91.0, 11.0), 285.0)),
    (LARGE, worst(scheme(Fetching::Balanced, false, 91.0, 18.0), 4_054.0)),
    (LARGE, worst(scheme(Fetching::Primary, false, 91.0, 22.0), 4_159.0)),
];

/// What to measure.
#[derive(clap::Args)]
pub struct ThorOptions {
    /// The numbers of clients
    #[arg(long, value_delimiter = ',', default_value = "2,4,8,16,32")]
    clients: Vec<usize>,
    /// The transactions of each run. The default writes about five batches with small caches
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1_000..))]
    transactions: u64,
}

#[derive(Default)]
struct Figures {
    per_second: f64,
    /// The hit rate in percent, and the mean and the worst fetch in milliseconds.
    fetches: [f64; 3],
}

/// Runs the benchmark, and prints its tables.
pub fn thor(options: &ThorOptions) -> Result<(), Violation> {
    let results = for_each(&CASES, |&(load, scheme)| measure(options, load, scheme))?;
    let name = |&(Load { is_skewed, cache }, (fetching, is_coordinated, _)): &(Load, Scheme)| {
        let load = if is_skewed { "skewed" } else { "uniform" };
        let writing = if is_coordinated { "coordinated" } else { "" };
        format!("{load:8}{cache:6}  {:9}{writing:12}", format!("{fetching:?}").to_lowercase())
    };
    let clients = options.clients.iter().map(|count| format!("{count:8}")).collect::<String>();
    println!("Transactions a second\n{:28}clients  {clients}", "load     cache");
    for (case, runs) in CASES.iter().zip(&results) {
        let rates = runs.iter().map(|run| format!("{:8.0}", run.per_second));
        println!("{}{}", name(case), rates.collect::<String>());
    }
    let Some(eight) = options.clients.iter().position(|&count| count == 8) else { return Ok(()) };
    println!("\nFetches with 8 clients, and the paper's in brackets");
    println!("{:37}{:>16}{:>16}{:>16}", "load     cache", "hits in %", "mean in ms", "worst in ms");
    for (case @ (_, (.., paper)), runs) in CASES.iter().zip(&results) {
        let both = runs[eight].fetches.iter().zip(paper).map(|(ours, paper)| {
            format!("{ours:9.0} {:6}", paper.map(|it| format!("({it})")).unwrap_or_default())
        });
        println!("{}{}", name(case), both.collect::<String>());
    }
    Ok(())
}

fn measure(options: &ThorOptions, load: Load, scheme: Scheme) -> Result<Vec<Figures>, Violation> {
    let config = Config {
        cell_memory: u64::from(load.cache) * CACHED_BYTES + SPARE_BYTES,
        fetching: scheme.0,
        coordinated_writing: scheme.1,
        lending: Lending::Off,
        checkpoint_interval_ms: u64::MAX,
        flush_bytes: 1_000 * FLUSHED_BYTES,
        flush_steps: usize::MAX,
        ..Config::default()
    };
    let mut pages = Pages::new(config, 3, SEGMENTS, SEGMENT_BYTES)?;
    let (space, witness) = (pages.space, pages.others[0]);
    // While disks take no time, the caches come to hold what this load leaves in them.
    let cold = HOT_SEGMENTS..(HOT_SEGMENTS + 3 * load.cache).min(SEGMENTS);
    pages.run(&[witness], async move |_, cluster, _| {
        read_all(&cluster, space, cold.clone()).await?;
        for _ in 0..4 * u32::from(load.is_skewed) {
            read_all(&cluster, space, 0..HOT_SEGMENTS).await?;
        }
        Ok(())
    })?;
    run(&mut pages, load, 32, options.transactions, 0)?;
    pages.sim.world.weather = Weather {
        delay_us: HOP_US..=HOP_US,
        sync_us: 0..=0,
        spindle: Some(Spindle { read_us: 30_000, cell_us: 4_000 }),
        ..Weather::default()
    };
    let measure = |&count: &usize| run(&mut pages, load, count, options.transactions, count as u64);
    options.clients.iter().map(measure).collect()
}

async fn read_all(cluster: &Cluster, space: SpaceRef, segments: Range<u32>) -> Result<()> {
    for first in segments.clone().step_by(200) {
        let keys: Vec<_> = (first..segments.end).take(200).map(key_of).collect();
        let names = &keys.iter().map(|key| Name::Key(key)).collect::<Vec<_>>();
        let body = |mut tx: Transaction| async move {
            let result = tx.get_many(names).await;
            (tx, result)
        };
        cluster.transact(space, body).await?;
    }
    Ok(())
}

fn run(
    pages: &mut Pages,
    load: Load,
    clients: usize,
    transactions: u64,
    seed: u64,
) -> Result<Figures, Violation> {
    let (space, nodes) = (pages.space, vec![pages.others[0]; clients]);
    let before = (pages.sim.world.now_us(), pages.total(|vitals| vitals.cells.loaded));
    let times_us = pages.run(&nodes, async move |index, cluster, guests| {
        let mut rng = fastrand::Rng::with_seed(seed << 32 | index as u64);
        client(&cluster, &guests, space, load, &mut rng, transactions / clients as u64).await
    })?;
    let (times_us, loaded) = (times_us.concat(), pages.total(|it| it.cells.loaded) - before.1);
    let count = times_us.len() as f64;
    Ok(Figures {
        per_second: transactions as f64 * 1e6 / (pages.sim.world.now_us() - before.0) as f64,
        fetches: [
            100.0 - 100.0 * loaded as f64 / count,
            times_us.iter().sum::<u64>() as f64 / 1e3 / count,
            times_us.iter().max().map_or(0.0, |&worst_us| worst_us as f64 / 1e3),
        ],
    })
}

/// Runs transactions one after the other, and gives the time of each fetch, with that of its snapshot.
async fn client(
    cluster: &Cluster,
    guests: &Guests,
    space: SpaceRef,
    load: Load,
    rng: &mut fastrand::Rng,
    transactions: u64,
) -> Result<Vec<u64>> {
    let (mut times_us, mut idle_ms) = (Vec::new(), 0);
    for _ in 0..transactions {
        let segment = match load.is_skewed {
            true if rng.u8(..10) < 9 => rng.u32(..HOT_SEGMENTS),
            true => rng.u32(HOT_SEGMENTS..SEGMENTS),
            false => rng.u32(..SEGMENTS),
        };
        let (fetches, writes) = (rng.u8(..5) == 0, rng.u8(..10) == 0);
        if !fetches && !writes {
            idle_ms += IDLE_MS;
            continue;
        }
        guests.sleep(std::mem::take(&mut idle_ms) + 1).await;
        let start_us = guests.now_us();
        let body = |mut tx: Transaction| async move {
            let mut result = if fetches { read_page(&mut tx, segment).await } else { Ok(()) };
            let time_us = guests.now_us() - start_us;
            if writes && result.is_ok() {
                result = write_page(&mut tx, segment, SEGMENT_BYTES).await;
            }
            (tx, result.map(|()| time_us))
        };
        let (time_us, _) = cluster.transact(space, body).await?;
        times_us.extend(fetches.then_some(time_us));
    }
    Ok(times_us)
}
