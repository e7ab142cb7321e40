//! Local commits (ECRAM, section 2.5): strict transactions of a worker that return at once.
//!
//! An ordinary commit claims a [`lease`] on its keys, and the worker keeps their cells. A later
//! transaction that reads only those, and writes only those that the lease has exclusively, runs on
//! the kept cells and commits into them. The [`Publisher`] sends such commits to the leader, a batch at
//! a time, each as one commit:
//!
//! ```text
//! worker   claim ....... 1 2 3 4 5 6 7 8 9
//! leader         logs 20   | batch 1 ... logs 21
//!                                  | batch 2-5 ... logs 22
//! ```
//!
//! Invariants:
//! - A batch is sent only once its predecessor is logged. It has that version as its snapshot, and all
//!   the keys of the lease as its reads. So the validator passes it only if every cell is as the
//!   predecessor left it, whatever has become of the lease.
//! - A transaction that only reads is a link of the chain too, and so is validated.
//! - Once a batch has failed for good, none follows, and the worker must be started again.
//!
//! Whoever runs the worker must let nothing else depend on a commit that is not logged.

mod lease;
mod publisher;

pub use publisher::Publisher;

use crate::cells::Cells;
use crate::{Cluster, Transaction};
use atoll_cluster::{Commit, Snapshot};
use atoll_model::{Cell, CellKey, Code, Result, Version};
use lease::{Lease, MAX_CELLS};
use parking_lot::Mutex;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

/// The pause after a lease that has not paid doubles at most this often.
const MAX_DOUBLINGS: u32 = 10;

/// One worker's local commits. Clones share them.
#[derive(Clone)]
pub(crate) struct Chain(Arc<Mutex<State>>);

struct State {
    cluster: Cluster,
    /// Only the worker removes it, and only when all is logged.
    lease: Option<Lease>,
    /// How many local commits there have been, and how many of them are logged.
    made: u64,
    logged: u64,
    /// How many commits are to claim no lease, and how many leases in a row have not paid.
    pause: u64,
    failures: u32,
    publisher: Waker,
    worker: Option<Waker>,
}

/// The cells that a transaction has read, and the lease lacks.
pub(crate) type NewCells = Vec<(CellKey, Option<Cell>)>;

/// The cells that a commit adds to the lease if it passes.
pub(crate) struct Claim {
    read: NewCells,
    written: Vec<(CellKey, Option<Vec<u8>>)>,
    sent_ms: u64,
}

impl Chain {
    pub fn new(cluster: Cluster) -> Self {
        let (lease, made, logged, pause, failures, worker) = Default::default();
        let publisher = Waker::noop().clone();
        let state = State { cluster, lease, made, logged, pause, failures, publisher, worker };
        Self(Arc::new(Mutex::new(state)))
    }

    /// A transaction on the leased cells, if there are any.
    pub fn begin(&self) -> Option<Transaction> {
        let mut state = self.0.lock();
        state.heed_recall();
        let snapshot = state.lease.as_ref()?.snapshot_at(state.cluster.now().steady_ms)?;
        let mut cells = Cells::new(state.cluster.clone(), snapshot);
        (cells.chain, cells.is_unconfirmed) = (Some(self.clone()), true);
        Some(Transaction::new(cells))
    }

    /// A cell, if it is leased. One whose last write is not logged has the version 0.
    pub fn get(&self, key: &CellKey) -> Option<Option<Cell>> {
        let state = self.0.lock();
        state.lease.as_ref()?.get(key, state.logged)
    }

    /// Commits a transaction of [`Self::begin`], if the lease allows that.
    pub fn commit(&self, cells: &mut Cells) -> bool {
        let state = &mut *self.0.lock();
        let (number, now_ms) = (state.made + 1, state.cluster.now().steady_ms);
        if !state.lease.as_mut().is_some_and(|lease| lease.commit(cells, number, now_ms)) {
            return false;
        }
        if state.is_idle() {
            state.publisher.wake_by_ref();
        }
        state.made = number;
        true
    }

    /// An unconfirmed snapshot with all local commits, at which a transaction of [`Self::begin`] has
    /// read what it would have read there.
    pub async fn logged_snapshot(&self) -> Snapshot {
        self.flush().await;
        self.0.lock().lease.as_ref().expect("a lease outlasts its transactions").snapshot.clone()
    }

    /// Resolves once all local commits are logged, and never if they are undone.
    pub async fn flush(&self) {
        poll_fn(|context| {
            let mut state = self.0.lock();
            if state.is_idle() {
                return Poll::Ready(());
            }
            state.worker = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// The same, and then gives up the lease.
    pub async fn end(&self) {
        if self.0.lock().lease.is_some() {
            self.flush().await;
            self.0.lock().drop_lease();
        }
    }

    /// Has the commit of an ordinary transaction, which was at `snapshot` at `began_ms`, claim its keys.
    /// It must then be sent at once, and [`Self::settle`] must follow. With no claim there is no lease.
    pub fn claim(
        &self,
        commit: &mut Commit,
        read: Option<NewCells>,
        snapshot: &Snapshot,
        began_ms: u64,
    ) -> Option<Claim> {
        let state = &mut *self.0.lock();
        state.heed_recall();
        let Some(read) = read.filter(|_| state.lease.as_ref().is_none_or(|it| !it.is_recalled))
        else {
            state.drop_lease();
            return None;
        };
        let lease = state.lease.get_or_insert_with(|| Lease::new(&state.cluster, snapshot));
        // From here on a recall wakes the publisher.
        lease.poll_recall(&state.publisher);
        let written = lease.claim(commit, snapshot, began_ms);
        Some(Claim { read, written, sent_ms: state.cluster.now().steady_ms })
    }

    /// Takes the outcome of a claim: its version, if it has passed.
    pub fn settle(&self, claim: Claim, snapshot: &Snapshot, version: Option<Version>) {
        let mut state = self.0.lock();
        match state.lease.as_mut().zip(version) {
            Some((lease, version)) => lease.extend(claim, snapshot, version),
            None => state.drop_lease(),
        }
        state.heed_recall();
    }

    /// What [`Self::claim`] needs; `None` unless a lease could serve the next transaction like this one.
    pub async fn read_for_claim(&self, cells: &mut Cells) -> Result<Option<NewCells>> {
        let is_small =
            cells.reads.set.ranges.is_empty() && cells.writes.iter().nth(MAX_CELLS).is_none();
        if !self.0.lock().may_claim() || !is_small {
            return Ok(None);
        }
        match cells.resolve_adds().await {
            // The validator says what is wrong with it.
            Err(error) if error.code != Code::Retry => return Ok(None),
            resolved => resolved?,
        }
        cells.reads.set.normalize();
        let Some(keys) = self.0.lock().new_reads(cells) else { return Ok(None) };
        let found = cells.peek_many(&keys).await?;
        Ok(Some(keys.into_iter().zip(found).collect()))
    }
}

impl State {
    /// Whether all local commits are logged.
    fn is_idle(&self) -> bool {
        self.logged == self.made
    }

    /// Notes a recall, and answers it once all is logged.
    fn heed_recall(&mut self) {
        let is_idle = self.is_idle();
        if let Some(lease) = &mut self.lease
            && lease.poll_recall(&self.publisher)
            && is_idle
        {
            lease.release();
        }
    }

    fn may_claim(&mut self) -> bool {
        if self.lease.as_ref().is_some_and(|lease| lease.is_recalled || lease.is_useless()) {
            self.drop_lease();
        }
        let is_paused = self.pause > 0;
        self.pause -= u64::from(is_paused);
        !is_paused
    }

    /// The keys that `cells` has read and the lease lacks, unless it would grow too large.
    fn new_reads(&self, cells: &Cells) -> Option<Vec<CellKey>> {
        let is_new = |key: &&CellKey| !self.lease.as_ref().is_some_and(|lease| lease.has(key));
        let read: Vec<_> =
            cells.reads.set.keys.iter().filter(is_new).take(MAX_CELLS + 1).cloned().collect();
        let written = cells.writes.iter().map(|(key, _)| key).filter(is_new);
        let blind = written.filter(|key| read.binary_search(key).is_err()).count();
        let held = self.lease.as_ref().map_or(0, Lease::len);
        (held + read.len() + blind <= MAX_CELLS).then_some(read)
    }

    /// A claim costs other writers a recall, and the worker a transaction that starts twice. So after a
    /// lease with no more local commits than claims, it backs off exponentially.
    fn drop_lease(&mut self) {
        debug_assert_eq!(self.logged, self.made);
        let Some(lease) = self.lease.take() else { return };
        self.failures = if lease.gain > 0 { 0 } else { MAX_DOUBLINGS.min(self.failures + 1) };
        if self.failures > 0 {
            self.pause = lease.gain.unsigned_abs().max(1) << self.failures;
        }
    }
}
