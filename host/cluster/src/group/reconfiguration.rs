//! Moves a group's voters and leadership towards a plan, by Raft's single-server changes.
//!
//! A node is added as a learner, becomes a voter once it has caught up, and only then is the voter
//! that it replaces removed. A leader never removes itself: it transfers its leadership first.

use crate::catalog::GroupPlan;
use atoll_model::NodeId;
use atoll_store::log::PeerId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// A peer as its leader sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct PeerStatus {
    pub peer: PeerId,
    pub is_voter: bool,
    /// It has answered lately.
    pub is_live: bool,
    /// It is live, has nearly all of the log, and is not shutting down.
    pub is_fit: bool,
}

/// A change of members, as it is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum MemberChange {
    /// Adds a learner, or takes a voter's vote.
    Learner(PeerId),
    Voter(PeerId),
    Remove(PeerId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Change(MemberChange),
    Transfer(PeerId),
    /// Not in place, and nothing can be done yet.
    Wait,
    InPlace,
}

/// The next step for the leader `me`, whose next entry will have the index `next_index`.
pub(super) fn next_step(
    plan: &GroupPlan,
    peers: &[PeerStatus],
    me: PeerId,
    next_index: u64,
) -> Step {
    let should_vote = |status: &PeerStatus| plan.voters.contains(&status.peer.node());
    // The coordinator has every member for a learner.
    let learners: BTreeSet<_> = plan.learners.iter().collect();
    let present: BTreeSet<_> = peers.iter().map(|status| status.peer.node()).collect();
    let should_learn = |status: &PeerStatus| learners.contains(&status.peer.node());
    let find =
        |wanted: &dyn Fn(&PeerStatus) -> bool| peers.iter().find(|it| wanted(it)).map(|it| it.peer);

    let is_absent = |node: &&NodeId| !present.contains(node);
    if let Some(&node) = plan.voters.iter().chain(&plan.learners).find(is_absent) {
        return Step::Change(MemberChange::Learner(PeerId::new(node, next_index)));
    }
    if let Some(peer) = find(&|it| !it.is_voter && !should_vote(it) && !should_learn(it)) {
        return Step::Change(MemberChange::Remove(peer));
    }

    let voters: Vec<_> = peers.iter().filter(|status| status.is_voter).collect();
    let is_surplus =
        |status: &PeerStatus| !should_vote(status) && !plan.spared.contains(&status.peer.node());
    let mut surplus: Vec<_> = voters.iter().filter(|status| is_surplus(status)).collect();
    // The silent go first, and the leader last.
    surplus.sort_by_key(|status| (status.is_live, status.peer == me));
    let unpromoted = find(&|it| !it.is_voter && should_vote(it));
    let is_short = unpromoted.is_some() && voters.len() <= plan.voters.len();
    if let Some(leaver) = surplus.first().filter(|_| !is_short) {
        if leaver.peer == me {
            return find(&|it| it.is_voter && it.is_fit && should_vote(it))
                .map_or(Step::Wait, Step::Transfer);
        }
        let live_after = voters.iter().filter(|it| it.is_live && it.peer != leaver.peer).count();
        if 2 * live_after > voters.len() - 1 {
            let change =
                if should_learn(leaver) { MemberChange::Learner } else { MemberChange::Remove };
            return Step::Change(change(leaver.peer));
        }
    }
    if let Some(peer) = find(&|it| !it.is_voter && it.is_fit && should_vote(it)) {
        return Step::Change(MemberChange::Voter(peer));
    }
    match plan.leader.filter(|&leader| leader != me.node()) {
        Some(leader) => find(&|it| it.is_voter && it.is_fit && it.peer.node() == leader)
            .map_or(Step::Wait, Step::Transfer),
        None if unpromoted.is_some() || !surplus.is_empty() => Step::Wait,
        None => Step::InPlace,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(node: u32) -> PeerId {
        PeerId::new(NodeId(node), 0)
    }

    fn status(node: u32, is_voter: bool, is_live: bool) -> PeerStatus {
        PeerStatus { peer: peer(node), is_voter, is_live, is_fit: is_live }
    }

    fn step(voters: &[u32], spared: &[u32], peers: &[PeerStatus]) -> Step {
        let nodes = |ids: &[u32]| ids.iter().copied().map(NodeId).collect();
        let plan =
            GroupPlan { voters: nodes(voters), spared: nodes(spared), ..GroupPlan::default() };
        next_step(&plan, peers, peer(1), 9)
    }

    #[test]
    fn a_dead_voter_goes_only_after_its_replacement_votes() {
        let mut peers = vec![status(1, true, true), status(2, true, true), status(3, true, false)];
        let added = MemberChange::Learner(PeerId::new(NodeId(4), 9));
        assert_eq!(step(&[1, 2, 4], &[], &peers), Step::Change(added));
        peers.push(status(4, false, false));
        assert_eq!(step(&[1, 2, 4], &[], &peers), Step::Wait);
        peers[3] = status(4, false, true);
        assert_eq!(step(&[1, 2, 4], &[], &peers), Step::Change(MemberChange::Voter(peer(4))));
        peers[3] = status(4, true, true);
        assert_eq!(step(&[1, 2, 4], &[], &peers), Step::Change(MemberChange::Remove(peer(3))));
    }

    #[test]
    fn a_removal_that_would_lose_the_quorum_waits() {
        let peers = [status(1, true, true), status(2, true, false), status(3, true, true)];
        assert_eq!(step(&[1, 2], &[], &peers), Step::Wait);
    }

    #[test]
    fn a_dead_voter_with_no_replacement_keeps_its_vote() {
        let peers = [status(1, true, true), status(2, true, true), status(3, true, false)];
        assert_eq!(step(&[1, 2], &[3], &peers), Step::InPlace);
    }

    #[test]
    fn a_leader_that_must_go_transfers_its_leadership() {
        let peers = [status(1, true, true), status(2, true, true)];
        assert_eq!(step(&[2], &[], &peers), Step::Transfer(peer(2)));
    }
}
