//! A peer whose disk has lost entries that it had acknowledged.
//!
//! Damage to the log's last write passes for a torn one, and is dropped. The `raft` crate trusts a
//! heartbeat's commit index, which the leader bases on those acknowledgements: it panics on one beyond
//! the log, and commits whatever older entries the lost ones had replaced. So a peer takes that index
//! only for entries that are certainly the leader's, and refuses a heartbeat that would commit any
//! others. The leader then probes it anew. There is no election, in which the short log would have a vote.

use super::Group;
use crate::context::Context;
use crate::message::{Message, RaftKind, RaftMessage};
use bytes::Bytes;

impl Group {
    /// Takes out of a heartbeat a commit index that this peer's log does not bear out.
    pub(super) fn check_beat(&self, cx: &mut Context, beat: &mut RaftMessage) {
        let log = &self.raw.raft.raft_log;
        // A log that ends with an entry of the leader's own is the start of the leader's log.
        let is_sure = beat.commit <= log.last_index() && log.last_term() == beat.term;
        let is_doubtful = !is_sure && beat.commit > log.committed;
        if !is_sure {
            beat.commit = 0;
        }
        if is_doubtful && beat.term >= self.term() {
            tracing::warn!(lane = %self.lane, "the log may have lost its end, which is checked");
            let message = RaftMessage {
                kind: RaftKind::Beaten,
                from: beat.to,
                to: beat.from,
                reject: true,
                context: Bytes::new(),
                ..beat.clone()
            };
            cx.send(message.to.node(), Message::Raft { lane: self.lane, message });
        }
    }

    /// Forgets what the sender has acknowledged, as at the start of a term.
    pub(super) fn handle_refused_beat(&mut self, refusal: &RaftMessage) {
        let is_current = self.is_leader() && refusal.term == self.term();
        let next_index = self.last_index() + 1;
        if is_current && let Some(progress) = self.raw.raft.mut_prs().get_mut(refusal.from.0) {
            progress.become_probe();
            (progress.matched, progress.committed_index, progress.next_idx) = (0, 0, next_index);
        }
    }
}
