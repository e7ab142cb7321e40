//! One term of leading the coordinator: takes commands, listens to heartbeats, and turns what it
//! hears, or stops hearing, into commands of its own.

use super::balancer::Balancer;
use super::chains::Chains;
use super::clocks::Clocks;
use super::scaler::{Observation, Order, Scaler};
use super::spenders::{self, Spenders};
use super::usage::{self, Usages};
use crate::catalog::{Applied, Catalog, Command};
use crate::context::Context;
use crate::group::{Group, ReadIndex};
use crate::message::cache::Lease;
use crate::message::{Answer, ClockReply, Heartbeat, LaneReport, Message, ReplyTo};
use crate::{SessionId, TICK_MS};
use atoll_model::item::Size;
use atoll_model::{LaneId, NodeId, Result, SpaceIdentity, TenantId, codec};
use std::collections::BTreeMap;
use std::sync::Arc;

/// A node that has missed this much of its heartbeats is not waited for, nor its reports believed.
const SILENCE_MS: u64 = 1_200;
/// The most commands that wait for their answer.
const MAX_PROPOSALS: usize = 4_096;

/// Raft goes through all members to start a round, so rounds are a millisecond apart for each so many.
const MEMBERS_PER_ROUND_MS: u64 = 20;

/// A command that someone waits for.
struct Proposal {
    reply_to: ReplyTo,
    /// Its entry's index, when that was applied, and what came of it.
    applied: Option<(u64, u64, Result<Applied>)>,
}

/// What may be said only once a quorum has confirmed that this node still leads.
pub(super) enum Unconfirmed {
    /// The catalog's index, to a node that has asked.
    Index(ReplyTo),
    /// A lease, from the time of a heartbeat.
    Lease(SessionId, u64),
}

#[derive(Default)]
pub(crate) struct CoordinatorLeader {
    pub term: u64,
    /// Counts ticks and not time, so that a pause of this node is not taken for the others' silence.
    clock_ms: u64,
    /// When each member was last heard, or first known of.
    heard_ms: BTreeMap<NodeId, u64>,
    heartbeats: BTreeMap<NodeId, Heartbeat>,
    proposals: BTreeMap<u64, Proposal>,
    /// The node whose catalog was oldest when they were last looked at. No other's report can help them.
    laggard: Option<NodeId>,
    spenders: Spenders,
    round_ms: u64,
    pub(super) read_index: ReadIndex<Unconfirmed>,
    pub(super) chains: Chains,
    clocks: Clocks,
    /// What tenants with quotas have in durable spaces, which their cache spaces may not have.
    stored: Arc<Vec<(TenantId, Size)>>,
    /// The index of a catalog in which no tenant has such a quota, so that none need be looked at.
    unlimited_at: Option<u64>,
    balancer: Balancer,
    pub(super) scaler: Scaler,
    /// The catalog index by which the coordinator's own members were found to be in place.
    pub(super) in_place_at: Option<u64>,
}

impl CoordinatorLeader {
    pub(super) fn new(cx: &Context, term: u64) -> Self {
        Self { term, balancer: Balancer::new(cx), ..Self::default() }
    }

    pub fn handle_command(
        &mut self,
        group: &mut Group,
        reply_to: ReplyTo,
        id: u64,
        command: Command,
    ) {
        if group.can_propose()
            && self.proposals.len() < MAX_PROPOSALS
            && !self.proposals.contains_key(&id)
        {
            self.proposals.insert(id, Proposal { reply_to, applied: None });
            group.propose(codec::encode(&(id, command)));
        }
    }

    /// Answers with the catalog's index, once a quorum has confirmed that this node still leads.
    pub fn confirm_for(&mut self, reply_to: ReplyTo) {
        self.read_index.wait(0, Unconfirmed::Index(reply_to));
    }

    pub(super) fn start_round_if_due(
        &mut self,
        cx: &Context,
        group: &mut Group,
        catalog: &Catalog,
    ) {
        let gap_ms = catalog.members.len() as u64 / MEMBERS_PER_ROUND_MS;
        if cx.since(self.round_ms) >= gap_ms && self.read_index.start_if_needed(group) {
            self.round_ms = cx.now.steady_ms;
        }
    }

    pub(super) fn answer_confirmed(&mut self, cx: &mut Context, group: &Group, catalog: &Catalog) {
        while let Some(confirmed) = self.read_index.pop_ready(group.applied()) {
            match confirmed {
                Unconfirmed::Index(reply_to) => {
                    reply_to.answer(cx, LaneId::COORDINATOR, Ok(Answer::Index(catalog.index)))
                }
                Unconfirmed::Lease(SessionId { node, nonce }, sent_ms) => {
                    let (catalog_index, stored) = (catalog.index, self.stored.clone());
                    cx.send(node, Message::Lease(Lease { nonce, sent_ms, catalog_index, stored }));
                }
            }
        }
    }

    pub fn handle_heartbeat(
        &mut self,
        cx: &mut Context,
        group: &Group,
        catalog: &Catalog,
        from: NodeId,
        heartbeat: Heartbeat,
    ) {
        self.heard_ms.insert(from, self.clock_ms);
        self.clocks.hear(cx, &group.voters().collect::<Vec<_>>(), from, heartbeat.clock);
        if !catalog.chains.is_empty() {
            let session = SessionId { node: from, nonce: heartbeat.cache.nonce };
            self.chains.hear(
                self.clock_ms,
                session,
                heartbeat.catalog_index,
                heartbeat.cache.clone(),
            );
            // A change that is on its way may take this node for gone, so the lease must cover it.
            self.read_index.wait(
                self.chains.proposed_at,
                Unconfirmed::Lease(session, heartbeat.cache.sent_ms),
            );
        }
        let elsewhere = self.spenders.report(from, spenders::limited(catalog, &heartbeat.spending));
        // A reply lets the node serve requests, for which it needs the time.
        if let Some(cluster_ms) = cx.clock.cluster_ms() {
            let clock = ClockReply { asked_ms: heartbeat.clock.steady_ms, cluster_ms };
            let (term, catalog_index) = (self.term, catalog.index);
            cx.send(from, Message::Heard { term, catalog_index, elsewhere, clock });
        }
        self.heartbeats.insert(from, heartbeat);
        if self.laggard.is_none_or(|node| node == from) {
            self.answer_commands(cx, catalog);
        }
    }

    pub(super) fn note_applied(
        &mut self,
        cx: &Context,
        index: u64,
        id: u64,
        result: Result<Applied>,
    ) {
        if let Some(proposal) = self.proposals.get_mut(&id) {
            proposal.applied = Some((index, cx.now.steady_ms, result));
        }
    }

    pub(super) fn tick(&mut self, cx: &mut Context, group: &mut Group, catalog: &Catalog) {
        self.clock_ms += TICK_MS;
        self.heard_ms.retain(|node, _| catalog.members.contains_key(node));
        self.heartbeats.retain(|node, _| catalog.members.contains_key(node));
        for &node in catalog.members.keys() {
            self.heard_ms.entry(node).or_insert(self.clock_ms);
        }
        self.spenders.retain(|node| {
            self.heard_ms.get(&node).is_some_and(|ms| self.clock_ms - ms < SILENCE_MS)
        });
        self.answer_commands(cx, catalog);
        if cx.is_unfit() {
            group.transfer_leadership(cx);
            return;
        }
        let plan = catalog.placement().plan_coordinator(&group.voters().collect::<Vec<_>>());
        self.in_place_at = group.reconfigure(cx, &plan).then_some(catalog.index);
        // Deciding on a catalog that is about to change would decide the same thing twice.
        if group.can_propose() && group.applied() == group.last_index() {
            let commands = self.decide(cx, group, catalog);
            self.plan_chains(cx, group, catalog);
            for command in commands {
                match command {
                    Command::NoteVoters { .. } => {
                        tracing::debug!(?command, "the coordinator decides")
                    }
                    _ => tracing::info!(?command, "the coordinator decides"),
                }
                group.propose(codec::encode(&(cx.rng.u64(..), command)));
            }
        }
    }

    /// A member's latest heartbeat, if it is recent.
    pub(super) fn heartbeat(&self, node: NodeId) -> Option<&Heartbeat> {
        self.heartbeats.get(&node).filter(|_| self.silence_ms(node) < SILENCE_MS)
    }

    pub(super) fn silence_ms(&self, node: NodeId) -> u64 {
        self.heard_ms.get(&node).map_or(0, |heard_ms| self.clock_ms - heard_ms)
    }

    /// Each lane's recent report of the highest term, with the leader that made it.
    pub(super) fn lane_reports(&self) -> BTreeMap<LaneId, (NodeId, &LaneReport)> {
        let mut reports = BTreeMap::new();
        for (node, heartbeat) in self.recent() {
            for report in &heartbeat.lanes {
                let best = reports.entry(report.lane).or_insert((node, report));
                if best.1.term < report.term {
                    *best = (node, report);
                }
            }
        }
        reports
    }

    /// That of `only` one tenant, or of all.
    pub fn usage(&self, only: Option<TenantId>) -> Usages {
        usage::add_up(
            only,
            self.lane_reports().values().map(|it| it.1),
            self.recent().map(|it| it.1),
        )
    }

    pub fn poll_order(&mut self) -> Option<Order> {
        self.scaler.orders.pop()
    }

    pub fn handle_order_result(&mut self, cx: &Context, order: Order, result: Result<(), String>) {
        let timeout_ms = cx.config.scaling.map_or(0, |scaling| scaling.timeout_ms);
        self.scaler.handle_result(self.clock_ms, timeout_ms, order, result);
    }

    pub(super) fn recent(&self) -> impl Iterator<Item = (NodeId, &Heartbeat)> {
        self.heartbeats.keys().filter_map(|&node| Some((node, self.heartbeat(node)?)))
    }

    /// A command is answered once every node in touch has it, so that a new token works, and a
    /// revoked one fails, on whichever node the client goes to next.
    fn answer_commands(&mut self, cx: &mut Context, catalog: &Catalog) {
        if self.proposals.is_empty() {
            self.laggard = None;
            return;
        }
        let awaited = catalog.members.iter().filter(|(node, it)| {
            it.has_joined && !it.is_down && self.silence_ms(**node) < SILENCE_MS
        });
        let index_of = |node| self.heartbeats.get(node).map_or(0, |it| it.catalog_index);
        let (everywhere, laggard) = awaited.map(|(node, _)| (index_of(node), *node)).min().unzip();
        self.laggard = laggard;
        let is_ready = |proposal: &Proposal| {
            proposal.applied.as_ref().is_some_and(|(index, at_ms, _)| {
                everywhere.is_none_or(|it| it >= *index) || cx.since(*at_ms) > 2 * SILENCE_MS
            })
        };
        let ready: Vec<_> = self.proposals.extract_if(.., |_, it| is_ready(it)).collect();
        for (_, Proposal { reply_to, applied }) in ready {
            let Some((.., result)) = applied else { continue };
            reply_to.answer(cx, LaneId::COORDINATOR, result.map(Answer::Applied));
        }
    }

    fn decide(&mut self, cx: &mut Context, group: &Group, catalog: &Catalog) -> Vec<Command> {
        let reports = self.lane_reports();
        let is_reported = |lane: &LaneId| {
            reports.get(lane).is_some_and(|it| it.1.planned_at >= catalog.placed_at(*lane))
        };
        let is_all_known = catalog.lanes.keys().all(is_reported) && group.is_change_known(cx);
        let mut commands = Vec::new();

        for (&node, member) in &catalog.members {
            let is_in_use = || {
                group.voters().any(|it| it == node)
                    || reports.values().any(|it| it.1.nodes.contains(&node))
                    || catalog.holds_cache(node)
            };
            let is_last = catalog.ring.walk_from(0).all(|up| up == node);
            if member.is_leaving && is_all_known && !is_in_use() {
                commands.push(Command::RemoveNode { node });
            } else if let Some(heartbeat) = self.heartbeat(node).filter(|it| it.catalog_index > 0) {
                let Heartbeat { url, peer, scale_name, .. } = heartbeat;
                if member.is_down
                    || !member.has_joined
                    || (url, peer, scale_name) != (&member.url, &member.peer, &member.scale_name)
                {
                    let (url, peer, scale_name) = (url.clone(), peer.clone(), scale_name.clone());
                    commands.push(Command::NodeUp { node, url, peer, scale_name });
                }
            } else if !member.is_down
                && !is_last
                && self.silence_ms(node) > cx.config.down_after_ms.max(SILENCE_MS)
            {
                commands.push(Command::NodeDown { node });
            }
        }
        for (&lane, (_, report)) in &reports {
            if catalog.lanes.get(&lane).is_some_and(|it| it.voters != report.voters) {
                commands.push(Command::NoteVoters { lane, voters: report.voters.clone() });
            }
        }
        let mut asked_for = self.recent().filter_map(|(_, heartbeat)| heartbeat.failures);
        if let Some(failures) = asked_for
            .next()
            .filter(|&it| it != catalog.failures && asked_for.all(|other| other == it))
        {
            commands.push(Command::SetFailures { failures });
        }
        drop(asked_for);
        if catalog.lacks_identities() {
            commands.push(Command::IdentifySpaces { seed: SpaceIdentity::new(cx.rng.u128(..)) });
        }

        let is_settled =
            is_all_known && commands.is_empty() && reports.values().all(|it| it.1.in_place);
        let loads = super::balancer::loads(&reports, self.recent());
        // A change of members that is about to be made would not be seen.
        if let Some(scaling) = cx.config.scaling.filter(|_| commands.is_empty()) {
            let up = catalog.ring.walk_from(0).map(|node| {
                let is_recent = self.clock_ms - self.heard_ms.get(&node)? < SILENCE_MS;
                Some((node, &self.heartbeats.get(&node).filter(|_| is_recent)?.vitals))
            });
            let is_settled = is_settled && self.chains.moving.is_none_or(|(_, moving)| moving == 0);
            let seen =
                Observation { now_ms: self.clock_ms, catalog, vitals: up.collect(), is_settled };
            commands = self.scaler.decide(cx, &scaling, &seen);
        }
        if self.balancer.is_due(cx) {
            if is_all_known {
                commands.extend(self.check_quotas(catalog));
            }
            commands.extend(self.balancer.decide(cx, catalog, loads, is_settled));
        }
        commands
    }

    fn check_quotas(&mut self, catalog: &Catalog) -> Vec<Command> {
        if self.unlimited_at == Some(catalog.index) {
            return Vec::new();
        }
        let is_limited = catalog.tenants.values().any(usage::has_room_quota);
        let usage = if is_limited { self.usage(None) } else { Usages::new() };
        let changes = usage::quota_changes(catalog, &usage);
        self.stored = Arc::new(usage::beside_caches(catalog, &usage));
        self.unlimited_at = (!is_limited && changes.is_empty()).then_some(catalog.index);
        changes
    }

    fn plan_chains(&mut self, cx: &mut Context, group: &mut Group, catalog: &Catalog) {
        if catalog.chains.is_empty() {
            return;
        }
        let chains = self.chains.plan(self.clock_ms, catalog, group.last_index() + 1);
        if !chains.is_empty() {
            tracing::debug!(?chains, "the coordinator changes chains");
            group.propose(codec::encode(&(cx.rng.u64(..), Command::SetChains { chains })));
            self.chains.proposed_at = group.last_index();
        }
    }
}
