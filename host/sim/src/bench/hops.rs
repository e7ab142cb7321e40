//! What a get and a set cost as the cluster grows.
//!
//! Every message takes the same time and disks take none, so a request's time gives its hops. Its
//! messages are all those that follow from it, Raft's and the feeds' too, even after its reply.

use crate::{Checker, Operation, Sim, Step, Violation, Weather};
use atoll_cluster::Config;
use std::fmt;

const HOP_US: u64 = 100;
const REQUESTS: u32 = 2_000;
/// Requests are this far apart, so that none shares a message with another.
const GAP_US: u64 = 5_000;
const KEYS: u16 = 10_000;

/// What each request of one kind took.
#[derive(Default)]
pub(super) struct Cost {
    hops: Vec<u64>,
    messages: Vec<u64>,
}

/// The mean and the 99th percentile of the hops, and then of the messages.
impl fmt::Display for Cost {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for mut counts in [self.hops.clone(), self.messages.clone()] {
            counts.sort_unstable();
            let mean = counts.iter().sum::<u64>() as f64 / counts.len() as f64;
            write!(formatter, "  {mean:7.2} ({:2})", counts[counts.len() * 99 / 100])?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Costs {
    pub get: Cost,
    pub set: Cost,
    /// The messages that clocks cause meanwhile, for each node and second.
    pub upkeep: f64,
}

pub(super) fn measure(seed: u64, nodes: usize) -> Result<Costs, Violation> {
    let mut sim = Sim::new(seed, Config { migration: false, ..Config::default() }, nodes)?;
    let space = sim.add_space((2 * nodes).next_power_of_two().ilog2() as u8)?;
    sim.settle()?;
    let world = &mut sim.world;
    world.weather = Weather { delay_us: HOP_US..=HOP_US, sync_us: 0..=0, ..Weather::default() };

    let (mut costs, members) = (Costs::default(), world.nodes());
    let (first_us, upkeep_before) = (world.now_us(), world.upkeep_messages);
    for request in 0..2 * REQUESTS {
        let (node, key) = (members[world.rng.usize(..nodes)], world.rng.u16(..KEYS));
        let (step, cost) = match request % 2 {
            0 => (Step::Set { key, size: 100, ttl_ms: None }, &mut costs.set),
            _ => (Step::Get(key), &mut costs.get),
        };
        let (start_us, before) = (world.now_us(), world.requested_messages);
        let mut reply = world.spawn(node, async move |cluster, guests| {
            cluster.run(&*guests, space, &[Operation::new([step])]).await.remove(0)
        });
        world.run_until(start_us);
        loop {
            match reply.try_recv() {
                Ok(None) => world.run_until(world.now_us() + HOP_US),
                Ok(Some(Ok(_))) => break,
                other => return Checker::Errors.fails(format!("a request gave {other:?}")),
            }
        }
        cost.hops.push((world.now_us() - start_us) / HOP_US);
        world.run_until(world.now_us() + GAP_US);
        cost.messages.push(world.requested_messages - before);
    }
    let node_seconds = (world.now_us() - first_us) as f64 / 1e6 * nodes as f64;
    costs.upkeep = (world.upkeep_messages - upkeep_before) as f64 / node_seconds;
    Ok(costs)
}
