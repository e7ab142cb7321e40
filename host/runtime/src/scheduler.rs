//! Preempts guests, shares the CPU between tenants, and stops calls that are out of time.
//!
//! It is a feedback queue of two levels, over wasmtime's epoch interruption. A call starts with a
//! grace of one to two ticks on the CPU, in which most finish. Time spent waiting for the host, or
//! for a core, does not count. A call that uses up its grace is *long*: it runs in time slices of
//! one tick, each under one of `cores` turns, which go to tenants in round robin. Before each slice
//! it lets tokio poll I/O and run whatever else is ready, so short calls come first.
//!
//! A tenant with a backlog of long calls gets no grace. Otherwise a thousand new calls would be a
//! second of CPU that nobody shares out.
//!
//! A job's worker is long from its start, and has no time limit here.

use crate::fair::{FairSemaphore, Permit, Rules, Share};
use crate::run;
use crate::tenant::Tenant;
use crate::ticker::{Epoch, Ticker};
use atoll_model::{Code, Error, Result};
use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};
use tokio::task::yield_now;
use wasmtime::{Engine, UpdateDeadline};

/// Two, since the first tick may come at any moment.
const GRACE_TICKS: u64 = 2;

thread_local! {
    static AWAITS_TURN: Cell<bool> = const { Cell::new(false) };
}

/// Whether what this thread has just polled stopped to wait for a turn, which it then forgets.
///
/// Such a future may have the turn by the time that it is woken. So it must be polled at once,
/// whatever its tenant has used, or other tenants' long calls would wait for it.
pub fn take_turn_awaited() -> bool {
    AWAITS_TURN.take()
}

/// As [`take_turn_awaited`], and it is not forgotten.
pub fn is_turn_awaited() -> bool {
    AWAITS_TURN.get()
}

/// Tells a running instance when its slice is over.
pub(crate) struct SliceTimer {
    epoch: Arc<Epoch>,
    /// The tick at which the instance last looked.
    seen: AtomicU64,
    /// The ticks that it has noticed in this slice. Several at once count as one, since its thread
    /// was most likely off the CPU for them.
    noticed: AtomicU64,
    allowed: AtomicU64,
}

impl SliceTimer {
    /// What a guest does on noticing a new epoch, which may have begun while it was not running.
    pub(crate) fn check(&self) -> UpdateDeadline {
        if self.is_due() { UpdateDeadline::Yield(1) } else { UpdateDeadline::Continue(1) }
    }

    /// Ends the slice if it is over. Compiled code looks only at function entries and loop
    /// headers, so every import does this too.
    pub(crate) async fn yield_if_due(&self) {
        if self.is_due() {
            yield_now().await;
        }
    }

    fn set(&self, ticks: u64) {
        self.seen.store(self.epoch.now(), Relaxed);
        self.noticed.store(0, Relaxed);
        self.allowed.store(ticks, Relaxed);
    }

    pub(crate) fn is_due(&self) -> bool {
        self.look() >= self.allowed.load(Relaxed)
    }

    fn look(&self) -> u64 {
        let now = self.epoch.now();
        if now != self.seen.load(Relaxed) {
            self.seen.store(now, Relaxed);
            self.noticed.fetch_add(1, Relaxed);
        }
        self.noticed.load(Relaxed)
    }
}

pub(crate) struct Scheduler {
    ticker: Ticker,
    turns: Arc<FairSemaphore>,
    /// With this many long calls, a tenant has a backlog.
    backlog: usize,
    time_limit: Duration,
}

impl Scheduler {
    pub(crate) fn start(engine: Engine, cores: usize, time_limit: Duration) -> Result<Self> {
        let ticker = Ticker::start(engine)
            .map_err(|error| Error::internal(format!("cannot start the epoch thread: {error}")))?;
        // Each waiter holds an instance, so the pool is what bounds this queue.
        let turns = FairSemaphore::new(Rules {
            permits: cores,
            share: Share::All,
            max_waiting_per_tenant: usize::MAX,
            max_waiting: usize::MAX,
        });
        Ok(Self { ticker, turns, backlog: 2 * cores + 2, time_limit })
    }

    pub(crate) fn ticks(&self) -> u64 {
        self.ticker.epoch.now()
    }

    pub(crate) fn timer(&self) -> Arc<SliceTimer> {
        let (seen, noticed, allowed) = Default::default();
        Arc::new(SliceTimer { epoch: self.ticker.epoch.clone(), seen, noticed, allowed })
    }

    /// Drives `work`, which runs the instance that obeys `timer`, to its end or to the time limit.
    /// The caller pins it, which spares each call two copies of it.
    pub(crate) async fn run<F: Future>(
        &self,
        tenant: &Tenant,
        timer: &SliceTimer,
        work: Pin<&mut Option<F>>,
    ) -> Result<F::Output> {
        let mut call = Call { scheduler: self, tenant, timer, work, ticks: 0 };
        let graced = tenant.long_calls.load(Relaxed) < self.backlog;
        if graced && let Poll::Ready(output) = call.slice().await {
            self.ticker.note_short_call(tenant.id);
            if call.ticks > 0 {
                // A task that makes short calls back to back must not keep its thread either.
                yield_now().await;
            }
            return Ok(output);
        }
        // The limit counts from here, at most one grace late, to spare short calls the timer.
        Box::pin(tokio::time::timeout(self.time_limit, call.finish(graced))).await.map_err(|_| {
            let message = format!(
                "the guest was stopped because function_time is {:?}; \
                 do less in one call, or raise that setting",
                self.time_limit
            );
            Error::new(Code::GuestTimeout, message)
        })
    }

    /// Drives a worker's `work` to its end, a turn at a time.
    pub(crate) async fn run_long<F: Future>(
        &self,
        tenant: &Tenant,
        timer: &SliceTimer,
        work: F,
    ) -> F::Output {
        let mut work = pin!(work);
        loop {
            let turn = self.turn(tenant).await;
            if let Some(until) = tenant.paused_until() {
                drop(turn);
                tokio::time::sleep_until(until.into()).await;
                continue;
            }
            let slice = poll_fn(|context| {
                timer.set(1);
                self.ticker.note_long_call(tenant.id);
                Poll::Ready(self.charge(tenant, || work.as_mut().poll(context)))
            });
            if let Poll::Ready(output) = slice.await {
                return output;
            }
            drop(turn);
            woken().await;
        }
    }

    async fn turn(&self, tenant: &Tenant) -> Permit {
        let mut turn = self.turns.request(tenant.id).expect("the queue takes every instance");
        {
            let mut wait = pin!(async {
                turn.granted().await;
                // After the wait, not before: turns pass from task to task without a look at I/O.
                yield_now().await;
            });
            poll_fn(|context| {
                let poll = wait.as_mut().poll(context);
                AWAITS_TURN.set(poll.is_pending());
                poll
            })
            .await;
        }
        turn
    }

    fn charge<R>(&self, tenant: &Tenant, guest: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        if run::is_under_way() {
            let result = guest();
            run::add_time(start.elapsed());
            return result;
        }
        let result = self.ticker.during(guest);
        tenant.charge(start.elapsed());
        result
    }

    /// Keeps the ticks coming for a whole [`run`] of calls.
    pub(crate) fn during<R>(&self, calls: impl FnOnce() -> R) -> R {
        self.ticker.during(calls)
    }
}

struct Call<'a, F> {
    scheduler: &'a Scheduler,
    tenant: &'a Tenant,
    timer: &'a SliceTimer,
    /// It is there until the call is dropped.
    work: Pin<&'a mut Option<F>>,
    /// The ticks that have come while it was on the CPU.
    ticks: u64,
}

impl<F: Future> Call<'_, F> {
    /// Runs the guest until it ends, waits for the host, or has used its slice.
    fn slice(&mut self) -> impl Future<Output = Poll<F::Output>> {
        poll_fn(|context| {
            let ticker = &self.scheduler.ticker;
            let grace = GRACE_TICKS.saturating_sub(self.ticks);
            self.timer.set(grace.max(1));
            let work = self.work.as_mut().as_pin_mut().expect("the call has not been dropped");
            let poll = self.scheduler.charge(self.tenant, || work.poll(context));
            self.ticks += self.timer.look();
            if self.ticks >= GRACE_TICKS {
                self.tenant.long_calls.fetch_add(usize::from(grace > 0), Relaxed);
                ticker.note_long_call(self.tenant.id);
            }
            Poll::Ready(poll)
        })
    }

    async fn finish(&mut self, graced: bool) -> F::Output {
        if graced {
            woken().await;
        }
        loop {
            let mut turn = None;
            if !graced || self.ticks >= GRACE_TICKS {
                turn = Some(self.scheduler.turn(self.tenant).await);
            }
            if let Poll::Ready(output) = self.slice().await {
                return output;
            }
            drop(turn);
            woken().await;
        }
    }
}

impl<F> Drop for Call<'_, F> {
    fn drop(&mut self) {
        if self.ticks >= GRACE_TICKS {
            self.tenant.long_calls.fetch_sub(1, Relaxed);
            // A guest that is stopped while it collects garbage finishes that first.
            self.scheduler.charge(self.tenant, || self.work.set(None));
        }
    }
}

/// Suspends the task until it is woken by whatever was last polled with its waker.
pub fn woken() -> impl Future<Output = ()> {
    let mut suspended = false;
    poll_fn(
        move |_| {
            if std::mem::replace(&mut suspended, true) { Poll::Ready(()) } else { Poll::Pending }
        },
    )
}
