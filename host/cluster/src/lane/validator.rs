//! The validator: optimistic concurrency control with backward validation, over MVCC.
//!
//! A transaction reads at a snapshot, takes no locks, and buffers its writes. To commit, it sends its
//! read set: keys, and ranges, so that phantoms count too. The validator decides commits one after the
//! other, and passes one only if nothing that it read has been written since its snapshot. It then
//! behaves as if it had run at the moment of its validation, so that order is a serial one.
//!
//! ```text
//! version      7          8          9
//! written      a          b
//! T1           | reads a ............ passes: `a` has not changed since 7
//! T2           | reads b ............ starts over: `b` was written at 8
//! ```
//!
//! Those that pass gather into a batch, which becomes one entry of the log (group commit). A commit
//! gets its version at once, from the index that its batch will have, and later transactions on this
//! node may read it at once. So a hot key costs no round trip. The price is that nothing read here
//! may reach a client before the log has caught up; see [`ReadIndex`](crate::group::ReadIndex).
//!
//! Invariants: versions rise in the order of validation, and nothing else is proposed while a batch
//! is open. The `window` has every write above its watermark, and an older snapshot that has read
//! anything fails.
//!
//! Left out: a transaction never spans lanes, so there is no two-phase commit. Blind writes and
//! adds conflict with nothing. Starvation is for `reservations` to prevent.

use super::batch::Batch;
use super::key_leases::KeyLeases;
use super::logged;
use super::reservations::{Reservations, Waiter};
use super::state::LaneState;
use super::time::LaneTime;
use super::window::Window;
use crate::context::Context;
use crate::group::Group;
use crate::load::HotKeys;
use crate::{Commit, CommitId, LeaseId, ReadSet, ReservationId, Write};
use atoll_model::{CellKind, Code, Error, Head, LaneId, Result, SpaceId, Version, codec};
use serde_bytes::Bytes;

/// A batch that has this many commits, or bytes, does not wait for the disk to be free.
const BATCH_COMMITS: u16 = 8_192;
const BATCH_BYTES: usize = 1 << 20;

/// A commit, with what is logged beside it so that it applies once.
pub(crate) struct Submission<'a> {
    pub id: CommitId,
    /// Its session no longer waits for any number below this.
    pub settled: u64,
    pub commit: Commit,
    pub reply: &'a [u8],
}

pub(crate) struct Validator {
    term: u64,
    pub window: Window,
    pub reservations: Reservations,
    key_leases: KeyLeases,
    pub hot_keys: HotKeys,
    pub time: LaneTime,
    /// The time of the latest commit.
    logged_ms: u64,
    /// The commits that will be the log's next entry.
    open: Vec<u8>,
    open_count: u16,
    /// The version of the latest commit.
    accepted: Version,
    /// That of the latest to write a module's digest, or else the start of the term.
    pub schema: Version,
}

fn bytes_of(write: &Write) -> Option<&[u8]> {
    match write {
        Write::Put(bytes) => Some(bytes),
        Write::Delete => None,
        Write::Add { .. } => unreachable!("an add has been resolved"),
    }
}

impl Validator {
    /// Starts a term, knowing of no write: so snapshots from before it cannot be validated.
    pub fn new(cx: &Context, lane: LaneId, term: u64, applied: u64, state: &LaneState) -> Self {
        Self {
            term,
            window: Window::new(Version::end_of(applied)),
            reservations: Reservations::default(),
            key_leases: KeyLeases::new(lane),
            hot_keys: HotKeys::default(),
            time: LaneTime::new(cx, state),
            logged_ms: state.time_ms,
            open: Vec::new(),
            open_count: 0,
            accepted: Version::end_of(applied),
            schema: Version::end_of(applied),
        }
    }

    pub fn open_bytes(&self) -> u64 {
        self.open.len() as u64
    }

    pub fn logged_ms(&self) -> u64 {
        self.logged_ms
    }

    /// The snapshot that sees every commit validated so far.
    pub fn latest(&self, group: &Group) -> Version {
        self.accepted.max(Version::end_of(group.last_index()))
    }

    /// Adds a commit to the open batch and gives its version, or says why not.
    pub fn accept(
        &mut self,
        cx: &mut Context,
        group: &mut Group,
        Submission { id, settled, mut commit, reply }: Submission<'_>,
    ) -> Result<Version> {
        if self.is_batch_full() && !self.seal(group) {
            return Err(Error::retry());
        }
        if self.window.is_overfull() {
            return Err(Error::new(
                Code::Overloaded,
                "writes arrive faster than the log takes them",
            ));
        }
        let time_ms = self.time.now_for_commit_ms(cx, commit.time_ms);
        if self.has_conflict(&commit, time_ms) || self.is_shut_out(cx, &commit) {
            return Err(Error::retry());
        }

        let Commit { space, snapshot, .. } = commit;
        for (key, write) in &mut commit.writes {
            if let Write::Add { delta, base } = write {
                let later =
                    self.window.find(space, key, Version::MAX).filter(|it| it.version > snapshot);
                let base = later.map_or(base.as_deref(), |write| write.bytes.as_deref());
                *write = Write::Put(Head::add(base, *delta, time_ms)?);
            }
        }

        if commit.lease.is_some() {
            self.key_leases.claim(cx, &commit, !self.reservations.has_queue(space));
        }

        let (start, writes) = (self.open.len(), commit.writes);
        let resolved = writes.iter().map(|(key, write)| (key, bytes_of(write)));
        logged::encode(&mut self.open, id, settled, space, resolved, reply);
        if let copies @ 1.. = group.nodes().count() - 1 {
            cx.count_sent(space, copies * (self.open.len() - start));
        }
        cx.disk.count_commit((self.open.len() - start) as u64);
        let version = Version::new(group.last_index() + 1, self.open_count);
        assert!(version > self.accepted && time_ms >= self.logged_ms, "versions and times rise");
        self.open_count += 1;
        (self.accepted, self.logged_ms) = (version, time_ms);
        for (key, write) in writes {
            if key.is(CellKind::Module) {
                self.schema = version;
            }
            self.hot_keys.count(&mut cx.rng, space, &key);
            let bytes = if let Write::Put(bytes) = write { Some(bytes) } else { None };
            self.window.push(version, space, key, bytes);
        }
        Ok(version)
    }

    /// Whether all that `commit` has read is as it was.
    pub fn is_valid(&mut self, cx: &Context, commit: &Commit) -> bool {
        let time_ms = self.time.now_ms(cx);
        !self.has_conflict(commit, time_ms)
    }

    /// Queues for a reservation of `reads`, or with `None` of the space.
    pub fn reserve(
        &mut self,
        cx: &mut Context,
        space: SpaceId,
        id: ReservationId,
        waiter: Waiter,
        reads: Option<ReadSet>,
    ) {
        self.key_leases.recall_for_reservation(cx, space, reads.as_ref());
        self.reservations.join(cx, &self.key_leases, space, id, waiter, reads);
    }

    pub fn cancel_reservation(&mut self, cx: &Context, space: SpaceId, id: ReservationId) {
        self.reservations.leave(cx, &self.key_leases, space, id);
    }

    pub fn release_keys(&mut self, cx: &Context, space: SpaceId, lease: LeaseId) {
        self.key_leases.release(space, lease);
        self.reservations.grant_next(cx, &self.key_leases, space);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.key_leases.tick(cx);
        self.reservations.tick(cx, &self.key_leases);
    }

    /// Proposes the open batch. Says whether none is open now, so that others may propose.
    pub fn seal(&mut self, group: &mut Group) -> bool {
        if self.open_count > 0 && group.can_propose() {
            let (term, time_ms, count) = (self.term, self.logged_ms, self.open_count);
            let mut entry = Vec::with_capacity(self.open.len() + 48);
            codec::encode_into(
                &mut entry,
                &Batch::Commits { term, time_ms, count, commits: Bytes::new(&self.open) },
            );
            group.propose(entry);
            let promised = Version::new(group.last_index(), count - 1);
            assert_eq!(self.accepted, promised, "a batch is logged where its versions say");
            self.open.clear();
            self.open.shrink_to(BATCH_BYTES);
            self.open_count = 0;
        }
        self.open_count == 0
    }

    fn is_batch_full(&self) -> bool {
        self.open_count == BATCH_COMMITS || self.open.len() >= BATCH_BYTES
    }

    /// A lease's holder passes a reservation, which waits for that very commit.
    fn is_shut_out(&mut self, cx: &mut Context, commit: &Commit) -> bool {
        self.key_leases.recall_for_writer(cx, commit)
            || (self.reservations.blocks(commit) && !self.key_leases.covers(commit))
    }

    fn has_conflict(&self, commit: &Commit, time_ms: u64) -> bool {
        if commit.snapshot < self.window.watermark() {
            let has_adds =
                commit.writes.iter().any(|(_, write)| matches!(write, Write::Add { .. }));
            return has_adds || !commit.reads.is_empty();
        }
        commit.valid_until_ms <= time_ms
            || self.window.conflicts(commit.space, &commit.reads, commit.snapshot)
    }
}
