//! What a shard does for a transaction: give it a snapshot, and commit or confirm.

use super::Shard;
use crate::lane::{LaneLog, Submission, Waiter};
use crate::message::{Answer, Message, Question, Request, Witness};
use crate::replicas::{Interest, Keeping};
use crate::table::Table;
use crate::{
    Commit, CommitId, Done, LeaseId, Outcome, Pending, ReadSet, ReservationId, Snapshot, SpaceRef,
};
use atoll_model::{CellKey, Error, Hint, LaneId, NodeId, Result, SpaceId, Version};
use bytes::Bytes;

use std::sync::Arc;

/// A snapshot, at once or after a round trip.
pub enum Begin {
    /// This node leads the lane.
    Now(Snapshot),
    /// Another does, or none yet.
    Pending(Pending<Snapshot>),
}

impl Shard {
    /// The leader of a lane and its term, as far as this node knows.
    pub fn leader_of(&mut self, lane: LaneId) -> Option<(NodeId, u64)> {
        let own = self.lanes.leading(lane).map(|it| (self.cx.me, it.0.term));
        own.or_else(|| self.requester.route(lane).leader().filter(|it| it.0 != self.cx.me))
    }

    /// Takes a snapshot that has every commit acknowledged so far. `place` is where it will read
    /// first, if that is known.
    pub fn begin(&mut self, space: SpaceRef, place: Option<u64>) -> Result<Begin> {
        let own_term = self.lanes.leading(space.lane).map(|it| it.0.term);
        if let Some(snapshot) = own_term.and_then(|term| self.begin_leading(space, term)) {
            return snapshot.map(Begin::Now);
        }
        self.begin_committed(space, place).map(Begin::Pending)
    }

    /// As [`Self::begin`], but even on the leader the snapshot has only what the log has committed.
    pub fn begin_committed(
        &mut self,
        space: SpaceRef,
        place: Option<u64>,
    ) -> Result<Pending<Snapshot>> {
        self.check_exists(space)?;
        let witness = self.witness(space.lane);
        Ok(self.requester.route(space.lane).begin(&mut self.cx, space, place, witness))
    }

    /// Asks for a snapshot that has the commit which was just submitted, to come back with its outcome.
    /// It pins nothing until it is given to [`Self::begin_unconfirmed`].
    pub fn begin_ahead(&mut self, space: SpaceRef) -> Pending<Answer> {
        let opening = self.requester.route(space.lane).opening(space.id);
        self.ask(space.lane, Question::BeginAhead(opening))
    }

    /// Takes that snapshot. It may lack commits that have been acknowledged, so whatever is read there
    /// must be committed, or given to [`Self::validate`].
    pub fn begin_unconfirmed(&mut self, space: SpaceRef, answer: Answer) -> Result<Snapshot> {
        self.check_exists(space)?;
        self.requester.route(space.lane).snapshot(&self.cx, space, answer)
    }

    /// Resolves if the reads of a commit with no writes still hold, and fails as a conflict does if not.
    pub fn validate(&mut self, lane: LaneId, commit: Commit) -> Pending<Answer> {
        self.ask(lane, Question::Validate(commit.into(), self.witness(lane)))
    }

    /// As [`Self::begin`]; `None` unless this node leads in `term`.
    pub fn begin_leading(&mut self, space: SpaceRef, term: u64) -> Option<Result<Snapshot>> {
        self.begin_for(space, term, self.cx.me)
    }

    /// As [`Self::begin`] for a forwarded operation; `None` if it can no longer commit.
    pub fn begin_forwarded(
        &mut self,
        space: SpaceRef,
        term: u64,
        id: CommitId,
    ) -> Option<Result<Snapshot>> {
        self.lanes.leader_in(space.lane, term).ok().filter(|it| it.0.is_running(id))?;
        self.begin_for(space, term, id.session.node)
    }

    /// A random place, in a region that this node holds if there is one.
    pub fn place_nearby(&mut self, snapshot: &Snapshot) -> Result<u64> {
        let (table, _) = self.committed_view(snapshot)?;
        let own: Vec<_> = table
            .regions
            .iter()
            .filter(|it| it.holder_nodes().any(|node| node == self.cx.me))
            .collect();
        let prefix =
            self.cx.rng.choice(own).map_or(atoll_model::Prefix::ALL, |region| region.prefix);
        Ok(self.cx.rng.u64(prefix.start()..=prefix.last()))
    }

    /// A number from the shard's seeded generator. It is unfit for secrets.
    pub fn random(&mut self) -> u128 {
        self.cx.rng.u128(..)
    }

    /// Submits a commit. An error here means that it never takes effect.
    pub fn commit(&mut self, snapshot: &Snapshot, commit: Commit) -> Result<Pending<Done>> {
        let (lane, term, session) = (snapshot.space.lane, snapshot.term, self.requester.session);
        // The leader would refuse it, after a round trip.
        if !snapshot.is_tentative() && self.is_overtaken(snapshot, &commit.reads.keys) {
            return Ok(Pending::new().1);
        }
        let (sequence, settled) = self.requester.route(lane).next_numbers()?;
        let kept = self.replicas_of(snapshot, &commit);
        let (cx, route) = (&mut self.cx, self.requester.route(lane));
        if snapshot.is_tentative() {
            let (leader, log) = self.lanes.leader_in(lane, term)?;
            let id = CommitId { session, sequence };
            let submission = Submission { id, settled, commit, reply: &[] };
            leader.commit(cx, log, &self.catalog, submission)?;
        } else {
            let (leader, _) = route.leader().filter(|it| it.1 == term).ok_or_else(Error::retry)?;
            cx.send_for(
                commit.space,
                leader,
                Message::Submit {
                    lane,
                    term,
                    session,
                    settled,
                    request: Request::Commit { sequence, commit },
                },
            );
        }
        if let Some((seen_at, cells)) = kept {
            self.replicas.await_commit(cx, snapshot.space, sequence, seen_at, cells);
        }
        Ok(route.await_next(cx, term))
    }

    /// Resolves once a reply that logs nothing may rely on a tentative snapshot of `term` at `version`.
    pub fn confirm(&mut self, lane: LaneId, term: u64, version: Version) -> Result<Pending<()>> {
        Ok(self.lanes.leader_in(lane, term)?.0.confirm(version))
    }

    /// Sends operations to the lane's leader, to be run there in order.
    pub fn forward(
        &mut self,
        space: SpaceRef,
        operations: Vec<Bytes>,
    ) -> Result<Vec<Pending<Done>>> {
        self.check_exists(space)?;
        let (lane, session) = (space.lane, self.requester.session);
        let (cx, route) = (&mut self.cx, self.requester.route(lane));
        let (leader, term) = route.leader().ok_or_else(Error::retry)?;
        let (first, settled) = route.next_numbers()?;
        let outcomes = operations.iter().map(|_| route.await_next(cx, term)).collect();
        let request = Request::Forward { first, space: space.id, operations };
        cx.send_for(space.id, leader, Message::Submit { lane, term, session, settled, request });
        Ok(outcomes)
    }

    /// Commits a forwarded operation, and logs its reply with it. After an error it may try again.
    pub fn commit_forwarded(
        &mut self,
        snapshot: &Snapshot,
        id: CommitId,
        commit: Commit,
        reply: &[u8],
    ) -> Result<()> {
        let (leader, log) = self.lanes.leader_in(snapshot.space.lane, snapshot.term)?;
        leader.commit_remote(&mut self.cx, log, &self.catalog, id, commit, reply)
    }

    /// Ends a forwarded operation that commits nothing. If its outcome `relies_on` a snapshot, it
    /// is sent once that is confirmed.
    pub fn conclude_forwarded(
        &mut self,
        lane: LaneId,
        term: u64,
        id: CommitId,
        outcome: Outcome,
        relies_on: Option<Version>,
    ) {
        if let Ok((leader, _)) = self.lanes.leader_in(lane, term) {
            leader.conclude(id, outcome, relies_on);
        }
    }

    /// On the leader, queues for a reservation, during which nobody else may write `reads`, or with
    /// `None` anything in the space.
    pub fn reserve_as_leader(
        &mut self,
        space: SpaceRef,
        reads: Option<ReadSet>,
    ) -> Option<(ReservationId, Pending<()>)> {
        let (leader, _) = self.lanes.leading(space.lane)?;
        let (id, (promise, pending)) = (ReservationId(self.cx.rng.u64(..)), Pending::new());
        leader.validator.reserve(&mut self.cx, space.id, id, Waiter::Local(promise), reads);
        Some((id, pending))
    }

    /// As [`Self::reserve_as_leader`], on any node.
    pub fn reserve(
        &mut self,
        space: SpaceRef,
        reads: Option<ReadSet>,
    ) -> (ReservationId, Pending<Answer>) {
        let reservation = ReservationId(self.cx.rng.u64(..));
        let question = Question::Reserve { space: space.id, reservation, reads };
        (reservation, self.ask(space.lane, question))
    }

    /// Ends a reservation, or leaves the queue.
    pub fn cancel_reservation(&mut self, space: SpaceRef, reservation: ReservationId) {
        if let Some((leader, _)) = self.leader_of(space.lane) {
            self.cx.send(leader, Message::CancelReservation { space, reservation });
        }
    }

    /// Names a new lease for commits to claim, and gives what resolves once it is recalled or in doubt.
    pub fn new_lease(&mut self, lane: LaneId) -> (LeaseId, Pending<()>) {
        self.requester.route(lane).await_recall(&self.cx)
    }

    /// Ends a lease, before any commit that is submitted after this.
    pub fn release_keys(&mut self, space: SpaceRef, lease: LeaseId) {
        if let Some((leader, _)) = self.lanes.leading(space.lane) {
            leader.validator.release_keys(&self.cx, space.id, lease);
        } else if let Some((leader, _)) = self.leader_of(space.lane) {
            self.cx.send(leader, Message::ReleaseKeys { space, lease });
        }
    }

    /// Moves a snapshot on to a commit that was made on it. Its table may be outdated there, so
    /// nothing that is fetched by it is kept.
    pub fn follow_commit(&mut self, snapshot: &mut Snapshot, version: Version) {
        let lane = snapshot.space.lane;
        snapshot._pin = match self.lanes.leader_in(lane, snapshot.term) {
            Ok((leader, log)) => leader.pin(&self.cx, version.min(log.applied_version())),
            Err(_) => self.requester.route(lane).pin(&self.cx, version),
        };
        (snapshot.version, snapshot.keeping) = (version, Keeping::Nothing);
    }

    /// Resolves once any of `reads` may have changed since `snapshot`.
    pub fn wait(&mut self, snapshot: &Snapshot, reads: ReadSet) -> Pending<()> {
        self.requester.route(snapshot.space.lane).wait(&mut self.cx, snapshot, reads)
    }

    /// Keeps this node's replicas of a space, and its hints, for as long as the result lives.
    pub fn take_interest(&mut self, space: SpaceId) -> Interest {
        self.replicas.interest(space)
    }

    /// Says who is to be sent the changes of the objects with these heads.
    pub fn hint(&mut self, space: SpaceRef, hints: Vec<(CellKey, Hint)>) {
        self.replicas.hint(&self.cx, &self.catalog, space, hints);
    }

    /// Resolves at the next tick or change of a table, for an attempt that should back off.
    pub fn pause(&mut self) -> Pending<()> {
        self.requester.pause()
    }

    fn begin_for(
        &mut self,
        space: SpaceRef,
        term: u64,
        origin: NodeId,
    ) -> Option<Result<Snapshot>> {
        let exists = self.check_exists(space);
        let (leader, log) = self.lanes.leader_in(space.lane, term).ok()?;
        let table = exists.and_then(|()| table_of(log, space));
        Some(table.map(|_| leader.begin(&self.cx, log, space, origin)))
    }

    fn witness(&self, lane: LaneId) -> Option<Witness> {
        self.lanes.get(lane).map(|lane| lane.log.group.witness())
    }

    fn check_exists(&self, space: SpaceRef) -> Result<()> {
        if self.catalog.is_deleted(space.id) {
            return Err(Error::not_found("the space has been deleted"));
        }
        Ok(())
    }

    /// The table to route by, and the version to read at holders, which know only committed state.
    pub(super) fn committed_view(&mut self, snapshot: &Snapshot) -> Result<(Arc<Table>, Version)> {
        if let Some(table) = &snapshot.table {
            return Ok((table.clone(), snapshot.version));
        }
        let (_, log) = self.lanes.leader_in(snapshot.space.lane, snapshot.term)?;
        Ok((table_of(log, snapshot.space)?.clone(), snapshot.version.min(log.applied_version())))
    }
}

/// A space that is too new to have a table will have one in a moment.
fn table_of(log: &LaneLog, space: SpaceRef) -> Result<&Arc<Table>> {
    log.state.tables.get(&space.id).ok_or_else(Error::retry)
}
