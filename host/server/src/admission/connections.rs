//! The places for a door's connections, of which slow or silent ones cannot keep a client out.
//!
//! When all are taken and a client waits, whoever has the most loses those that have been quiet
//! longest. Connections that have shown no token count as one party, and are always quiet. If none
//! is quiet, a party with most of the places is asked for some. No connection sets a timer for a
//! request: one task ages them all.

use crate::metrics::Counter;
use ahash::AHashMap;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::task::Poll;
use std::time::{Duration, Instant};
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

const TICK: Duration = Duration::from_millis(500);
/// A connection keeps its place until it has been quiet for this many, and so for one whole tick.
const SAFE_TICKS: u32 = 2;
/// This part of the places is freed at once, since finding them takes a look at all.
const FREED_PART: usize = 64;
const STRANGERS: u64 = 0;

/// One connection's place.
#[derive(Default)]
pub struct Seat {
    party: AtomicU64,
    requests: AtomicU32,
    quiet_ticks: AtomicU32,
    is_used: AtomicBool,
    is_dismissed: AtomicBool,
    waker: AtomicWaker,
}

/// A request in progress, which keeps its connection from counting as quiet.
pub struct Busy<'a>(&'a Seat);

impl Seat {
    pub fn begin(&self) -> Busy<'_> {
        self.requests.fetch_add(1, Relaxed);
        self.is_used.store(true, Relaxed);
        Busy(self)
    }

    /// Whether any request has begun on it.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// Notes that it has sent or received something.
    pub fn touch(&self) {
        if self.party() != STRANGERS {
            self.quiet_ticks.store(0, Relaxed);
        }
    }

    pub fn party(&self) -> u64 {
        self.party.load(Relaxed)
    }

    /// Notes whose it is: a tenant's by its id, or the admin's by 0.
    pub fn assign(&self, owner: u64) {
        self.party.store(owner + 1, Relaxed);
        self.touch();
    }

    /// Whether it is to close once it has no request.
    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Acquire)
    }

    pub fn dismissal(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            self.waker.register(context.waker());
            if self.is_dismissed() { Poll::Ready(()) } else { Poll::Pending }
        })
    }

    fn dismiss(&self) {
        self.is_dismissed.store(true, Release);
        self.waker.wake();
    }

    fn quiet_ticks(&self) -> u32 {
        if self.requests.load(Relaxed) > 0 && self.party() != STRANGERS {
            0
        } else {
            self.quiet_ticks.load(Relaxed)
        }
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.touch();
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

pub struct Seats {
    pub most: usize,
    /// How often a client has had to wait for a place, and for how long in all.
    pub waits: Counter,
    pub waited_us: Counter,
    /// By the address of each.
    taken: Mutex<AHashMap<usize, (Arc<Seat>, AbortHandle)>>,
    freed: Notify,
    is_closing: AtomicBool,
}

/// Frees a place when its task ends, however that does.
struct Stay(Arc<Seats>, usize);

impl Drop for Stay {
    fn drop(&mut self) {
        self.0.taken.lock().remove(&self.1);
        self.0.freed.notify_waiters();
    }
}

impl Seats {
    /// A connection that has had no request for `idle_time` is dismissed.
    pub fn start(most: usize, idle_time: Option<Duration>) -> Arc<Self> {
        let (waits, waited_us, taken, freed, is_closing) = Default::default();
        let seats = Arc::new(Self { most, waits, waited_us, taken, freed, is_closing });
        tokio::spawn(seats.clone().age(idle_time));
        seats
    }

    pub fn count(&self) -> usize {
        self.taken.lock().len()
    }

    /// Waits for a place, and runs a connection in it. One task at a time may call this.
    pub async fn seat<F>(self: &Arc<Self>, serve: impl FnOnce(Arc<Seat>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut full_since = None;
        loop {
            let freed = self.freed.notified();
            if self.count() < self.most {
                break;
            }
            full_since.get_or_insert_with(Instant::now);
            self.make_room();
            _ = timeout(TICK / 4, freed).await;
        }
        if let Some(since) = full_since {
            self.waits.add(1);
            self.waited_us.add(since.elapsed().as_micros() as usize);
        }
        let seat = Arc::<Seat>::default();
        let (stay, work) = (Stay(self.clone(), Arc::as_ptr(&seat).addr()), serve(seat.clone()));
        // Locked first, so that a task that ends at once finds its place to free.
        let mut taken = self.taken.lock();
        seat.is_dismissed.store(self.is_closing.load(Relaxed), Release);
        let (key, work) = (stay.1, Box::pin(work));
        let task = tokio::spawn(async move {
            let _stay = stay;
            work.await;
        });
        taken.insert(key, (seat, task.abort_handle()));
    }

    /// Dismisses every connection, and waits until all have closed.
    pub async fn close(&self) {
        self.is_closing.store(true, Relaxed);
        self.taken.lock().values().for_each(|(seat, _)| seat.dismiss());
        loop {
            let freed = self.freed.notified();
            if self.count() == 0 {
                return;
            }
            freed.await;
        }
    }

    fn make_room(&self) {
        let taken = self.taken.lock();
        let mut held = AHashMap::<u64, usize>::new();
        taken.values().for_each(|(seat, _)| *held.entry(seat.party()).or_default() += 1);
        let (party, largest) =
            held.iter().max_by_key(|it| it.1).map_or((0, 0), |(&it, &count)| (it, count));
        let wanted = self.most.div_ceil(FREED_PART);
        // A party with few places keeps them, even while none of the largest one's is quiet.
        let mut quiet: Vec<_> = (taken.values())
            .map(|(seat, task)| (held.get(&seat.party()).copied(), seat.quiet_ticks(), task))
            .filter(|&(held, ticks, _)| ticks >= SAFE_TICKS && held > Some(largest / 4))
            .collect();
        if quiet.is_empty() && party != STRANGERS && largest > self.most / 2 {
            let seats = taken.values().map(|(seat, _)| seat);
            let staying = seats.filter(|seat| seat.party() == party && !seat.is_dismissed());
            staying.take(wanted).for_each(|seat| seat.dismiss());
        }
        quiet.sort_unstable_by_key(|&(held, ticks, _)| Reverse((held, ticks)));
        let tasks: Vec<_> = quiet.into_iter().take(wanted).map(|(.., task)| task.clone()).collect();
        drop(taken);
        tasks.iter().for_each(AbortHandle::abort);
    }

    async fn age(self: Arc<Self>, idle_time: Option<Duration>) {
        loop {
            sleep(TICK).await;
            for (seat, _) in self.taken.lock().values() {
                seat.quiet_ticks.fetch_add(1, Relaxed);
                if idle_time.is_some_and(|most| TICK * seat.quiet_ticks() > most) {
                    seat.dismiss();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::future::pending;

    /// Fills all four places with connections that keep making requests, and gives how many of
    /// them have been asked to leave by the time that a fifth has a place.
    async fn crowd(owner: Option<u64>) -> usize {
        let (seats, dismissed) = (Seats::start(4, None), Arc::new(AtomicU32::new(0)));
        for _ in 0..4 {
            let dismissed = dismissed.clone();
            let talk = |seat: Arc<Seat>| async move {
                owner.into_iter().for_each(|owner| seat.assign(owner));
                while timeout(TICK / 50, seat.dismissal()).await.is_err() {
                    drop(seat.begin());
                }
                dismissed.fetch_add(1, Relaxed);
            };
            seats.seat(talk).await;
        }
        timeout(TICK * 60, seats.seat(|_| pending())).await.expect("a place is freed");
        assert!(seats.count() <= 4);
        dismissed.load(Relaxed) as usize
    }

    #[tokio::test]
    async fn talkative_strangers_are_dropped_and_a_tenant_with_every_place_is_asked_for_one() {
        assert_eq!(crowd(None).await, 0);
        assert!(crowd(Some(7)).await > 0);
    }
}
