//! A session: the transactions of one worker, which opens and ends them itself, one at a time.
//!
//! `snapshots` opens them and `endings` commits or confirms them. Those at the `release` level take no
//! round trip for either, and nor may a strict one of [`Session::begin_local`]; see [`crate::local`].

mod endings;
mod release;
mod snapshots;

use crate::cells::Cells;
use crate::local::{Chain, Publisher};
use crate::retry::{Abort, Reserving, Retries};
use crate::{Cluster, Transaction};
use atoll_cluster::replicas::Interest;
use atoll_cluster::{Done, Pending, ReadSet, SpaceRef};
use atoll_model::{CellKey, Error, Level, Result, Version, VersionOffset};
use release::Unpublished;
use snapshots::Ahead;

/// Commits at the release level are published without a sync once they have written this much.
const RELEASE_BYTES: usize = 4 << 20;

/// A fencing token: a session's transactions fail with [`Conflict`](atoll_model::Code::Conflict) once the cell `key` no
/// longer holds `bytes`. Each of them reads it, so the validator refuses those that are under way.
pub struct Fence {
    /// The head of a small object.
    pub key: CellKey,
    /// Its value.
    pub bytes: Vec<u8>,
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

    /// Commits, and gives its version, or its snapshot's if it logs nothing now. [`Retry`](atoll_model::Code::Retry)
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
    /// [`Retry`](atoll_model::Code::Retry). That code here means that what it read may not be relied on.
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

    /// For a transaction that ends otherwise: [`Retry`](atoll_model::Code::Retry) means that what it has read may not be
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

    fn guard(&self, reads: &mut ReadSet) {
        reads.keys.extend(self.fence.as_ref().map(|fence| fence.key.clone()));
        reads.normalize();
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
