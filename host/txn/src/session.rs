//! A session: the transactions of one worker, which opens and ends them itself, one at a time.
//!
//! Transactions at the release level all use one set of cells, which lasts from one sync to the
//! next. So each sees those before it, and neither its start nor its commit takes a round trip.
//!
//! A strict commit from another node than the leader brings back the snapshot for the next strict
//! transaction, which so starts with no round trip either. Others may have committed since. That is no
//! harm to a transaction that writes, as its reads are validated, and any other ending has them validated
//! too. The snapshot has all that the worker has ever seen, so it cannot tell that it is an old one.
//!
//! A strict transaction of [`Session::begin_local`] may take no round trip at all; see [`crate::local`].

use crate::cells::Cells;
use crate::levels::written_cells;
use crate::local::{Chain, NewCells, Publisher};
use crate::retry::{Abort, Reserving, Retries, retry};
use crate::{Cluster, Transaction};
use atoll_cluster::message::Answer;
use atoll_cluster::replicas::{Interest, Keeping};
use atoll_cluster::{Commit, Done, Pending, ReadSet, Snapshot, SpaceRef, Write};
use atoll_model::{CellKey, Code, Content, Error, Level, Result, RunId, Version, VersionOffset};
use futures_util::future::{Either, select};

/// Commits at the release level are published without a sync once they have written this much.
const RELEASE_BYTES: usize = 4 << 20;
/// A snapshot that was asked for ahead is not used after this, which is within the leader's lease on
/// its versions.
const AHEAD_LEASE_MS: u64 = 200;
/// Nor this long after its commit's outcome: its time would be noticeably old.
const AHEAD_IDLE_MS: u64 = 25;

/// A fencing token: a session's transactions fail with [`Code::Conflict`] once the cell `key` no
/// longer holds `bytes`. Each of them reads it, so the validator refuses those that are under way.
pub struct Fence {
    /// The head of a small object.
    pub key: CellKey,
    /// Its value.
    pub bytes: Vec<u8>,
}

/// Commits at the release level, on their way to the leader.
struct Unpublished {
    writes: Vec<(CellKey, Write)>,
    /// The runs that they have started.
    made_runs: Vec<RunId>,
}

/// A snapshot that was asked for with a commit.
struct Ahead {
    answer: Pending<Answer>,
    usable_until_ms: u64,
    /// The version of that commit.
    committed: Version,
}

/// One worker's way into a space.
pub struct Session {
    cluster: Cluster,
    space: SpaceRef,
    fence: Option<Fence>,
    /// That of the open transaction.
    level: Level,
    /// The release level's cells, between its transactions.
    relaxed: Option<Cells>,
    /// What has been taken from `relaxed`, and has not committed yet.
    unpublished: Option<Unpublished>,
    /// The outcome of that, kept here so that a sync that is given up publishes nothing twice.
    publishing: Option<Pending<Done>>,
    /// For the next transaction, if that is strict.
    ahead: Option<Ahead>,
    chain: Chain,
    /// Whether the last transaction needed more than the lease has, and so is about to run again.
    has_left_lease: bool,
    /// When the open transaction began, if its commit may claim a lease.
    claimant_since_ms: Option<u64>,
    retries: Retries<Cluster>,
    conflicts: u64,
    /// The space's, from the first transaction on.
    version_offset: Option<VersionOffset>,
    _interest: Interest,
}

impl Session {
    /// A session with no transaction open.
    pub fn new(cluster: Cluster, space: SpaceRef, fence: Option<Fence>) -> Self {
        let interest = cluster.shard(space.lane).take_interest(space.id);
        Self {
            _interest: interest,
            retries: Retries::new(cluster.clone(), space, Reserving::Anywhere),
            chain: Chain::new(cluster.clone()),
            has_left_lease: false,
            claimant_since_ms: None,
            cluster,
            space,
            fence,
            level: Level::Strict,
            relaxed: None,
            unpublished: None,
            publishing: None,
            ahead: None,
            conflicts: 0,
            version_offset: None,
        }
    }

    /// How many of its transactions have had to start over because of another.
    pub fn conflicts(&self) -> u64 {
        self.conflicts
    }

    /// What sends the commits of [`Self::begin_local`] to the leader.
    pub fn publisher(&self) -> Publisher {
        Publisher(self.chain.clone())
    }

    /// Opens a transaction, to be given to [`Self::commit`], [`Self::abandon`] or [`Self::wait`].
    /// All earlier commits are first logged, but for those at the release level if it is one of them.
    pub async fn begin(&mut self, level: Level) -> Result<Transaction> {
        self.claimant_since_ms = None;
        self.chain.end().await;
        self.begin_at_snapshot(level).await
    }

    /// Opens a strict transaction whose commit may return before it is logged, and be undone.
    pub async fn begin_local(&mut self) -> Result<Transaction> {
        let is_worth_trying = !std::mem::take(&mut self.has_left_lease);
        let transaction = match is_worth_trying.then(|| self.chain.begin()).flatten() {
            Some(transaction) => transaction,
            None => {
                self.chain.flush().await;
                Box::pin(self.begin_at_snapshot(Level::Strict)).await?
            }
        };
        self.claimant_since_ms = Some(self.cluster.now().steady_ms);
        Ok(transaction)
    }

    async fn begin_at_snapshot(&mut self, level: Level) -> Result<Transaction> {
        if self.version_offset.is_none() {
            self.version_offset = Some(self.cluster.await_version_offset(self.space.id).await?);
        }
        let ahead = self.ahead.take().filter(|_| level == Level::Strict);
        if level != Level::Release || self.unpublished.is_some() {
            self.sync_relaxed().await?;
        }
        let ready = match ahead {
            Some(ahead) => self.open_ahead(ahead).await,
            None => self.relaxed.take(),
        };
        let mut cells = match ready {
            Some(cells) => cells,
            None => self.open().await?,
        };
        if level == Level::Release {
            cells.writes.save();
            let wall_ms = self.cluster.now().wall_ms + cells.snapshot.time_offset_ms;
            cells.snapshot.time_ms = cells.snapshot.time_ms.max(wall_ms);
        }
        (self.level, cells.is_strict) = (level, level == Level::Strict);
        Ok(Transaction::new(cells))
    }

    /// Commits, and gives its version, or its snapshot's if it logs nothing now. [`Code::Retry`]
    /// means that the transaction has had no effect, and must run again.
    pub async fn commit(&mut self, transaction: Transaction) -> Result<Version> {
        let mut attempt = transaction.0;
        let (cells, hints) = (&mut attempt.cells, std::mem::take(&mut attempt.hints));
        let is_local = cells.chain.is_some()
            && !cells.is_lost
            && hints.is_empty()
            && cells.resolve_adds().await.is_ok()
            && self.chain.commit(cells);
        if cells.is_lost {
            return self.abandon(Transaction(attempt)).await.and(Err(Error::retry()));
        }
        if !is_local {
            self.leave_chain(cells).await;
        }
        let mut version = cells.snapshot.version;
        if is_local {
            self.ahead = None;
        } else if self.level == Level::Release {
            cells.writes.keep();
            cells.reads.take();
            let is_large = cells.writes.bytes() > RELEASE_BYTES;
            self.relaxed = Some(attempt.cells);
            if is_large {
                self.sync().await?;
            }
        } else {
            let leasable = self.read_for_claim(cells).await;
            let leasable = self.unless_aborted(leasable).await?;
            if cells.has_writes() || leasable.is_some() {
                let submitted = self.submit(cells, leasable).await;
                version = self.unless_aborted(submitted).await?;
            } else {
                self.end_unlogged(cells).await?;
            }
        }
        if !hints.is_empty() {
            self.cluster.drive(self.space.lane, |shard| shard.hint(self.space, hints));
        }
        self.retries.reset();
        Ok(self.version_offset.unwrap_or_default().to_public(version))
    }

    /// Ends a transaction without its writes, because it failed or one of its operations gave
    /// [`Code::Retry`]. That code here means that what it read may not be relied on.
    pub async fn abandon(&mut self, transaction: Transaction) -> Result<()> {
        let mut cells = transaction.0.cells;
        let is_lost = cells.is_lost;
        if is_lost && cells.chain.is_some() {
            self.has_left_lease = true;
            return Ok(());
        }
        self.leave_chain(&mut cells).await;
        if cells.is_doomed {
            return self.recover(Abort::Conflict(Some(cells.reads.take()))).await;
        }
        if self.level == Level::Release {
            self.set_aside(cells);
            if is_lost {
                self.sync().await?;
            }
        } else if !is_lost {
            self.end_unlogged(&mut cells).await?;
        }
        if is_lost {
            return self.recover(Abort::Fault).await;
        }
        self.retries.reset();
        Ok(())
    }

    /// For a transaction that ends otherwise: [`Code::Retry`] means that what it has read may not be
    /// relied on.
    pub async fn confirm(&mut self, transaction: &mut Transaction) -> Result<()> {
        if self.level == Level::Release {
            return Ok(());
        }
        self.leave_chain(&mut transaction.0.cells).await;
        self.end_unlogged(&mut transaction.0.cells).await
    }

    /// Logs all that has been committed locally. The next transaction sees all that had been
    /// logged before.
    pub async fn sync(&mut self) -> Result<()> {
        self.chain.end().await;
        self.sync_relaxed().await
    }

    /// Publishes the commits at the release level, all at once.
    async fn sync_relaxed(&mut self) -> Result<()> {
        self.ahead = None;
        if let Some(cells) = self.relaxed.take().filter(Cells::has_writes) {
            self.unpublished =
                Some(Unpublished { writes: cells.writes.into_list(), made_runs: cells.made_runs });
        }
        if self.unpublished.is_none() {
            return Ok(());
        }
        // It protects no reads, but must not be shut out by the reservations of others for ever.
        let abort = |error| Abort::of_commit(error, Some(ReadSet::default()));
        let result = retry!(self, self.publish().await.map_err(abort));
        // Only a refusal that passes leaves them for another try.
        self.unpublished.take_if(|_| !result.as_ref().is_err_and(Error::ends_attempt));
        self.retries.reset();
        result
    }

    /// Ends a transaction without its writes, and resolves once something that it read may have
    /// changed.
    pub async fn wait(&mut self, transaction: Transaction) -> Result<()> {
        let mut cells = transaction.0.cells;
        self.leave_chain(&mut cells).await;
        self.chain.end().await;
        let mut reads = cells.reads.take();
        self.guard(&mut reads);
        let woken = self.cluster.drive(self.space.lane, |shard| shard.wait(&cells.snapshot, reads));
        self.retries.cancel_reservation();
        self.retries.reset();
        let mut had_commits = false;
        if self.level == Level::Release {
            self.set_aside(cells);
            had_commits = self.relaxed.as_ref().is_some_and(Cells::has_writes);
            self.sync().await?;
        } else {
            drop(cells);
        }
        // What it read of its own unpublished commits is not watched.
        if had_commits {
            return Ok(());
        }
        if woken.await.is_err() {
            let pause = self.cluster.shard(self.space.lane).pause();
            pause.await?;
        }
        Ok(())
    }

    /// Cells at a fresh snapshot in which the fence holds.
    async fn open(&mut self) -> Result<Cells> {
        retry!(self, self.try_open().await)
    }

    async fn try_open(&mut self) -> Result<Cells, Abort> {
        let mut snapshot = self.cluster.snapshot(self.space, None).await?;
        self.retries.set_time(&mut snapshot);
        self.fenced(snapshot).await
    }

    async fn open_ahead(&mut self, ahead: Ahead) -> Option<Cells> {
        let Ahead { mut answer, usable_until_ms, committed } = ahead;
        // It comes about when the commit's outcome does, unless it is lost.
        let answer = loop {
            if self.cluster.now().steady_ms > usable_until_ms {
                return None;
            }
            let pause = self.cluster.shard(self.space.lane).pause();
            if let Either::Left((answer, _)) = select(&mut answer, pause).await {
                break answer.ok()?;
            }
        };
        let snapshot = self.cluster.shard(self.space.lane).begin_unconfirmed(self.space, answer);
        let snapshot = snapshot.ok().filter(|snapshot| snapshot.version >= committed)?;
        let mut cells = self.fenced(snapshot).await.ok()?;
        cells.is_unconfirmed = true;
        Some(cells)
    }

    async fn fenced(&mut self, mut snapshot: Snapshot) -> Result<Cells, Abort> {
        snapshot.keeping = Keeping::All;
        let mut cells = Cells::new(self.cluster.clone(), snapshot);
        let Some(Fence { key, bytes }) = &self.fence else { return Ok(cells) };
        match cells.get(key).await?.map(|(_, head)| head.content) {
            Some(Content::Inline(found)) if found == *bytes => Ok(cells),
            _ => {
                cells.confirm().await?;
                Err(Error::new(Code::Conflict, "the worker has been stopped or replaced").into())
            }
        }
    }

    async fn publish(&mut self) -> Result<()> {
        if self.publishing.is_none() {
            let mut cells = self.open().await?;
            let Some(Unpublished { writes, made_runs }) = &self.unpublished else { return Ok(()) };
            cells.adopt(writes, made_runs).await?;
            let commit = cells.take_commit().await?;
            self.publishing = Some(self.send(&cells, commit)?);
        }
        let outcome = self.publishing.as_mut().expect("it was just submitted").await;
        self.publishing = None;
        outcome.map(drop)
    }

    /// Makes a transaction on leased cells an ordinary one. That has to read the fence itself.
    async fn leave_chain(&mut self, cells: &mut Cells) {
        if cells.chain.take().is_some() {
            cells.snapshot = self.chain.logged_snapshot().await.at_time(cells.snapshot.time_ms);
            // The snapshot may now have a later time than the transaction's start.
            self.claimant_since_ms = Some(self.cluster.now().steady_ms);
            self.guard(&mut cells.reads.set);
        }
    }

    fn set_aside(&mut self, mut cells: Cells) {
        cells.writes.roll_back();
        cells.reads.take();
        self.relaxed = Some(cells);
    }

    fn guard(&self, reads: &mut ReadSet) {
        reads.keys.extend(self.fence.as_ref().map(|fence| fence.key.clone()));
        reads.normalize();
    }

    async fn read_for_claim(&mut self, cells: &mut Cells) -> Result<Option<NewCells>, Abort> {
        if self.claimant_since_ms.is_none() {
            return Ok(None);
        }
        Box::pin(self.chain.read_for_claim(cells)).await.map_err(|error| abort_of(error, cells))
    }

    async fn submit(
        &mut self,
        cells: &mut Cells,
        leasable: Option<NewCells>,
    ) -> Result<Version, Abort> {
        let mut commit = cells.take_commit().await.map_err(|error| abort_of(error, cells))?;
        let claim = |began_ms| self.chain.claim(&mut commit, leasable, &cells.snapshot, began_ms);
        let claim = self.claimant_since_ms.and_then(claim);
        let committed = self.log(cells, commit).await;
        if let Some(claim) = claim {
            self.chain.settle(claim, &cells.snapshot, committed.as_ref().ok().copied());
        }
        committed
    }

    async fn log(&mut self, cells: &Cells, mut commit: Commit) -> Result<Version, Abort> {
        if self.level == Level::Snapshot {
            (commit.reads, commit.valid_until_ms) = (written_cells(&commit.writes), u64::MAX);
            self.guard(&mut commit.reads);
        }
        let reads = commit.reads.clone();
        let abort = |error| Abort::of_commit(error, Some(reads.clone()));
        let outcome = self.send(cells, commit).map_err(abort)?;
        let (space, asked_ms) = (self.space, self.cluster.now().steady_ms);
        let asks_ahead = self.level == Level::Strict && !cells.snapshot.is_tentative();
        let answer = asks_ahead.then(|| self.cluster.drive(space.lane, |it| it.begin_ahead(space)));
        let committed = outcome.await.map_err(abort)?.version;
        let usable_until_ms =
            (asked_ms + AHEAD_LEASE_MS).min(self.cluster.now().steady_ms + AHEAD_IDLE_MS);
        self.ahead = answer.map(|answer| Ahead { answer, usable_until_ms, committed });
        Ok(committed)
    }

    /// Sends a commit to the validator, and ends the reservation that it may use.
    fn send(&mut self, cells: &Cells, commit: Commit) -> Result<Pending<Done>> {
        let commit = Commit { reservation: self.retries.reservation(), ..commit };
        let outcome = self.cluster.drive(self.space.lane, |it| it.commit(&cells.snapshot, commit));
        self.retries.cancel_reservation();
        outcome
    }

    /// Ends a transaction that logs nothing.
    async fn end_unlogged(&mut self, cells: &mut Cells) -> Result<()> {
        self.retries.cancel_reservation();
        let confirmed = if cells.reads.needs_logged_time {
            let logged = async { cells.log_time()?.await }.await;
            Err(logged.map_or(Abort::Fault, |_| Abort::LoggedTime))
        } else if cells.is_unconfirmed {
            validate(cells).await
        } else {
            cells.confirm().await.map_err(Abort::from)
        };
        self.unless_aborted(confirmed).await
    }

    /// The worker itself runs an aborted transaction again, so it is told when it may.
    async fn unless_aborted<T>(&mut self, result: Result<T, Abort>) -> Result<T> {
        match result {
            Ok(value) => Ok(value),
            Err(abort) => self.recover(abort).await.and(Err(Error::retry())),
        }
    }

    async fn recover(&mut self, abort: Abort) -> Result<()> {
        self.conflicts += u64::from(matches!(abort, Abort::Conflict(_)));
        self.chain.end().await;
        self.retries.recover(abort).await
    }
}

/// For an error of one of the last reads of `cells`.
fn abort_of(error: Error, cells: &mut Cells) -> Abort {
    if cells.is_doomed { Abort::Conflict(Some(cells.reads.take())) } else { error.into() }
}

async fn validate(cells: &Cells) -> Result<(), Abort> {
    cells.validate().await.map_err(|error| Abort::of_commit(error, None))
}
