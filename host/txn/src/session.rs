//! A session: the transactions of one worker, which opens and ends them itself, one at a time.
//!
//! Transactions at the release level all use one set of cells, which lasts from one sync to the
//! next. So each sees those before it, and neither its start nor its commit takes a round trip.

use crate::attempts::{CONFLICTS_FOR_SPACE, CONFLICTS_FOR_TURN, Losses};
use crate::cells::Cells;
use crate::levels::written_cells;
use crate::{Cluster, Transaction};
use atoll_cluster::replicas::Interest;
use atoll_cluster::{Begin, Commit, Done, Pending, ReadSet, ReservationId, SpaceRef, Write};
use atoll_model::{CellKey, Code, Content, Error, Level, Result, RunId, Version, VersionOffset};

/// Local commits are published without a sync once they have written this much.
const LOCAL_BYTES: usize = 4 << 20;

/// The writes of local commits, and the runs that they started.
type Unpublished = (Vec<(CellKey, Write)>, Vec<RunId>);

/// One worker's way into a space.
pub struct Session {
    cluster: Cluster,
    space: SpaceRef,
    fence: Option<(CellKey, Vec<u8>)>,
    /// That of the open transaction.
    level: Level,
    /// The release level's cells, between its transactions.
    local: Option<Cells>,
    /// What has been taken from `local`, and has not committed yet.
    unpublished: Option<Unpublished>,
    /// The outcome of that, kept here so that a sync that is given up publishes nothing twice.
    publishing: Option<Pending<Done>>,
    losses: Losses,
    conflicts: u64,
    turn: Option<ReservationId>,
    /// Whether the last transaction put the time in the log, for the next to judge expiry by.
    has_logged_time: bool,
    /// The space's, from the first transaction on.
    version_offset: Option<VersionOffset>,
    _interest: Interest,
}

fn is_retry<T>(result: &Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.code == Code::Retry)
}

impl Session {
    /// A session whose transactions fail with [`Code::Conflict`] once the cell of `fence` no
    /// longer holds its bytes.
    pub fn new(cluster: Cluster, space: SpaceRef, fence: Option<(CellKey, Vec<u8>)>) -> Self {
        let interest = cluster.shard(space.lane).take_interest(space.id);
        Self {
            _interest: interest,
            cluster,
            space,
            fence,
            level: Level::Strict,
            local: None,
            unpublished: None,
            publishing: None,
            losses: Losses::NONE,
            conflicts: 0,
            turn: None,
            has_logged_time: false,
            version_offset: None,
        }
    }

    /// How many of its transactions have had to start over because of another.
    pub fn conflicts(&self) -> u64 {
        self.conflicts
    }

    /// Opens a transaction, to be given to [`Self::commit`], [`Self::abandon`] or [`Self::wait`].
    /// One at another level than release first publishes the local commits.
    pub async fn begin(&mut self, level: Level) -> Result<Transaction> {
        if self.version_offset.is_none() {
            self.version_offset = Some(self.cluster.await_version_offset(self.space.id).await?);
        }
        if level != Level::Release || self.unpublished.is_some() {
            self.sync().await?;
        }
        let mut cells = match self.local.take() {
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
        if cells.is_lost {
            return self.abandon(Transaction(attempt)).await.and(Err(Error::retry()));
        }
        let mut version = cells.snapshot.version;
        if self.level == Level::Release {
            cells.writes.keep();
            cells.reads.take();
            let is_large = cells.writes.bytes() > LOCAL_BYTES;
            self.local = Some(attempt.cells);
            if is_large {
                self.sync().await?;
            }
        } else if cells.has_writes() {
            version = self.submit(cells).await?;
        } else {
            self.confirm(cells).await?;
        }
        if !hints.is_empty() {
            self.cluster.drive(self.space.lane, |shard| shard.hint(self.space, hints));
        }
        self.losses = Losses::NONE;
        Ok(self.version_offset.unwrap_or_default().to_public(version))
    }

    /// Ends a transaction without its writes, because it failed or one of its operations gave
    /// [`Code::Retry`]. That code here means that what it read may not be relied on.
    pub async fn abandon(&mut self, transaction: Transaction) -> Result<()> {
        let mut cells = transaction.0.cells;
        let is_lost = cells.is_lost;
        if cells.is_doomed {
            return self.count_loss(Some(cells.reads.take())).await;
        }
        if self.level == Level::Release {
            self.set_aside(cells);
            if is_lost {
                self.sync().await?;
            }
        } else if !is_lost {
            self.confirm(&mut cells).await?;
        }
        if is_lost {
            return self.losses.count(&self.cluster, false).await;
        }
        self.losses = Losses::NONE;
        Ok(())
    }

    /// Publishes the local commits, all at once. The next transaction sees all that had been
    /// published before.
    pub async fn sync(&mut self) -> Result<()> {
        if let Some(cells) = self.local.take().filter(Cells::has_writes) {
            self.unpublished = Some((cells.writes.into_list(), cells.made_runs));
        }
        while self.unpublished.is_some() {
            let result = self.publish().await;
            if is_retry(&result) {
                // It protects no reads, but must not be shut out by the turns of others for ever.
                self.count_loss(Some(ReadSet::default())).await?;
                continue;
            }
            // Only a refusal that passes leaves them for another try.
            self.unpublished.take_if(|_| !result.as_ref().is_err_and(Error::ends_attempt));
            self.losses = Losses::NONE;
            return result;
        }
        Ok(())
    }

    /// Ends a transaction without its writes, and resolves once something that it read may have
    /// changed.
    pub async fn wait(&mut self, transaction: Transaction) -> Result<()> {
        let mut cells = transaction.0.cells;
        let mut reads = cells.reads.take();
        self.guard(&mut reads);
        let woken =
            self.cluster.drive(self.space.lane, |shard| shard.watch(&cells.snapshot, reads));
        self.cancel_reservation();
        self.losses = Losses::NONE;
        let mut had_local_commits = false;
        if self.level == Level::Release {
            self.set_aside(cells);
            had_local_commits = self.local.as_ref().is_some_and(Cells::has_writes);
            self.sync().await?;
        } else {
            drop(cells);
        }
        // What it read of its own local commits is not watched.
        if had_local_commits {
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
        loop {
            let opened = self.try_open().await;
            if !is_retry(&opened) {
                return opened;
            }
            self.losses.count(&self.cluster, false).await?;
        }
    }

    async fn try_open(&mut self) -> Result<Cells> {
        let mut snapshot =
            match self.cluster.drive(self.space.lane, |shard| shard.begin(self.space, None))? {
                Begin::Now(snapshot) => snapshot,
                Begin::Pending(snapshot) => snapshot.await?,
            };
        if std::mem::take(&mut self.has_logged_time) {
            snapshot.time_ms = snapshot.logged_ms;
        }
        snapshot.keeps_replicas = true;
        let mut cells = Cells::new(self.cluster.clone(), snapshot);
        let Some((key, bytes)) = &self.fence else { return Ok(cells) };
        match cells.get(key).await?.map(|(_, head)| head.content) {
            Some(Content::Inline(found)) if found == *bytes => Ok(cells),
            _ => {
                cells.confirm().await?;
                Err(Error::new(Code::Conflict, "the worker has been stopped or replaced"))
            }
        }
    }

    async fn publish(&mut self) -> Result<()> {
        if self.publishing.is_none() {
            let mut cells = self.open().await?;
            let Some((writes, made)) = &self.unpublished else { return Ok(()) };
            cells.adopt(writes, made).await?;
            let commit = Commit { turn: self.turn, ..cells.take_commit().await? };
            let outcome =
                self.cluster.drive(self.space.lane, |shard| shard.commit(&cells.snapshot, commit));
            self.cancel_reservation();
            self.publishing = Some(outcome?);
        }
        let outcome = self.publishing.as_mut().expect("it was just submitted").await;
        self.publishing = None;
        outcome.map(drop)
    }

    fn set_aside(&mut self, mut cells: Cells) {
        cells.writes.roll_back();
        cells.reads.take();
        self.local = Some(cells);
    }

    fn guard(&self, reads: &mut ReadSet) {
        reads.keys.extend(self.fence.as_ref().map(|(key, _)| key.clone()));
        reads.normalize();
    }

    async fn submit(&mut self, cells: &mut Cells) -> Result<Version> {
        let mut commit = match cells.take_commit().await {
            Err(error) if error.code == Code::Retry => {
                return self.start_over(cells.is_doomed.then(|| cells.reads.take())).await;
            }
            commit => Commit { turn: self.turn, ..commit? },
        };
        if self.level == Level::Snapshot {
            (commit.reads, commit.valid_until_ms) = (written_cells(&commit.writes), u64::MAX);
            self.guard(&mut commit.reads);
        }
        let reads = commit.reads.clone();
        let outcome =
            self.cluster.drive(self.space.lane, |shard| shard.commit(&cells.snapshot, commit));
        self.cancel_reservation();
        match async { outcome?.await }.await {
            Err(error) if error.code == Code::Retry => self.start_over(Some(reads)).await,
            outcome => Ok(outcome?.version),
        }
    }

    /// Ends a transaction that logs nothing.
    async fn confirm(&mut self, cells: &mut Cells) -> Result<()> {
        self.cancel_reservation();
        // Without a later time in the log, the next leader's clock could bring an object back.
        let confirmed = if cells.reads.needs_logged_time {
            let outcome = self
                .cluster
                .drive(self.space.lane, |shard| shard.commit(&cells.snapshot, cells.tick_commit()));
            self.has_logged_time = async { outcome?.await }.await.is_ok();
            Err(Error::retry())
        } else {
            cells.confirm().await
        };
        if is_retry(&confirmed) { self.start_over(None).await } else { confirmed }
    }

    /// As [`Self::count_loss`], and then gives [`Code::Retry`].
    async fn start_over<T>(&mut self, reads: Option<ReadSet>) -> Result<T> {
        self.count_loss(reads).await.and(Err(Error::retry()))
    }

    /// Counts a loss, to a writer of `reads` or else to a fault, and resolves once the transaction
    /// may run again.
    async fn count_loss(&mut self, reads: Option<ReadSet>) -> Result<()> {
        self.cancel_reservation();
        self.conflicts += u64::from(reads.is_some());
        self.losses.count(&self.cluster, reads.is_some()).await?;
        if reads.is_some() && self.losses.conflicts >= CONFLICTS_FOR_TURN {
            let reads = reads.filter(|_| self.losses.conflicts < CONFLICTS_FOR_SPACE);
            let (turn, start) =
                self.cluster.drive(self.space.lane, |shard| shard.reserve(self.space, reads));
            self.turn = Some(turn);
            // Without an answer it takes its chance.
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

impl Drop for Session {
    fn drop(&mut self) {
        self.cancel_reservation();
    }
}
