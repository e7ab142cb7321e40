//! One term of leading the coordinator: takes commands, listens to heartbeats, and turns what it
//! hears, or stops hearing, into commands of its own.

use super::balancer::Balancer;
use crate::TICK_MS;
use crate::catalog::{Applied, Catalog, Command};
use crate::context::Context;
use crate::group::{Group, Rounds};
use crate::message::{Answer, Heartbeat, LaneReport, Message};
use atoll_model::{LaneId, NodeId, Result, TenantId, codec};
use std::collections::BTreeMap;

/// A node that has missed this much of its heartbeats is not waited for, nor its reports believed.
const SILENCE_MS: u64 = 1_200;
/// The most commands that wait for their answer.
const MAX_PENDING: usize = 4_096;

/// A command that someone waits for.
struct Pending {
    asker: NodeId,
    question: u64,
    /// Its entry's index, when that was applied, and what came of it.
    applied: Option<(u64, u64, Result<Applied>)>,
}

pub(crate) struct Steward {
    pub term: u64,
    /// Counts ticks and not time, so that a pause of this node is not taken for the others' silence.
    clock_ms: u64,
    /// When each member was last heard, or first known of.
    heard_ms: BTreeMap<NodeId, u64>,
    heartbeats: BTreeMap<NodeId, Heartbeat>,
    pending: BTreeMap<u64, Pending>,
    /// Who has asked for the catalog's index, and under which id.
    pub(super) rounds: Rounds<(NodeId, u64)>,
    balancer: Balancer,
    /// The catalog index by which the coordinator's own members were found to be in place.
    pub(super) steered_at: Option<u64>,
}

impl Steward {
    pub(super) fn new(cx: &Context, term: u64) -> Self {
        let (heard_ms, heartbeats, pending) = Default::default();
        Self {
            term,
            clock_ms: 0,
            heard_ms,
            heartbeats,
            pending,
            rounds: Rounds::new(),
            balancer: Balancer::new(cx),
            steered_at: None,
        }
    }

    pub fn handle_command(
        &mut self,
        group: &mut Group,
        (asker, question): (NodeId, u64),
        id: u64,
        command: Command,
    ) {
        if group.can_propose()
            && self.pending.len() < MAX_PENDING
            && !self.pending.contains_key(&id)
        {
            self.pending.insert(id, Pending { asker, question, applied: None });
            group.propose(codec::encode(&(id, command)));
        }
    }

    /// Answers with the catalog's index, once a quorum has confirmed that this node still leads.
    pub fn confirm_for(&mut self, asker: NodeId, question: u64) {
        self.rounds.wait(0, (asker, question));
    }

    pub fn handle_heartbeat(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        from: NodeId,
        heartbeat: Heartbeat,
    ) {
        self.heard_ms.insert(from, self.clock_ms);
        self.heartbeats.insert(from, heartbeat);
        cx.send(from, Message::Heard { term: self.term, catalog_index: catalog.index });
        self.answer_commands(cx, catalog);
    }

    pub(super) fn note_applied(
        &mut self,
        cx: &Context,
        index: u64,
        id: u64,
        result: Result<Applied>,
    ) {
        if let Some(pending) = self.pending.get_mut(&id) {
            pending.applied = Some((index, cx.now.steady_ms, result));
        }
    }

    pub(super) fn tick(&mut self, cx: &mut Context, group: &mut Group, catalog: &Catalog) {
        self.clock_ms += TICK_MS;
        self.heard_ms.retain(|node, _| catalog.members.contains_key(node));
        self.heartbeats.retain(|node, _| catalog.members.contains_key(node));
        for &node in catalog.members.keys() {
            self.heard_ms.entry(node).or_insert(self.clock_ms);
        }
        self.answer_commands(cx, catalog);
        if cx.is_unfit() {
            group.abdicate(cx);
            return;
        }
        let plan = catalog.plan_coordinator(&group.voters().collect::<Vec<_>>());
        self.steered_at = group.steer(cx, &plan).then_some(catalog.index);
        // Deciding on a catalog that is about to change would decide the same thing twice.
        if group.can_propose() && group.applied() == group.last_index() {
            for command in self.decide(cx, group, catalog) {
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

    /// The bytes of each tenant's keys and values, counting one copy.
    pub fn usage(&self) -> BTreeMap<TenantId, u64> {
        let mut usage = BTreeMap::new();
        for (tenant, bytes) in
            self.lane_reports().values().flat_map(|(_, report)| &report.tenant_bytes)
        {
            *usage.entry(*tenant).or_default() += bytes;
        }
        usage
    }

    fn recent(&self) -> impl Iterator<Item = (NodeId, &Heartbeat)> {
        self.heartbeats.keys().filter_map(|&node| Some((node, self.heartbeat(node)?)))
    }

    /// A command is answered once every node in touch has it, so that a new token works, and a
    /// revoked one fails, on whichever node the client goes to next.
    fn answer_commands(&mut self, cx: &mut Context, catalog: &Catalog) {
        if self.pending.is_empty() {
            return;
        }
        let awaited = catalog.members.iter().filter(|(node, it)| {
            it.has_joined && !it.is_down && self.silence_ms(**node) < SILENCE_MS
        });
        let everywhere = awaited
            .map(|(node, _)| self.heartbeats.get(node).map_or(0, |it| it.catalog_index))
            .min();
        let is_ready = |pending: &Pending| {
            pending.applied.as_ref().is_some_and(|(index, at_ms, _)| {
                everywhere.is_none_or(|it| it >= *index) || cx.since(*at_ms) > 2 * SILENCE_MS
            })
        };
        for (_, pending) in self.pending.extract_if(.., |_, it| is_ready(it)).collect::<Vec<_>>() {
            let Some((.., result)) = pending.applied else { continue };
            let (lane, id, answer) =
                (LaneId::COORDINATOR, pending.question, result.map(Answer::Applied));
            cx.send(pending.asker, Message::Answer { lane, id, answer });
        }
    }

    fn decide(&mut self, cx: &Context, group: &Group, catalog: &Catalog) -> Vec<Command> {
        let reports = self.lane_reports();
        let is_reported = |lane: &LaneId| {
            reports.get(lane).is_some_and(|it| it.1.planned_at >= catalog.placed_at(*lane))
        };
        let is_all_known = catalog.lanes.keys().all(is_reported) && group.is_change_known(cx);
        let mut commands = Vec::new();

        for (&node, member) in &catalog.members {
            let is_in_use = group.voters().any(|it| it == node)
                || reports.values().any(|it| it.1.nodes.contains(&node));
            let is_last = catalog.ring.walk_from(0).all(|up| up == node);
            if member.is_leaving && is_all_known && !is_in_use {
                commands.push(Command::RemoveNode { node });
            } else if let Some(heartbeat) = self.heartbeat(node).filter(|it| it.catalog_index > 0) {
                let Heartbeat { url, peer, .. } = heartbeat;
                if member.is_down
                    || !member.has_joined
                    || (url, peer) != (&member.url, &member.peer)
                {
                    commands.push(Command::NodeUp { node, url: url.clone(), peer: peer.clone() });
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

        let is_calm =
            is_all_known && commands.is_empty() && reports.values().all(|it| it.1.in_place);
        let loads = super::balancer::loads(&reports, self.recent());
        if self.balancer.is_due(cx) {
            if is_all_known {
                commands.extend(self.quota_changes(catalog));
            }
            commands.extend(self.balancer.decide(cx, catalog, loads, is_calm));
        }
        commands
    }

    fn quota_changes(&self, catalog: &Catalog) -> Vec<Command> {
        let usage = self.usage();
        let changes = catalog.tenants.iter().filter_map(|(&tenant, it)| {
            let is_over = it
                .quotas
                .max_bytes
                .is_some_and(|most| usage.get(&tenant).is_some_and(|&used| used > most));
            (is_over != it.is_over_quota).then_some(Command::NoteQuota { tenant, is_over })
        });
        changes.collect()
    }
}
