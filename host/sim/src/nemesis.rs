//! Random faults and changes of the cluster's shape.
//!
//! Anything that can be undone may happen at any time, to any number of nodes. A machine is lost
//! for good, or its checkpoint damaged, only when the cluster has said that it can survive that.

use crate::{Coverage, Sim, Weather};
use atoll_cluster::catalog::{Command, Unit};
use atoll_model::api::Replication;
use atoll_model::{LaneId, NodeId, Prefix};
use std::collections::BTreeSet;

const SHARD_COUNTS: [usize; 3] = [1, 2, 8];

const MAX_NODES: usize = 8;
const POLICIES: [Replication; 3] =
    [Replication::Adaptive, Replication::Update, Replication::Invalidate];

pub(crate) struct Nemesis {
    failures: usize,
    /// The nodes that have been told to leave, whether or not the cluster heard.
    drained: BTreeSet<NodeId>,
    /// The lost machines that nobody has asked to remove yet.
    destroyed: Vec<NodeId>,
    /// The one node whose clock takes large steps, so that no majority agrees on them.
    erratic: Option<NodeId>,
}

impl Nemesis {
    pub fn new(failures: u8) -> Self {
        let (drained, destroyed) = Default::default();
        Self { failures: failures.into(), drained, destroyed, erratic: None }
    }

    pub fn strike(&mut self, sim: &mut Sim, coverage: &mut Coverage) {
        let victim = choose_victim(sim);
        let (nodes, world) = (sim.world.nodes(), &mut sim.world);
        // Nodes differ in their shards, and a disk is opened with other counts than it was written with.
        let shards = SHARD_COUNTS[world.rng.usize(..SHARD_COUNTS.len())];
        world.set_shards(shards);
        match world.rng.u8(..41) {
            0..7 => sim.heal(),
            7..10 => {
                coverage.crashes += 1;
                world.crash(victim);
                if world.rng.bool() {
                    world.start(victim);
                }
            }
            10 => {
                coverage.crashes += nodes.len() as u64;
                nodes.iter().for_each(|&node| world.crash(node));
                nodes.iter().for_each(|&node| world.start(node));
            }
            11 => sim.stop_gently(victim),
            12..14 => {
                coverage.pauses += 1;
                world.pause(victim);
            }
            14..17 => {
                coverage.partitions += 1;
                partition(sim, victim);
            }
            17 => {
                let ms = world.rng.u64(..5_000);
                world.stall_disk(victim, ms);
            }
            18 => {
                let error_ms = world.rng.i64(-3_000..3_000);
                world.set_clock(victim, error_ms);
            }
            19..21 => {
                let [loss, repeat, lateness, gathering] =
                    [0.2, 0.2, 0.05, 1.0].map(|most| most * world.rng.f64());
                let (delay_us, sync_us) =
                    (0..=world.rng.u64(..30_000), 0..=world.rng.u64(..40_000));
                world.weather = Weather {
                    delay_us,
                    sync_us,
                    loss,
                    repeat,
                    lateness,
                    gathering,
                    ..Weather::default()
                };
            }
            21..24 if nodes.len() < MAX_NODES => {
                coverage.joins += u64::from(sim.try_join().is_some())
            }
            24..26 => coverage.drains += u64::from(self.drain(sim, victim)),
            26..28 => coverage.losses += u64::from(self.destroy(sim, victim)),
            28..31 => {
                let (index, depth) = (world.rng.usize(..sim.spaces.len()), world.rng.u8(..4));
                let policy = world.rng.choice(POLICIES);
                sim.command(Sim::put_space(index, Some(depth), policy));
            }
            31..33 => world.deafen(victim),
            33..35 => coverage.damages += u64::from(self.damage(sim, victim)),
            35..38 => {
                coverage.clock_steps += 1;
                // From 16 s to a year, either way, for less than the minute that a lone node waits.
                let step_ms =
                    (1_i64 << world.rng.u8(14..36)) * if world.rng.u8(..4) == 0 { -1 } else { 1 };
                let (step_ms, lasting_ms) =
                    (step_ms + world.rng.i64(0..4_000), world.rng.u64(..20_000));
                world.step_clock(*self.erratic.get_or_insert(victim), step_ms, lasting_ms);
            }
            _ => migrate(sim, victim),
        }
    }

    fn drain(&mut self, sim: &mut Sim, victim: NodeId) -> bool {
        if let Some(node) = self.destroyed.pop() {
            return sim.command(Command::DrainNode { node }).is_some();
        }
        // Shrinking below a full set of voters just as one dies would be one failure too many.
        let staying = sim.world.nodes().iter().filter(|it| !self.drained.contains(it)).count();
        if staying < 2 || (staying <= 2 * self.failures + 1 && sim.settled_status().is_none()) {
            return false;
        }
        self.drained.insert(victim);
        sim.command(Command::DrainNode { node: victim }).is_some()
    }

    /// Heals the cluster, and says whether it can then survive as many losses as it is to.
    fn can_survive(&self, sim: &mut Sim) -> bool {
        sim.heal();
        let staying = sim.world.nodes().iter().filter(|it| !self.drained.contains(it)).count();
        // Twice, since a status can be from before the faults were felt.
        staying > 2 * self.failures
            && !sim.world.has_damage()
            && (0..2).all(|_| {
                sim.run_for(1_500);
                sim.settled_status().is_some()
            })
    }

    fn damage(&self, sim: &mut Sim, victim: NodeId) -> bool {
        self.can_survive(sim).then(|| sim.world.damage_disk(victim)).is_some()
    }

    fn destroy(&mut self, sim: &mut Sim, victim: NodeId) -> bool {
        if !self.can_survive(sim) {
            return false;
        }
        let nodes = sim.world.nodes();
        let others = nodes.into_iter().filter(|&node| node != victim);
        for node in std::iter::once(victim).chain(others).take(self.failures) {
            sim.world.destroy(node);
            self.destroyed.push(node);
        }
        true
    }
}

/// A lane's leader as often as any node.
fn choose_victim(sim: &mut Sim) -> NodeId {
    let lane = sim.world.rng.choice(&sim.spaces).map_or(LaneId::COORDINATOR, |space| space.lane);
    let (leader, nodes) = (sim.leader(lane), sim.world.nodes());
    let rng = &mut sim.world.rng;
    leader.filter(|_| rng.bool()).or_else(|| rng.choice(nodes)).expect("a machine is left")
}

fn partition(sim: &mut Sim, victim: NodeId) {
    let world = &mut sim.world;
    let mut others = world.nodes();
    others.retain(|&node| node != victim);
    match world.rng.u8(..5) {
        0 => others.into_iter().for_each(|other| world.cut(victim, other)),
        1 => others.into_iter().for_each(|other| world.cut(other, victim)),
        2 => world.isolate(&[victim]),
        kind => {
            others.retain(|_| world.rng.bool());
            if kind == 3 {
                others.push(victim);
                return world.isolate(&others);
            }
            for other in others {
                world.cut(victim, other);
                world.cut(other, victim);
            }
        }
    }
}

/// As the balancer does under more load than these runs have.
fn migrate(sim: &mut Sim, to: NodeId) {
    let rng = &mut sim.world.rng;
    let Some(&space) = rng.choice(&sim.spaces) else { return };
    let region = Unit::Region(space.id, Prefix::around(rng.u64(..), rng.u8(..3)));
    let unit = if rng.bool() { Unit::Lane(space.lane) } else { region };
    sim.command(Command::Migrate { unit, to: Some(to) });
}
