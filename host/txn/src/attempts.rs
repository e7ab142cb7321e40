//! The attempts of a run of transactions on one node: begin, run the body, and commit or confirm.
//!
//! An attempt that has written is submitted to the lane's validator. One that has not is valid as it
//! is if its snapshot had only committed state. On the leader a snapshot also has commits that are
//! validated but not yet logged, so there it waits for a ReadIndex round.
//!
//! Neither wait is taken here. The caller gets an [`Ended`], and so can start a batch's next
//! transaction meanwhile. The transactions of a run share one round, and each takes over the buffers of
//! the last. A single one is a run of one.

use crate::cells::Cells;
use crate::objects::Attempt;
use crate::retry::{Abort, Reserving, Retries, retry};
use crate::{Cluster, Detail, Effort, Span, Transaction};
use atoll_cluster::{Begin, Commit, CommitId, Done, Pending, Snapshot, SpaceRef};
use atoll_model::{Error, Result, Version};
use std::pin::pin;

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
    /// Its run's round.
    Confirming(Result<(T, Version)>),
    /// Nothing.
    Done(Result<(T, Version)>),
}

impl<T> Ended<T> {
    /// Starts the span of what it waits for.
    pub fn span(&self) -> Span {
        match self {
            Self::Committing(..) => Span::start("commit"),
            Self::Confirming(_) => Span::start("confirm"),
            Self::Done(_) => Span::NONE,
        }
    }

    /// Its result, if it has not failed.
    pub fn value(&self) -> Option<&T> {
        match self {
            Self::Committing(_, value) => Some(value),
            Self::Confirming(result) | Self::Done(result) => result.as_ref().ok().map(|it| &it.0),
        }
    }

    /// The transaction's result and version. After [`Retry`](atoll_model::Code::Retry) it has had
    /// no effect.
    pub async fn settle(self, round: &mut Round) -> Result<(T, Version)> {
        match self {
            Self::Committing(outcome, value) => Ok((value, outcome.await?.version)),
            Self::Confirming(result) => round.outcome().await.and(result),
            Self::Done(result) => result,
        }
    }
}

/// The ReadIndex round that confirms all that a run has read and not committed.
pub(crate) enum Round {
    Pending(Pending<()>),
    Over(Result<()>),
}

impl Round {
    async fn outcome(&mut self) -> Result<()> {
        loop {
            match self {
                Self::Pending(round) => *self = Self::Over(round.await),
                Self::Over(outcome) => return outcome.clone(),
            }
        }
    }
}

pub(crate) struct Attempts<'a> {
    cluster: &'a Cluster,
    space: SpaceRef,
    pub mode: Mode,
    retries: Retries<&'a Cluster>,
    /// Only a client's whole request has one. A `memory` space acknowledges that before its sync.
    effort: Option<&'a mut Effort>,
    last: Option<Box<Attempt>>,
    /// The term and the version of the latest tentative snapshot that a reply relies on.
    unconfirmed: Option<(u64, Version)>,
}

impl<'a> Attempts<'a> {
    pub fn new(
        cluster: &'a Cluster,
        space: SpaceRef,
        mode: Mode,
        effort: Option<&'a mut Effort>,
    ) -> Self {
        let retries = Retries::new(cluster, space, Reserving::OnLeader);
        Self { cluster, space, mode, retries, effort, last: None, unconfirmed: None }
    }

    /// Runs `body` until an attempt ends. `reply` gives the bytes to send to the node that waits, if
    /// another does, and then there is nothing left to wait for here.
    /// [`Retry`](atoll_model::Code::Retry) means that the mode's term is over.
    pub async fn run<T, F>(
        &mut self,
        mut body: impl FnMut(Transaction) -> F,
        reply: fn(&T) -> &[u8],
    ) -> Result<Option<Ended<T>>>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        let ended = retry!(self.retries, {
            let span = Span::start("attempt");
            let ended = {
                let attempt = pin!(async {
                    let (Transaction(mut attempt), result) = body(self.begin().await?).await;
                    self.note(|effort| effort.calls += attempt.calls);
                    // An attempt that aborts is dropped, and so pins nothing while the next waits.
                    let ended = self.end(&mut attempt, result, reply).await?;
                    self.last = Some(attempt);
                    Ok(ended)
                });
                span.around(attempt).await
            };
            match &ended {
                Ok(_) => {}
                Err(Abort::Fatal(error)) => span.fail(error),
                Err(Abort::Fault | Abort::LoggedTime) => {
                    span.set("atoll.lost", Detail::Word("retry"))
                }
                Err(Abort::Conflict(_)) => {
                    span.set("atoll.lost", Detail::Word("conflict"));
                    self.note(|effort| effort.conflicts += 1);
                }
            }
            ended
        });
        self.retries = Retries::new(self.cluster, self.space, Reserving::OnLeader);
        ended
    }

    /// Ends the run.
    pub fn finish(self) -> Round {
        let Some((term, version)) = self.unconfirmed else { return Round::Over(Ok(())) };
        let lane = self.space.lane;
        let round = self.cluster.drive(lane, |shard| shard.confirm(lane, term, version));
        round.map_or_else(|error| Round::Over(Err(error)), Round::Pending)
    }

    fn note(&mut self, count: impl FnOnce(&mut Effort)) {
        if let Some(effort) = &mut self.effort {
            count(effort);
        }
    }

    async fn begin(&mut self) -> Result<Transaction, Abort> {
        let (cluster, space) = (self.cluster, self.space);
        let begun = match self.mode {
            Mode::Forwarded(term, id) => cluster.shard(space.lane).begin_forwarded(space, term, id),
            Mode::Leading(term) => cluster.shard(space.lane).begin_leading(space, term),
            Mode::Free(place) => Some(Box::pin(cluster.snapshot(space, place)).await),
        };
        let mut snapshot = begun.ok_or_else(|| Abort::Fatal(Error::retry()))??;
        self.retries.set_time(&mut snapshot);
        Ok(match self.last.take() {
            Some(last) => Transaction::after(last, snapshot),
            None => Transaction::new(Cells::new(cluster.clone(), snapshot)),
        })
    }

    async fn end<T>(
        &mut self,
        attempt: &mut Attempt,
        result: Result<T>,
        reply: fn(&T) -> &[u8],
    ) -> Result<Option<Ended<T>>, Abort> {
        let (cells, most) = (&mut attempt.cells, self.cluster.limits().max_transaction);
        match result {
            // Off the leader, the caller counts the conflicts, as it does those that the leader finds.
            _ if cells.is_doomed && !cells.snapshot.is_tentative() => {
                Ok(Some(Ended::Done(Err(Error::retry()))))
            }
            _ if cells.is_doomed => Err(Abort::Conflict(Some(cells.reads.take()))),
            Err(error) if error.ends_attempt() => Err(error.into()),
            // It is logged with the commit if another node waits for it, or if it has a key.
            Ok(value) if cells.has_writes() && reply(&value).len() > most => {
                let what = "the reply of a transaction that writes";
                Err(Error::limit(what, "max_transaction", most).into())
            }
            Ok(value) if cells.has_writes() => {
                let commit = cells.take_commit().await?;
                self.commit(&cells.snapshot, commit, value, reply)
            }
            _ if cells.reads.needs_logged_time => {
                let logged = cells.log_time()?;
                // On the leader, the next attempt's snapshot has it at once.
                let is_logged = cells.snapshot.is_tentative() || logged.await.is_ok();
                Err(if is_logged { Abort::LoggedTime } else { Abort::Fault })
            }
            result => {
                let snapshot = &attempt.cells.snapshot;
                let version = attempt.reported.unwrap_or(snapshot.version);
                Ok(self.confirm(snapshot, result.map(|value| (value, version)), reply))
            }
        }
    }

    fn commit<T>(
        &mut self,
        snapshot: &Snapshot,
        commit: Commit,
        value: T,
        reply: fn(&T) -> &[u8],
    ) -> Result<Option<Ended<T>>, Abort> {
        let reads = self.retries.wants_reads().then(|| commit.reads.clone());
        let may_ack_before_sync = self.effort.is_some();
        let commit =
            Commit { reservation: self.retries.reservation(), may_ack_before_sync, ..commit };
        let submitted = self.cluster.drive(self.space.lane, |shard| match self.mode {
            Mode::Forwarded(_, id) => {
                shard.commit_forwarded(snapshot, id, commit, reply(&value)).map(|()| None)
            }
            Mode::Free(_) | Mode::Leading(_) => shard.commit(snapshot, commit).map(Some),
        });
        let outcome = submitted.map_err(|error| Abort::of_commit(error, reads))?;
        // It is valid, and only the node that waits will hear more of it.
        if outcome.is_none() {
            self.note(|effort| effort.commits += 1);
        }
        Ok(outcome.map(|outcome| Ended::Committing(outcome, value)))
    }

    fn confirm<T>(
        &mut self,
        snapshot: &Snapshot,
        result: Result<(T, Version)>,
        reply: fn(&T) -> &[u8],
    ) -> Option<Ended<T>> {
        let (cluster, lane) = (self.cluster, self.space.lane);
        if let Mode::Forwarded(term, id) = self.mode {
            let outcome = result
                .map(|(value, version)| Done { version, reply: reply(&value).to_vec().into() });
            let relies_on = Some(snapshot.version);
            cluster
                .drive(lane, |shard| shard.conclude_forwarded(lane, term, id, outcome, relies_on));
            return None;
        }
        if !snapshot.is_tentative() {
            return Some(Ended::Done(result));
        }
        self.unconfirmed = Some((snapshot.term, snapshot.version));
        Some(Ended::Confirming(result))
    }
}

impl Cluster {
    /// A snapshot with every commit that has been acknowledged. `place` is where it will read first,
    /// if that is known.
    pub(crate) async fn snapshot(&self, space: SpaceRef, place: Option<u64>) -> Result<Snapshot> {
        match self.drive(space.lane, |shard| shard.begin(space, place))? {
            Begin::Now(snapshot) => Ok(snapshot),
            Begin::Pending(snapshot) => {
                let _span = Span::start("snapshot");
                snapshot.await
            }
        }
    }
}
