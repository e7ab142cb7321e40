//! Dynamo's skew: the spaces that the ring gives to one of five nodes get 40% of the load, and
//! after each period those of the next node do.
//!
//! A node's load is the transactions that it really ran, not what it reports to the balancer.

use crate::{Checker, Operation, Sim, Step, Violation};
use atoll_cluster::{Config, SpaceRef};
use atoll_model::NodeId;
use futures_util::FutureExt;

const NODES: usize = 5;
const SPACES: usize = 60;
/// Of every 20 batches, the hot node's spaces get 8 and each other's 3.
const DEAL: [usize; 20] = [0, 1, 0, 2, 3, 0, 4, 0, 1, 2, 0, 3, 0, 4, 1, 0, 2, 0, 3, 4];
const BATCH: usize = 8;
const BATCHES_PER_SECOND: u64 = 500;

pub(super) struct Balance {
    /// The busiest node's load over the mean, averaged over every second.
    pub whole: f64,
    /// The same for the second half of each period.
    pub second_halves: f64,
    /// Changes of a lane's leader in a period.
    pub migrations: f64,
}

pub(super) fn measure(seed: u64, period_s: u64, migration: bool) -> Result<Balance, Violation> {
    let mut sim = Sim::new(seed, Config { migration, ..Config::default() }, NODES)?;
    for _ in 0..SPACES {
        sim.add_space(0)?;
    }
    sim.settle()?;
    let nodes = sim.world.nodes();
    let led_by = |node: &NodeId| -> Vec<_> {
        sim.spaces.iter().copied().filter(|it| sim.leader(it.lane) == Some(*node)).collect()
    };
    let homes: Vec<_> = nodes.iter().map(led_by).collect();
    let mut lanes: Vec<_> = sim.spaces.iter().map(|it| (it.lane, sim.leader(it.lane))).collect();
    lanes.sort();
    lanes.dedup();

    let (mut whole, mut second_halves, mut migrations) = (Vec::new(), Vec::new(), 0);
    for hot in 0..NODES {
        for second in 0..period_s {
            let ratio = run_second(&mut sim, &nodes, &homes, hot)?;
            whole.push(ratio);
            second_halves.extend((second >= period_s / 2).then_some(ratio));
            for (lane, known) in &mut lanes {
                let leader = sim.leader(*lane).or(*known);
                migrations += u32::from(std::mem::replace(known, leader) != leader);
            }
        }
    }
    let mean = |ratios: Vec<f64>| ratios.iter().sum::<f64>() / ratios.len() as f64;
    let migrations = f64::from(migrations) / NODES as f64;
    Ok(Balance { whole: mean(whole), second_halves: mean(second_halves), migrations })
}

/// Gives the busiest node's load over the mean.
fn run_second(
    sim: &mut Sim,
    nodes: &[NodeId],
    homes: &[Vec<SpaceRef>],
    hot: usize,
) -> Result<f64, Violation> {
    let world = &mut sim.world;
    let before: Vec<_> = nodes.iter().map(|&node| world.attempts(node)).collect();
    let mut replies = Vec::new();
    for batch in 0..BATCHES_PER_SECOND {
        let home = &homes[(hot + DEAL[batch as usize % DEAL.len()]) % NODES];
        let rng = &mut world.rng;
        let (node, space) = (nodes[rng.usize(..NODES)], home[rng.usize(..home.len())]);
        let update = |key| Operation::new([Step::Get(key), Step::Derive(key)]);
        let batch: Vec<_> = (0..BATCH).map(|_| update(rng.u16(..100))).collect();
        replies.push(
            world.spawn(node, async move |cluster, guests| {
                cluster.run(&*guests, space, &batch).await
            }),
        );
        world.run_until(world.now_us() + 1_000_000 / BATCHES_PER_SECOND);
    }
    let outcomes = replies.into_iter().filter_map(|reply| reply.now_or_never()?.ok()).flatten();
    if let Some(error) = outcomes.filter_map(Result::err).next() {
        return Checker::Errors.fails(format!("a request failed: {error}"));
    }
    let loads = nodes.iter().zip(before).map(|(&node, before)| world.attempts(node) - before);
    let (most, total) = loads.fold((0, 0), |(most, total), load| (load.max(most), total + load));
    Ok(most as f64 * NODES as f64 / total as f64)
}
