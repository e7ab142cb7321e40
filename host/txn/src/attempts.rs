//! The life of one transaction on one node: attempts, until one is not lost.
//!
//! An attempt is lost to a conflict, or to a fault such as a silent holder. On the leader, a
//! transaction that keeps losing to conflicts queues for a turn, first for what it last read and
//! then for the whole space, so it cannot starve.

use crate::cells::Cells;
use crate::objects::Attempt;
use crate::{Cluster, Detail, Effort, Span, Transaction};
use atoll_cluster::{
    Begin, Commit, CommitId, Done, Pending, ReadSet, ReservationId, Snapshot, SpaceRef,
};
use atoll_model::{Code, Error, Result, Version};
use std::pin::pin;

/// Conflicts before a transaction takes a turn, and before it takes one for the whole space.
pub(crate) const CONFLICTS_FOR_TURN: u32 = 2;
pub(crate) const CONFLICTS_FOR_SPACE: u32 = 4;
/// Losses in a row after which each further one waits for the next tick.
const LOSSES_FOR_PAUSE: u32 = 6;
/// How many times `request_timeout` a transaction may go on losing to conflicts.
const CONFLICT_PATIENCE: u64 = 12;

/// What the attempts of a transaction are bound to.
#[derive(Clone, Copy)]
pub(crate) enum Mode {
    /// Nothing: each runs under whoever leads. The place of its first read may be known.
    Free(Option<u64>),
    /// This node's term as leader, so that it commits after those that came before it, or not at all.
    Leading(u64),
    /// The same, for an operation that another node waits for.
    Forwarded(u64, CommitId),
}

/// An attempt that has ended, and what its reply still waits for.
pub(crate) enum Ended<T> {
    /// Its commit.
    Committing(Pending<Done>, T),
    /// A quorum round, unless it read only committed state.
    Reading(Option<Pending<()>>, Result<(T, Version)>),
}

impl<T> Ended<T> {
    /// Starts the span of what it waits for.
    pub fn span(&self) -> Span {
        match self {
            Self::Committing(..) => Span::start("commit"),
            Self::Reading(Some(_), _) => Span::start("confirm"),
            Self::Reading(None, _) => Span::NONE,
        }
    }

    /// The transaction's result and version. [`Code::Retry`] means that it has had no effect.
    pub async fn settle(self) -> Result<(T, Version)> {
        match self {
            Self::Committing(outcome, value) => Ok((value, outcome.await?.version)),
            Self::Reading(None, result) => result,
            Self::Reading(Some(round), result) => round.await.and(result),
        }
    }
}

/// How a transaction's losses have added up.
pub(crate) struct Losses {
    pub conflicts: u32,
    faults: u32,
    first_ms: Option<u64>,
}

impl Losses {
    pub const NONE: Self = Self { conflicts: 0, faults: 0, first_ms: None };

    /// Counts a loss, and waits if there have been many. It fails once they have gone on too long.
    pub async fn count(&mut self, cluster: &Cluster, is_conflict: bool) -> Result<()> {
        *if is_conflict { &mut self.conflicts } else { &mut self.faults } += 1;
        let pause = {
            let (now_ms, timeout_ms) =
                (cluster.now().steady_ms, cluster.config().request_timeout_ms);
            let elapsed_ms = now_ms - *self.first_ms.get_or_insert(now_ms);
            if elapsed_ms > CONFLICT_PATIENCE * timeout_ms {
                return Err(Error::new(
                    Code::Overloaded,
                    "the transaction kept conflicting with others; try again",
                ));
            }
            if !is_conflict && self.faults > LOSSES_FOR_PAUSE && elapsed_ms > timeout_ms {
                return Err(Error::unavailable(
                    "no holder of the data answers; nothing was done, so try again",
                ));
            }
            (self.conflicts + self.faults > LOSSES_FOR_PAUSE).then(|| cluster.control().pause())
        };
        match pause {
            Some(pause) => pause.await,
            None => Ok(()),
        }
    }
}

pub(crate) struct Attempts<'a> {
    cluster: &'a Cluster,
    space: SpaceRef,
    mode: Mode,
    losses: Losses,
    turn: Option<ReservationId>,
    /// Whether the last attempt put the time in the log, for the next to judge expiry by.
    has_logged_time: bool,
    may_ack_before_sync: bool,
    effort: Option<&'a mut Effort>,
}

/// Why an attempt did not end the transaction.
enum Lost {
    Conflict(Option<ReadSet>),
    Fault,
    Time,
}

impl<'a> Attempts<'a> {
    pub fn new(cluster: &'a Cluster, space: SpaceRef, mode: Mode) -> Self {
        let (losses, turn, effort) = (Losses::NONE, None, None);
        Self {
            cluster,
            space,
            mode,
            losses,
            turn,
            has_logged_time: false,
            may_ack_before_sync: false,
            effort,
        }
    }

    /// The same, for a client's whole request, which a `memory` space acknowledges early.
    pub fn hasty(
        cluster: &'a Cluster,
        space: SpaceRef,
        mode: Mode,
        effort: &'a mut Effort,
    ) -> Self {
        let mut attempts = Self::new(cluster, space, mode);
        (attempts.may_ack_before_sync, attempts.effort) = (true, Some(effort));
        attempts
    }

    /// Runs `body` until an attempt ends. `reply` gives the bytes to send to the node that waits,
    /// if another does. [`Code::Retry`] means that the mode's term is over.
    pub async fn run<T, F>(
        mut self,
        mut body: impl FnMut(Transaction) -> F,
        reply: fn(&T) -> &[u8],
    ) -> Result<Option<Ended<T>>>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        loop {
            let span = Span::start("attempt");
            let ended = {
                let attempt = pin!(async {
                    let Some(snapshot) = self.begin().await? else { return Ok(Err(Lost::Fault)) };
                    let cells = Cells::new(self.cluster.clone(), snapshot);
                    let (transaction, result) = body(Transaction::new(cells)).await;
                    self.note(|effort| effort.calls += transaction.0.calls);
                    self.end(transaction.0, result, reply).await
                });
                span.around(attempt).await
            };
            span.judge(&ended);
            let lost = match ended? {
                Ok(ended) => return Ok(ended),
                Err(lost) => lost,
            };
            let is_conflict = matches!(lost, Lost::Conflict(_));
            self.note(|effort| effort.conflicts += usize::from(is_conflict));
            span.set("atoll.lost", Detail::Word(if is_conflict { "conflict" } else { "retry" }));
            drop(span);
            Box::pin(self.recover(lost)).await?;
        }
    }

    fn note(&mut self, count: impl FnOnce(&mut Effort)) {
        if let Some(effort) = &mut self.effort {
            count(effort);
        }
    }

    /// A snapshot; `None` if there is none to be had just now.
    async fn begin(&mut self) -> Result<Option<Snapshot>> {
        let begun = match self.mode {
            Mode::Forwarded(term, id) => self
                .cluster
                .shard(self.space.lane)
                .begin_forwarded(self.space, term, id)
                .ok_or_else(Error::retry)?,
            Mode::Leading(term) => self
                .cluster
                .shard(self.space.lane)
                .begin_leading(self.space, term)
                .ok_or_else(Error::retry)?,
            Mode::Free(place) => {
                match self.cluster.drive(self.space.lane, |shard| shard.begin(self.space, place)) {
                    Ok(Begin::Now(snapshot)) => Ok(snapshot),
                    Ok(Begin::Pending(snapshot)) => {
                        let _span = Span::start("snapshot");
                        snapshot.await
                    }
                    Err(error) => Err(error),
                }
            }
        };
        match begun {
            Err(error) if error.code == Code::Retry => Ok(None),
            Ok(mut snapshot) if std::mem::take(&mut self.has_logged_time) => {
                snapshot.time_ms = snapshot.logged_ms;
                Ok(Some(snapshot))
            }
            begun => begun.map(Some),
        }
    }

    /// Commits or confirms. There is nothing left to wait for here if another node waits.
    async fn end<T>(
        &mut self,
        mut attempt: Box<Attempt>,
        result: Result<T>,
        reply: fn(&T) -> &[u8],
    ) -> Result<Result<Option<Ended<T>>, Lost>> {
        let (cells, most) = (&mut attempt.cells, self.cluster.limits().max_transaction);
        let refusal = match result {
            // Off the leader, the caller counts the conflicts, as it does those that the leader finds.
            _ if cells.is_doomed && !cells.snapshot.is_tentative() => {
                return Ok(Ok(Some(Ended::Reading(None, Err(Error::retry())))));
            }
            _ if cells.is_doomed => return Ok(Err(self.conflict(|| cells.reads.take()))),
            Err(error) if error.code == Code::Retry => return Ok(Err(Lost::Fault)),
            Err(error) if error.ends_attempt() => return Err(error),
            // It is logged with the commit if another node waits for it, or if it has a key.
            Ok(value) if cells.has_writes() && reply(&value).len() > most => {
                Error::limit("the reply of a transaction that writes", "max_transaction", most)
            }
            Ok(value) if cells.has_writes() => match cells.take_commit().await {
                Ok(commit) => return self.commit(&cells.snapshot, commit, value, reply),
                Err(error) => error,
            },
            // Without a later time in the log, the next leader's clock could bring the object back.
            _ if cells.reads.needs_logged_time => {
                match self.cluster.drive(self.space.lane, |shard| {
                    shard.commit(&cells.snapshot, cells.tick_commit())
                }) {
                    Ok(outcome) => {
                        let is_logged = cells.snapshot.is_tentative() || outcome.await.is_ok();
                        return Ok(Err(if is_logged { Lost::Time } else { Lost::Fault }));
                    }
                    Err(error) => error,
                }
            }
            result => {
                let version = attempt.reported.unwrap_or(attempt.cells.snapshot.version);
                return Ok(self.confirm(
                    &attempt.cells.snapshot,
                    result.map(|value| (value, version)),
                    reply,
                ));
            }
        };
        if refusal.code == Code::Retry { Ok(Err(Lost::Fault)) } else { Err(refusal) }
    }

    fn commit<T>(
        &mut self,
        snapshot: &Snapshot,
        commit: Commit,
        value: T,
        reply: fn(&T) -> &[u8],
    ) -> Result<Result<Option<Ended<T>>, Lost>> {
        let conflict = self.conflict(|| commit.reads.clone());
        let commit =
            Commit { turn: self.turn, may_ack_before_sync: self.may_ack_before_sync, ..commit };
        let submitted = self.cluster.drive(self.space.lane, |shard| match self.mode {
            Mode::Forwarded(_, id) => {
                shard.commit_forwarded(snapshot, id, commit, reply(&value)).map(|()| None)
            }
            Mode::Free(_) | Mode::Leading(_) => shard.commit(snapshot, commit).map(Some),
        });
        match submitted {
            Ok(Some(outcome)) => Ok(Ok(Some(Ended::Committing(outcome, value)))),
            // It is valid, and only the node that waits will hear more of it.
            Ok(None) => {
                self.note(|effort| effort.commits += 1);
                Ok(Ok(None))
            }
            Err(error) if error.code == Code::Retry => Ok(Err(conflict)),
            Err(error) => Err(error),
        }
    }

    /// A loss to a writer of `reads`, which are needed only if a turn is next.
    fn conflict(&self, reads: impl FnOnce() -> ReadSet) -> Lost {
        Lost::Conflict((self.losses.conflicts + 1 >= CONFLICTS_FOR_TURN).then(reads))
    }

    fn confirm<T>(
        &self,
        snapshot: &Snapshot,
        result: Result<(T, Version)>,
        reply: fn(&T) -> &[u8],
    ) -> Result<Option<Ended<T>>, Lost> {
        if let Mode::Forwarded(term, id) = self.mode {
            let outcome = result
                .map(|(value, version)| Done { version, reply: reply(&value).to_vec().into() });
            let relies_on = Some(snapshot.version);
            self.cluster.drive(self.space.lane, |shard| {
                shard.conclude_forwarded(self.space.lane, term, id, outcome, relies_on)
            });
            return Ok(None);
        }
        let round = snapshot
            .is_tentative()
            .then(|| self.cluster.drive(self.space.lane, |shard| shard.confirm(snapshot)));
        Ok(Some(Ended::Reading(round.transpose().map_err(|_| Lost::Fault)?, result)))
    }

    async fn recover(&mut self, lost: Lost) -> Result<()> {
        self.cancel_reservation();
        self.has_logged_time = matches!(lost, Lost::Time);
        self.losses.count(self.cluster, !matches!(lost, Lost::Fault)).await?;
        if let Lost::Conflict(Some(reads)) = lost {
            let reads = (self.losses.conflicts < CONFLICTS_FOR_SPACE).then_some(reads);
            let Some((turn, start)) =
                self.cluster.shard(self.space.lane).reserve_as_leader(self.space, reads)
            else {
                return Ok(());
            };
            self.turn = Some(turn);
            // If the term ends first, the next attempt finds that out.
            _ = start.await;
        }
        Ok(())
    }

    fn cancel_reservation(&mut self) {
        if let Some(turn) = self.turn.take() {
            self.cluster.drive(self.space.lane, |shard| shard.cancel_reservation(self.space, turn));
        }
    }
}

impl Drop for Attempts<'_> {
    fn drop(&mut self) {
        self.cancel_reservation();
    }
}
