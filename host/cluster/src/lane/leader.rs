//! One term of leading a lane. It is dropped when the term ends, and all that is tentative dies
//! with it.
//!
//! The leader only routes: each job has a type of its own, and a commit meets them in the order of
//! the fields of [`Leader`].

use super::LaneLog;
use super::backpressure::Backpressure;
use super::batch::Batch;
use super::dedup::{DedupTable, Status};
use super::followers::Followers;
use super::gc::Collector;
use super::outcomes::Outcomes;
use super::reconciler::Reconciler;
use super::reservations::Waiter;
use super::validator::{Submission, Validator};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::ReadIndex;
use crate::load::{self, Meter};
use crate::message::{Answer, LaneReport, Message, Opening, Question, ReplyTo, Request, Witness};
use crate::pins::Pin;
use crate::replicas::Keeping;
use crate::transaction::Promise;
use crate::{Commit, CommitId, Forwarded, Outcome, Pending, Snapshot, SpaceRef};
use atoll_model::{Code, Error, LaneId, NodeId, Result, Version, codec};

/// A reply that waits for a round of ReadIndex.
enum Unconfirmed {
    /// For a transaction on this node.
    Local(Promise<()>),
    /// A snapshot for another node.
    Begin(ReplyTo, Opening),
    /// Word that reads still hold, that a reservation is granted, or that the time is reset. After the
    /// last two, the receiver's next snapshot must have all that was validated before.
    Pong(ReplyTo),
    /// The outcome of a submission that logged nothing.
    Outcome(CommitId, Outcome),
}

pub(crate) struct Leader {
    lane: LaneId,
    pub term: u64,
    dedup: DedupTable,
    backpressure: Backpressure,
    pub validator: Validator,
    read_index: ReadIndex<Unconfirmed>,
    pub(super) outcomes: Outcomes,
    pub(super) followers: Followers,
    collector: Collector,
    pub(super) reconciler: Reconciler,
    pub(super) meter: Meter,
    metered_ms: u64,
}

impl Leader {
    pub(super) fn new(cx: &Context, lane: LaneId, term: u64, log: &LaneLog) -> Self {
        let applied = log.group.applied();
        Self {
            lane,
            term,
            dedup: DedupTable::default(),
            backpressure: Backpressure::new(cx),
            validator: Validator::new(cx, lane, term, applied, &log.state),
            read_index: ReadIndex::default(),
            outcomes: Outcomes::after(applied),
            followers: Followers::new(cx, lane, log),
            collector: Collector::new(cx, lane, term),
            reconciler: Reconciler::new(cx, lane, term),
            meter: Meter::default(),
            metered_ms: cx.now.steady_ms,
        }
    }

    /// A snapshot of all that is validated, for a request that came in at `origin`.
    pub fn begin(
        &mut self,
        cx: &Context,
        log: &LaneLog,
        space: SpaceRef,
        origin: NodeId,
    ) -> Snapshot {
        self.meter.count(origin);
        Snapshot {
            space,
            term: self.term,
            version: self.validator.latest(&log.group),
            time_ms: self.validator.time.now_ms(cx),
            logged_ms: self.validator.logged_ms(),
            time_offset_ms: log.state.time_offset_ms,
            schema: Some(self.validator.schema),
            keeping: Keeping::Nothing,
            table: None,
            _pin: self.pin(cx, log.applied_version()),
        }
    }

    /// Keeps what a tentative snapshot at `version`, which is applied, needs.
    pub fn pin(&mut self, cx: &Context, version: Version) -> Pin {
        self.collector.pins.pin(cx, version)
    }

    /// Resolves once a reply may rely on a tentative snapshot at `version`.
    pub fn confirm(&mut self, version: Version) -> Pending<()> {
        let (promise, pending) = Pending::new();
        self.read_index.wait(version.index(), Unconfirmed::Local(promise));
        pending
    }

    /// Validates a commit. An error means that it never takes effect. Otherwise its session is
    /// sent its outcome.
    pub fn commit(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        catalog: &Catalog,
        submission: Submission<'_>,
    ) -> Result<()> {
        let Submission { id, ref commit, .. } = submission;
        self.backpressure.admit(cx, log, catalog, &self.followers.feeds, commit)?;
        let awaits_sync = log.state.is_volatile && !commit.may_ack_before_sync;
        match self.validator.accept(cx, &mut log.group, submission) {
            Ok(version) if awaits_sync => self.outcomes.await_sync(version),
            Ok(_) => {}
            // A counter that cannot be added to was read from tentative state, like any other read.
            Err(error) if error.code == Code::Invalid => {
                self.confirm_latest(log, Unconfirmed::Outcome(id, Err(error)));
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Whether another node's submission may still commit: its session has not given up on it.
    pub fn is_running(&self, id: CommitId) -> bool {
        self.dedup.status(id) == Some(Status::Running)
    }

    /// As [`Self::commit`], for another node's submission, which may try again after an error.
    pub fn commit_remote(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        catalog: &Catalog,
        id: CommitId,
        commit: Commit,
        reply: &[u8],
    ) -> Result<()> {
        if !self.is_running(id) {
            return Err(Error::retry());
        }
        let settled = self.dedup.settled(id.session);
        self.commit(cx, log, catalog, Submission { id, settled, commit, reply })?;
        self.dedup.set(id, Status::Decided);
        Ok(())
    }

    /// Ends a submission of another node that logged nothing. If its outcome relies on a tentative
    /// snapshot, it is sent once that is confirmed.
    pub fn conclude(&mut self, id: CommitId, outcome: Outcome, relies_on: Option<Version>) {
        if !self.is_running(id) {
            return;
        }
        self.dedup.set(id, Status::Decided);
        match relies_on {
            Some(at) => self.read_index.wait(at.index(), Unconfirmed::Outcome(id, outcome)),
            None => self.close(id, outcome),
        }
    }

    /// Makes sure that a holder need not ask for the feed before it can serve a read at `at`.
    pub fn feed_before_fetch(
        &mut self,
        cx: &mut Context,
        log: &LaneLog,
        holder: NodeId,
        at: Version,
    ) {
        let is_behind = |node, sent| node == holder && sent < at.index();
        self.followers.feeds.flush(cx, &log.group, &log.state, is_behind);
    }

    pub fn report(&self, cx: &Context, log: &LaneLog) -> LaneReport {
        LaneReport {
            load: self.meter.load,
            hot_keys: self.validator.hot_keys.hottest.clone(),
            ahead_ms: self.validator.time.ahead_ms(cx),
            ..self.reconciler.report(cx, log, &self.followers.feeds)
        }
    }

    /// Takes a message, and gives the operations in it that this node is to run.
    pub(super) fn handle_message(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        catalog: &Catalog,
        from: NodeId,
        message: Message,
    ) -> Option<Forwarded> {
        let (lane, term) = (self.lane, self.term);
        match message {
            Message::Ask { id, question, .. } => {
                self.handle_question(cx, log, catalog, ReplyTo { node: from, id }, question);
            }
            // Once it knows the term, the sender asks what became of this.
            Message::Submit { term: other, .. } if other != term => {
                cx.send(from, Message::Leads { lane, term });
            }
            Message::Submit { session, settled, request, .. } => match request {
                Request::Commit { sequence, commit } => {
                    let id = CommitId { session, sequence };
                    if self.dedup.start(id, settled)
                        && let Err(refusal) = self.commit_remote(cx, log, catalog, id, commit, &[])
                    {
                        self.close(id, Err(refusal));
                    }
                }
                Request::Forward { first, space, operations } => {
                    let ids = (first..).map(|sequence| CommitId { session, sequence });
                    let new = ids.zip(operations).filter(|(id, _)| self.dedup.start(*id, settled));
                    let space = SpaceRef { id: space, lane };
                    return Some(Forwarded { space, term, operations: new.collect() });
                }
            },
            Message::Inquire { session, submissions, .. } => {
                for (sequence, term) in submissions {
                    self.inquire(cx, log, CommitId { session, sequence }, term);
                }
            }
            Message::CancelReservation { space, reservation } => {
                self.validator.cancel_reservation(cx, space.id, reservation);
            }
            Message::ReleaseKeys { space, lease } => {
                self.validator.release_keys(cx, space.id, lease)
            }
            Message::Pinned { version, .. } => self.renew_lease(cx, from, version),
            Message::Wait { id, space, at, reads } => {
                let window = &self.validator.window;
                let has_changed = at < window.watermark() || window.conflicts(space.id, &reads, at);
                let latest = has_changed.then(|| self.validator.latest(&log.group).index());
                self.followers.wait(ReplyTo { node: from, id }, space.id, reads, at, latest);
            }
            Message::Follow(follow) => {
                let watermark = self.collector.watermark(cx, log);
                let history = (&*log, &self.validator.window);
                self.followers.notifier.handle_follow(cx, history, watermark, from, follow);
            }
            Message::Progress(progress) => {
                self.reconciler.is_plan_stale |= !progress.copied.is_empty();
                self.followers.feeds.handle_progress(cx, &log.group, from, progress);
                self.followers.feeds.catch_up(&log.group, &log.state);
            }
            _ => {}
        }
        None
    }

    pub(super) fn note_round(&mut self, round: u64) {
        self.read_index.confirm(round);
    }

    /// Hands Raft what has gathered since the last call.
    pub(super) fn propose(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        catalog: Option<&Catalog>,
    ) {
        // Group commit: while a write is in flight the batch can only grow for free.
        if (!cx.journal.is_writing() || log.group.may_run_ahead()) && !cx.is_gathering {
            self.validator.seal(&mut log.group);
        }
        if let Some(catalog) = catalog.filter(|it| self.reconciler.is_due(cx, it, log))
            && self.validator.seal(&mut log.group)
        {
            self.reconciler.plan(cx, log, catalog, &self.followers.feeds);
        }
        while let Some(reply_to) = self.validator.reservations.granted.pop() {
            self.confirm_latest(log, Unconfirmed::Pong(reply_to));
        }
        self.read_index.start_if_needed(&mut log.group);
    }

    /// Sends what has become ready, and gives the watermark.
    pub(super) fn reply(&mut self, cx: &mut Context, log: &LaneLog) -> Version {
        let (lane, applied) = (self.lane, log.group.applied());
        self.outcomes.throttle(cx, Backpressure::max_rate(cx, log, &self.followers.feeds));
        self.outcomes.acknowledge_received(cx, &log.group);
        self.followers.feeds.flush(cx, &log.group, &log.state, |_, _| false);
        let mut openings = Vec::new();
        while let Some(confirmed) = self.read_index.pop_ready(applied) {
            match confirmed {
                Unconfirmed::Local(promise) => _ = promise.send(Ok(())),
                Unconfirmed::Outcome(id, outcome) => self.close(id, outcome),
                Unconfirmed::Pong(reply_to) => reply_to.answer(cx, lane, Ok(Answer::Pong)),
                Unconfirmed::Begin(reply_to, opening) => openings.push((reply_to, opening)),
            }
        }
        self.followers.reply(cx, log);
        self.outcomes.send(cx, lane);
        // A snapshot brings notices, so it too comes after the outcomes.
        for (ReplyTo { node, id }, opening) in openings {
            let answer = self.begin_committed(cx, log, node, opening);
            cx.send_for(opening.space, node, Message::Answer { lane, id, answer });
        }
        let watermark = self.collector.watermark(cx, log);
        // After the outcomes, which give their readers the bases of later deltas.
        self.followers.notifier.flush_updates(cx, applied, watermark);
        self.validator.window.trim(watermark, log.applied_version(), cx.config.memory);
        watermark
    }

    pub(super) fn tick(&mut self, cx: &mut Context, log: &mut LaneLog, catalog: Option<&Catalog>) {
        self.validator.tick(cx);
        self.backpressure.is_log_full(cx, &log.group);
        if cx.journal.is_stuck() {
            // Other nodes time out by themselves.
            for unconfirmed in self.read_index.give_up_after(log.group.applied()) {
                if let Unconfirmed::Local(promise) = unconfirmed {
                    let message = format!("node {} cannot write its log; try again", cx.me);
                    _ = promise.send(Err(Error::unavailable(message)));
                }
            }
        }
        let elapsed_ms = cx.since(self.metered_ms);
        if cx.every(&mut self.metered_ms, load::PERIOD_MS) {
            self.meter.end_period(elapsed_ms);
            self.validator.hot_keys.end_period(elapsed_ms);
            self.validator.window.shrink();
            self.followers.feeds.drop_silent(cx);
            self.reconciler.end_period(cx, self.followers.feeds.take_news(cx));
        }
        let watermark = self.collector.watermark(cx, log);
        self.followers.tick(cx, log, watermark);
        let time_ms = self.validator.time.now_ms(cx);
        self.collector.publish(cx, log, &mut self.followers.feeds, time_ms);
        if self.validator.seal(&mut log.group) {
            self.reconciler.reconfigure(cx, &mut log.group, catalog);
        }
    }

    fn handle_question(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        catalog: &Catalog,
        reply_to: ReplyTo,
        question: Question,
    ) {
        let answer = match question {
            Question::Begin(opening) => {
                self.meter.count(reply_to.node);
                let index = self.outcomes.acknowledged();
                let begin = Unconfirmed::Begin(reply_to, opening);
                return self.confirm_with(log, opening.witness, index, begin);
            }
            Question::BeginAhead(opening) => {
                self.meter.count(reply_to.node);
                let index = self.validator.latest(&log.group).index();
                return self.read_index.wait_for_log(index, Unconfirmed::Begin(reply_to, opening));
            }
            Question::Validate(commit, witness) if self.validator.is_valid(cx, &commit) => {
                return self.confirm_with(log, witness, 0, Unconfirmed::Pong(reply_to));
            }
            Question::Validate(..) => return reply_to.answer(cx, self.lane, Err(Error::retry())),
            Question::Reserve { space, reservation, reads } => {
                let waiter = Waiter::Remote(reply_to);
                return self.validator.reserve(cx, space, reservation, waiter, reads);
            }
            Question::Changes(read) => return self.followers.read(cx, log, reply_to, read),
            Question::DropSlot(slot) => {
                log.retention.drop_slot(slot);
                Answer::Pong
            }
            Question::ResetTime => return self.reset_time(cx, log, reply_to),
            Question::Size(space) => Answer::Size(self.followers.feeds.size_of(&log.state, space)),
            Question::Layout => Answer::Layout(self.followers.feeds.layout(&log.state, catalog)),
            Question::Ping => Answer::Pong,
            _ => return,
        };
        reply_to.answer(cx, self.lane, Ok(answer));
    }

    /// A snapshot of all that is committed, for another node.
    fn begin_committed(
        &mut self,
        cx: &mut Context,
        log: &LaneLog,
        reader: NodeId,
        Opening { space, table_at, place, .. }: Opening,
    ) -> Result<Answer> {
        let table = log.state.tables.get(&space).ok_or_else(Error::retry)?;
        let version = log.applied_version();
        self.renew_lease(cx, reader, version);
        let watermark = self.collector.watermark(cx, log);
        self.followers.notifier.flush_for(cx, space, reader, version.index(), watermark);
        let first_asked = place.and_then(|place| {
            let region = table.region_at(place);
            let preferred = region.preferred(cx, || place);
            region.holder_nodes().min_by_key(|&it| (it != reader, Some(it) != preferred))
        });
        if let Some(holder) = first_asked {
            self.feed_before_fetch(cx, log, holder, version);
        }
        Ok(Answer::Begun {
            term: self.term,
            version,
            time_ms: self.validator.time.now_ms(cx),
            logged_ms: log.state.time_ms,
            time_offset_ms: log.state.time_offset_ms,
            table: (table.changed_at != table_at).then(|| table.clone()),
        })
    }

    /// Tells a session the outcome of a submission that it made in `term`.
    fn inquire(&mut self, cx: &Context, log: &LaneLog, id: CommitId, term: u64) {
        if let Some(done) = log.state.recall(id) {
            self.outcomes.push(id, Some(Ok(done.clone())));
        } else if term < self.term {
            self.outcomes.push(id, Some(Err(Error::retry())));
        } else if term == self.term {
            match self.dedup.status(id) {
                Some(Status::Running) => self.outcomes.push(id, None),
                Some(Status::Decided) => {}
                // This node's own commits are not in the table, and their outcome cannot get lost.
                None if id.session.node == cx.me => {}
                None | Some(Status::Closed) => self.close(id, Err(Error::retry())),
            }
        }
    }

    /// Sets the lane's time back to the cluster's if it is ahead, and answers once that is applied.
    fn reset_time(&mut self, cx: &mut Context, log: &mut LaneLog, reply_to: ReplyTo) {
        let group = &mut log.group;
        if let Some(ahead_ms) = self.validator.time.ahead_ms(cx) {
            // The lane may be right and the cluster behind. All would expire when that caught up.
            if cx.clock.is_behind_wall() {
                let message = "the cluster's time is behind a node's clock, and may be about to \
                               follow it; see `atoll status`, and try again in a minute";
                return reply_to.answer(cx, self.lane, Err(Error::new(Code::Conflict, message)));
            }
            // The question is repeated, to this leader or the next.
            if !self.validator.seal(group) || !group.can_propose() {
                return;
            }
            tracing::info!(lane = %self.lane, ahead_ms, "setting the lane's time back");
            let offset_ms = self.validator.time.offset_ms + ahead_ms;
            group.propose(codec::encode(&Batch::TimeOffset { term: self.term, offset_ms }));
        }
        self.confirm_latest(log, Unconfirmed::Pong(reply_to));
    }

    fn renew_lease(&mut self, cx: &Context, node: NodeId, version: Version) {
        self.collector.leases.grant(cx, version);
        self.validator.reservations.note_alive(cx, node);
    }

    /// Holds a reply until the log is applied up to `index`, and a quorum has shown that this node leads.
    fn confirm_with(
        &mut self,
        log: &LaneLog,
        witness: Option<Witness>,
        index: u64,
        reply: Unconfirmed,
    ) {
        match witness.is_some_and(|it| log.group.is_confirmed_by(it)) {
            true => self.read_index.wait_for_log(index, reply),
            false => self.read_index.wait(index, reply),
        }
    }

    /// Holds a reply until all that has been validated so far is committed.
    fn confirm_latest(&mut self, log: &LaneLog, reply: Unconfirmed) {
        self.read_index.wait(self.validator.latest(&log.group).index(), reply);
    }

    fn close(&mut self, id: CommitId, outcome: Outcome) {
        self.dedup.set(id, Status::Closed);
        self.outcomes.push(id, Some(outcome));
    }
}
