//! What a group's leader knows of its peers, and the steps of reconfiguration that it takes by that.

use super::log::Log;
use super::reconfiguration::{self, PeerStatus, Step};
use crate::catalog::GroupPlan;
use crate::context::Context;
use atoll_model::{LaneId, codec};
use atoll_store::log::PeerId;
use raft::eraftpb::ConfChange;
use raft::{Raft, RawNode};
use std::collections::BTreeMap;

/// A peer that has been silent this long is not counted on.
const SILENCE_MS: u64 = 400;
/// A peer within this many entries of the commit index has caught up.
const CAUGHT_UP_ENTRIES: u64 = 64;
/// A transfer of leadership that fails stops writes for an election timeout, so they are spaced out.
const TRANSFER_INTERVAL_MS: u64 = 2_000;

#[derive(Default)]
pub(super) struct Peers {
    heard_ms: BTreeMap<PeerId, u64>,
    next_transfer_ms: u64,
    /// The index of the last change of members that this peer has applied.
    pub changed_at: u64,
}

impl Peers {
    pub fn note_heard(&mut self, cx: &Context, peer: PeerId) {
        if self.heard_ms.insert(peer, cx.now.steady_ms).is_none() {
            self.heard_ms.retain(|_, heard_ms| cx.since(*heard_ms) < SILENCE_MS);
        }
    }

    /// Takes at most one step towards `plan`, and says whether the group is in place.
    pub fn reconfigure(
        &mut self,
        cx: &Context,
        lane: LaneId,
        raw: &mut RawNode<Log>,
        plan: &GroupPlan,
    ) -> bool {
        let raft = &raw.raft;
        if raft.has_pending_conf() || !self.is_change_known(cx, raft) {
            return false;
        }
        let (peers, next_index) = (self.statuses(cx, raft), raft.raft_log.last_index() + 1);
        match reconfiguration::next_step(plan, &peers, PeerId(raft.id), next_index) {
            Step::InPlace => return true,
            Step::Change(change) => {
                tracing::debug!(%lane, ?change, "changing members");
                let proposal =
                    raw.propose_conf_change(codec::encode(&change), ConfChange::default());
                proposal.expect("a leader takes proposals");
            }
            Step::Transfer(peer) if cx.now.steady_ms >= self.next_transfer_ms => {
                self.next_transfer_ms = cx.now.steady_ms + TRANSFER_INTERVAL_MS;
                raw.transfer_leader(peer.0);
            }
            Step::Transfer(_) | Step::Wait => {}
        }
        false
    }

    pub fn transferee(&self, cx: &Context, raft: &Raft<Log>) -> Option<PeerId> {
        self.other_voters(cx, raft).find(|voter| voter.is_fit).map(|voter| voter.peer)
    }

    pub fn is_change_known(&self, cx: &Context, raft: &Raft<Log>) -> bool {
        // The base may hide a change from before this peer started.
        let changed_at = self.changed_at.max(raft.store().image.base.index);
        let mut live = self.other_voters(cx, raft).filter(|voter| voter.is_live);
        live.all(|it| raft.prs().get(it.peer.0).is_some_and(|it| it.committed_index >= changed_at))
    }

    fn other_voters(&self, cx: &Context, raft: &Raft<Log>) -> impl Iterator<Item = PeerStatus> {
        self.statuses(cx, raft).into_iter().filter(|it| it.is_voter && it.peer.0 != raft.id)
    }

    fn statuses(&self, cx: &Context, raft: &Raft<Log>) -> Vec<PeerStatus> {
        let log = raft.store();
        let status = |peer: PeerId| {
            let is_heard = self.heard_ms.get(&peer).is_some_and(|&ms| cx.since(ms) < SILENCE_MS);
            let is_live = is_heard || peer.0 == raft.id;
            let matched = raft.prs().get(peer.0).map_or(0, |progress| progress.matched);
            let has_caught_up = matched > 0 && matched + CAUGHT_UP_ENTRIES >= log.applied;
            let is_fit = is_live && has_caught_up && !cx.is_suspect(peer.node());
            PeerStatus { peer, is_voter: log.voters.contains(&peer), is_live, is_fit }
        };
        log.peers().map(status).collect()
    }
}
