//! The coordinator: the control plane, a Raft group whose state machine is the catalog.
//!
//! Every member is in it, most as learners, so every node reads the catalog locally and no request
//! waits for the coordinator. A copy may thus be stale. The replies to its heartbeats tell a node
//! whether it is, and one that has had none for a while admits no request.
//!
//! Its leader also runs the [`CoordinatorLeader`]: a failure detector, and control loops that
//! compare the nodes' reports with the catalog and propose one step at a time. They only say where
//! things should be, and keep nothing that a new leader would miss. The lanes move their own data.

mod balancer;
mod chains;
mod clocks;
mod leader;
mod scaler;
mod spenders;
mod status;
mod usage;

pub(crate) use leader::CoordinatorLeader;
pub use scaler::Order;
pub(crate) use status::describe;

use crate::catalog::{Catalog, Command};
use crate::context::Context;
use crate::group::Group;
use crate::message::Message;
use atoll_model::{LaneId, codec};
use atoll_store::log::Base;

/// The catalog is encoded for a new base once it has been unchanged this long, or has this much log.
const QUIET_MS: u64 = 2_000;
const LOG_BYTES: u64 = 1 << 20;
/// How long a node trusts its catalog to be current after the leader last confirmed it.
const CURRENT_MS: u64 = 1_500;
/// How long a node that is cut off goes on honouring tokens, which may have been revoked.
const TRUST_MS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct Coordinator {
    /// `None` on a new node, until the leader speaks to it.
    pub group: Option<Group>,
    pub catalog: Catalog,
    leader: Option<CoordinatorLeader>,
    changed_ms: u64,
    /// The leader's catalog index when it last answered a heartbeat, and when that was.
    confirmed: Option<(u64, u64)>,
    /// When the catalog was last known to be current.
    synced_ms: Option<u64>,
}

impl Coordinator {
    pub fn open(&mut self, group: Group) {
        self.restore(group.base());
        self.group = Some(group);
    }

    /// The leader, if this node leads.
    pub fn leading(&mut self) -> Option<(&mut CoordinatorLeader, &mut Group, &Catalog)> {
        let group = self.group.as_mut()?;
        let term = group.leading_term()?;
        Some((self.leader.as_mut().filter(|leader| leader.term == term)?, group, &self.catalog))
    }

    /// Whether the catalog is recent enough to plan by.
    pub fn is_current(&self, cx: &Context) -> bool {
        self.confirmed.is_some_and(|(index, at_ms)| {
            self.catalog.index >= index && cx.since(at_ms) < CURRENT_MS
        })
    }

    pub fn handle_heard(&mut self, cx: &Context, catalog_index: u64) {
        self.confirmed = Some((catalog_index, cx.now.steady_ms));
        if self.is_current(cx) {
            self.synced_ms = Some(cx.now.steady_ms);
        }
    }

    /// Whether the catalog is recent enough to admit requests by.
    pub fn has_synced(&self, cx: &Context) -> bool {
        self.is_current(cx) || self.synced_ms.is_some_and(|at_ms| cx.since(at_ms) < TRUST_MS)
    }

    /// Whether the leader has answered no heartbeat for a while.
    pub fn is_leader_silent(&self, cx: &Context) -> bool {
        self.confirmed.is_none_or(|(_, at_ms)| cx.since(at_ms) > CURRENT_MS)
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if let Some((leader, group, catalog)) = self.leading() {
            leader.tick(cx, group, catalog);
        }
        let Some(group) = &mut self.group else { return };
        group.tick(cx);
        if cx.since(self.changed_ms) > QUIET_MS
            || group.log_bytes() > LOG_BYTES
            || group.has_waiting_learner()
        {
            group.trim(cx, u64::MAX, || codec::encode(&self.catalog));
        }
    }

    /// Does all that can be done without new input, and says whether the catalog has changed.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        let before = self.catalog.index;
        loop {
            if let Some((leader, group, catalog)) = self.leading() {
                leader.start_round_if_due(cx, group, catalog);
            }
            let Some(advance) = self.group.as_mut().and_then(|group| group.advance(cx)) else {
                break;
            };
            let term = self.group.as_ref().and_then(Group::leading_term);
            self.leader.take_if(|leader| Some(leader.term) != term);
            advance.restored.iter().for_each(|base| self.restore(base));
            for entry in advance.entries.iter().filter(|entry| !entry.data.is_empty()) {
                let (id, command): (u64, Command) =
                    codec::decode(&entry.data).expect("a command decodes");
                let result = self.catalog.apply(entry.index, id, command);
                if let Some(leader) = &mut self.leader {
                    leader.note_applied(cx, entry.index, id, result);
                }
            }
            if let Some((leader, round)) = self.leader.as_mut().zip(advance.confirmed_round) {
                leader.read_index.confirm(round);
            }
            if let Some((leader, group, catalog)) = self.leading() {
                leader.answer_confirmed(cx, group, catalog);
            }
            if let Some(term) = term.filter(|_| self.leader.is_none()) {
                tracing::info!(term, "leading the coordinator");
                self.leader = Some(CoordinatorLeader::new(cx, term));
                for &node in self.catalog.members.keys() {
                    cx.send(node, Message::Leads { lane: LaneId::COORDINATOR, term });
                }
            }
        }
        assert!(self.catalog.index >= before, "the catalog never goes back");
        if self.catalog.index != before {
            self.changed_ms = cx.now.steady_ms;
        }
        self.catalog.index != before
    }

    fn restore(&mut self, base: &Base) {
        if base.index > 0 {
            self.catalog = codec::decode(&base.state).expect("the catalog decodes");
        }
    }
}
