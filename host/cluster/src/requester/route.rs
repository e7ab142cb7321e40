//! This node's dealings with the leader of one lane, whoever that is at the moment.
//!
//! Questions are repeated until answered. A submission is sent once, to the leader of one term;
//! if its outcome does not come, the route asks whoever leads by then. The answer is final, so a
//! transaction is run again only when its earlier try can never commit.

use super::submissions::Submissions;
use crate::context::Context;
use crate::message::{Answer, Message, Opening, Question, WAIT_MS, Witness};
use crate::pins::{self, Pin, Pins};
use crate::replicas::Keeping;
use crate::transaction::Promise;
use crate::{Done, LeaseId, Outcome, Pending, ReadSet, SessionId, Snapshot, SpaceRef, Table};
use atoll_model::{Code, Error, LaneId, NodeId, Result, SpaceId, Version};
use std::collections::BTreeMap;
use std::sync::Arc;

/// How long to wait for a reply before asking again.
const REPEAT_MS: u64 = 400;
/// How long a leader may be silent, while replies are due, before another is looked for.
const SILENCE_MS: u64 = 1_000;
const SEEK_MS: u64 = 100;

pub(super) enum Asker {
    Snapshot(SpaceRef, Promise<Snapshot>),
    Answer(Promise<Answer>),
}

struct Asked {
    question: Question,
    asker: Asker,
    asked_ms: u64,
    /// When it was last sent, if ever.
    sent_ms: Option<u64>,
}

pub(crate) struct Route {
    lane: LaneId,
    session: SessionId,
    leader: Option<NodeId>,
    term: u64,
    /// When the leader last spoke, or nothing was due from it.
    heard_ms: u64,
    sought_ms: u64,
    /// Whether anything besides the requests here doubts the leader. It is asked anew each tick.
    pub is_wanted: bool,
    asked: BTreeMap<u64, Asked>,
    last_question: u64,
    /// Each with when it began. They end with any doubt of the leader, which alone knows of them.
    waits: BTreeMap<u64, (u64, Promise<()>)>,
    submissions: Submissions,
    tables: BTreeMap<SpaceId, Arc<Table>>,
    pins: Pins,
    pins_renewed_ms: u64,
}

impl Route {
    pub fn new(lane: LaneId, session: SessionId) -> Self {
        Self {
            lane,
            session,
            leader: None,
            term: 0,
            heard_ms: 0,
            sought_ms: 0,
            is_wanted: false,
            asked: BTreeMap::new(),
            // An answer meant for this node's last run must not match.
            last_question: session.nonce >> 16,
            waits: BTreeMap::new(),
            submissions: Submissions::default(),
            tables: BTreeMap::new(),
            pins: Pins::default(),
            pins_renewed_ms: 0,
        }
    }

    /// The leader and its term, as far as this node knows.
    pub fn leader(&self) -> Option<(NodeId, u64)> {
        Some((self.leader?, self.term))
    }

    pub fn note_leader(&mut self, cx: &mut Context, leader: NodeId, term: u64) {
        if term < self.term {
            return;
        }
        self.heard_ms = cx.now.steady_ms;
        if self.leader().is_none_or(|known| known != (leader, term)) {
            (self.leader, self.term) = (Some(leader), term);
            self.waits.clear();
            self.repeat(cx, 0);
        }
    }

    /// Stops sending to `node`, if it was taken for the leader.
    pub fn doubt(&mut self, node: NodeId) {
        if self.leader.take_if(|leader| *leader == node).is_some() {
            self.waits.clear();
        }
    }

    pub fn ask(&mut self, cx: &mut Context, question: Question) -> Pending<Answer> {
        let (promise, pending) = Pending::new();
        self.push_question(cx, question, Asker::Answer(promise));
        pending
    }

    pub fn begin(
        &mut self,
        cx: &mut Context,
        space: SpaceRef,
        place: Option<u64>,
        witness: Option<Witness>,
    ) -> Pending<Snapshot> {
        let (promise, pending) = Pending::new();
        let question = Question::Begin(Opening { place, witness, ..self.opening(space.id) });
        self.push_question(cx, question, Asker::Snapshot(space, promise));
        pending
    }

    pub fn opening(&self, space: SpaceId) -> Opening {
        let table_at = self.tables.get(&space).map_or(0, |table| table.changed_at);
        Opening { space, table_at, place: None, witness: None }
    }

    /// Resolves once any of `reads` may have changed since `snapshot`.
    pub fn wait(&mut self, cx: &mut Context, snapshot: &Snapshot, reads: ReadSet) -> Pending<()> {
        let (promise, pending) = Pending::new();
        if let Some((leader, _)) = self.leader().filter(|it| it.1 == snapshot.term) {
            self.last_question += 1;
            let (id, space, at) = (self.last_question, snapshot.space, snapshot.version);
            self.waits.insert(id, (cx.now.steady_ms, promise));
            cx.send_for(space.id, leader, Message::Wait { id, space, at, reads });
        }
        pending
    }

    /// Names a new lease, and gives what resolves once that is recalled or in doubt.
    pub fn await_recall(&mut self, cx: &Context) -> (LeaseId, Pending<()>) {
        let (promise, pending) = Pending::new();
        self.last_question += 1;
        self.waits.insert(self.last_question, (cx.now.steady_ms, promise));
        (LeaseId { node: cx.me, number: self.last_question }, pending)
    }

    pub fn pin(&mut self, cx: &Context, version: Version) -> Pin {
        self.pins.pin(cx, version)
    }

    pub fn handle_woken(&mut self, id: u64) {
        self.waits.remove(&id).map(|(_, promise)| promise.send(Ok(())));
    }

    /// The number that the next submission will have, and the lowest that is still waited for.
    pub fn next_numbers(&self) -> Result<(u64, u64)> {
        self.submissions.next_numbers()
    }

    /// Waits for the outcome of the next submission, which has gone to the leader of `term`.
    pub fn await_next(&mut self, cx: &Context, term: u64) -> Pending<Done> {
        self.submissions.await_next(cx, term)
    }

    pub fn handle_answer(&mut self, cx: &Context, id: u64, answer: Result<Answer>) {
        self.heard_ms = cx.now.steady_ms;
        match self.asked.remove(&id).map(|asked| asked.asker) {
            Some(Asker::Answer(promise)) => _ = promise.send(answer),
            Some(Asker::Snapshot(space, promise)) => {
                _ = promise.send(answer.and_then(|answer| self.snapshot(cx, space, answer)));
            }
            None => {}
        }
    }

    pub fn handle_outcomes(
        &mut self,
        cx: &Context,
        session: SessionId,
        outcomes: Vec<(u64, Option<Outcome>)>,
    ) {
        if session != self.session {
            return;
        }
        self.heard_ms = cx.now.steady_ms;
        self.submissions.handle_outcomes(cx, outcomes);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.waits.retain(|_, (since_ms, promise)| {
            cx.since(*since_ms) < WAIT_MS && !promise.is_canceled()
        });
        if self.asked.is_empty() && self.submissions.is_empty() {
            self.heard_ms = cx.now.steady_ms;
        } else {
            self.leader.take_if(|_| cx.since(self.heard_ms) > SILENCE_MS);
            self.expire(cx);
            self.repeat(cx, REPEAT_MS);
        }
        if let Some(version) = self.pins.oldest(cx)
            && let Some(leader) = self.leader
            && cx.every(&mut self.pins_renewed_ms, pins::RENEWAL_MS)
        {
            cx.send(leader, Message::Pinned { lane: self.lane, version });
        }
    }

    /// Whether it is time to ask around for the leader.
    pub fn should_seek(&mut self, cx: &Context) -> bool {
        let is_waiting = !self.asked.is_empty() || !self.submissions.is_empty();
        let is_unsure = self.leader.is_none() || cx.since(self.heard_ms) > REPEAT_MS;
        let is_needed = std::mem::take(&mut self.is_wanted) || (is_waiting && is_unsure);
        is_needed && cx.every(&mut self.sought_ms, SEEK_MS)
    }

    pub(super) fn retain_tables(&mut self, keep: impl Fn(SpaceId) -> bool) {
        self.tables.retain(|&space, _| keep(space));
    }

    fn push_question(&mut self, cx: &mut Context, question: Question, asker: Asker) {
        self.last_question += 1;
        let (id, now_ms) = (self.last_question, cx.now.steady_ms);
        if let Some(leader) = self.leader {
            cx.send(leader, Message::Ask { lane: self.lane, id, question: question.clone() });
        }
        self.asked.insert(
            id,
            Asked { question, asker, asked_ms: now_ms, sent_ms: self.leader.map(|_| now_ms) },
        );
    }

    /// Pins the snapshot that a leader has given.
    pub fn snapshot(&mut self, cx: &Context, space: SpaceRef, answer: Answer) -> Result<Snapshot> {
        let Answer::Begun { term, version, time_ms, logged_ms, time_offset_ms, table } = answer
        else {
            return Err(Error::retry());
        };
        let known = self.tables.get(&space.id);
        let table = table.or_else(|| known.cloned()).ok_or_else(Error::retry)?;
        // A late answer must not bring back an old table, for later snapshots that come without one.
        if known.is_none_or(|known| known.changed_at < table.changed_at) {
            self.tables.insert(space.id, table.clone());
        }
        Ok(Snapshot {
            space,
            term,
            version,
            time_ms,
            logged_ms,
            time_offset_ms,
            schema: None,
            keeping: Keeping::Nothing,
            table: Some(table),
            _pin: self.pins.pin(cx, version),
        })
    }

    /// Asks again for whatever was last asked for at least `after_ms` ago.
    fn repeat(&mut self, cx: &mut Context, after_ms: u64) {
        let (Some(leader), lane) = (self.leader, self.lane) else { return };
        for (&id, asked) in &mut self.asked {
            if asked.sent_ms.is_none_or(|sent_ms| cx.since(sent_ms) >= after_ms) {
                asked.sent_ms = Some(cx.now.steady_ms);
                cx.send(leader, Message::Ask { lane, id, question: asked.question.clone() });
            }
        }
        let submissions = self.submissions.poll_overdue(cx, after_ms);
        if !submissions.is_empty() {
            cx.send(leader, Message::Inquire { lane, session: self.session, submissions });
        }
    }

    fn expire(&mut self, cx: &Context) {
        let timeout_ms = cx.config.request_timeout_ms;
        let silence = || {
            let whose = match self.lane {
                LaneId::COORDINATOR => "the coordinator",
                _ => "the space's lane",
            };
            format!(
                "no leader of {whose} with a majority of its voters answered node {} for {timeout_ms} ms",
                cx.me
            )
        };
        let unknown = || {
            let message = format!("{}; this may or may not have taken effect", silence());
            Error::new(Code::OutcomeUnknown, message)
        };
        for (_, asked) in self.asked.extract_if(.., |_, it| cx.since(it.asked_ms) > timeout_ms) {
            let error = match asked.question {
                Question::Command { .. } if asked.sent_ms.is_some() => unknown(),
                _ => Error::unavailable(format!(
                    "{}; nothing was done, so try again or try another node",
                    silence()
                )),
            };
            match asked.asker {
                Asker::Snapshot(_, promise) => _ = promise.send(Err(error)),
                Asker::Answer(promise) => _ = promise.send(Err(error)),
            }
        }
        self.submissions.expire(cx, unknown);
    }
}
