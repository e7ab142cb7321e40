//! The control part of a node: what it has once, however many shards there are.
//!
//! It follows the coordinator, and hands each new catalog to the shards. It sends the heartbeats,
//! with the shards' reports in them. It divides memory and disk between the shards (`budget`), and
//! has them take turns at the one checkpoint (`checkpoints`). A request takes its lock only to ask
//! the coordinator something.

mod backlog;
mod budget;
mod checkpoints;
mod dispatch;
mod writing;

pub(crate) use budget::{Budget, Usage};
pub use checkpoints::CheckpointWrite;

use crate::catalog::{Catalog, Chain, Command, Member};
use crate::context::Context;
use crate::coordinator::{self, Coordinator};
use crate::group::Group;
use crate::holder::BUSIEST_REGIONS;
use crate::message::{Answer, Heartbeat, Message, Question, Vitals};
use crate::node::Shared;
use crate::requester::Route;
use crate::transaction::Promise;
use crate::{DiskSpace, Input, Order, Output, Pending, SessionId, Start, Time, cache, load};
use atoll_model::{LaneId, NodeId, api, codec};
use atoll_store::tier::{Flush, Flushed};
use backlog::BacklogMonitor;
use checkpoints::Checkpoints;
use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

const HEARTBEAT_MS: u64 = 250;

/// What every shard is to know of the node. They are told whenever it changes.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct NodeState {
    pub clock_offset_ms: Option<i64>,
    pub is_catalog_current: bool,
    pub is_stopping: bool,
    pub is_log_stuck: bool,
    pub is_disk_covered: bool,
    pub disk_fault: Option<String>,
}

/// The control part of a node.
pub struct Control {
    cx: Context,
    session: SessionId,
    shared: Arc<Shared>,
    coordinator: Coordinator,
    /// The way to the coordinator's leader.
    route: Route,
    checkpoints: Checkpoints,
    disk: DiskSpace,
    backlog: BacklogMonitor,
    published: NodeState,
    wakes_shards: bool,
    /// Who waits for the next tick.
    pauses: Vec<Promise<()>>,
    heartbeat_ms: u64,
    metered_ms: u64,
    /// Whether it has told the others that it is ready.
    has_announced: bool,
    has_filled_caches: bool,
    is_removed: bool,
    /// Members to ask while it has no catalog. It may be removed before it is sent one.
    contacts: BTreeSet<NodeId>,
}

/// Takes the coordinator's log out of what was stored, or founds a cluster.
pub(crate) fn open_coordinator(cx: &mut Context, start: &mut Start) -> Coordinator {
    let (mut coordinator, id) = (Coordinator::default(), LaneId::COORDINATOR);
    if let Some(image) = start.images.remove(&id) {
        coordinator.open(Group::open(cx, id, image));
    } else if let Some((folder, admin)) = start.founding.take() {
        let (url, peer) = (cx.config.url.clone(), cx.config.peer.clone());
        let founder = Member { has_joined: true, ..Member::new(folder, url, peer) };
        let catalog = Catalog::founded_by(founder, admin, cx.config.failures.unwrap_or(1));
        coordinator.open(Group::bootstrap(cx, id, &[start.me], codec::encode(&catalog)));
    }
    coordinator
}

/// The node's life: starting, being ready, and stopping.
impl Control {
    /// Whether this node is up and in touch with the coordinator.
    pub fn is_ready(&self) -> bool {
        let (cx, coordinator) = (&self.cx, &self.coordinator);
        let is_up = coordinator.catalog.ring.arc_of(cx.me).is_some();
        is_up && coordinator.has_synced(cx) && !coordinator.is_leader_silent(cx) && !cx.is_unfit()
    }

    /// Whether it has, at some time since its start, held all the cache regions that the ring gave
    /// it. Until then each has a holder fewer, so whoever restarts nodes in turn waits for this. It
    /// stays so: when a node is lost, the others take on its regions while they serve.
    pub fn has_filled_caches(&self) -> bool {
        self.has_filled_caches
    }

    /// Whether the cluster has let this node go, so that it should exit.
    pub fn is_removed(&self) -> bool {
        self.is_removed
    }

    /// The cluster as this node alone knows it, for when the coordinator cannot be asked.
    pub fn local_status(&self) -> api::Cluster {
        coordinator::describe(&self.cx, &self.coordinator.catalog, None)
    }

    /// The cluster's time at this reading of the machine's clocks, once this node has learnt it.
    pub fn cluster_time_ms(&mut self, now: Time) -> Option<u64> {
        self.cx.clock.advance(now);
        self.cx.clock.cluster_ms()
    }

    /// Gives what [`Self::cluster_time_ms`] would be if the node's last run had gone on until now.
    pub fn resume_time(&mut self, now: Time, time_ms: u64) {
        self.cx.clock.advance(now);
        self.cx.clock.resumed_ms = Some(self.cx.clock.offset_of(time_ms));
    }

    /// Notes that a member has answered at one of this node's `join` addresses.
    pub fn handle_introduction(&mut self, node: NodeId) {
        self.contacts.extend(self.coordinator.catalog.members.is_empty().then_some(node));
    }

    /// Notes that a connection to `node` broke or could not be made.
    pub fn handle_unreachable(&mut self, node: NodeId) {
        self.cx.suspect(node);
        self.route.doubt(node);
        self.shared.shards.each().for_each(|mut shard| shard.handle_unreachable(node));
        self.wakes_shards = true;
    }

    /// Resolves at the next tick.
    pub fn pause(&mut self) -> Pending<()> {
        let (promise, pending) = Pending::new();
        self.pauses.push(promise);
        pending
    }

    /// Starts to hand over every leadership, and to take on no more.
    pub fn begin_stop(&mut self) {
        self.cx.stopping = true;
        self.heartbeat();
    }

    /// Whether this node still leads a group in which another could, or shares a cache region.
    pub fn can_hand_over(&self) -> bool {
        self.coordinator.group.iter().any(|group| self.cx.can_hand_over(group))
            || self.shared.shards.each().any(|shard| shard.can_hand_over())
    }

    /// The next thing for the autoscaler's provider to do.
    pub fn poll_order(&mut self) -> Option<Order> {
        self.coordinator.leading()?.0.poll_order()
    }

    /// Notes that the provider has carried out an order, or why it has not.
    pub fn handle_order_result(&mut self, order: Order, result: Result<(), String>) {
        if let Some((leader, ..)) = self.coordinator.leading() {
            leader.handle_order_result(&self.cx, order, result);
        }
    }
}

/// The disk.
impl Control {
    /// Gives the room on the disk, and why it can take no more, if it cannot. Until the first call
    /// it is taken to have no end. The shards go by the room from the next tick on: until then each
    /// counts what it accepts against the room that it was last told of.
    pub fn handle_disk_space(&mut self, space: DiskSpace, fault: Option<String>) {
        (self.disk, self.cx.disk_fault) = (space, fault);
        self.checkpoints.compaction = space.compaction;
        self.publish_state();
    }

    /// Whether [`Self::poll_flush`] should be called, though it may give nothing yet.
    pub fn has_flush_steps(&self) -> bool {
        self.checkpoints.has_steps()
    }

    /// Takes a short step towards the next write to the checkpoint, and gives that once it is
    /// whole. There is none until the last has ended.
    pub fn poll_flush(&mut self) -> Option<CheckpointWrite> {
        self.checkpoints.poll_flush(&self.shared.shards)
    }

    /// Takes what came of a flush: that it is synced, or the flush itself and the damage that it met,
    /// in which case it has changed nothing.
    pub fn handle_flushed(&mut self, result: Result<Flushed, (Flush, String)>) {
        self.checkpoints.handle_flushed(&mut self.cx, &self.shared.shards, result);
    }

    /// Takes word that a step of compaction has ended, with the damage that it met, if any.
    pub fn handle_compacted(&mut self, damage: Option<String>) {
        self.checkpoints.handle_compacted(&mut self.cx, &self.shared.shards, damage);
    }

    /// For a node that is about to exit: starts a checkpoint unless the disk is up to date, and says
    /// whether to wait, for that or for the log. Other nodes may go on writing, so it waits no
    /// longer than it takes to store what it had at the first call.
    pub fn checkpoint(&mut self) -> bool {
        self.checkpoints.finish(&mut self.cx, &self.shared.shards)
    }
}

impl Control {
    pub(crate) fn new(
        cx: Context,
        session: SessionId,
        coordinator: Coordinator,
        shared: Arc<Shared>,
    ) -> Self {
        let control = Self {
            session,
            shared,
            route: Route::new(LaneId::COORDINATOR, session),
            checkpoints: Checkpoints::default(),
            disk: DiskSpace::UNLIMITED,
            backlog: BacklogMonitor::default(),
            published: NodeState::default(),
            wakes_shards: true,
            pauses: Vec::new(),
            heartbeat_ms: 0,
            metered_ms: 0,
            has_announced: false,
            has_filled_caches: false,
            is_removed: coordinator.catalog.is_removed(cx.me),
            contacts: BTreeSet::new(),
            coordinator,
            cx,
        };
        control.rebalance();
        control.shared.shards.each().for_each(|mut shard| shard.holder.warm_up_all());
        control
    }

    pub(crate) fn step(
        &mut self,
        now: Time,
        inputs: impl IntoIterator<Item = Input>,
        output: &mut Output,
    ) {
        self.cx.clock.advance(now);
        for input in inputs {
            match input {
                Input::Message(from, message) => self.handle_message(from, message),
                Input::Tick => self.tick(),
                Input::Written(sequence) => self.cx.journal.finish_write(sequence),
                Input::Loaded(..) => unreachable!("the control part reads no cells"),
            }
        }
        loop {
            while let Some(message) = self.cx.loopback.pop_front() {
                self.handle_message(self.cx.me, message);
            }
            if self.coordinator.advance(&mut self.cx) {
                self.publish_catalog();
                self.heartbeat();
            }
            if self.cx.loopback.is_empty() {
                break;
            }
        }
        self.publish_state();
        self.cx.drain_into(output);
        output.wakes_shards |= std::mem::take(&mut self.wakes_shards);
        output.has_flush_steps |= self.has_flush_steps();
    }

    pub(crate) fn leader(&self) -> Option<(NodeId, u64)> {
        self.route.leader()
    }

    pub(crate) fn term(&self) -> u64 {
        self.coordinator.group.as_ref().map_or(0, Group::term)
    }

    pub(crate) fn ask(&mut self, question: Question) -> Pending<Answer> {
        let answer = self.route.ask(&mut self.cx, question);
        self.seek_leader();
        answer
    }

    /// Has the coordinator apply a command, once.
    pub fn command(&mut self, command: Command) -> Pending<Answer> {
        let id = self.cx.rng.u64(..);
        self.ask(Question::Command { id, command })
    }

    pub(crate) fn vitals(&self) -> Vitals {
        let cpu_us: u64 = self.shared.rates.spending().iter().map(|(_, it)| it.cpu_us).sum();
        let mut vitals = Vitals {
            memory_limit: self.cx.config.memory,
            full: self.cx.disk_fault.clone(),
            damage: self.checkpoints.damage.clone(),
            backlog: self.backlog.backlog,
            guest_cpu: cpu_us as f64 / 1e6 / self.cx.config.cores as f64,
            ..Vitals::default()
        };
        self.shared.shards.each().for_each(|shard| shard.add_to_vitals(&mut vitals));
        vitals.memory_used =
            vitals.cell_memory + vitals.cache_memory + vitals.replica_memory + vitals.hosted_memory;
        vitals
    }

    fn tick(&mut self) {
        let (cx, shards) = (&mut self.cx, &self.shared.shards);
        let last_tick_ms = cx.now.steady_ms;
        cx.tick();
        let (mut is_log_stuck, mut is_report_urgent) = (cx.journal.is_stuck(), false);
        for shard in shards.each() {
            is_log_stuck |= shard.cx.journal.is_stuck();
            is_report_urgent |= shard.caches.has_news();
        }
        cx.is_log_stuck = is_log_stuck;

        self.coordinator.tick(cx);
        self.route.tick(cx);
        self.pauses.drain(..).for_each(|promise| _ = promise.send(Ok(())));
        self.checkpoints.tick(cx, shards);

        let period_ms = cx.since(self.metered_ms);
        let period_ms = cx.every(&mut self.metered_ms, load::PERIOD_MS).then_some(period_ms);
        self.shared.rates.tick(&self.coordinator.catalog, cx.since(last_tick_ms), period_ms);
        let usage = self.rebalance();
        self.backlog.tick(&self.cx, usage);
        if is_report_urgent || self.cx.since(self.heartbeat_ms) >= HEARTBEAT_MS {
            self.heartbeat();
        }
        self.seek_leader();
    }

    /// Gives the shards their budgets, and returns what they use together.
    fn rebalance(&self) -> Usage {
        let usages: Vec<_> = self.shared.shards.each().map(|shard| shard.usage()).collect();
        let budgets = budget::divide(&self.cx.config, self.disk, &usages);
        self.shared.shards.each().zip(budgets).for_each(|(mut shard, it)| shard.follow_budget(it));
        usages.into_iter().fold(Usage::default(), |sum, it| sum + it)
    }

    /// The shards get it first, so that a request meets none that is behind the catalog it has read.
    fn publish_catalog(&mut self) {
        let catalog = Arc::new(self.coordinator.catalog.clone());
        self.is_removed |= catalog.is_removed(self.cx.me);
        self.shared.shards.each().for_each(|mut shard| shard.follow_catalog(&catalog));
        self.shared.catalog.store(catalog);
        self.wakes_shards = true;
    }

    fn publish_state(&mut self) {
        let cx = &self.cx;
        let state = NodeState {
            clock_offset_ms: cx.clock.offset_ms(),
            is_catalog_current: self.coordinator.is_current(cx),
            is_stopping: cx.stopping,
            is_log_stuck: cx.is_log_stuck,
            is_disk_covered: self.checkpoints.writing.is_covered(),
            disk_fault: cx.disk_fault.clone(),
        };
        if state != self.published {
            self.shared
                .shards
                .each()
                .for_each(|mut shard| shard.follow_state(cx.clock.machine(), &state));
            self.shared.clock_offset_ms.store(state.clock_offset_ms.map(Arc::new));
            (self.published, self.wakes_shards) = (state, true);
        }
        self.shared.has_synced.store(self.coordinator.has_synced(cx), Ordering::Release);
    }

    fn heartbeat(&mut self) {
        let (cx, catalog) = (&mut self.cx, &self.coordinator.catalog);
        self.heartbeat_ms = cx.now.steady_ms;
        if cx.is_unfit() {
            catalog.members.keys().for_each(|&node| cx.send(node, Message::Unfit));
        }
        self.route.is_wanted |=
            self.route.leader().is_none() || self.coordinator.is_leader_silent(cx);
        let Some((leader, _)) = self.route.leader() else { return };

        let cx = &self.cx;
        let mut heartbeat = Heartbeat {
            catalog_index: self.shared.catalog.load().index,
            url: cx.config.url.clone(),
            peer: cx.config.peer.clone(),
            failures: cx.config.failures,
            vitals: self.vitals(),
            lanes: Vec::new(),
            regions: Vec::new(),
            cache: cache::start_report(cx, catalog, self.session),
            spending: self.shared.rates.spending(),
            scale_name: cx.config.scale_name.clone(),
            can_scale: cx.config.scaling.is_some(),
            clock: cx.clock.reading(),
        };
        self.shared.shards.each().for_each(|mut shard| shard.add_to_heartbeat(&mut heartbeat));
        heartbeat.regions.sort_by_key(|&(space, _, load)| (Reverse(load.total), space));
        heartbeat.regions.truncate(BUSIEST_REGIONS);
        self.cx.send(leader, Message::Heartbeat(Box::new(heartbeat)));
    }

    /// Others pass over a node that has stopped. In a rolling restart the next stops before that
    /// wears off, and this one may then be the only successor in a lane or holder of a region.
    fn note_readiness(&mut self) {
        if !self.is_ready() {
            return;
        }
        let (cx, catalog) = (&mut self.cx, &self.coordinator.catalog);
        if !std::mem::replace(&mut self.has_announced, true) {
            catalog.members.keys().for_each(|&node| cx.send(node, Message::Ready));
        }
        let is_missing = |(region, chain): (u16, &Chain)| {
            let mut planned =
                catalog.placement().cache_ring(region).take(usize::from(catalog.failures) + 1);
            planned.any(|it| it == cx.me)
                && chain.serving().iter().all(|it| it.session != self.session)
        };
        self.has_filled_caches =
            self.has_filled_caches || !(0..).zip(&catalog.chains).any(is_missing);
    }

    /// Asks every node that may be a voter of the coordinator, by any account that this node has.
    fn seek_leader(&mut self) {
        if !self.route.should_seek(&self.cx) {
            return;
        }
        let members = &self.coordinator.catalog.members;
        let mut nodes: BTreeSet<_> =
            self.coordinator.group.iter().flat_map(Group::voters).collect();
        nodes.extend(self.contacts.iter().filter(|_| members.is_empty()));
        // All the voters that it knows of may have been replaced while it was away.
        nodes.extend(self.cx.rng.choice(members.keys()));
        nodes
            .into_iter()
            .for_each(|node| self.cx.send(node, Message::WhoLeads { lane: LaneId::COORDINATOR }));
    }
}
