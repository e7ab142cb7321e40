//! What a group's leader knows of its peers, and the steps that it takes with that knowledge.

use super::Group;
use super::members::{self, Seen, Step};
use crate::catalog::Plan;
use crate::context::Context;
use crate::message::Message;
use atoll_model::codec;
use atoll_store::log::PeerId;
use raft::eraftpb::ConfChange;
use std::collections::BTreeMap;

/// A peer that has been silent this long is not counted on.
const SILENCE_MS: u64 = 400;
/// A peer within this many entries of the commit index has caught up.
const CAUGHT_UP_ENTRIES: u64 = 64;
/// A handover that fails stops writes for an election timeout, so they are spaced out.
const HANDOVER_INTERVAL_MS: u64 = 2_000;

#[derive(Default)]
pub(super) struct Steering {
    heard_ms: BTreeMap<PeerId, u64>,
    next_handover_ms: u64,
    /// The index of the last change of members that this peer has applied.
    pub changed_at: u64,
}

impl Group {
    /// Takes at most one step towards `plan`, and says whether the group is in place. It may
    /// propose an entry, so the caller must not have promised the next index to anything.
    pub fn steer(&mut self, cx: &mut Context, plan: &Plan) -> bool {
        if !self.can_propose() || self.raw.raft.has_pending_conf() || !self.is_change_known(cx) {
            return false;
        }
        match members::next_step(plan, &self.seen(cx), self.peer(), self.last_index() + 1) {
            Step::InPlace => return true,
            Step::Wait => {}
            Step::Change(change) => {
                tracing::debug!(lane = %self.lane, ?change, "changing members");
                let proposal =
                    self.raw.propose_conf_change(codec::encode(&change), ConfChange::default());
                proposal.expect("a leader takes proposals");
            }
            Step::HandOver(peer) if cx.now.steady_ms >= self.steering.next_handover_ms => {
                self.steering.next_handover_ms = cx.now.steady_ms + HANDOVER_INTERVAL_MS;
                self.raw.transfer_leader(peer.0);
            }
            Step::HandOver(_) => {}
        }
        false
    }

    /// Another voter that could lead.
    pub fn heir(&self, cx: &Context) -> Option<PeerId> {
        let is_heir = |it: &Seen| it.is_voter && it.is_fit && it.peer != self.peer();
        self.seen(cx).into_iter().find(is_heir).map(|seen| seen.peer)
    }

    /// Hands leadership to an heir, if there is one.
    pub fn abdicate(&mut self, cx: &Context) {
        if let Some(heir) = self.heir(cx).filter(|_| self.can_propose()) {
            self.raw.transfer_leader(heir.0);
        }
    }

    /// No writes are taken during a handover, and a node that is stopping will not take over.
    pub(super) fn end_hopeless_handover(&mut self, cx: &Context) {
        if self.raw.raft.lead_transferee.is_some_and(|heir| cx.is_suspect(PeerId(heir).node())) {
            self.raw.raft.abort_leader_transfer();
        }
    }

    /// Whether every live voter knows that the last change of members is committed. Until then a
    /// removed peer's vote may still be needed.
    pub fn is_change_known(&self, cx: &Context) -> bool {
        // The base may hide a change from before this peer started.
        let changed_at = self.steering.changed_at.max(self.base().index);
        let voters = self.seen(cx).into_iter().filter(|it| it.is_voter && it.is_live);
        let mut others = voters.filter(|it| it.peer != self.peer());
        others.all(|it| self.progress(it.peer).is_some_and(|it| it.committed_index >= changed_at))
    }

    /// Tells `peer` to retire if it has been removed.
    pub fn dismiss(&self, cx: &mut Context, peer: PeerId) {
        let was_added = peer.added_at() <= self.applied;
        let is_removed = was_added && self.peers().all(|member| member != peer);
        if is_removed && self.leading_term().is_some() && self.is_change_known(cx) {
            cx.send(peer.node(), Message::Retire { lane: self.lane, peer });
        }
    }

    /// How many entries the slowest voter lacks.
    pub fn lag(&self) -> u64 {
        let matched = self.voters.iter().filter_map(|&peer| Some(self.progress(peer)?.matched));
        self.applied.saturating_sub(matched.min().unwrap_or(self.applied))
    }

    pub(super) fn note_heard(&mut self, cx: &Context, peer: PeerId) {
        if self.steering.heard_ms.insert(peer, cx.now.steady_ms).is_none() {
            self.steering.heard_ms.retain(|_, heard_ms| cx.since(*heard_ms) < SILENCE_MS);
        }
    }

    fn progress(&self, peer: PeerId) -> Option<&raft::Progress> {
        self.raw.raft.prs().get(peer.0)
    }

    fn seen(&self, cx: &Context) -> Vec<Seen> {
        let see = |peer: PeerId| {
            let heard_ms = self.steering.heard_ms.get(&peer);
            let is_live =
                peer == self.peer() || heard_ms.is_some_and(|&ms| cx.since(ms) < SILENCE_MS);
            let matched = self.progress(peer).map_or(0, |progress| progress.matched);
            let has_caught_up = matched > 0 && matched + CAUGHT_UP_ENTRIES >= self.applied;
            let is_fit = is_live && has_caught_up && !cx.is_suspect(peer.node());
            Seen { peer, is_voter: self.voters.contains(&peer), is_live, is_fit }
        };
        self.peers().map(see).collect()
    }
}
