//! Machines, the network between them, and time.

mod disk;
mod driver;
mod events;
mod network;
mod process;
mod trace;

pub use disk::Spindle;
pub use network::{Verdict, Weather};

use crate::service::{SharedLedger, SimService};
use crate::workload::Guests;
use atoll_cluster::catalog::{Catalog, TokenHash};
use atoll_cluster::message::Message;
use atoll_cluster::{Config, DiskSpace, Input, Node, Output, Start, TICK_MS, Time};
use atoll_model::{LaneId, NodeId, codec};
use atoll_txn::Cluster;
use disk::Disk;
use events::{Event, Events, Happening};
use futures_channel::oneshot;
use network::Network;
use process::Process;
use std::collections::BTreeMap;
use std::hash::Hasher;
use std::ops::RangeInclusive;
use std::sync::Arc;
use trace::Trace;

/// The wall time at which every world begins.
const EPOCH_MS: u64 = 1_800_000_000_000;
/// One message in this many is encoded and decoded on its way. For all, that would take a quarter
/// of a run's time.
const ENCODED_ONE_IN: u64 = 17;

/// What a right wall clock shows at a moment of the world's.
pub(crate) fn true_time_ms(now_us: u64) -> u64 {
    EPOCH_MS + now_us / 1_000
}

#[derive(Default)]
struct Machine {
    disk: Disk,
    process: Option<Process>,
    run: u32,
    /// What has come for it while it is paused.
    backlog: Option<Vec<Event>>,
    clock_error_ms: i64,
    /// A further error, and when it ends.
    clock_step: Option<(i64, u64)>,
    /// Once it has been removed, it has until then to finish its requests.
    exits_at_us: Option<u64>,
}

impl Machine {
    fn time(&self, now_us: u64) -> Time {
        let started_us = self.process.as_ref().map_or(now_us, |process| process.started_us);
        let step_ms = self.clock_step.filter(|it| now_us < it.1).map_or(0, |it| it.0);
        let wall_ms = true_time_ms(now_us).saturating_add_signed(self.clock_error_ms + step_ms);
        Time { steady_ms: (now_us - started_us) / 1_000, wall_ms }
    }
}

/// A crash that may have lost records of a log.
pub(crate) struct Amnesia {
    /// When those were made.
    pub during_us: RangeInclusive<u64>,
    /// Whether the node may have been a majority of a lane's voters by itself.
    pub was_alone: bool,
}

/// The machines of one cluster.
pub struct World {
    /// The source of every choice.
    pub rng: fastrand::Rng,
    /// How well the network and the disks work.
    pub weather: Weather,
    /// The messages so far that clients' requests caused.
    pub requested_messages: u64,
    /// Those that clocks caused.
    pub upkeep_messages: u64,
    /// A planted fault: a sync is taken to cover the writes that have missed its frame.
    pub acknowledges_queued_writes: bool,
    pub(crate) amnesias: Vec<Amnesia>,
    pub(crate) ledger: SharedLedger,
    config: Config,
    now_us: u64,
    machines: BTreeMap<NodeId, Machine>,
    network: Network,
    events: Events,
    trace: Trace,
    /// What the step at hand has left to do.
    output: Output,
}

impl World {
    /// A world with no machines, in which every node will have `config`.
    pub fn new(seed: u64, config: Config) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            weather: Weather::default(),
            requested_messages: 0,
            upkeep_messages: 0,
            acknowledges_queued_writes: false,
            amnesias: Vec::new(),
            ledger: SharedLedger::default(),
            config,
            now_us: 0,
            machines: BTreeMap::new(),
            network: Network::default(),
            events: Events::default(),
            trace: Trace::default(),
            output: Output::default(),
        }
    }

    /// The time since the start.
    pub fn now_us(&self) -> u64 {
        self.now_us
    }

    /// What a right wall clock shows.
    pub fn true_time_ms(&self) -> u64 {
        true_time_ms(self.now_us)
    }

    /// A digest of every event so far, with its time and its kind, and the bytes of some messages.
    pub fn trace(&self) -> u64 {
        self.trace.finish()
    }

    /// The machines that exist, whether or not they run.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.machines.keys().copied().collect()
    }

    /// The machines whose process takes requests, or will once it is no longer paused.
    pub fn running(&self) -> Vec<NodeId> {
        let runs = |it: &Machine| it.process.is_some() && it.exits_at_us.is_none();
        self.machines.iter().filter(|(_, it)| runs(it)).map(|(&id, _)| id).collect()
    }

    /// A running node.
    pub fn cluster(&self, node: NodeId) -> Option<&Cluster> {
        Some(&self.process(node)?.cluster)
    }

    /// The attempts that a node has run since it started.
    pub fn attempts(&self, node: NodeId) -> u64 {
        self.process(node).map_or(0, |process| process.guests.attempts())
    }

    /// The index up to which a node's disk has trimmed a lane's log, if it has that log.
    pub fn trimmed_to(&self, node: NodeId, lane: LaneId) -> Option<u64> {
        Some(self.machines.get(&node)?.disk.images.get(&lane)?.base.index)
    }

    /// Starts a node from its disk, unless it runs. An unknown one gets a new machine.
    pub fn start(&mut self, node: NodeId) {
        let others = self.nodes().into_iter().filter(|&other| other != node);
        let machine = self.machines.entry(node).or_default();
        if machine.process.is_some() {
            return;
        }
        tracing::info!(ms = self.now_us / 1_000, "node {node} starts");
        machine.clock_step.take_if(|_| machine.disk.may_vote_alone());
        let start = Start {
            me: node,
            seed: self.rng.u64(..),
            hash_key: node.0.into(),
            images: machine.disk.images.clone(),
            checkpoint: machine.disk.checkpoint(),
            founding: (node == Catalog::FOUNDER).then(|| ("first".into(), TokenHash::default())),
        };
        assert!(start.images.values().all(|image| image.is_whole()), "a stored log has a gap");
        let started = Node::new(self.config.clone(), machine.time(self.now_us), start);
        let started = started.expect("a checkpoint opens");
        others.for_each(|other| started.control().handle_introduction(other));
        let parts = started.parts();
        machine.process = Some(Process::new(started, self.now_us, self.ledger.clone()));
        machine.run += 1;
        for part in parts {
            let phase_us = self.rng.u64(..TICK_MS * 1_000);
            self.schedule(phase_us, node, false, Happening::Step(part, Some(Input::Tick.into())));
        }
    }

    /// Sets how many shards the nodes have that start from now on.
    pub fn set_shards(&mut self, shards: usize) {
        self.config.shards = shards;
    }

    /// Cuts a machine's power.
    pub fn crash(&mut self, node: NodeId) {
        let Some(machine) = self.machines.get_mut(&node) else { return };
        tracing::info!(ms = self.now_us / 1_000, "node {node} crashes");
        let began_us = machine.disk.unsynced_us.values().map(|[began_us, _]| *began_us).min();
        if let Some((process, began_us)) = machine.process.as_ref().zip(began_us) {
            let catalog = process.cluster.catalog();
            let mut voters = catalog.lanes.values().map(|lane| lane.voters.len());
            let was_alone = catalog.ring.size() < 3 || voters.any(|count| count < 3);
            let during_us = began_us..=self.now_us;
            self.amnesias.push(Amnesia { during_us, was_alone });
        }
        (machine.process, machine.backlog) = (None, None);
        machine.disk.crash(&mut self.rng);
    }

    /// Takes a machine away for good, with its disk.
    pub fn destroy(&mut self, node: NodeId) {
        tracing::info!(ms = self.now_us / 1_000, "node {node} is gone");
        self.machines.remove(&node);
    }

    /// Stops a process, as SIGSTOP would.
    pub fn pause(&mut self, node: NodeId) {
        tracing::info!(ms = self.now_us / 1_000, "node {node} is paused");
        if let Some(machine) = self.machines.get_mut(&node).filter(|it| it.process.is_some()) {
            machine.backlog.get_or_insert_default();
        }
    }

    /// Lets a paused process go on. It meets what has piled up in any order.
    pub fn resume(&mut self, node: NodeId) {
        let backlog = self.machines.get_mut(&node).and_then(|machine| machine.backlog.take());
        for event in backlog.into_iter().flatten() {
            self.events.push(self.now_us + self.rng.u64(..2_000), event);
        }
    }

    /// Lets no write of a machine finish for a while.
    pub fn stall_disk(&mut self, node: NodeId, ms: u64) {
        if ms > 0 {
            tracing::info!(ms = self.now_us / 1_000, "the disk of node {node} stalls for {ms} ms");
        }
        let until_us = self.now_us + ms * 1_000;
        self.machines.entry(node).and_modify(|machine| machine.disk.stalled_until_us = until_us);
    }

    /// Gives a running node's disk only so much room.
    pub fn limit_disk(&mut self, node: NodeId, free_bytes: u64, spare_bytes: u64) {
        let disk = &mut self.machines.get_mut(&node).expect("the node is known").disk;
        disk.room = Some(DiskSpace { free_bytes, spare_bytes, ..DiskSpace::UNLIMITED });
        let space = disk.space();
        self.cluster(node).expect("the node runs").control().handle_disk_space(space, None);
    }

    /// Makes a machine's checkpoint fail its checksums, until the node starts a new one.
    pub fn damage_disk(&mut self, node: NodeId) {
        tracing::info!(ms = self.now_us / 1_000, "the checkpoint of node {node} is damaged");
        self.machines.entry(node).and_modify(|machine| machine.disk.is_damaged = true);
    }

    /// Whether any machine still has a damaged checkpoint.
    pub fn has_damage(&self) -> bool {
        self.machines.values().any(|machine| machine.disk.is_damaged)
    }

    /// How many rows a machine's checkpoint has.
    pub fn stored_rows(&self, node: NodeId) -> usize {
        self.machines.get(&node).map_or(0, |machine| machine.disk.row_count())
    }

    /// Sets a machine's wall clock wrong.
    pub fn set_clock(&mut self, node: NodeId, error_ms: i64) {
        self.machines.entry(node).and_modify(|machine| machine.clock_error_ms = error_ms);
    }

    /// Adds an error to a machine's wall clock for a while. It ends early if the node starts with
    /// no other voter, or comes before such a node has set its clock, as nothing could then tell it from
    /// time that has passed.
    pub(crate) fn step_clock(&mut self, node: NodeId, step_ms: i64, lasting_ms: u64) {
        tracing::info!(ms = self.now_us / 1_000, "the clock of node {node} steps by {step_ms} ms");
        let step = Some((step_ms, self.now_us + lasting_ms * 1_000));
        let Some(machine) = self.machines.get_mut(&node) else { return };
        let now = machine.time(self.now_us);
        let is_unset = |it: &Process| it.cluster.control().cluster_time_ms(now).is_none();
        if !(machine.disk.may_vote_alone() && machine.process.as_ref().is_some_and(is_unset)) {
            machine.clock_step = step;
        }
    }

    /// Loses all messages from one machine to another.
    pub fn cut(&mut self, from: NodeId, to: NodeId) {
        tracing::info!(ms = self.now_us / 1_000, "node {from} cannot reach node {to}");
        self.network.cut_links.insert((from, to));
    }

    /// Loses all messages between `side` and the rest.
    pub fn isolate(&mut self, side: &[NodeId]) {
        for other in self.nodes().into_iter().filter(|node| !side.contains(node)) {
            for &node in side {
                self.cut(node, other);
                self.cut(other, node);
            }
        }
    }

    /// Loses all messages to a machine of some kinds, picked at random.
    pub fn deafen(&mut self, node: NodeId) {
        tracing::info!(ms = self.now_us / 1_000, "node {node} misses some kinds of message");
        self.network.deaf.insert(node, self.rng.u64(..));
    }

    /// Mends every link.
    pub fn reconnect(&mut self) {
        tracing::info!(ms = self.now_us / 1_000, "all links work");
        self.network.cut_links.clear();
        self.network.deaf.clear();
    }

    /// Shows every message from now on to `tap`, with its sender and receiver.
    pub fn tap(&mut self, tap: impl FnMut(NodeId, NodeId, &mut Message) -> Verdict + 'static) {
        self.network.tap = Some(Box::new(tap));
    }

    /// Ends [`Self::tap`].
    pub fn untap(&mut self) {
        self.network.tap = None;
    }

    /// Starts a task on a node. Its result is cancelled unless the node runs until it ends.
    pub(crate) fn spawn<T: 'static>(
        &mut self,
        node: NodeId,
        task: impl AsyncFnOnce(Cluster, Arc<Guests>) -> T + 'static,
    ) -> oneshot::Receiver<T> {
        self.spawn_client(node, async move |service| {
            task(service.cluster().clone(), service.host().guests.clone()).await
        })
    }

    /// The same, for a task that uses the node's service.
    pub(crate) fn spawn_client<T: 'static>(
        &mut self,
        node: NodeId,
        task: impl AsyncFnOnce(SimService) -> T + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        if let Some(process) = self.process(node) {
            let service = process.service.clone();
            process.spawn(async move { _ = sender.send(task(service).await) });
            self.schedule(0, node, true, Happening::Work);
        }
        receiver
    }

    /// Lets time pass.
    pub(crate) fn run_until(&mut self, until_us: u64) {
        while let Some((at_us, event)) = self.events.pop_until(until_us) {
            self.now_us = at_us;
            self.deliver(event);
        }
        self.now_us = until_us;
    }

    fn process(&self, node: NodeId) -> Option<&Process> {
        self.machines.get(&node)?.process.as_ref()
    }

    fn schedule(&mut self, delay_us: u64, node: NodeId, is_requested: bool, what: Happening) {
        let run = self.machines.get(&node).map(|machine| machine.run);
        let run =
            run.filter(|_| !matches!(what, Happening::Message(..) | Happening::ServiceMessage(..)));
        self.events.push(self.now_us + delay_us, Event { node, run, is_requested, what });
    }

    /// Puts a message on the network. `is_requested` says whether a client caused it.
    pub fn send(
        &mut self,
        from: NodeId,
        to: NodeId,
        is_requested: bool,
        mut message: Box<Message>,
    ) {
        *if is_requested { &mut self.requested_messages } else { &mut self.upkeep_messages } += 1;
        match self.network.tap.as_mut().map_or(Verdict::Pass, |tap| tap(from, to, &mut message)) {
            Verdict::Pass => {}
            Verdict::Drop => return,
            Verdict::Forge(reply) => {
                self.schedule(1, from, is_requested, Happening::Message(to, reply));
            }
        }
        if !self.network.carries(from, to, &*message) {
            return;
        }
        if (self.requested_messages + self.upkeep_messages).is_multiple_of(ENCODED_ONE_IN) {
            let bytes = codec::encode(&message);
            self.trace.write(&bytes);
            *message = codec::decode(&bytes).expect("a message decodes");
        }
        let [delay_us, second_delay_us] = self.weather.delays_us(&mut self.rng);
        let double = second_delay_us.map(|delay_us| (delay_us, message.clone()));
        for (delay_us, message) in delay_us.zip(Some(message)).into_iter().chain(double) {
            let queued_us = self.weather.megabits.map_or(0, |megabits| {
                let (until_ns, now_ns) =
                    (self.network.busy_until_ns.entry(from).or_default(), self.now_us * 1_000);
                let bytes = codec::encoded_len(&message) as u64;
                *until_ns = now_ns.max(*until_ns) + bytes * 8_000 / megabits;
                (*until_ns - now_ns) / 1_000
            });
            self.schedule(
                queued_us + delay_us,
                to,
                is_requested,
                Happening::Message(from, message),
            );
        }
    }
}
