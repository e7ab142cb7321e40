//! A cache space on a very large cluster: who holds its items, the busiest node's messages, and a
//! failover of the coordinator's leader, which holds items too.

use crate::{Checker, ItemOperation, ItemResult, Sim, Verdict, Violation, Weather};
use atoll_cluster::Config;
use atoll_model::{LaneId, NodeId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

const KEYS_PER_NODE: usize = 16;
/// The keys that one client sends together.
const PIPELINE: usize = 16;
const QUIET_MS: u64 = 2_000;

/// What to measure.
#[derive(clap::Args)]
pub struct MembersOptions {
    /// The sizes of cluster, in rising order
    #[arg(long, value_delimiter = ',', default_value = "100,1000", value_parser = clap::value_parser!(u16).range(4..=4_000))]
    nodes: Vec<u16>,
}

/// What one size of cluster shows.
pub struct Members {
    /// The nodes that hold any item.
    pub holders: usize,
    /// The messages a second that the busiest node sends and gets with no requests, and the median node.
    pub messages: [u64; 2],
    /// From the crash of the coordinator's leader until each item has been read.
    pub failover_ms: u64,
    /// The items that were then missing.
    pub misses: usize,
}

/// Runs the benchmark, and prints its table.
pub fn members(options: &MembersOptions) -> Result<(), Violation> {
    println!("                       messages a second      the coordinator's leader crashes");
    println!("nodes  hold items  busiest node   median  all items read after  misses");
    for &nodes in &options.nodes {
        let Members { holders, messages: [busiest, median], failover_ms, misses } =
            measure_members(nodes.into())?;
        println!("{nodes:5}{holders:12}{busiest:14}{median:9}{failover_ms:19} ms{misses:8}");
    }
    Ok(())
}

/// Measures one size of cluster.
pub fn measure_members(nodes: usize) -> Result<Members, Violation> {
    let mut sim = Sim::new(1, Config { migration: false, shards: 1, ..Config::default() }, nodes)?;
    sim.add_cache(None)?;
    sim.settle()?;
    sim.world.weather = Weather { delay_us: 100..=100, sync_us: 200..=200, ..Weather::default() };
    let keys: Vec<_> = (0..(KEYS_PER_NODE * nodes) as u16).collect();
    send_all(&mut sim, &keys, ItemOperation::Set(None))?;
    let holds =
        |node: &&NodeId| sim.world.cluster(**node).is_some_and(|it| it.vitals().cache_memory > 0);
    let holders = sim.world.nodes().iter().filter(holds).count();

    let counts = Rc::new(RefCell::new(BTreeMap::<NodeId, u64>::new()));
    let counted = counts.clone();
    sim.world.tap(move |from, to, _| {
        [from, to].into_iter().for_each(|node| *counted.borrow_mut().entry(node).or_default() += 1);
        Verdict::Pass
    });
    sim.run_for(QUIET_MS);
    sim.world.untap();
    let mut rates: Vec<_> =
        counts.take().into_values().map(|count| count * 1_000 / QUIET_MS).collect();
    rates.sort_unstable();

    let leader = sim.until("the coordinator is led", |sim| sim.leader(LaneId::COORDINATOR))?;
    let crashed_us = sim.world.now_us();
    sim.world.crash(leader);
    let results = send_all(&mut sim, &keys, ItemOperation::Get)?;
    Ok(Members {
        holders,
        messages: [rates[rates.len() - 1], rates[rates.len() / 2]],
        failover_ms: (sim.world.now_us() - crashed_us) / 1_000,
        misses: results.iter().filter(|&&it| it == ItemResult::Miss).count(),
    })
}

/// Sends a request for each key through the nodes in turn. All must be answered.
fn send_all(
    sim: &mut Sim,
    keys: &[u16],
    operation: ItemOperation,
) -> Result<Vec<ItemResult>, Violation> {
    let first = sim.item_calls().len();
    for (keys, node) in keys.chunks(PIPELINE).zip(sim.world.running().into_iter().cycle()) {
        sim.send_items(node, &Vec::from_iter(keys.iter().map(|&key| (key, operation))));
    }
    let results = sim.until("all requests end", |sim| {
        let results: Vec<_> = sim.item_calls()[first..].iter().map(|call| call.result).collect();
        (!results.contains(&ItemResult::Nothing)).then_some(results)
    })?;
    match results.contains(&ItemResult::Refused) {
        true => Checker::Errors.fails(format!("a request to {operation:?} was refused")),
        false => Ok(results),
    }
}
