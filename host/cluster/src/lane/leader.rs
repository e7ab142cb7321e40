//! One term of leading a lane: the requests that it serves. It is dropped when the term ends, and
//! everything tentative dies with it.

use super::Replica;
use super::batch::Batch;
use super::claims::{Claim, Claims};
use super::feeds::Feeds;
use super::logged::Logged;
use super::readers::{Bases, Readers};
use super::state::LaneState;
use super::streams::{self, Asker, Streams};
use super::tails::Tails;
use super::upkeep::Upkeep;
use super::validator::Validator;
use super::watches::{Watch, Watches};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::ReadIndex;
use crate::load::{self, Meter};
use crate::message::{Answer, Follow, LaneReport, Marks, Message, Opening, Progress};
use crate::pins::{Leases, Pins};
use crate::transaction::Promise;
use crate::{Commit, CommitId, Outcome, Pending, ReadSet, SessionId, Snapshot, SpaceRef, Table};
use atoll_model::item::Size;
use atoll_model::{Code, Error, LaneId, NodeId, Result, SpaceId, Version, api, codec};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// A reply that waits for a quorum round.
enum Waiter {
    /// For a transaction on this node.
    Local(Promise<()>),
    /// A snapshot for another node.
    Begin { node: NodeId, id: u64, opening: Opening },
    /// Word that a turn has come, or that the time is reset. The asker's next snapshot must have all
    /// that was validated before it.
    Pong { node: NodeId, id: u64 },
    /// The outcome of a submission that logged nothing.
    Outcome(CommitId, Outcome),
}

/// Whether an outcome is to have a message of its own, so that none outgrows a frame.
fn is_long(outcome: &Option<Outcome>) -> bool {
    matches!(outcome, Some(Ok(done)) if done.reply.len() > 16 << 10)
}

pub(crate) struct Leader {
    lane: LaneId,
    pub term: u64,
    pub validator: Validator,
    read_index: ReadIndex<Waiter>,
    claims: Claims,
    feeds: Feeds,
    readers: Readers,
    watches: Watches,
    streams: Streams,
    pub tails: Tails,
    upkeep: Upkeep,
    pins: Pins,
    leases: Leases,
    pub(super) meter: Meter,
    metered_ms: u64,
    /// When the log last had room.
    roomy_ms: u64,
    /// Outcomes that go out with the next advance, so that those of one batch share a message.
    outcomes: BTreeMap<SessionId, Vec<(u64, Option<Outcome>)>>,
    /// The last entry whose commits have been told. In a `memory` lane it may not be committed yet.
    told: u64,
    /// The commits of a `memory` lane that are told only once they are synced.
    patient: BTreeSet<Version>,
}

impl Leader {
    pub(super) fn new(cx: &Context, lane: LaneId, term: u64, replica: &Replica) -> Self {
        Self {
            lane,
            term,
            validator: Validator::new(cx, term, replica.group.applied(), &replica.state),
            read_index: ReadIndex::new(),
            claims: Claims::default(),
            feeds: Feeds::new(cx, lane, &replica.state),
            readers: Readers::default(),
            watches: Watches::default(),
            streams: Streams::default(),
            tails: Tails::default(),
            upkeep: Upkeep::new(cx, lane, term),
            pins: Pins::default(),
            leases: Leases::default(),
            meter: Meter::default(),
            metered_ms: cx.now.steady_ms,
            roomy_ms: cx.now.steady_ms,
            outcomes: BTreeMap::new(),
            told: replica.group.applied(),
            patient: BTreeSet::new(),
        }
    }

    /// A snapshot of all that is validated, for a request that came in at `origin`.
    pub fn begin(
        &mut self,
        cx: &Context,
        replica: &Replica,
        space: SpaceRef,
        origin: NodeId,
    ) -> Snapshot {
        self.meter.count(origin);
        Snapshot {
            space,
            term: self.term,
            version: self.validator.latest(&replica.group),
            time_ms: self.validator.time.now_ms(cx),
            logged_ms: self.validator.logged_ms(),
            time_offset_ms: replica.state.time_offset_ms,
            keeps_replicas: false,
            table: None,
            _pin: self.pins.pin(cx, replica.applied_version()),
        }
    }

    /// Answers another node with a snapshot of all that is committed, after a quorum round.
    pub fn begin_for(&mut self, node: NodeId, id: u64, opening: Opening) {
        self.meter.count(node);
        self.read_index.wait(self.told, Waiter::Begin { node, id, opening });
    }

    /// Resolves once a reply may rely on a tentative snapshot at `version`.
    pub fn confirm(&mut self, version: Version) -> Pending<()> {
        let (promise, later) = Pending::new();
        self.read_index.wait(version.index(), Waiter::Local(promise));
        later
    }

    /// Validates a commit. An error means that it never takes effect. Otherwise its session is
    /// sent its outcome.
    pub fn commit(
        &mut self,
        cx: &mut Context,
        (replica, catalog): (&mut Replica, &Catalog),
        (id, settled): (CommitId, u64),
        commit: Commit,
        reply: &[u8],
    ) -> Result<()> {
        // Busy writers fill the room that a trim makes before a tick can see it.
        self.note_room(cx, replica);
        self.admit(cx, replica, catalog, &commit)?;
        let is_patient = replica.state.is_volatile && !commit.may_ack_before_sync;
        match self.validator.accept(cx, &mut replica.group, (id, settled), commit, reply) {
            // A counter that cannot be added to was read from tentative state, like any other read.
            Err(error) if error.code == Code::Invalid => {
                let index = self.validator.latest(&replica.group).index();
                self.read_index.wait(index, Waiter::Outcome(id, Err(error)));
                Ok(())
            }
            Ok(()) if is_patient => {
                self.patient.insert(self.validator.latest(&replica.group));
                Ok(())
            }
            verdict => verdict,
        }
    }

    /// Takes up a submission. Says whether it is new, and so may run.
    pub fn claim(&mut self, id: CommitId, settled: u64) -> bool {
        self.claims.settle(id.session, settled);
        let is_new = self.claims.get(id).is_none();
        if is_new {
            self.claims.set(id, Claim::Running);
        }
        is_new
    }

    /// Whether a claimed submission may still commit: its session has not given up on it.
    pub fn is_running(&self, id: CommitId) -> bool {
        self.claims.get(id) == Some(Claim::Running)
    }

    /// As [`Self::commit`], for a claimed submission, which may try again after an error.
    pub fn commit_claimed(
        &mut self,
        cx: &mut Context,
        view: (&mut Replica, &Catalog),
        id: CommitId,
        commit: Commit,
        reply: &[u8],
    ) -> Result<()> {
        if !self.is_running(id) {
            return Err(Error::retry());
        }
        self.commit(cx, view, (id, self.claims.settled(id.session)), commit, reply)?;
        self.claims.set(id, Claim::Decided);
        Ok(())
    }

    /// Ends a claimed submission that logged nothing. If its outcome relies on a tentative
    /// snapshot, it is sent once that is confirmed.
    pub fn conclude(&mut self, id: CommitId, outcome: Outcome, relies_on: Option<Version>) {
        if !self.is_running(id) {
            return;
        }
        self.claims.set(id, Claim::Decided);
        match relies_on {
            Some(version) => self.read_index.wait(version.index(), Waiter::Outcome(id, outcome)),
            None => self.close(id, outcome),
        }
    }

    /// Tells a session the outcome of a submission that it made in `term`.
    pub fn inquire(&mut self, cx: &Context, replica: &Replica, id: CommitId, term: u64) {
        if let Some(done) = replica.state.recall(id) {
            self.tell(id, Some(Ok(done.clone())));
        } else if term < self.term {
            self.tell(id, Some(Err(Error::retry())));
        } else if term == self.term {
            match self.claims.get(id) {
                Some(Claim::Running) => self.tell(id, None),
                Some(Claim::Decided) => {}
                // This node's own commits are not claimed, and their outcome cannot get lost.
                None if id.session.node == cx.me => {}
                None | Some(Claim::Closed) => self.close(id, Err(Error::retry())),
            }
        }
    }

    pub fn renew_lease(&mut self, cx: &Context, node: NodeId, version: Version) {
        self.leases.grant(cx, version);
        self.validator.reservations.note_alive(cx, node);
    }

    /// Tells a node once any of `reads` has been written after `at`, or may have been.
    pub fn watch(
        &mut self,
        cx: &Context,
        replica: &Replica,
        (node, id): (NodeId, u64),
        (space, at): (SpaceId, Version),
        reads: ReadSet,
    ) {
        let window = &self.validator.window;
        let has_changed = at < window.watermark() || window.conflicts(space, &reads, at);
        let watch = Watch { node, id, at, reads, since_ms: cx.now.steady_ms };
        if has_changed {
            self.watches.wake_at(self.validator.latest(&replica.group).index(), watch);
        } else {
            self.watches.add(space, watch);
        }
    }

    /// Answers [`Question::Events`](crate::message::Question::Events), now or once there is news.
    pub fn ask_events(
        &mut self,
        cx: &mut Context,
        replica: &mut Replica,
        asker: Asker,
        (space, after, may_wait): (SpaceId, Option<u64>, bool),
    ) {
        replica.retention.renew(cx);
        match after {
            Some(after) if may_wait => self.streams.ask(asker, space, after),
            _ => {
                let after = after.unwrap_or(replica.group.applied());
                self.answer(cx, asker, streams::read(&replica.group, space, after));
            }
        }
    }

    /// Sets the lane's time back to the cluster's if it is ahead, and answers once that is applied.
    pub fn reset_time(&mut self, cx: &mut Context, replica: &mut Replica, (node, id): Asker) {
        let group = &mut replica.group;
        if let Some(ahead_ms) = self.validator.time.ahead_ms(cx) {
            // The lane may be right and the cluster behind. All would expire when that caught up.
            if cx.clock.is_behind_wall() {
                let message = "the cluster's time is behind a node's clock, and may be about to \
                               follow it; see `atoll status`, and try again in a minute";
                return self.answer(cx, (node, id), Err(Error::new(Code::Conflict, message)));
            }
            // The asker repeats its question, to this leader or its heir.
            if !self.validator.seal(group) || !group.can_propose() {
                return;
            }
            tracing::info!(lane = %self.lane, ahead_ms, "setting the lane's time back");
            let offset_ms = self.validator.time.offset_ms + ahead_ms;
            group.propose(codec::encode(&Batch::TimeOffset { term: self.term, offset_ms }));
        }
        self.read_index.wait(self.validator.latest(group).index(), Waiter::Pong { node, id });
    }

    pub fn answer(&self, cx: &mut Context, (node, id): Asker, answer: Result<Answer>) {
        let answer = answer.map(|answer| self.validator.time.remove_offset(answer));
        cx.send(node, Message::Answer { lane: self.lane, id, answer });
    }

    pub fn handle_progress(
        &mut self,
        cx: &Context,
        replica: &Replica,
        from: NodeId,
        progress: Progress,
    ) {
        self.upkeep.is_plan_stale |= !progress.copied.is_empty();
        self.feeds.handle_progress(cx, &replica.group, from, progress);
        self.feeds.catch_up(&replica.group, &replica.state);
    }

    pub fn handle_follow(
        &mut self,
        cx: &mut Context,
        replica: &Replica,
        from: NodeId,
        follow: Follow,
    ) {
        let reach = (replica.group.applied(), self.watermark(cx, replica));
        self.readers.handle_follow(cx, &replica.state, reach, from, follow);
    }

    /// Makes sure that a holder need not ask for the feed before it can serve a read at `at`.
    pub fn feed_before_fetch(
        &mut self,
        cx: &mut Context,
        replica: &Replica,
        holder: NodeId,
        at: Version,
    ) {
        self.feeds.flush(cx, &replica.group, &replica.state, |node, sent| {
            node == holder && sent < at.index()
        });
    }

    fn tell(&mut self, id: CommitId, outcome: Option<Outcome>) {
        self.outcomes.entry(id.session).or_default().push((id.sequence, outcome));
    }

    /// Tells of the commits of the entry at `index`, each once.
    pub(super) fn tell_all(
        &mut self,
        index: u64,
        commits: &[(Version, Logged<'_>)],
        is_synced: bool,
    ) {
        let is_new = self.told < index;
        self.told = self.told.max(index);
        let mut is_due = |version| match is_synced {
            true => self.patient.remove(version) || is_new,
            false => !self.patient.contains(version),
        };
        for run in commits.chunk_by(|one, next| one.1.id.session == next.1.id.session) {
            let mut due = run.iter().filter(|(version, _)| is_due(version)).peekable();
            let Some(session) = due.peek().map(|(_, commit)| commit.id.session) else { continue };
            let outcomes = self.outcomes.entry(session).or_default();
            outcomes.reserve(run.len());
            outcomes
                .extend(due.map(|(at, commit)| (commit.id.sequence, Some(Ok(commit.done(*at))))));
        }
    }

    /// `added` has the new tables, if no other has changed.
    pub(super) fn note_tables(&mut self, state: &LaneState, added: Option<Vec<Arc<Table>>>) {
        match added {
            Some(added) => added.iter().for_each(|table| self.feeds.note_new_table(table)),
            None => self.feeds.note_tables(state),
        }
        self.upkeep.is_plan_stale = true;
    }

    pub(super) fn note_applied(
        &mut self,
        cx: &Context,
        (replica, catalog): (&Replica, &Catalog),
        (index, commits): (u64, &[(Version, Logged<'_>)]),
        bases: Bases<'_>,
    ) {
        self.feeds.offer(&replica.state, index, commits);
        self.readers.offer(cx, (catalog, &replica.state), (index, commits), bases);
        self.watches.note_applied(commits);
        self.streams.note_applied(index, commits);
    }

    pub(super) fn note_round(&mut self, round: u64) {
        self.read_index.confirm(round);
    }

    /// Hands Raft what has gathered since the last call.
    pub(super) fn propose(
        &mut self,
        cx: &mut Context,
        replica: &mut Replica,
        catalog: Option<&Catalog>,
    ) {
        // While a write is in flight the batch can only grow for free.
        if (!cx.journal.is_writing() || replica.group.may_run_ahead()) && !cx.is_gathering {
            self.validator.seal(&mut replica.group);
        }
        if let Some(catalog) = catalog.filter(|it| self.upkeep.is_due(cx, it, replica))
            && self.validator.seal(&mut replica.group)
        {
            self.upkeep.plan(cx, replica, catalog, &self.feeds);
        }
        while let Some((node, id)) = self.validator.reservations.started.pop() {
            let index = self.validator.latest(&replica.group).index();
            self.read_index.wait(index, Waiter::Pong { node, id });
        }
        self.read_index.start_if_needed(&mut replica.group);
    }

    /// Sends what has become ready, and gives the version below which no snapshot is in use.
    pub(super) fn reply(&mut self, cx: &mut Context, replica: &Replica) -> Version {
        for index in self.told + 1..=replica.group.received(cx) {
            let batch = replica.group.entry(index).and_then(Batch::of);
            let commits = batch.map(|batch| batch.commits(index)).unwrap_or_default();
            self.tell_all(index, &commits, false);
        }
        self.feeds.flush(cx, &replica.group, &replica.state, |_, _| false);
        while let Some(waiter) = self.read_index.pop_ready(replica.group.applied()) {
            match waiter {
                Waiter::Local(promise) => _ = promise.send(Ok(())),
                Waiter::Outcome(id, outcome) => self.close(id, outcome),
                Waiter::Pong { node, id } => self.answer(cx, (node, id), Ok(Answer::Pong)),
                Waiter::Begin { node, id, opening } => {
                    let (lane, answer) = (self.lane, self.begun(cx, replica, node, opening));
                    cx.send_for(opening.space, node, Message::Answer { lane, id, answer });
                }
            }
        }
        for Watch { node, id, .. } in self.watches.take_due(replica.group.applied()) {
            cx.send(node, Message::Woken { lane: self.lane, id });
        }
        for (asker, answer) in self.streams.answers(cx, &replica.group) {
            self.answer(cx, asker, answer);
        }
        while let Some((session, mut outcomes)) = self.outcomes.pop_first() {
            let lane = self.lane;
            if session.node != cx.me {
                for long in outcomes.extract_if(.., |(_, outcome)| is_long(outcome)) {
                    cx.send(
                        session.node,
                        Message::Outcomes { lane, session, outcomes: vec![long] },
                    );
                }
            }
            cx.send(session.node, Message::Outcomes { lane, session, outcomes });
        }
        let watermark = self.watermark(cx, replica);
        // After the outcomes, which give their readers the bases of later deltas.
        self.readers.flush_updates(cx, (replica.group.applied(), watermark));
        self.validator.window.trim(watermark, replica.applied_version(), cx.config.memory);
        watermark
    }

    pub(super) fn tick(
        &mut self,
        cx: &mut Context,
        replica: &mut Replica,
        catalog: Option<&Catalog>,
    ) {
        self.validator.reservations.tick(cx);
        self.note_room(cx, replica);
        if cx.journal.is_stuck() {
            // Other nodes time out by themselves.
            for waiter in self.read_index.give_up_after(replica.group.applied()) {
                if let Waiter::Local(promise) = waiter {
                    let message = format!("node {} cannot write its log; try again", cx.me);
                    _ = promise.send(Err(Error::unavailable(message)));
                }
            }
        }
        for asker in self.streams.take_impatient(cx) {
            let (to, changes) = (replica.group.applied(), Vec::new());
            self.answer(cx, asker, Ok(Answer::Changes { to, changes }));
        }
        let elapsed_ms = cx.since(self.metered_ms);
        if cx.every(&mut self.metered_ms, load::PERIOD_MS) {
            self.meter.end_period(elapsed_ms);
            self.validator.hot_keys.end_period(elapsed_ms);
            self.validator.window.shrink();
            self.feeds.drop_silent(cx);
            self.watches.expire(cx);
            self.upkeep.end_period(cx, self.feeds.take_news(cx));
        }
        self.feeds.catch_up(&replica.group, &replica.state);
        let upkept = self.upkeep.marks(cx, replica, &self.feeds);
        let read = self.tails.needed(cx, replica.group.is_log_overlong(cx));
        let marks = Marks {
            trim: read.map_or(upkept.trim, |read| read.min(upkept.trim)),
            watermark: self.watermark(cx, replica),
            ..upkept
        };
        self.readers.tick(cx, (replica.group.applied(), marks.watermark));
        let time_ms = self.validator.time.now_ms(cx);
        self.upkeep.publish(cx, replica, &mut self.feeds, (marks, time_ms));
        if self.validator.seal(&mut replica.group) {
            self.upkeep.steer(cx, replica, catalog);
        }
    }

    pub fn report(&self, cx: &Context, replica: &Replica) -> LaneReport {
        let hot_keys = self.validator.hot_keys.hottest.clone();
        LaneReport {
            load: self.meter.load,
            hot_keys,
            ahead_ms: self.validator.time.ahead_ms(cx),
            ..self.upkeep.report(cx, replica, &self.feeds)
        }
    }

    pub fn layout(&self, replica: &Replica, catalog: &Catalog) -> Vec<api::PlacedSpace> {
        let placed = replica.state.tables.iter().filter_map(|(&space, table)| {
            let regions = table.regions.iter().map(|it| api::Region {
                prefix: it.prefix.to_string(),
                holders: it.holder_nodes().map(|node| node.to_string()).collect(),
                incoming: it.incoming.iter().map(|holding| holding.node.to_string()).collect(),
                bytes: self
                    .feeds
                    .usage(space, it.prefix, it.holder_nodes())
                    .map_or(0, |it| it.bytes),
            });
            Some(api::PlacedSpace { name: catalog.label(space)?, regions: regions.collect() })
        });
        placed.collect()
    }

    /// One copy of a space, if the holders of all its regions have reported.
    pub fn size_of(&self, replica: &Replica, space: SpaceId) -> Option<Size> {
        let mut size = Size::default();
        for region in &replica.state.tables.get(&space)?.regions {
            let usage = self.feeds.usage(space, region.prefix, region.holder_nodes())?;
            size += Size { items: usage.objects, bytes: usage.bytes };
        }
        Some(size)
    }

    fn watermark(&mut self, cx: &Context, replica: &Replica) -> Version {
        let oldest = [self.pins.oldest(cx), self.leases.oldest(cx)].into_iter().flatten();
        // Holders write nothing above the watermark, so an old snapshot would keep the log from shrinking.
        let needed = replica.group.next_base_index().filter(|_| replica.group.is_log_overlong(cx));
        let least = needed.map(Version::end_of).unwrap_or_default();
        oldest.fold(replica.applied_version(), Version::min).max(least)
    }

    fn begun(
        &mut self,
        cx: &mut Context,
        replica: &Replica,
        asker: NodeId,
        Opening { space, table_at, place }: Opening,
    ) -> Result<Answer> {
        let table = replica.state.tables.get(&space).ok_or_else(Error::retry)?;
        let version = replica.applied_version();
        self.renew_lease(cx, asker, version);
        let reach = (version.index(), self.watermark(cx, replica));
        self.readers.flush_for(cx, reach, space, asker);
        let first_asked = place.and_then(|place| {
            let region = table.region_at(place);
            let preferred = region.preferred(cx, || place);
            region.holder_nodes().min_by_key(|&it| (it != asker, Some(it) != preferred))
        });
        if let Some(holder) = first_asked {
            self.feed_before_fetch(cx, replica, holder, version);
        }
        Ok(Answer::Begun {
            term: self.term,
            version,
            time_ms: self.validator.time.now_ms(cx),
            logged_ms: replica.state.time_ms,
            time_offset_ms: replica.state.time_offset_ms,
            table: (table.changed_at != table_at).then(|| table.clone()),
        })
    }

    fn close(&mut self, id: CommitId, outcome: Outcome) {
        self.claims.set(id, Claim::Closed);
        self.tell(id, Some(outcome));
    }

    fn note_room(&mut self, cx: &Context, replica: &Replica) {
        if !replica.group.is_log_full(cx) {
            self.roomy_ms = cx.now.steady_ms;
        }
    }

    fn is_any_disk_full(&self, cx: &Context) -> bool {
        cx.disk_fault.is_some() || self.feeds.unready(cx).any(|(_, report)| report.full.is_some())
    }

    /// Refuses a commit for which there is no room.
    fn admit(
        &self,
        cx: &Context,
        replica: &Replica,
        catalog: &Catalog,
        commit: &Commit,
    ) -> Result<()> {
        let table = replica.state.tables.get(&commit.space).ok_or_else(Error::retry)?;
        // A writer waits while the holders catch up, unless they have long been at it.
        // On a full disk they may never do so unless deletes go on.
        let is_spared = || {
            !commit.takes_room && self.is_any_disk_full(cx) && !replica.group.is_log_overfull(cx)
        };
        let is_refused = commit.takes_room && cx.disk_fault.is_some();
        if replica.group.is_log_full(cx) && !is_refused && !is_spared() {
            let is_stuck = cx.since(self.roomy_ms) > cx.config.request_timeout_ms;
            let stuck =
                || Error::new(Code::Overloaded, "the log is full until its holders catch up");
            return Err(if is_stuck { stuck() } else { Error::retry() });
        }
        if !commit.takes_room {
            return Ok(());
        }
        if let Some(cause) = &cx.disk_fault {
            return Err(Error::new(Code::Full, format!("node {}: {cause}", cx.me)));
        }
        if cx.disk.is_used_up() {
            return Err(Error::retry());
        }
        for (node, report) in self.feeds.unready(cx) {
            let holds = |key| table.region_of(key).holder_nodes().any(|holder| holder == node);
            if commit.writes.iter().any(|(key, _)| holds(key)) {
                let full = |cause| Error::new(Code::Full, format!("node {node}: {cause}"));
                return Err(report.full.as_ref().map_or_else(Error::retry, full));
            }
        }
        let tenant =
            catalog.spaces.get(&commit.space).and_then(|it| catalog.tenants.get(&it.tenant));
        let Some(quotas) = tenant.filter(|it| it.is_over_quota).map(|it| &it.quotas) else {
            return Ok(());
        };
        let limits = [("max_bytes", quotas.max_bytes), ("max_objects", quotas.max_objects)];
        let limits =
            limits.iter().filter_map(|(name, most)| Some(format!("{name} of {}", (*most)?)));
        let limits = limits.collect::<Vec<_>>().join(" or its ");
        let message =
            format!("the tenant stores more than its {limits}; delete objects or have it raised");
        Err(Error::new(Code::Full, message))
    }
}
