//! A shard: some of a node's lanes and cache regions, with all the state that serving them takes.
//!
//! For the lanes that it owns, a shard is the voter, the leader, the holder, the reader of replicas
//! and the requester, whichever of those the node is. So a transaction locks one shard, and a
//! message about a lane needs no other. What it knows of the rest of the node, the control part has
//! told it: see [`NodeState`] and [`Budget`].

mod dispatch;
mod lanes;
mod reads;
mod set;
mod transactions;

pub use reads::{Reading, Scanning};
pub(crate) use set::Shards;
pub use transactions::Begin;

use crate::cache::{Caches, Reply, Task};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::control::{Budget, NodeState, Usage};
use crate::holder::Holder;
use crate::lane::Lane;
use crate::lending::VictimCache;
use crate::load::{CALM_PERIOD_MS, PERIOD_MS};
use crate::message::cache::Lease;
use crate::message::{Answer, Heartbeat, Message, Question, Vitals};
use crate::replicas::Replicas;
use crate::requester::Requester;
use crate::{DiskRead, Forwarded, Input, Output, Pending, SpaceRef, Time};
use atoll_model::item::{Outcome, Request};
use atoll_model::{CellKey, CellKind, LaneId, NodeId, Result, SpaceId};
use lanes::Lanes;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

/// One shard of a node.
pub struct Shard {
    pub(crate) cx: Context,
    catalog: Arc<Catalog>,
    is_catalog_current: bool,
    budget: Budget,
    lanes: Lanes,
    pub(crate) holder: Holder,
    victims: VictimCache,
    replicas: Replicas,
    pub(crate) caches: Caches,
    requester: Requester,
    forwarded: VecDeque<Forwarded>,
    /// When it last looked for what deleted spaces have left, and after how many deletions.
    swept_ms: u64,
    swept_at: u64,
}

impl Shard {
    /// The time of its last tick.
    pub fn now(&self) -> Time {
        self.cx.now
    }

    /// Asks the leader of one of its lanes.
    pub fn ask(&mut self, lane: LaneId, question: Question) -> Pending<Answer> {
        let answer = self.requester.route(lane).ask(&mut self.cx, question);
        self.seek_leaders();
        answer
    }

    /// Runs a request on a cache space, if that takes no other node. `region` is that of its key, and
    /// `now` was read under the shard's lock, since a lease is judged by it.
    pub fn run_item(
        &mut self,
        now: Time,
        space: SpaceId,
        region: u16,
        request: &Request,
    ) -> Option<Result<Outcome>> {
        self.caches.now = self.cx.clock.advance(now);
        self.caches.run_now(&self.cx, &self.catalog, space, region, request)
    }

    /// Has a holder run a task on one region of a cache space, once.
    pub fn start_task(&mut self, space: SpaceId, region: u16, task: Task) -> Pending<Reply> {
        self.caches.start(&mut self.cx, &self.catalog, space, region, task)
    }

    pub(crate) fn step(
        &mut self,
        now: Time,
        is_gathering: bool,
        inputs: impl IntoIterator<Item = Input>,
        output: &mut Output,
    ) {
        self.caches.now = self.cx.clock.advance(now);
        self.cx.is_gathering = is_gathering;
        for input in inputs {
            match input {
                Input::Message(from, message) => self.handle_message(from, message),
                Input::Tick => self.tick(),
                Input::Written(sequence) => {
                    self.cx.journal.finish_write(sequence);
                    self.lanes.wake_all();
                }
                Input::Loaded(id, result) => self.holder.handle_loaded(&mut self.cx, id, result),
            }
        }
        self.advance();
        self.cx.drain_into(output);
        output.forwarded.extend(self.forwarded.drain(..));
        while let Some((id, space, load)) = self.holder.poll_load() {
            output.reads.push(DiskRead { part: self.cx.part, id, space, load });
        }
    }

    fn advance(&mut self) {
        loop {
            while let Some(message) = self.cx.loopback.pop_front() {
                self.handle_message(self.cx.me, message);
            }
            // A batch that waits for more commits is to be sealed by the step after them.
            for lane in self.lanes.take_woken(self.cx.is_gathering) {
                let tables_at = lane.log.state.tables_at;
                lane.advance(
                    &mut self.cx,
                    &mut self.holder,
                    &self.replicas,
                    &self.catalog,
                    self.is_catalog_current,
                );
                // The first transactions of a new space wait for nothing else.
                if lane.log.state.tables_at != tables_at {
                    self.requester.end_pauses();
                }
            }
            self.holder.advance(&mut self.cx);
            self.replicas.flush(&mut self.cx, &mut self.requester);
            if self.cx.loopback.is_empty() {
                return;
            }
        }
    }

    fn tick(&mut self) {
        let (cx, catalog) = (&mut self.cx, &*self.catalog);
        cx.tick();
        let mut forgotten = Vec::new();
        for (id, lane) in self.lanes.iter_mut() {
            lane.tick(cx, self.is_catalog_current.then_some(catalog));
            forgotten.extend(lane.log.group.poll_forgotten(cx).map(|message| (id, message)));
        }
        self.requester.tick(cx);
        self.holder.tick(cx, catalog);
        self.replicas.tick(cx, catalog, self.budget.replicas);
        self.caches.tick(cx, catalog, self.budget.caches);
        self.victims.tick(cx, self.budget.victims);

        forgotten.into_iter().for_each(|(lane, message)| self.send_to_voters(lane, message));
        self.holder.lanes(&self.cx).into_iter().for_each(|lane| self.report_progress(lane));
        self.drop_deleted_if_due();
        self.seek_leaders();
    }

    fn drop_deleted_if_due(&mut self) {
        let catalog = &self.catalog;
        let is_calm = self.swept_at == catalog.deletions();
        if self.cx.every(&mut self.swept_ms, if is_calm { CALM_PERIOD_MS } else { PERIOD_MS }) {
            self.swept_at = catalog.deletions();
            self.holder.drop_deleted(catalog);
            self.victims.drop_deleted(catalog);
            self.requester.drop_deleted(catalog);
            self.cx.bytes_sent.retain(|&space, _| !catalog.is_deleted(space));
        }
    }

    fn report_progress(&mut self, lane: LaneId) {
        let route = self.requester.route(lane);
        route.is_wanted |= self.holder.is_unheard(&self.cx, lane);
        let Some((leader, _)) = route.leader() else {
            route.is_wanted = true;
            return;
        };
        let has_log = self.lanes.get(lane).is_some_and(|lane| lane.log.group.base().index > 0);
        if let Some(progress) = self.holder.poll_progress(&self.cx, lane, has_log) {
            self.cx.send(leader, Message::Progress(progress));
        }
    }

    fn seek_leaders(&mut self) {
        for lane in self.requester.poll_seeks(&self.cx) {
            self.send_to_voters(lane, Message::WhoLeads { lane });
        }
    }

    /// Sends to every node that may be a voter of `lane`, by any account that this node has.
    fn send_to_voters(&mut self, lane: LaneId, message: Message) {
        let mut nodes = BTreeSet::new();
        nodes.extend(self.lanes.get(lane).into_iter().flat_map(|lane| lane.log.group.voters()));
        nodes.extend(self.catalog.lanes.get(&lane).into_iter().flat_map(|lane| &lane.voters));
        nodes.extend(self.catalog.placement().plan_lane(lane, std::iter::empty()).voters);
        nodes.into_iter().for_each(|node| self.cx.send(node, message.clone()));
    }
}

/// What the control part tells a shard, and asks of it.
impl Shard {
    pub(crate) fn follow_state(&mut self, now: Time, state: &NodeState) {
        let cx = &mut self.cx;
        cx.clock.advance(now);
        state.clock_offset_ms.into_iter().for_each(|offset_ms| cx.set_clock(offset_ms));
        cx.stopping = state.is_stopping;
        cx.is_log_stuck = state.is_log_stuck;
        cx.is_disk_covered = state.is_disk_covered;
        cx.disk_fault.clone_from(&state.disk_fault);
        self.is_catalog_current = state.is_catalog_current;
        // A lane of one voter has waited only for the clock.
        self.lanes.iter_mut().for_each(|(_, lane)| lane.log.group.campaign_if_alone(cx));
    }

    pub(crate) fn follow_catalog(&mut self, catalog: &Arc<Catalog>) {
        let cx = &mut self.cx;
        self.catalog = catalog.clone();
        self.caches.follow(cx, catalog);
        for (&id, planned) in &catalog.lanes {
            if planned.founders.contains(&cx.me) && cx.owns_lane(id) && self.lanes.is_unknown(id) {
                let mut lane = Lane::bootstrap(cx, id, planned, &mut self.holder, catalog);
                lane.log.group.campaign_if_alone(cx);
                self.lanes.insert(id, lane);
            }
        }
        self.lanes.wake_all();
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            cells: self.holder.memory(),
            dirty: self.holder.dirty_bytes(),
            replicas: self.replicas.memory(),
            caches: self.caches.memory(),
            reserved: self.caches.reserved_memory(&self.cx),
            victims: self.victims.memory(),
            logs: self.lanes.iter().map(|lane| lane.log.group.log_bytes()).sum(),
            lanes: self.lanes.iter().count() as u64,
            unapplied: self.lanes.iter().map(Lane::unapplied_bytes).sum(),
            unflushed: self.holder.unflushed_bytes(),
            regions: self.caches.region_count(),
            copying: self.holder.is_copying().into(),
            active: self.holder.is_active(&self.cx).into(),
            behind: self.holder.is_behind(&self.cx).into(),
        }
    }

    pub(crate) fn follow_budget(&mut self, budget: Budget) {
        let all = self.usage() + budget.others;
        self.cx.logs = (all.logs, all.lanes);
        self.cx.disk.recount(budget.disk, all.unapplied, all.unflushed);
        self.holder.budget = budget;
        self.budget = budget;
    }

    pub(crate) fn handle_lease(&mut self, lease: &Lease) {
        self.caches.handle_lease(&self.catalog, lease.clone());
    }

    pub(crate) fn handle_unreachable(&mut self, node: NodeId) {
        let is_news = !self.cx.is_suspect(node);
        self.cx.suspect(node);
        self.requester.doubt(node);
        // What is sent again may have only that node to go to, and would bring this word again.
        if is_news {
            self.caches.handle_unreachable(&mut self.cx, &self.catalog, node);
        }
    }

    pub(crate) fn add_to_heartbeat(&mut self, heartbeat: &mut Heartbeat) {
        let led = self.lanes.leaders();
        heartbeat.lanes.extend(led.map(|(leader, log)| leader.report(&self.cx, log)));
        heartbeat.regions.extend(self.holder.busiest_regions(&self.cx));
        self.caches.add_to_report(&mut heartbeat.cache);
    }

    pub(crate) fn add_to_vitals(&self, vitals: &mut Vitals) {
        self.holder.add_to(vitals);
        self.caches.add_to(vitals);
        vitals.replicas += self.replicas.counts;
        vitals.replica_memory += self.replicas.memory();
        vitals.hosted_memory += self.victims.memory();
        vitals.requests_per_second += self.lanes.iter().map(Lane::load).sum::<u64>();
    }

    /// Whether it leads a lane in which another could, or shares a cache region.
    pub(crate) fn can_hand_over(&self) -> bool {
        self.lanes.iter().any(|lane| self.cx.can_hand_over(&lane.log.group))
            || self.caches.has_peers()
    }

    pub(crate) fn garbage(
        &mut self,
        limit: usize,
        wanted: impl Fn(SpaceId) -> bool,
    ) -> Vec<(SpaceRef, Vec<CellKey>)> {
        let mut garbage = self.holder.garbage(&self.cx, limit, wanted);
        garbage.retain(|(space, _)| self.is_in_use(space.id));
        garbage
    }

    /// Up to `limit` timers of a space that are in memory, due, and this node's to sweep.
    pub fn due_timers(&mut self, space: SpaceId, limit: usize) -> Vec<CellKey> {
        let mut due = self.holder.due_in_memory(&self.cx, space, limit);
        let is_in_use = self.is_in_use(space);
        due.retain(|key| is_in_use && key.is(CellKind::Timer));
        due
    }

    /// Whether a space is neither deleted nor being restored.
    fn is_in_use(&self, space: SpaceId) -> bool {
        self.catalog.spaces.get(&space).is_some_and(|it| !it.is_staging())
    }

    pub(crate) fn terms(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.log.group.term()).sum()
    }

    /// The bytes that it has sent to other nodes on behalf of a space.
    pub fn bytes_sent(&self, space: SpaceId) -> u64 {
        self.cx.bytes_sent.get(&space).copied().unwrap_or(0)
    }

    pub(crate) fn evictions(&self, space: SpaceId) -> u64 {
        self.caches.evictions(space)
    }
}
