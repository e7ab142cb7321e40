//! Simulated runs: random seeds, planted faults, and the schedules that the design must survive.

mod caches;
mod clocks;
mod identities;
mod jobs;
mod local_commits;
mod memory;
mod moves;
mod planted;
mod prompt;
mod races;
mod replicas;
mod restarts;
mod scans;
mod seeds;
mod shards;
mod snapshots;
mod tier;

use atoll_cluster::message::Message;
use atoll_cluster::{Config, SpaceRef};
use atoll_model::api::SpaceKind;
use atoll_model::{NodeId, Version};
use atoll_sim::{Completion, Key, Operation, Sim, Step, Verdict};
use std::cell::RefCell;
use std::rc::Rc;

/// Each scenario runs with this many different timings.
const TIMINGS: u64 = 3;
/// The faults of the short seeds of `scripts/bench soak` last this long.
const BURST_SECONDS: u8 = 3;

/// A settled cluster with one space.
struct Stage {
    sim: Sim,
    space: SpaceRef,
    leader: NodeId,
    /// The other nodes, the space's backup first.
    others: Vec<NodeId>,
}

impl Stage {
    fn new(seed: u64, config: Config, nodes: usize, depth: u8) -> Self {
        Self::of_kind(SpaceKind::Durable, seed, config, nodes, depth)
    }

    fn of_kind(kind: SpaceKind, seed: u64, config: Config, nodes: usize, depth: u8) -> Self {
        println!("seed {seed}");
        let mut sim = Sim::new(seed, config, nodes).unwrap();
        let space = sim.add_space_of(kind, depth).unwrap();
        sim.settle().unwrap();
        let leader = sim.leader(space.lane).unwrap();
        let backup = sim.table(space).unwrap().regions[0].holders.last().unwrap().node;
        let mut others = sim.world.nodes();
        others.retain(|&node| node != leader);
        others.sort_by_key(|&node| node != backup);
        Self { sim, space, leader, others }
    }

    fn call(&mut self, node: NodeId, operation: Operation) -> Completion {
        self.sim.call(node, self.space, operation).unwrap()
    }

    fn send(&mut self, node: NodeId, operation: Operation) -> usize {
        self.sim.send(node, self.space, vec![operation])[0]
    }

    /// Commits through `node`.
    fn commit(&mut self, node: NodeId, step: Step) {
        let completion = self.call(node, Operation::new([step]));
        assert!(matches!(completion, Completion::Done(..)), "{completion:?}");
    }

    /// The digest of an object as `node` reads it; 0 if it is missing.
    fn read(&mut self, node: NodeId, key: Key) -> u64 {
        let completion = self.call(node, Operation::new([Step::Get(key)]));
        completion.seen().unwrap_or_else(|| panic!("{completion:?}")).reads[0]
    }

    /// The log index of a version that a call has given.
    fn index_of(&self, version: Version) -> u64 {
        let cluster = self.sim.world.cluster(self.sim.world.running()[0]).unwrap();
        cluster.version_offset(self.space.id).unwrap().to_lane(version).unwrap().index()
    }

    fn await_new_leader(&mut self) -> NodeId {
        let (lane, old) = (self.space.lane, self.leader);
        self.sim.until("another leads", |sim| sim.leader(lane).filter(|&it| it != old)).unwrap()
    }
}

/// Runs a scenario, and then all the checkers.
fn play(config: Config, nodes: usize, depth: u8, scenario: impl Fn(&mut Stage)) {
    for seed in 0..TIMINGS {
        let mut stage = Stage::new(seed, config.clone(), nodes, depth);
        scenario(&mut stage);
        stage.sim.world.untap();
        stage.sim.verify().unwrap();
    }
}

fn lose(stage: &mut Stage, is_lost: impl Fn(NodeId, &Message) -> bool + 'static) {
    stage.sim.world.tap(move |_, to, message| match is_lost(to, message) {
        true => Verdict::Drop,
        false => Verdict::Pass,
    });
}

/// A message that is kept from its receiver, after its sender and receiver.
type Held = Rc<RefCell<Option<(NodeId, NodeId, Message)>>>;

/// Keeps back the latest message of a kind, until [`let_through`].
fn hold_back(stage: &mut Stage, is_held: fn(&Message) -> bool) -> Held {
    let held = Held::default();
    let kept = held.clone();
    stage.sim.world.tap(move |from, to, message| {
        if !is_held(message) {
            return Verdict::Pass;
        }
        kept.replace(Some((from, to, message.clone())));
        Verdict::Drop
    });
    held
}

fn let_through(stage: &mut Stage, held: &Held) {
    let (from, to, message) = held.take().unwrap();
    stage.sim.world.untap();
    stage.sim.world.send(from, to, false, message.into());
}

fn set(key: Key) -> Step {
    Step::Set { key, size: 100, ttl_ms: None }
}
