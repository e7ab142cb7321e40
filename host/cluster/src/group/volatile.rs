//! The group of a `memory` lane, whose entries are acknowledged once a majority has received them.
//!
//! Raft itself is unchanged: it commits what a majority has synced, and only that is applied. Beside
//! it, a follower tells the leader of entries as they arrive, and the leader answers their writers.
//!
//! A voter that restarts may thus have forgotten entries that were acknowledged on its word. So it
//! first learns how far the log may have come, from a node that has led since and not restarted, or
//! else from all other voters. Until its own log is that long, it votes only for those whose logs
//! are. If it hears of no such log for `recovery_wait_ms`, a majority has failed, and it takes part
//! with what it has. Each term begins with as many empty entries as may have been lost, so that no
//! version is given twice.

use super::log::Log;
use crate::context::Context;
use crate::message::{LogEnd, Message, RaftKind, RaftMessage, VolatileMessage};
use atoll_model::LaneId;
use atoll_store::log::PeerId;
use raft::eraftpb::{self, MessageType};
use raft::{Raft, RawNode};
use std::collections::BTreeMap;

/// How far past the commit index entries may be acknowledged.
pub(super) const AHEAD_ENTRIES: u64 = 64;

pub(super) struct Volatile {
    lane: LaneId,
    /// The latest term in which this peer has led, and the last of that term's empty entries.
    led_term: u64,
    padded_to: u64,
    /// What followers have received in that term.
    received: BTreeMap<PeerId, u64>,
    recovery: Option<Recovery>,
}

struct Recovery {
    nonce: u64,
    /// The latest term in which this peer may have acknowledged anything before it restarted.
    term: u64,
    since_ms: u64,
    /// The latest reply of each peer, and whether that one has led since `term`.
    replies: BTreeMap<PeerId, (LogEnd, bool)>,
}

fn log_end(raft: &Raft<Log>) -> LogEnd {
    LogEnd { term: raft.raft_log.last_term(), index: raft.raft_log.last_index() }
}

impl Volatile {
    pub fn new(lane: LaneId) -> Self {
        Self { lane, led_term: 0, padded_to: 0, received: BTreeMap::new(), recovery: None }
    }

    pub fn begin_recovery(&mut self, cx: &mut Context, term: u64) {
        let (nonce, since_ms) = (cx.rng.u64(..), cx.now.steady_ms);
        self.recovery = Some(Recovery { nonce, term, since_ms, replies: BTreeMap::new() });
    }

    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub fn pad_term(&mut self, raw: &mut RawNode<Log>) -> bool {
        if self.led_term != raw.raft.term {
            for _ in 0..AHEAD_ENTRIES {
                raw.propose(Vec::new(), Vec::new()).expect("a leader takes proposals");
            }
            (self.led_term, self.padded_to) = (raw.raft.term, raw.raft.raft_log.last_index());
            self.received.clear();
        }
        self.padded_to <= raw.store().applied
    }

    /// On the leader, the last entry that a majority has received, within the bound.
    pub fn received(&self, raft: &Raft<Log>) -> u64 {
        let Log { voters, applied, .. } = raft.store();
        let index_of = |peer: &PeerId| match peer.0 == raft.id {
            true => raft.raft_log.last_index(),
            false => self.received.get(peer).copied().unwrap_or(0),
        };
        let has_majority = |index: &u64| {
            2 * voters.iter().filter(|it| index_of(it) >= *index).count() > voters.len()
        };
        let received = voters.iter().map(index_of).filter(has_majority).max().unwrap_or(0);
        received.clamp(*applied, applied + AHEAD_ENTRIES)
    }

    pub fn handle(
        &mut self,
        cx: &mut Context,
        raft: &Raft<Log>,
        from: PeerId,
        message: VolatileMessage,
    ) {
        match message {
            VolatileMessage::Received { term, index } if term == self.led_term => {
                let known = self.received.entry(from).or_default();
                *known = index.max(*known);
            }
            VolatileMessage::Received { .. } => {}
            VolatileMessage::Recovering { nonce } => {
                let (end, led_term) = (log_end(raft), self.led_term);
                self.send(cx, raft, from, VolatileMessage::Reached { nonce, end, led_term });
            }
            VolatileMessage::Reached { nonce, end, led_term } => {
                let Some(recovery) = self.recovery.as_mut().filter(|it| it.nonce == nonce) else {
                    return;
                };
                recovery.replies.insert(from, (end, led_term >= recovery.term));
                // A peer that has all that may have been acknowledged is waited for while it answers.
                if recovery.goal(raft).is_some_and(|goal| goal <= end) {
                    recovery.since_ms = cx.now.steady_ms;
                }
                self.end_recovery_if_due(cx, raft);
            }
        }
    }

    /// Tells the leader at once what `messages` will tell it after the sync.
    pub fn tell_received(&self, cx: &mut Context, raft: &Raft<Log>, messages: &[eraftpb::Message]) {
        let is_yes =
            |it: &&eraftpb::Message| it.msg_type == MessageType::MsgAppendResponse && !it.reject;
        if let Some(&eraftpb::Message { to, term, index, .. }) = messages.iter().rfind(is_yes)
            && index > raft.store().applied
        {
            self.send(cx, raft, PeerId(to), VolatileMessage::Received { term, index });
        }
    }

    pub fn must_abstain(&mut self, cx: &Context, raft: &Raft<Log>, message: &RaftMessage) -> bool {
        self.end_recovery_if_due(cx, raft);
        self.recovery.as_ref().is_some_and(|recovery| match message.kind {
            RaftKind::PreVote | RaftKind::Vote => {
                let candidate = LogEnd { term: message.log_term, index: message.index };
                recovery.goal(raft).is_none_or(|goal| candidate < goal)
            }
            kind => kind == RaftKind::TimeoutNow,
        })
    }

    /// Asks the others how far they have come, for as long as it recovers.
    pub fn tick(&mut self, cx: &mut Context, raft: &Raft<Log>) {
        self.end_recovery_if_due(cx, raft);
        if let Some(Recovery { nonce, .. }) = self.recovery {
            let others = raft.store().peers().filter(|peer| peer.0 != raft.id);
            others.for_each(|to| self.send(cx, raft, to, VolatileMessage::Recovering { nonce }));
        }
    }

    fn end_recovery_if_due(&mut self, cx: &Context, raft: &Raft<Log>) {
        self.recovery.take_if(|it| it.goal(raft).is_some_and(|goal| goal <= log_end(raft)));
        if self.recovery.take_if(|it| cx.since(it.since_ms) >= cx.config.recovery_wait_ms).is_some()
        {
            tracing::warn!(lane = %self.lane, "too few voters answer; the last commits may be lost");
        }
    }

    fn send(&self, cx: &mut Context, raft: &Raft<Log>, to: PeerId, message: VolatileMessage) {
        cx.send(to.node(), Message::Volatile { lane: self.lane, from: PeerId(raft.id), message });
    }
}

impl Recovery {
    /// A log that has every entry that this peer may have acknowledged, if one is known.
    fn goal(&self, raft: &Raft<Log>) -> Option<LogEnd> {
        // Until its own log has been replayed, it does not know who the other voters are.
        if raft.store().applied < raft.raft_log.committed.min(raft.raft_log.persisted) {
            return None;
        }
        let leaders = self.replies.values().filter(|(_, has_led)| *has_led).map(|(end, _)| *end);
        let mut others = raft.store().voters.iter().filter(|peer| peer.0 != raft.id);
        let longer = |best: LogEnd, peer| Some(self.replies.get(peer)?.0.max(best));
        leaders.min().or_else(|| others.try_fold(LogEnd::default(), longer))
    }
}
