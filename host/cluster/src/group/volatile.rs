//! The group of a `memory` lane, whose entries are acknowledged once a majority has received them.
//!
//! Raft itself is unchanged: it commits what a majority has synced, and only that is applied. Beside
//! it, a follower tells the leader of entries as they arrive, and the leader answers their writers.
//!
//! A voter that restarts may thus have forgotten entries that were acknowledged on its word. So it
//! first learns how far the log may have come, from a node that has led since and not restarted, or
//! else from all other voters. Until its own log is that long, it votes only for those whose logs are.
//! If it hears of no such log for `recovery_wait_ms`, a majority has failed, and it takes part with
//! what it has. Each term begins with as many empty entries as may have been lost, so that no version
//! is given twice.

use super::Group;
use crate::context::Context;
use crate::message::{Message, RaftKind, RaftMessage, Reach, VolatileMessage};
use atoll_store::log::PeerId;
use raft::eraftpb::{self, MessageType};
use std::collections::BTreeMap;

/// How far past the commit index entries may be acknowledged.
const AHEAD_ENTRIES: u64 = 64;

#[derive(Default)]
pub(super) struct Volatile {
    /// The latest term in which this peer has led, and the last of that term's empty entries.
    led: (u64, u64),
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
    replies: BTreeMap<PeerId, (Reach, bool)>,
}

impl Group {
    pub fn make_volatile(&mut self) {
        self.volatile.get_or_insert_default();
    }

    /// Notes that this peer has been opened from its disk.
    pub fn begin_recovery(&mut self, cx: &mut Context) {
        let term = self.term();
        if let Some(volatile) = &mut self.volatile {
            let (nonce, since_ms) = (cx.rng.u64(..), cx.now.steady_ms);
            volatile.recovery = Some(Recovery { nonce, term, since_ms, replies: BTreeMap::new() });
        }
    }

    /// On a new leader, proposes the term's empty entries. Says whether they have been applied.
    pub fn pad_term(&mut self) -> bool {
        let (term, last) = (self.term(), self.last_index());
        let Some(volatile) = &mut self.volatile else { return true };
        if volatile.led.0 == term {
            return volatile.led.1 <= self.applied;
        }
        (volatile.led, volatile.received) = ((term, last + AHEAD_ENTRIES), BTreeMap::new());
        (0..AHEAD_ENTRIES).for_each(|_| self.propose(Vec::new()));
        false
    }

    /// Whether another entry could be acknowledged without waiting for the disk.
    pub fn may_run_ahead(&self) -> bool {
        self.volatile.is_some() && self.last_index() < self.applied + AHEAD_ENTRIES / 2
    }

    /// On the leader, the last entry that may be acknowledged.
    pub fn received(&self, cx: &Context) -> u64 {
        let is_steady =
            cx.journal.is_synced(self.members_write) && !self.raw.raft.has_pending_conf();
        let Some(volatile) = self.volatile.as_ref().filter(|_| is_steady) else {
            return self.applied;
        };
        let index_of = |peer: &PeerId| match *peer == self.peer() {
            true => self.last_index(),
            false => volatile.received.get(peer).copied().unwrap_or(0),
        };
        let has_majority = |index: &u64| {
            2 * self.voters.iter().filter(|it| index_of(it) >= *index).count() > self.voters.len()
        };
        let received = self.voters.iter().map(index_of).filter(has_majority).max().unwrap_or(0);
        received.clamp(self.applied, self.applied + AHEAD_ENTRIES)
    }

    pub fn handle_volatile(&mut self, cx: &mut Context, from: PeerId, message: VolatileMessage) {
        let reach = self.reach();
        let Some(volatile) = &mut self.volatile else { return };
        match message {
            VolatileMessage::Received { term, index } if term == volatile.led.0 => {
                let known = volatile.received.entry(from).or_default();
                *known = index.max(*known);
            }
            VolatileMessage::Received { .. } => {}
            VolatileMessage::Recovering { nonce } => {
                let led_term = volatile.led.0;
                self.say(cx, from, VolatileMessage::Reached { nonce, reach, led_term });
            }
            VolatileMessage::Reached { nonce, reach, led_term } => {
                if let Some(recovery) = volatile.recovery.as_mut().filter(|it| it.nonce == nonce) {
                    recovery.replies.insert(from, (reach, led_term >= recovery.term));
                    self.note_reached(cx, reach);
                }
            }
        }
    }

    /// Tells the leader at once what `messages` will tell it after the sync. A peer that restarts
    /// must know the term and the members that it spoke under.
    pub(super) fn tell_received(&self, cx: &mut Context, messages: &[eraftpb::Message]) {
        if self.volatile.is_none() || !cx.journal.is_synced(self.members_write) {
            return;
        }
        let is_yes =
            |it: &&eraftpb::Message| it.msg_type == MessageType::MsgAppendResponse && !it.reject;
        if let Some(&eraftpb::Message { to, term, index, .. }) = messages.iter().rfind(is_yes)
            && index > self.applied
        {
            self.say(cx, PeerId(to), VolatileMessage::Received { term, index });
        }
    }

    pub(super) fn is_recovering(&self) -> bool {
        self.recovery().is_some()
    }

    pub(super) fn must_abstain(&mut self, cx: &Context, message: &RaftMessage) -> bool {
        self.end_recovery_if_due(cx);
        self.is_recovering()
            && match message.kind {
                RaftKind::PreVote | RaftKind::Vote => {
                    self.goal().is_none_or(|goal| (message.log_term, message.index) < goal)
                }
                kind => kind == RaftKind::TakeOver,
            }
    }

    /// Asks the others how far they have come, for as long as it recovers.
    pub(super) fn recover(&mut self, cx: &mut Context) {
        self.end_recovery_if_due(cx);
        if let Some(&Recovery { nonce, .. }) = self.recovery() {
            let others = self.peers().filter(|&peer| peer != self.peer());
            others.for_each(|peer| self.say(cx, peer, VolatileMessage::Recovering { nonce }));
        }
    }

    /// A peer that has all that may have been acknowledged is waited for while it answers.
    fn note_reached(&mut self, cx: &Context, reach: Reach) {
        if self.goal().is_some_and(|goal| goal <= reach) {
            let recovery = self.volatile.iter_mut().flat_map(|volatile| &mut volatile.recovery);
            recovery.for_each(|recovery| recovery.since_ms = cx.now.steady_ms);
        }
        self.end_recovery_if_due(cx);
    }

    fn end_recovery_if_due(&mut self, cx: &Context) {
        let Some(recovery) = self.recovery() else { return };
        let has_recovered = self.goal().is_some_and(|goal| goal <= self.reach());
        if !has_recovered && cx.since(recovery.since_ms) < cx.config.recovery_wait_ms {
            return;
        }
        if !has_recovered {
            tracing::warn!(lane = %self.lane, "too few voters answer; the last commits may be lost");
        }
        self.volatile.iter_mut().for_each(|volatile| volatile.recovery = None);
    }

    /// A log that has every entry that this peer may have acknowledged, if one is known.
    fn goal(&self) -> Option<Reach> {
        // Until its own log has been replayed, it does not know who the other voters are.
        let log = &self.raw.raft.raft_log;
        let is_replayed = log.committed.min(log.persisted) <= self.applied;
        let replies = &self.recovery().filter(|_| is_replayed)?.replies;
        let leaders = replies.values().filter(|(_, has_led)| *has_led).map(|(reach, _)| *reach);
        let mut others = self.voters.iter().filter(|&&peer| peer != self.peer());
        let best = |best: Reach, peer| Some(replies.get(peer)?.0.max(best));
        leaders.min().or_else(|| others.try_fold((0, 0), best))
    }

    fn recovery(&self) -> Option<&Recovery> {
        self.volatile.as_ref()?.recovery.as_ref()
    }

    fn reach(&self) -> Reach {
        (self.raw.raft.raft_log.last_term(), self.last_index())
    }

    fn say(&self, cx: &mut Context, to: PeerId, message: VolatileMessage) {
        cx.send(to.node(), Message::Volatile { lane: self.lane, from: self.peer(), message });
    }
}
