//! A node: the parts of this crate behind one interface for a driver.
//!
//! The driver calls any `handle_*` or transaction methods, then [`Node::advance`], and then takes
//! what the `poll_*` methods give until they give nothing.

mod dispatch;
mod memory;
mod readiness;
mod reads;
mod reports;
mod tenants;
mod transactions;
mod vitals;

pub use reads::{Reading, Scanning};
pub use transactions::Begin;

use crate::cache::{Caches, Reply, Task};
use crate::catalog::{Catalog, Command, Member, TokenHash};
use crate::context::Context;
use crate::coordinator::Coordinator;
use crate::group::Group;
use crate::holder::Holder;
use crate::lane::Lane;
use crate::lending::VictimCache;
use crate::load::{CALM_PERIOD_MS, PERIOD_MS};
use crate::message::{Answer, Message, Question};
use crate::rates::Rates;
use crate::replicas::Replicas;
use crate::requester::Requester;
use crate::{CommitId, Config, DiskSpace, Order, Pending, SpaceRef, Time};
use atoll_model::item::{Outcome, Request};
use atoll_model::{CellKey, LaneId, NodeId, Result, SpaceId, codec};
use atoll_store::log::{Images, PeerId, Record};
use atoll_store::tier::{Checkpointed, Fault, Flush, Flushed, Load, Loaded};
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

const HEARTBEAT_MS: u64 = 250;

/// What a node starts from.
pub struct Start {
    /// Its id.
    pub me: NodeId,
    /// Seeds all its random choices, and must differ from one start to the next.
    pub seed: u64,
    /// Keys the hash tables of cache spaces. It is to be secret.
    pub hash_key: u128,
    /// What its log holds.
    pub images: Images,
    /// What its checkpoint holds.
    pub checkpoint: Checkpointed,
    /// For the founder: its folder's name and the admin token. They count only if the log is empty.
    pub founding: Option<(String, TokenHash)>,
}

/// Operations that another node has sent to this one, as their lane's leader, to run in order.
pub struct Forwarded {
    /// Their space.
    pub space: SpaceRef,
    /// The only term in which they may commit.
    pub term: u64,
    /// Each with the id under which to commit or conclude it.
    pub operations: Vec<(CommitId, Bytes)>,
}

/// One member of the cluster.
pub struct Node {
    cx: Context,
    coordinator: Coordinator,
    lanes: BTreeMap<LaneId, Lane>,
    /// For each lane that this node has left, the last peer that it was.
    retired: BTreeMap<LaneId, PeerId>,
    holder: Holder,
    victims: VictimCache,
    replicas: Replicas,
    caches: Caches,
    rates: Rates,
    requester: Requester,
    forwarded: VecDeque<Forwarded>,
    heartbeat_ms: u64,
    /// Whether it has told the others that it is ready.
    has_announced: bool,
    has_filled_caches: bool,
    /// When it last looked for what deleted spaces have left, and after how many deletions.
    swept_ms: u64,
    swept_at: u64,
    is_removed: bool,
    /// Members to ask while it has no catalog. It may be removed before it is sent one.
    contacts: BTreeSet<NodeId>,
    /// The write and the count of checkpoints that [`Self::checkpoint`] waits for at most.
    last_goal: Option<(u64, u64)>,
}

impl Node {
    /// Resumes from what was stored, or starts anew. It fails on a checkpoint that it cannot read.
    pub fn new(config: Config, now: Time, start: Start) -> Result<Self, codec::DecodeError> {
        let mut cx = Context::new(start.me, config, now, start.seed);
        let mut holder = Holder::open(&cx, start.checkpoint)?;
        let (mut coordinator, mut lanes, mut retired) =
            (Coordinator::default(), BTreeMap::new(), BTreeMap::new());
        for (id, image) in start.images {
            if image.standing.retired {
                retired.insert(id, image.standing.peer);
            } else if id == LaneId::COORDINATOR {
                coordinator.open(Group::open(&cx, id, image));
            } else {
                let group = Group::open(&cx, id, image);
                let mut lane = Lane::open(&cx, id, group, &mut holder, &coordinator.catalog);
                lane.replica.group.begin_recovery(&mut cx);
                lanes.insert(id, lane);
            }
        }
        if let Some((folder, admin)) = start.founding.filter(|_| coordinator.group.is_none()) {
            let (url, peer) = (cx.config.url.clone(), cx.config.peer.clone());
            let founder = Member { has_joined: true, ..Member::new(folder, url, peer) };
            let catalog = Catalog::founded_by(founder, admin, cx.config.failures.unwrap_or(1));
            coordinator.open(Group::found(
                &mut cx,
                LaneId::COORDINATOR,
                &[start.me],
                codec::encode(&catalog),
            ));
        }
        let requester = Requester::new(&mut cx);
        let caches = Caches::new(&cx, requester.session, start.hash_key);
        let forwarded = VecDeque::new();
        let mut node = Self {
            cx,
            coordinator,
            lanes,
            retired,
            holder,
            victims: VictimCache::default(),
            replicas: Replicas::default(),
            caches,
            rates: Rates::default(),
            requester,
            forwarded,
            heartbeat_ms: 0,
            has_announced: false,
            has_filled_caches: false,
            swept_ms: 0,
            swept_at: 0,
            is_removed: false,
            contacts: BTreeSet::new(),
            last_goal: None,
        };
        node.follow_catalog();
        Ok(node)
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.cx.me
    }

    /// The time of the last tick. Its wall time is the cluster's if the machine's is far from that.
    pub fn now(&self) -> Time {
        self.cx.now
    }

    /// The cluster's time as of the last [`Self::handle_time`], once this node has learnt it.
    pub fn cluster_time_ms(&self) -> Option<u64> {
        self.cx.clock.cluster_ms()
    }

    /// Gives what [`Self::cluster_time_ms`] would be if the node's last run had gone on until now.
    pub fn resume_time(&mut self, time_ms: u64) {
        self.cx.clock.resumed_ms = Some(self.cx.clock.offset_of(time_ms));
    }

    /// This node's settings.
    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    /// This node's copy of the catalog.
    pub fn catalog(&self) -> &Catalog {
        &self.coordinator.catalog
    }

    /// Whether the catalog has been current in the last ten seconds.
    pub fn has_synced(&self) -> bool {
        self.coordinator.has_synced(&self.cx)
    }

    /// Whether this node is up and in touch with the coordinator.
    pub fn is_ready(&self) -> bool {
        let is_up = self.catalog().ring.arc_of(self.cx.me).is_some();
        is_up
            && self.has_synced()
            && !self.coordinator.is_leader_silent(&self.cx)
            && !self.cx.is_unfit()
    }

    /// Whether the cluster has let this node go, so that it should exit.
    pub fn is_removed(&self) -> bool {
        self.is_removed
    }

    /// Asks the leader of a lane, or of the coordinator.
    pub fn ask(&mut self, lane: LaneId, question: Question) -> Pending<Answer> {
        let answer = self.requester.route(lane).ask(&mut self.cx, question);
        self.seek_leaders();
        answer
    }

    /// Has the coordinator apply a command, once.
    pub fn command(&mut self, command: Command) -> Pending<Answer> {
        let id = self.cx.rng.u64(..);
        self.ask(LaneId::COORDINATOR, Question::Command { id, command })
    }

    /// Runs a request on a cache space, if that takes no other node. `region` is that of its key.
    pub fn run_item(
        &mut self,
        space: SpaceId,
        region: u8,
        request: &Request,
    ) -> Option<Result<Outcome>> {
        self.caches.run_now(&self.cx, &self.coordinator.catalog, (space, region), request)
    }

    /// Has a holder run a task on one region of a cache space, once.
    pub fn start_task(&mut self, space: SpaceId, region: u8, task: Task) -> Pending<Reply> {
        self.caches.start(&mut self.cx, &self.coordinator.catalog, (space, region), task)
    }

    /// For each space that is `wanted`, up to `limit` cells that this node should sweep.
    pub fn garbage(
        &mut self,
        limit: usize,
        wanted: impl Fn(SpaceId) -> bool,
    ) -> Vec<(SpaceRef, Vec<CellKey>)> {
        let mut garbage = self.holder.garbage(&self.cx, limit, wanted);
        let spaces = &self.coordinator.catalog.spaces;
        garbage.retain(|(space, _)| spaces.get(&space.id).is_some_and(|it| !it.is_staging()));
        garbage
    }

    /// Starts to hand over every leadership, and to take on no more.
    pub fn begin_stop(&mut self) {
        self.cx.stopping = true;
        self.heartbeat();
    }

    /// Whether this node still leads a group in which another could, or shares a cache region.
    pub fn has_heirs(&mut self) -> bool {
        let led =
            self.lanes.values().map(|lane| &lane.replica.group).chain(&self.coordinator.group);
        led.into_iter()
            .any(|group| group.leading_term().is_some() && group.heir(&self.cx).is_some())
            || self.caches.has_peers()
    }

    /// For a node that is about to exit: starts a checkpoint unless the disk is up to date, and says
    /// whether to wait, for that or for the log. Other nodes may go on writing, so it waits no
    /// longer than it takes to store what it had at the first call.
    pub fn checkpoint(&mut self) -> bool {
        let (journal, count) = (&self.cx.journal, self.holder.checkpoints());
        // The first to finish may have started earlier.
        let (write, enough) = *self.last_goal.get_or_insert((journal.latest(), count + 2));
        (count < enough || !journal.is_synced(write))
            && (self.holder.checkpoint_all(&self.cx) || !journal.is_idle())
    }

    /// Sets or clears the reason why the disk can take no more.
    pub fn handle_disk_fault(&mut self, fault: Option<String>) {
        self.cx.disk_fault = fault;
    }

    /// Gives the room on the disk. Until the first call it is taken to have no end.
    pub fn handle_disk_space(&mut self, space: DiskSpace) {
        self.cx.disk.space = space;
        self.recount_disk();
    }

    /// Notes that a connection to `node` broke or could not be made.
    pub fn handle_unreachable(&mut self, node: NodeId) {
        let is_news = !self.cx.is_suspect(node);
        self.cx.suspect(node);
        self.requester.doubt(node);
        // What is sent again may have only that node to go to, and would bring this word again.
        if is_news {
            self.caches.handle_unreachable(&mut self.cx, &self.coordinator.catalog, node);
        }
    }

    /// Notes that a member has answered at one of this node's `join` addresses.
    pub fn handle_introduction(&mut self, node: NodeId) {
        self.contacts.extend(self.catalog().members.is_empty().then_some(node));
    }

    /// Notes that the records from the last [`Self::poll_write`] are synced.
    pub fn handle_written(&mut self) {
        self.cx.journal.finish_write();
    }

    /// Notes that the last [`Self::poll_flush`] is synced.
    pub fn handle_flushed(&mut self, flushed: Flushed) {
        self.holder.handle_flushed(&mut self.cx, flushed);
    }

    /// Takes back the last [`Self::poll_flush`], which has met damage and changed nothing.
    pub fn handle_flush_damaged(&mut self, flush: Flush, cause: String) {
        self.holder.handle_flush_damaged(&mut self.cx, flush, cause);
    }

    /// Takes what came of a read from [`Self::poll_load`].
    pub fn handle_loaded(&mut self, id: u64, result: Result<Loaded, Fault>) {
        self.holder.handle_loaded(&mut self.cx, id, result);
    }

    /// Gives the time at which the next messages and requests had arrived. A process that has been
    /// paused may meet those before its next tick, and must not answer them under an old lease.
    pub fn handle_time(&mut self, now: Time) {
        self.caches.now = self.cx.clock.advance(now);
    }

    /// Lets time pass. A late tick is not made up for.
    pub fn handle_tick(&mut self, now: Time) {
        self.handle_time(now);
        self.cx.now = self.cx.clock.now();
        self.recount_disk();
        self.cx.journal.tick();
        self.coordinator.tick(&mut self.cx);
        let plan = self.coordinator.is_current(&self.cx).then_some(&self.coordinator.catalog);
        let mut forgotten = Vec::new();
        for (&id, lane) in &mut self.lanes {
            lane.tick(&mut self.cx, plan);
            forgotten
                .extend(lane.replica.group.poll_forgotten(&self.cx).map(|message| (id, message)));
        }
        forgotten.into_iter().for_each(|(lane, message)| self.send_to_voters(lane, message));
        self.requester.tick(&mut self.cx);
        self.rates.tick(&self.cx, &self.coordinator.catalog);
        let has_news = self.tick_memory();
        self.holder.lanes(&self.cx).into_iter().for_each(|lane| self.report_progress(lane));
        if has_news || self.cx.since(self.heartbeat_ms) >= HEARTBEAT_MS {
            self.heartbeat();
        }
        let is_calm = self.swept_at == self.coordinator.catalog.deletions();
        if self.cx.every(&mut self.swept_ms, if is_calm { CALM_PERIOD_MS } else { PERIOD_MS }) {
            self.swept_at = self.coordinator.catalog.deletions();
            self.holder.drop_deleted(&self.coordinator.catalog);
            self.victims.drop_deleted(&self.coordinator.catalog);
            self.requester.drop_deleted(&self.coordinator.catalog);
            self.cx.bytes_sent.retain(|&space, _| !self.coordinator.catalog.is_deleted(space));
        }
        self.seek_leaders();
    }

    /// Says whether more commits are about to come, with another [`Self::advance`] after them.
    /// Open batches then wait for those, but never past a tick.
    pub fn gather(&mut self, is_gathering: bool) {
        self.cx.is_gathering = is_gathering;
    }

    /// Does all that can be done without new input.
    pub fn advance(&mut self) {
        loop {
            while let Some(message) = self.cx.loopback.pop_front() {
                self.handle_message(self.cx.me, message);
            }
            if self.coordinator.advance(&mut self.cx) {
                self.follow_catalog();
                self.heartbeat();
            }
            let is_current = self.coordinator.is_current(&self.cx);
            for lane in self.lanes.values_mut() {
                let cells = (&mut self.holder, &self.replicas);
                lane.advance(&mut self.cx, cells, &self.coordinator.catalog, is_current);
            }
            self.holder.advance(&mut self.cx);
            self.replicas.flush(&mut self.cx, &mut self.requester);
            if self.cx.loopback.is_empty() {
                return;
            }
        }
    }

    /// The next message to send.
    pub fn poll_message(&mut self) -> Option<(NodeId, Message)> {
        self.cx.outbox.pop_front()
    }

    /// The next records to append to the log and sync. There are none until the last are written.
    pub fn poll_write(&mut self) -> Option<Vec<(LaneId, Record)>> {
        self.cx.journal.start_write()
    }

    /// Whether [`Self::poll_flush`] should be called, though it may give nothing yet.
    pub fn has_flush_steps(&self) -> bool {
        self.holder.has_flush_steps()
    }

    /// Takes a short step towards the next write to the checkpoint, and gives that once it is
    /// whole. There is none until the last is flushed.
    pub fn poll_flush(&mut self) -> Option<Flush> {
        self.holder.poll_flush(&self.cx)
    }

    /// The next read of the checkpoint, with its id. Any number may be under way, up to a bound.
    pub fn poll_load(&mut self) -> Option<(u64, SpaceId, Load)> {
        self.holder.poll_load()
    }

    /// The next operations to run for another node.
    pub fn poll_forwarded(&mut self) -> Option<Forwarded> {
        self.forwarded.pop_front()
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

    fn recount_disk(&mut self) {
        let unapplied_bytes = self.lanes.values().map(Lane::unapplied_bytes).sum();
        self.cx.disk.recount(unapplied_bytes, self.holder.unflushed_bytes());
    }

    fn follow_catalog(&mut self) {
        let catalog = &self.coordinator.catalog;
        self.is_removed |= catalog.is_removed(self.cx.me);
        self.caches.follow(&mut self.cx, catalog);
        for (&id, lane) in catalog
            .lanes
            .iter()
            .filter(|(_, lane)| lane.founders.contains(&self.cx.me))
            .collect::<Vec<_>>()
        {
            if !self.lanes.contains_key(&id) && !self.retired.contains_key(&id) {
                self.lanes
                    .insert(id, Lane::found(&mut self.cx, id, lane, &mut self.holder, catalog));
            }
        }
    }
}
