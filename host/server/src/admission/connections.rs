//! Limits a port's connections, in such a way that slow or silent ones cannot keep a client out.
//!
//! Each connection has a [`Slot`]. When all are taken and a client waits, the owner with the most
//! loses those that have been idle longest. Connections that have shown no token count as one
//! owner, and are always idle. If none is idle, an owner with most of the slots has some dismissed:
//! they close after their next reply. No connection sets a timer for a request: one task ages all.

use super::account::Account;
use crate::listen;
use crate::metrics::Counter;
use ahash::AHashMap;
use futures_util::FutureExt;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::fmt::Display;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::task::Poll;
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// How long a request that may be on its way is waited for, once its connection is dismissed.
pub const DRAIN_TIME: Duration = Duration::from_millis(250);
/// How long a client's further bytes are read and dropped, so that it gets its replies and no reset.
pub const LINGER_TIME: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(500);
/// A connection keeps its slot until it has been idle for this many, and so for one whole tick.
const SAFE_TICKS: u32 = 2;
/// This part of the slots is freed at once, since finding them takes a look at all.
const FREED_PART: usize = 64;

/// Whose a connection is: an account's id plus one, or 0 if it has shown no token.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Owner(pub(super) u64);

impl Owner {
    const ANONYMOUS: Self = Self(0);
}

/// What the limiter knows of one connection.
#[derive(Default)]
pub struct Slot {
    owner: AtomicU64,
    requests: AtomicU32,
    idle_ticks: AtomicU32,
    is_used: AtomicBool,
    is_dismissed: AtomicBool,
    waker: AtomicWaker,
}

/// A request in progress, which keeps its connection from counting as idle.
pub struct Busy<'a>(&'a Slot);

impl Slot {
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
        if self.owner() != Owner::ANONYMOUS {
            self.idle_ticks.store(0, Relaxed);
        }
    }

    pub fn owner(&self) -> Owner {
        Owner(self.owner.load(Relaxed))
    }

    pub fn assign(&self, account: &Account) {
        self.owner.store(account.id.0 + 1, Relaxed);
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

    /// Ends the connection with a lingering close, which loses no reply.
    pub async fn close(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let linger = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        _ = timeout(if self.is_dismissed() { DRAIN_TIME } else { LINGER_TIME }, linger).await;
    }

    fn dismiss(&self) {
        self.is_dismissed.store(true, Release);
        self.waker.wake();
    }

    fn idle_ticks(&self) -> u32 {
        let is_busy = self.requests.load(Relaxed) > 0 && self.owner() != Owner::ANONYMOUS;
        if is_busy { 0 } else { self.idle_ticks.load(Relaxed) }
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.touch();
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

pub struct ConnectionLimiter {
    pub most: usize,
    /// How often a client has had to wait for a slot, and for how long in all.
    pub waits: Counter,
    pub waited_us: Counter,
    /// Cancelled when the port closes. Requests that wait for news listen to it.
    pub closing: CancellationToken,
    /// By the address of each slot. It is locked to open, close and age connections, and by no request.
    taken: Mutex<AHashMap<usize, (Arc<Slot>, AbortHandle)>>,
    freed: Notify,
}

/// Frees a slot when its task ends, however that does.
struct Occupied(Arc<ConnectionLimiter>, usize);

impl Drop for Occupied {
    fn drop(&mut self) {
        self.0.taken.lock().remove(&self.1);
        self.0.freed.notify_waiters();
    }
}

impl ConnectionLimiter {
    /// A connection that has had no request for `idle_time` is dismissed.
    pub fn start(most: usize, idle_time: Option<Duration>) -> Arc<Self> {
        let (waits, waited_us, closing, taken, freed) = Default::default();
        let limiter = Arc::new(Self { most, waits, waited_us, closing, taken, freed });
        tokio::spawn(limiter.clone().age(idle_time));
        limiter
    }

    pub fn count(&self) -> usize {
        self.taken.lock().len()
    }

    /// Serves each connection in a task and a slot of its own, until the port closes.
    pub async fn accept_all<E: Display, F: Future<Output = Result<(), E>> + Send + 'static>(
        self: Arc<Self>,
        listener: TcpListener,
        serve: impl Fn(Arc<Slot>, TcpStream) -> F,
    ) {
        let accepting = async {
            loop {
                let (stream, _) = listen::accept(&listener).await;
                let note = |error: E| tracing::debug!("a client's connection failed: {error:#}");
                self.spawn(|slot| serve(slot, stream).map(move |it| it.unwrap_or_else(note))).await;
            }
        };
        // Those that have connected by then are served.
        tokio::select! {
            biased;
            () = accepting => {}
            () = self.closing.cancelled() => {}
        }
    }

    /// Dismisses every connection, and gives the requests in progress up to `patience` to end.
    pub async fn close(&self, patience: Duration) {
        self.closing.cancel();
        self.taken.lock().values().for_each(|(slot, _)| slot.dismiss());
        let all_closed = async {
            while let freed = self.freed.notified()
                && self.count() > 0
            {
                freed.await;
            }
        };
        _ = timeout(patience, all_closed).await;
    }

    /// Waits for a slot, and runs a connection in it. One task at a time may call this.
    async fn spawn<F>(self: &Arc<Self>, serve: impl FnOnce(Arc<Slot>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut full_since = None;
        while let freed = self.freed.notified()
            && self.count() >= self.most
        {
            full_since.get_or_insert_with(Instant::now);
            self.evict();
            _ = timeout(TICK / 4, freed).await;
        }
        if let Some(since) = full_since {
            self.waits.add(1);
            self.waited_us.add(since.elapsed().as_micros() as usize);
        }
        let slot = Arc::<Slot>::default();
        let (key, work) = (Arc::as_ptr(&slot).addr(), Box::pin(serve(slot.clone())));
        let occupied = Occupied(self.clone(), key);
        // Locked first, so that a task that ends at once finds its slot to free.
        let mut taken = self.taken.lock();
        assert!(taken.len() < self.most, "only one task fills a port's slots");
        slot.is_dismissed.store(self.closing.is_cancelled(), Release);
        let task = tokio::spawn(async move {
            let _occupied = occupied;
            work.await;
        });
        taken.insert(key, (slot, task.abort_handle()));
    }

    fn evict(&self) {
        let taken = self.taken.lock();
        let mut held = AHashMap::<Owner, usize>::new();
        taken.values().for_each(|(slot, _)| *held.entry(slot.owner()).or_default() += 1);
        let Some((&owner, &largest)) = held.iter().max_by_key(|it| it.1) else { return };
        let wanted = self.most.div_ceil(FREED_PART);
        // An owner with few slots keeps them, even while none of the largest one's is idle.
        let mut idle: Vec<_> = (taken.values())
            .map(|(slot, task)| (held.get(&slot.owner()).copied(), slot.idle_ticks(), task))
            .filter(|&(held, ticks, _)| ticks >= SAFE_TICKS && held > Some(largest / 4))
            .collect();
        if idle.is_empty() && owner != Owner::ANONYMOUS && largest > self.most / 2 {
            let slots = taken.values().map(|(slot, _)| slot);
            let staying = slots.filter(|slot| slot.owner() == owner && !slot.is_dismissed());
            staying.take(wanted).for_each(|slot| slot.dismiss());
        }
        idle.sort_unstable_by_key(|&(held, ticks, _)| Reverse((held, ticks)));
        let tasks: Vec<_> = idle.into_iter().take(wanted).map(|(.., task)| task.clone()).collect();
        drop(taken);
        tasks.iter().for_each(AbortHandle::abort);
    }

    async fn age(self: Arc<Self>, idle_time: Option<Duration>) {
        loop {
            sleep(TICK).await;
            for (slot, _) in self.taken.lock().values() {
                slot.idle_ticks.fetch_add(1, Relaxed);
                if idle_time.is_some_and(|most| TICK * slot.idle_ticks() > most) {
                    slot.dismiss();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::future::pending;

    /// Fills all four slots with connections that keep making requests, and gives how many of them
    /// have been dismissed by the time that a fifth has a slot.
    async fn crowd(owner: Owner) -> usize {
        let (limiter, dismissed) = (ConnectionLimiter::start(4, None), Arc::new(AtomicU32::new(0)));
        for _ in 0..4 {
            let dismissed = dismissed.clone();
            let talk = |slot: Arc<Slot>| async move {
                slot.owner.store(owner.0, Relaxed);
                while timeout(TICK / 50, slot.dismissal()).await.is_err() {
                    drop(slot.begin());
                }
                dismissed.fetch_add(1, Relaxed);
            };
            limiter.spawn(talk).await;
        }
        timeout(TICK * 60, limiter.spawn(|_| pending())).await.expect("a slot is freed");
        assert!(limiter.count() <= 4);
        dismissed.load(Relaxed) as usize
    }

    #[tokio::test]
    async fn busy_anonymous_clients_are_dropped_and_a_tenant_with_every_slot_is_asked_for_one() {
        assert_eq!(crowd(Owner::ANONYMOUS).await, 0);
        assert!(crowd(Owner(7)).await > 0);
    }
}
