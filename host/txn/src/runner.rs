//! Runs transactions: here, or on their lane's leader.
//!
//! On the leader a transaction reads validated state and is validated at once, so the operations of
//! a batch follow each other with no wait, and share a log write. From any other node that costs one
//! round trip for the whole batch, against two or more for each operation that runs where it is.

use crate::attempts::{Attempts, Ended, Mode, Round};
use crate::retry::{Abort, Reserving, Retries, retry};
use crate::{Cluster, Detail, Span, SpanIds, Transaction};
use atoll_cluster::{Done, Forwarded, Outcome, SpaceRef};
use atoll_model::{CellKey, Code, Error, Result, Version, VersionOffset, codec};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most operations, and about the most bytes of replies, in flight for one batch.
const WAVE_OPERATIONS: usize = 256;
const WAVE_BYTES: usize = 8 << 20;
/// Conflicts after which an operation goes to the leader, wherever it would rather run.
const CONFLICTS_FOR_LEADER: u32 = 2;
/// So many operations have their cells brought into the processor's cache together.
const PREFETCHED: usize = 32;

/// Where an operation would rather run. Of several in one transaction, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    /// Here if it is alone, as it only reads, but with its batch if that goes to the leader.
    Either,
    /// On the leader: it is short, and writes.
    Leader,
    /// Here: it takes more time than the round trips, and the leader's is scarce.
    Here,
}

/// What it took to run some operations on this node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    /// Runs of guests.
    pub calls: usize,
    /// Transactions that wrote.
    pub commits: usize,
    /// Attempts that lost to another transaction.
    pub conflicts: usize,
}

/// Gives operations their meaning.
pub trait Executor: Sync {
    /// What to do in one transaction. It may be sent to another node.
    type Operation: Serialize + DeserializeOwned + Send + Sync;

    /// Where `operation` would rather run, when this node is not the leader.
    fn site(&self, space: SpaceRef, operation: &Self::Operation) -> Site;

    /// The cell that `operation` reads first, if that is known before it runs. It saves a round
    /// trip when that cell's holder has to be fed, and in a batch a wait for memory.
    fn first_read(&self, _operation: &Self::Operation) -> Option<CellKey> {
        None
    }

    /// Makes one attempt, and gives its reply. After an error nothing is committed.
    fn attempt(
        &self,
        operation: &Self::Operation,
        transaction: Transaction,
    ) -> impl Future<Output = (Transaction, Result<Bytes>)> + Send;

    /// Is awaited between the operations of a batch, and may let other work run.
    fn give_way(&self) -> impl Future<Output = ()> + Send {
        std::future::ready(())
    }

    /// Is told what each wave of operations took.
    fn count(&self, _space: SpaceRef, _effort: Effort) {}

    /// Starts a span within one of the node that has forwarded operations.
    fn resume_trace(&self, _space: SpaceRef, _parent: SpanIds) -> Span {
        Span::NONE
    }
}

fn is_aborted<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.code == Code::Retry)
}

/// How far a batch has come. No operation takes effect after a later one of its batch may have.
struct Progress {
    outcomes: Vec<Outcome>,
    /// The operations that have yet to run, in order.
    pending: VecDeque<usize>,
    reply_bytes: usize,
    offset: VersionOffset,
}

impl Progress {
    fn new(operations: usize, offset: VersionOffset) -> Self {
        let outcomes = (0..operations).map(|_| Err(Error::retry())).collect();
        Self { outcomes, pending: (0..operations).collect(), reply_bytes: 0, offset }
    }

    /// Takes the outcomes of the first pending operations. It aborts unless any of them has ended.
    fn record(&mut self, outcomes: Vec<Outcome>) -> Result<(), Abort> {
        let (before, mut is_overtaken) = (self.pending.len(), false);
        let ran: Vec<_> = self.pending.drain(..outcomes.len()).collect();
        for (at, outcome) in ran.into_iter().zip(outcomes).rev() {
            if is_aborted(&outcome) && is_overtaken {
                self.outcomes[at] = Err(Error::unavailable(
                    "this was lost in a failover, and cannot run after later operations of its \
                     batch; nothing was done",
                ));
            } else if is_aborted(&outcome) {
                self.pending.push_front(at);
            } else {
                is_overtaken |=
                    outcome.as_ref().err().is_none_or(|it| it.code == Code::OutcomeUnknown);
                self.reply_bytes += outcome.as_ref().map_or(0, |done| done.reply.len());
                self.outcomes[at] = outcome
                    .map(|done| Done { version: self.offset.to_public(done.version), ..done });
            }
        }
        if self.pending.len() < before { Ok(()) } else { Err(Abort::Conflict(None)) }
    }

    /// Ends the batch, with `error` for each operation that has yet to run.
    fn fail(mut self, error: &Error) -> Vec<Outcome> {
        self.pending.iter().for_each(|&at| self.outcomes[at] = Err(error.clone()));
        self.outcomes
    }
}

impl Cluster {
    /// Runs `body` on this node as one strictly serializable transaction, as often as it takes.
    pub async fn transact<T, F>(
        &self,
        space: SpaceRef,
        body: impl FnMut(Transaction) -> F,
    ) -> Result<(T, Version)>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        self.transact_from(space, None, body).await
    }

    /// As [`Self::transact`], given the cell that `body` reads first.
    pub(crate) async fn transact_from<T, F>(
        &self,
        space: SpaceRef,
        first_read: Option<&CellKey>,
        mut body: impl FnMut(Transaction) -> F,
    ) -> Result<(T, Version)>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        let offset = self.await_version_offset(space.id).await?;
        let mode = Mode::Free(first_read.map(CellKey::place));
        let mut retries = Retries::new(self, space, Reserving::OnLeader);
        let (value, version) = retry!(retries, {
            let mut attempts = Attempts::new(self, space, mode, None);
            let ended = attempts.run(&mut body, |_| &[]).await;
            let settled = settle(span_of(&ended), ended, &mut attempts.finish()).await;
            settled.map_err(|error| Abort::of_commit(error, None))
        })?;
        Ok((value, offset.to_public(version)))
    }

    /// Runs each operation as a transaction of its own, in order, and gives their outcomes.
    pub async fn run<E: Executor>(
        &self,
        executor: &E,
        space: SpaceRef,
        operations: &[E::Operation],
    ) -> Vec<Outcome> {
        let offset = match self.await_version_offset(space.id).await {
            Ok(offset) => offset,
            Err(error) => return vec![Err(error); operations.len()],
        };
        let mut progress = Progress::new(operations.len(), offset);
        let mut retries = Retries::new(self, space, Reserving::OnLeader);
        while !progress.pending.is_empty() {
            let most = self.limits().max_read;
            if progress.reply_bytes > most {
                return progress.fail(&Error::limit("the batch's reply so far", "max_read", most));
            }
            let advanced = retry!(retries, {
                let next = progress.pending.iter().take(WAVE_OPERATIONS);
                let wave: Vec<_> = next.map(|&at| &operations[at]).collect();
                match self.run_wave(executor, space, &wave, retries.conflicts()).await {
                    Ok(outcomes) => progress.record(outcomes),
                    Err(error) => Err(Abort::of_commit(error, None)),
                }
            });
            if let Err(error) = advanced {
                return progress.fail(&error);
            }
            retries.reset();
        }
        progress.outcomes
    }

    /// Runs operations that another node has forwarded. Their outcomes go straight back to it.
    pub async fn serve<E: Executor>(&self, executor: &E, mut forwarded: Forwarded) {
        let parent = forwarded.operations.first_mut().and_then(|(_, first)| Span::detach(first));
        let span = parent.map_or(Span::NONE, |ids| executor.resume_trace(forwarded.space, ids));
        span.around(pin!(self.serve_all(executor, forwarded))).await;
    }

    async fn serve_all<E: Executor>(
        &self,
        executor: &E,
        Forwarded { space, term, operations }: Forwarded,
    ) {
        let reply_bytes = AtomicUsize::new(0);
        let (mut is_cut_short, mut effort) = (false, Effort::default());
        let mut attempts = Attempts::new(self, space, Mode::Leading(term), Some(&mut effort));
        for (id, encoded) in operations {
            executor.give_way().await;
            let result = match codec::decode::<E::Operation>(&encoded) {
                _ if is_cut_short => Err(Error::retry()),
                Err(error) => Err(Error::internal(format!(
                    "the leader cannot read a forwarded operation: {error}"
                ))),
                Ok(operation) => {
                    let body = |transaction| async {
                        let (transaction, reply) = executor.attempt(&operation, transaction).await;
                        reply_bytes.fetch_add(reply.as_ref().map_or(0, Bytes::len), Relaxed);
                        (transaction, reply)
                    };
                    attempts.mode = Mode::Forwarded(term, id);
                    attempts.run(body, |reply| reply).await
                }
            };
            is_cut_short = is_aborted(&result) || reply_bytes.load(Relaxed) > WAVE_BYTES;
            if let Err(error) = result {
                self.drive(space.lane, |shard| {
                    shard.conclude_forwarded(space.lane, term, id, Err(error), None)
                });
            }
        }
        drop(attempts);
        executor.count(space, effort);
        let span = if effort.commits > 0 { Span::start("commit") } else { Span::NONE };
        if span.is_some() {
            span.judge(&self.await_commits(space, term).await);
        }
    }

    /// On the leader, waits until all that it has validated so far is committed.
    async fn await_commits(&self, space: SpaceRef, term: u64) -> Result<()> {
        let round = self.drive(space.lane, |shard| {
            let snapshot = shard.begin_leading(space, term).ok_or_else(Error::retry)??;
            shard.confirm(space.lane, term, snapshot.version)
        });
        round?.await
    }

    /// Runs some first part of `wave`, and gives the outcomes of that part.
    async fn run_wave<E: Executor>(
        &self,
        executor: &E,
        space: SpaceRef,
        wave: &[&E::Operation],
        conflicts: u32,
    ) -> Result<Vec<Outcome>> {
        let (leader, term) = self.await_leader(space.lane).await?;
        let (mode, wave) = if leader == self.id() {
            (Mode::Leading(term), wave)
        } else {
            let site = |operation| executor.site(space, operation);
            let count =
                match wave.iter().take_while(|operation| site(operation) != Site::Here).count() {
                    1 if site(wave[0]) == Site::Either => 0,
                    count => count,
                };
            if count > 0 || conflicts >= CONFLICTS_FOR_LEADER {
                return self.forward(space, &wave[..count.max(1)]).await;
            }
            (Mode::Free(executor.first_read(wave[0]).map(|key| key.place())), &wave[..1])
        };

        let (mut ended, mut reply_bytes) = (Vec::with_capacity(wave.len()), 0);
        let mut effort = Effort::default();
        let mut attempts = Attempts::new(self, space, mode, Some(&mut effort));
        for (index, operation) in wave.iter().enumerate() {
            if index > 0 {
                executor.give_way().await;
            }
            if wave.len() > 1 && index % PREFETCHED == 0 {
                self.prefetch(executor, space, &wave[index..]);
            }
            let body = |transaction| executor.attempt(operation, transaction);
            let result = attempts.run(body, |reply| reply).await;
            reply_bytes +=
                result.iter().flatten().filter_map(Ended::value).map(Bytes::len).sum::<usize>();
            let is_last = is_aborted(&result) || reply_bytes > WAVE_BYTES;
            ended.push((span_of(&result), result));
            if is_last {
                break;
            }
        }
        let (mut round, mut outcomes) = (attempts.finish(), Vec::with_capacity(ended.len()));
        for (span, result) in ended {
            let has_written = matches!(result, Ok(Some(Ended::Committing(..))));
            let settled = settle(span, result, &mut round).await;
            effort.commits += usize::from(has_written && settled.is_ok());
            effort.conflicts += usize::from(matches!(mode, Mode::Free(_)) && is_aborted(&settled));
            outcomes.push(settled.map(|(reply, version)| Done { version, reply }));
        }
        executor.count(space, effort);
        Ok(outcomes)
    }

    fn prefetch<E: Executor>(&self, executor: &E, space: SpaceRef, next: &[&E::Operation]) {
        let keys = next.iter().take(PREFETCHED).filter_map(|it| executor.first_read(it));
        let keys: Vec<_> = keys.collect();
        if keys.len() > 1 {
            self.shard(space.lane).prefetch(space, &keys);
        }
    }

    async fn forward<O: Serialize>(
        &self,
        space: SpaceRef,
        operations: &[&O],
    ) -> Result<Vec<Outcome>> {
        let span = Span::start("forward");
        span.set("atoll.operations", Detail::Number(operations.len() as u64));
        let mut encoded: Vec<Bytes> =
            operations.iter().map(|it| codec::encode(it).into()).collect();
        span.attach(&mut encoded[0]);
        let mut outcomes = Vec::with_capacity(operations.len());
        for outcome in self.drive(space.lane, |shard| shard.forward(space, encoded))? {
            outcomes.push(outcome.await);
        }
        Ok(outcomes)
    }
}

fn span_of<T>(ended: &Result<Option<Ended<T>>>) -> Span {
    ended.iter().flatten().next().map_or(Span::NONE, Ended::span)
}

async fn settle<T>(
    span: Span,
    ended: Result<Option<Ended<T>>>,
    round: &mut Round,
) -> Result<(T, Version)> {
    let ended = ended?.expect("only a forwarded operation leaves nothing to wait for");
    let settled = ended.settle(round).await;
    span.judge(&settled);
    settled
}

#[cfg(test)]
mod tests {
    use super::*;

    fn done() -> Outcome {
        Ok(Done { version: Version(1), reply: Bytes::new() })
    }

    #[test]
    fn an_aborted_operation_runs_again_unless_a_later_one_may_have_taken_effect() {
        let (aborted, refused) = (|| Err(Error::retry()), || Err(Error::invalid("")));
        let mut progress = Progress::new(5, VersionOffset::default());
        assert!(progress.record(vec![aborted(), aborted()]).is_err());
        assert!(progress.record(vec![aborted(), done(), aborted(), refused()]).is_ok());
        assert_eq!(progress.pending, [2, 4]);
        let outcomes = progress.fail(&Error::internal(""));
        let codes: Vec<_> = outcomes.into_iter().map(|it| it.err().map(|it| it.code)).collect();
        let (unavailable, internal) = (Some(Code::Unavailable), Some(Code::Internal));
        assert_eq!(codes, [unavailable, None, internal.clone(), Some(Code::Invalid), internal]);
    }
}
