//! A peer whose disk has lost entries that it had acknowledged.
//!
//! Damage to the log's last write passes for a torn one, and is dropped. The `raft` crate trusts a
//! heartbeat's commit index, which the leader bases on those acknowledgements: it panics on one
//! beyond the log, and commits whatever older entries the lost ones had replaced. So a peer takes
//! that index only for entries that are certainly the leader's, and refuses a heartbeat that would
//! commit any others. The leader then probes it anew. There is no election, in which the short log
//! would have a vote.

use super::log::Log;
use crate::context::Context;
use crate::message::{Message, RaftKind, RaftMessage};
use atoll_model::LaneId;
use bytes::Bytes;
use raft::{Raft, StateRole};

/// Takes out of a heartbeat a commit index that this peer's log does not bear out.
pub(super) fn check_heartbeat(
    cx: &mut Context,
    lane: LaneId,
    raft: &Raft<Log>,
    heartbeat: &mut RaftMessage,
) {
    let RaftMessage { from, to, term, commit, .. } = *heartbeat;
    let log = &raft.raft_log;
    // A log that ends with an entry of the leader's own is the start of the leader's log.
    if commit <= log.last_index() && log.last_term() == term {
        return;
    }
    heartbeat.commit = 0;
    if commit > log.committed && term >= raft.term {
        tracing::warn!(%lane, "the log may have lost its end, which is checked");
        let message = RaftMessage {
            kind: RaftKind::HeartbeatResponse,
            from: to,
            to: from,
            reject: true,
            context: Bytes::new(),
            ..heartbeat.clone()
        };
        cx.send(from.node(), Message::Raft { lane, message });
    }
}

/// Forgets what the sender of a refusal has acknowledged, as at the start of a term.
pub(super) fn handle_refusal(raft: &mut Raft<Log>, refusal: &RaftMessage) {
    let is_current = raft.state == StateRole::Leader && refusal.term == raft.term;
    let next_index = raft.raft_log.last_index() + 1;
    if is_current && let Some(progress) = raft.mut_prs().get_mut(refusal.from.0) {
        progress.become_probe();
        (progress.matched, progress.committed_index, progress.next_idx) = (0, 0, next_index);
    }
}
