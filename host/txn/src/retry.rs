//! The one loop that runs an aborted transaction again, and its contention manager.
//!
//! Optimistic concurrency control alone lets short transactions starve a long one. So the longer a
//! transaction keeps aborting, the more is done for it:
//!
//! | After | Its next attempt |
//! |---|---|
//! | 1 conflict | Starts at once |
//! | 2 conflicts | Waits for a reservation of what it last read, which nobody else may then write |
//! | 4 conflicts | Waits for a reservation of the whole space |
//! | 6 aborts of any kind | Also waits for the next tick |
//! | `request_timeout` of faults, or 12 times that of conflicts | Is not made: the transaction fails |
//!
//! Reservations only help it to win. Its commit is validated like any other.

use crate::Cluster;
use atoll_cluster::{ReadSet, ReservationId, Snapshot, SpaceRef};
use atoll_model::{Code, Error, Result};
use std::borrow::Borrow;

const CONFLICTS_FOR_RESERVATION: u32 = 2;
const CONFLICTS_FOR_SPACE: u32 = 4;
const ABORTS_FOR_PAUSE: u32 = 6;
const CONFLICT_PATIENCE: u64 = 12;

/// Evaluates an attempt, which gives a `Result<T, Abort>`, until one is not to be retried. It is a
/// macro because an async closure cannot be known to be `Send`.
macro_rules! retry {
    ($retries:expr, $attempt:expr) => {
        loop {
            match $attempt {
                Ok(value) => break Ok(value),
                Err(abort) => {
                    // Boxed, so that a transaction that commits at once carries none of it.
                    if let Err(error) = Box::pin($retries.recover(abort)).await {
                        break Err(error);
                    }
                }
            }
        }
    };
}
pub(crate) use retry;

/// Why an attempt has had no effect.
pub(crate) enum Abort {
    /// Another transaction has written what it read. With its reads, it may reserve them.
    Conflict(Option<ReadSet>),
    /// A leader or a holder has changed, or is silent.
    Fault,
    /// It saw an object as expired by a time that the log lacked, so the next leader's clock could
    /// have brought that back. It has logged that time, for the next attempt to run at.
    LoggedTime,
    /// The transaction fails.
    Fatal(Error),
}

impl From<Error> for Abort {
    fn from(error: Error) -> Self {
        if error.code == Code::Retry { Self::Fault } else { Self::Fatal(error) }
    }
}

impl Abort {
    /// As [`From`], for an error of the validator's.
    pub fn of_commit(error: Error, reads: Option<ReadSet>) -> Self {
        if error.code == Code::Retry { Self::Conflict(reads) } else { Self::Fatal(error) }
    }
}

/// Where a transaction may get a reservation.
#[derive(Clone, Copy)]
pub(crate) enum Reserving {
    /// Only on the lane's leader, to which an operation that keeps conflicting is sent.
    OnLeader,
    /// On any node, since a session cannot move.
    Anywhere,
}

/// What one transaction keeps from attempt to attempt.
pub(crate) struct Retries<C: Borrow<Cluster>> {
    cluster: C,
    space: SpaceRef,
    reserving: Reserving,
    conflicts: u32,
    faults: u32,
    first_abort_ms: Option<u64>,
    reservation: Option<ReservationId>,
    has_logged_time: bool,
}

impl<C: Borrow<Cluster>> Retries<C> {
    pub fn new(cluster: C, space: SpaceRef, reserving: Reserving) -> Self {
        Self {
            cluster,
            space,
            reserving,
            conflicts: 0,
            faults: 0,
            first_abort_ms: None,
            reservation: None,
            has_logged_time: false,
        }
    }

    pub fn conflicts(&self) -> u32 {
        self.conflicts
    }

    /// What the next commit is to name.
    pub fn reservation(&self) -> Option<ReservationId> {
        self.reservation
    }

    /// Whether one more conflict leads to a reservation, and so needs the attempt's reads.
    pub fn wants_reads(&self) -> bool {
        self.conflicts + 1 >= CONFLICTS_FOR_RESERVATION
    }

    /// Sets the time of a new attempt. After [`Abort::LoggedTime`] it must not pass the log's again.
    pub fn set_time(&mut self, snapshot: &mut Snapshot) {
        if std::mem::take(&mut self.has_logged_time) {
            snapshot.time_ms = snapshot.logged_ms;
        }
    }

    /// Forgets the aborts so far, since there has been progress.
    pub fn reset(&mut self) {
        (self.conflicts, self.faults, self.first_abort_ms) = (0, 0, None);
    }

    /// Resolves once the next attempt may start, or fails if there is to be none.
    pub async fn recover(&mut self, abort: Abort) -> Result<()> {
        self.cancel_reservation();
        self.has_logged_time = matches!(abort, Abort::LoggedTime);
        let (is_fault, reads) = match abort {
            Abort::Fatal(error) => return Err(error),
            Abort::Fault => (true, None),
            Abort::LoggedTime => (false, None),
            Abort::Conflict(reads) => (false, reads),
        };
        *if is_fault { &mut self.faults } else { &mut self.conflicts } += 1;
        self.check_patience(is_fault)?;
        if self.conflicts + self.faults > ABORTS_FOR_PAUSE {
            let pause = self.cluster.borrow().shard(self.space.lane).pause();
            pause.await?;
        }
        if reads.is_some() && self.conflicts >= CONFLICTS_FOR_RESERVATION {
            self.reserve(reads.filter(|_| self.conflicts < CONFLICTS_FOR_SPACE)).await;
        }
        Ok(())
    }

    pub fn cancel_reservation(&mut self) {
        if let Some(reservation) = self.reservation.take() {
            let (cluster, space) = (self.cluster.borrow(), self.space);
            cluster.drive(space.lane, |shard| shard.cancel_reservation(space, reservation));
        }
    }

    fn check_patience(&mut self, is_fault: bool) -> Result<()> {
        let cluster = self.cluster.borrow();
        let (now_ms, timeout_ms) = (cluster.now().steady_ms, cluster.config().request_timeout_ms);
        let elapsed_ms = now_ms - *self.first_abort_ms.get_or_insert(now_ms);
        if elapsed_ms > CONFLICT_PATIENCE * timeout_ms {
            let message = "the transaction kept conflicting with others; try again";
            return Err(Error::new(Code::Overloaded, message));
        }
        if is_fault && self.faults > ABORTS_FOR_PAUSE && elapsed_ms > timeout_ms {
            let message = "no holder of the data answers; nothing was done, so try again";
            return Err(Error::unavailable(message));
        }
        Ok(())
    }

    /// Waits for a reservation of `reads`, or else of the space. If the wait fails, as when the
    /// leader's term ends, the next attempt takes its chance.
    async fn reserve(&mut self, reads: Option<ReadSet>) {
        let (cluster, space) = (self.cluster.borrow(), self.space);
        match self.reserving {
            Reserving::OnLeader => {
                let queued = cluster.drive(space.lane, |it| it.reserve_as_leader(space, reads));
                let Some((reservation, granted)) = queued else { return };
                self.reservation = Some(reservation);
                _ = granted.await;
            }
            Reserving::Anywhere => {
                let (reservation, granted) =
                    cluster.drive(space.lane, |shard| shard.reserve(space, reads));
                self.reservation = Some(reservation);
                _ = granted.await;
            }
        }
    }
}

impl<C: Borrow<Cluster>> Drop for Retries<C> {
    fn drop(&mut self) {
        self.cancel_reservation();
    }
}
