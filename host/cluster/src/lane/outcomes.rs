//! The outcomes that a leader owes the sessions that have submitted to it.
//!
//! A commit is acknowledged once: when its entry is applied or, in a `memory` lane, as soon as a
//! majority has received it. Outcomes gather until the next advance, so that those of one batch
//! share a message. While a disk is behind, the throttle holds some back.

use super::batch::{Batch, Decoded};
use super::throttle::Throttle;
use crate::context::Context;
use crate::group::Group;
use crate::message::Message;
use crate::{CommitId, Outcome, SessionId};
use atoll_model::{LaneId, Version};
use std::collections::{BTreeMap, BTreeSet};

/// A longer reply has a message of its own, so that none outgrows a frame.
const SHORT_REPLY_BYTES: usize = 16 << 10;

pub(super) struct Outcomes {
    unsent: BTreeMap<SessionId, Vec<(u64, Option<Outcome>)>>,
    /// The last entry whose commits are acknowledged. In a `memory` lane it may not be committed yet.
    acknowledged: u64,
    /// The commits of a `memory` lane that are acknowledged only once they are synced.
    awaiting_sync: BTreeSet<Version>,
    throttle: Throttle,
}

impl Outcomes {
    pub fn after(applied: u64) -> Self {
        let (unsent, awaiting_sync, throttle) = Default::default();
        Self { unsent, acknowledged: applied, awaiting_sync, throttle }
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// `None` says that the submission is still running.
    pub fn push(&mut self, id: CommitId, outcome: Option<Outcome>) {
        self.unsent.entry(id.session).or_default().push((id.sequence, outcome));
    }

    pub fn await_sync(&mut self, version: Version) {
        self.awaiting_sync.insert(version);
    }

    pub fn acknowledge_applied(&mut self, entry: &Decoded<'_>) {
        let is_new = self.acknowledged < entry.index;
        self.acknowledge(entry, |awaiting, version| awaiting.remove(version) || is_new);
    }

    /// Acknowledges the entries of a `memory` lane that a majority has received.
    pub fn acknowledge_received(&mut self, cx: &Context, group: &Group) {
        for index in self.acknowledged + 1..=group.received(cx) {
            let entry = Decoded::new(index, group.entry(index).and_then(Batch::of).as_ref());
            self.acknowledge(&entry, |awaiting, version| !awaiting.contains(version));
        }
    }

    /// Slows writers to `rate` bytes a second from now on, and releases the replies that are due.
    pub fn throttle(&mut self, cx: &Context, rate: Option<u64>) {
        for (id, done) in self.throttle.advance(cx.now.steady_ms, rate) {
            self.unsent.entry(id.session).or_default().push((id.sequence, Some(Ok(done))));
        }
    }

    pub fn send(&mut self, cx: &mut Context, lane: LaneId) {
        let is_long = |(_, outcome): &mut (u64, Option<Outcome>)| {
            outcome.iter().flatten().any(|done| done.reply.len() > SHORT_REPLY_BYTES)
        };
        while let Some((session, mut outcomes)) = self.unsent.pop_first() {
            let message = |outcomes| Message::Outcomes { lane, session, outcomes };
            if session.node != cx.me {
                for long in outcomes.extract_if(.., is_long) {
                    cx.send(session.node, message(vec![long]));
                }
            }
            cx.send(session.node, message(outcomes));
        }
    }

    fn acknowledge(
        &mut self,
        entry: &Decoded<'_>,
        is_due: impl Fn(&mut BTreeSet<Version>, &Version) -> bool,
    ) {
        assert!(entry.index <= self.acknowledged + 1, "an entry has not been acknowledged");
        self.acknowledged = self.acknowledged.max(entry.index);
        for run in entry.commits.chunk_by(|one, next| one.1.id.session == next.1.id.session) {
            let due = run.iter().filter(|it| is_due(&mut self.awaiting_sync, &it.0));
            let mut due = due.filter(|(at, commit)| !self.throttle.holds(*at, commit)).peekable();
            let Some(session) = due.peek().map(|(_, commit)| commit.id.session) else { continue };
            let outcomes = self.unsent.entry(session).or_default();
            outcomes.reserve(run.len());
            outcomes
                .extend(due.map(|(at, commit)| (commit.id.sequence, Some(Ok(commit.done(*at))))));
        }
    }
}
