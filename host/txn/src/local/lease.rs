//! A lease as its worker sees it: the cells that it covers, with the local commits applied.

use super::Claim;
use crate::Cluster;
use crate::cells::{Cells, takes_room};
use atoll_cluster::{Commit, LEASE_MS, LeaseId, Pending, ReadSet, Snapshot, Write};
use atoll_model::{Cell, CellKey, Version};
use futures_util::FutureExt;
use std::collections::BTreeMap;
use std::task::{Context, Waker};

/// The most cells of a lease, which so takes about 1 MiB at most. Each batch names all of them.
pub(super) const MAX_CELLS: usize = 256;
/// A local commit needs a renewal that was sent this lately, so that its batch arrives in time.
const USABLE_MS: u64 = LEASE_MS / 2;
/// Nothing that it has read may expire within this time, or its batch could fail over that.
const EXPIRY_MARGIN_MS: u64 = 10_000;

struct Leased {
    /// `None` if there is no such cell.
    bytes: Option<Vec<u8>>,
    /// Its version in the log; `None` if it is missing there.
    logged: Option<Version>,
    /// The number of the last local commit that has written it.
    written_by: u64,
    is_exclusive: bool,
}

pub(super) struct Lease {
    cluster: Cluster,
    id: LeaseId,
    recall: Pending<()>,
    pub is_recalled: bool,
    is_released: bool,
    cells: BTreeMap<CellKey, Leased>,
    /// That of the last commit that is logged, which has validated all of `cells`.
    pub snapshot: Snapshot,
    usable_until_ms: u64,
    /// The lane's time, less this node's steady clock.
    clock_offset_ms: u64,
    /// What the next batch is to say of the local commits so far.
    valid_until_ms: u64,
    takes_room: bool,
    /// Its local commits, less its claims.
    pub gain: i64,
}

fn bytes_of(write: Write) -> Option<Vec<u8>> {
    match write {
        Write::Put(bytes) => Some(bytes),
        Write::Delete => None,
        Write::Add { .. } => unreachable!("an add has been resolved"),
    }
}

impl Lease {
    pub fn new(cluster: &Cluster, snapshot: &Snapshot) -> Self {
        let lane = snapshot.space.lane;
        let (id, recall) = cluster.shard(lane).new_lease(lane);
        Self {
            cluster: cluster.clone(),
            id,
            recall,
            is_recalled: false,
            is_released: false,
            cells: BTreeMap::new(),
            snapshot: snapshot.clone(),
            usable_until_ms: 0,
            clock_offset_ms: 0,
            valid_until_ms: u64::MAX,
            takes_room: false,
            gain: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    pub fn has(&self, key: &CellKey) -> bool {
        self.cells.contains_key(key)
    }

    /// Whether it has had more claims than could be needed to fill it, and little to show for them.
    pub fn is_useless(&self) -> bool {
        self.gain < -2 * MAX_CELLS as i64
    }

    /// The snapshot of a local transaction that begins now, if one may.
    pub fn snapshot_at(&self, now_ms: u64) -> Option<Snapshot> {
        self.is_usable(now_ms).then(|| self.snapshot.clone().at_time(self.time_ms(now_ms)))
    }

    pub fn get(&self, key: &CellKey, logged: u64) -> Option<Option<Cell>> {
        let cell = self.cells.get(key)?;
        let version = cell.logged.filter(|_| cell.written_by <= logged).unwrap_or_default();
        Some(cell.bytes.clone().map(|bytes| Cell { version, bytes }))
    }

    /// Each cell's key, and the version that the local commits take it to have in the log.
    pub fn logged_versions(&self) -> (Vec<CellKey>, Vec<Option<Version>>) {
        self.cells.iter().map(|(key, cell)| (key.clone(), cell.logged)).unzip()
    }

    /// Takes the writes of a transaction as the local commit `number`, if it may.
    pub fn commit(&mut self, cells: &mut Cells, number: u64, now_ms: u64) -> bool {
        let is_exclusive = |key| self.cells.get(key).is_some_and(|cell| cell.is_exclusive);
        let is_local = self.is_usable(now_ms)
            && !cells.reads.needs_logged_time
            && cells.reads.valid_until_ms > self.time_ms(now_ms) + EXPIRY_MARGIN_MS
            && cells.writes.iter().all(|(key, _)| is_exclusive(key));
        if !is_local {
            return false;
        }
        for (key, write) in std::mem::take(&mut cells.writes).into_list() {
            self.takes_room |= takes_room(&key, &write);
            let cell = self.cells.get_mut(&key).expect("it is leased");
            (cell.bytes, cell.written_by) = (bytes_of(write), number);
        }
        self.valid_until_ms = self.valid_until_ms.min(cells.reads.valid_until_ms);
        self.snapshot.time_ms = self.snapshot.time_ms.max(cells.snapshot.time_ms);
        self.gain += 1;
        true
    }

    /// The local commits after the first `logged`, as one.
    pub fn take_batch(&mut self, logged: u64) -> Commit {
        let written = self.cells.iter().filter(|(_, cell)| cell.written_by > logged);
        let write = |cell: &Leased| cell.bytes.clone().map_or(Write::Delete, Write::Put);
        Commit {
            valid_until_ms: std::mem::replace(&mut self.valid_until_ms, u64::MAX),
            reads: ReadSet { keys: self.cells.keys().cloned().collect(), ranges: Vec::new() },
            writes: written.map(|(key, cell)| (key.clone(), write(cell))).collect(),
            takes_room: std::mem::take(&mut self.takes_room),
            lease: Some(self.id),
            ..Commit::at(&self.snapshot)
        }
    }

    /// Notes that a batch, which was made on `snapshot` and sent at `sent_ms`, is logged.
    pub fn note_logged(
        &mut self,
        batch: &Commit,
        snapshot: &Snapshot,
        version: Version,
        sent_ms: u64,
    ) {
        for (key, write) in &batch.writes {
            let cell = self.cells.get_mut(key).expect("it is leased");
            cell.logged = matches!(write, Write::Put(_)).then_some(version);
        }
        self.renew(snapshot, version, sent_ms);
    }

    /// Has an ordinary commit claim its keys, and validate the kept cells too. Gives what it writes.
    pub fn claim(
        &mut self,
        commit: &mut Commit,
        snapshot: &Snapshot,
        began_ms: u64,
    ) -> Vec<(CellKey, Option<Vec<u8>>)> {
        commit.reads.keys.extend(self.cells.keys().cloned());
        commit.reads.normalize();
        commit.snapshot = commit.snapshot.min(self.snapshot.version);
        commit.lease = Some(self.id);
        self.clock_offset_ms = self.clock_offset_ms.max(snapshot.time_ms.saturating_sub(began_ms));
        (self.usable_until_ms, self.gain) = (0, self.gain - 1);
        commit.writes.iter().map(|(key, write)| (key.clone(), bytes_of(write.clone()))).collect()
    }

    /// Adds the cells of a claim that was made on `snapshot`, and is logged.
    pub fn extend(&mut self, claim: Claim, snapshot: &Snapshot, version: Version) {
        for (key, cell) in claim.read {
            let (logged, bytes) = cell.map(|cell| (cell.version, cell.bytes)).unzip();
            self.cells.insert(key, Leased { bytes, logged, written_by: 0, is_exclusive: false });
        }
        for (key, bytes) in claim.written {
            let logged = bytes.is_some().then_some(version);
            self.cells.insert(key, Leased { bytes, logged, written_by: 0, is_exclusive: true });
        }
        self.renew(snapshot, version, claim.sent_ms);
    }

    /// Whether it has been recalled, or its leader is in doubt. If not, that will wake `waker`.
    pub fn poll_recall(&mut self, waker: &Waker) -> bool {
        self.is_recalled =
            self.is_recalled || self.recall.poll_unpin(&mut Context::from_waker(waker)).is_ready();
        self.is_recalled
    }

    pub fn release(&mut self) {
        if !std::mem::replace(&mut self.is_released, true) {
            let space = self.snapshot.space;
            self.cluster.drive(space.lane, |shard| shard.release_keys(space, self.id));
        }
    }

    fn renew(&mut self, snapshot: &Snapshot, version: Version, sent_ms: u64) {
        self.snapshot = snapshot.clone().at_time(self.snapshot.time_ms);
        self.cluster.shard(snapshot.space.lane).follow_commit(&mut self.snapshot, version);
        self.usable_until_ms = sent_ms + USABLE_MS;
    }

    fn is_usable(&self, now_ms: u64) -> bool {
        !self.is_recalled && now_ms < self.usable_until_ms
    }

    fn time_ms(&self, now_ms: u64) -> u64 {
        now_ms + self.clock_offset_ms
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}
