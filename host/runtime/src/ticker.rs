//! The thread that advances wasmtime's epoch while guests run, and sleeps while none does.

use atoll_model::TenantId;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;
use wasmtime::Engine;

/// Each tick takes a core from whatever runs there, so they come fast only when a call needs it.
const SLOW_TICK: Duration = Duration::from_millis(4);
const FAST_TICK: Duration = Duration::from_micros(500);
/// A short call waits for several slices of a long one, which are this short if it is another tenant's.
const FASTEST_TICK: Duration = Duration::from_micros(200);
/// The ticks that stay fast after the last call that needed it.
const FAST_TICKS: u32 = 2_000;

/// The thread stays up this long after the last guest, so that steady calls never have to wake it.
const LINGER_TICKS: u32 = 20;

/// The count of ticks, and what the thread needs to know to keep it.
#[derive(Default)]
pub(crate) struct Epoch {
    ticks: AtomicU64,
    running: AtomicUsize,
    used: AtomicBool,
    has_long_call: AtomicBool,
    /// The tenant of the latest long call, and whether another has made a short one.
    long_tenant: AtomicU64,
    is_contended: AtomicBool,
    asleep: AtomicBool,
    stopped: AtomicBool,
}

impl Epoch {
    pub(crate) fn now(&self) -> u64 {
        self.ticks.load(Relaxed)
    }

    fn tick_until_stopped(&self, engine: &Engine) {
        // A guest would otherwise keep its core, and the tick from coming, for milliseconds.
        crate::priority::wake_promptly();
        let (mut idle_ticks, mut fast_ticks, mut contended_ticks) = (LINGER_TICKS, 0, 0);
        while !self.stopped.load(SeqCst) {
            if idle_ticks >= LINGER_TICKS {
                // Either this load sees a guest that has just started, or that guest sees the flag.
                self.asleep.store(true, SeqCst);
                if self.running.load(SeqCst) == 0 {
                    thread::park();
                }
                self.asleep.store(false, SeqCst);
                idle_ticks = 0;
            }
            let renew = |flag: &AtomicBool, ticks: u32| {
                if flag.swap(false, Relaxed) { FAST_TICKS } else { ticks.saturating_sub(1) }
            };
            fast_ticks = renew(&self.has_long_call, fast_ticks);
            contended_ticks = renew(&self.is_contended, contended_ticks);
            thread::sleep(match (fast_ticks, contended_ticks) {
                (0, _) => SLOW_TICK,
                (_, 0) => FAST_TICK,
                _ => FASTEST_TICK,
            });
            self.ticks.fetch_add(1, SeqCst);
            engine.increment_epoch();
            let busy = self.used.swap(false, Relaxed) || self.running.load(Relaxed) > 0;
            idle_ticks = if busy { 0 } else { idle_ticks + 1 };
        }
    }
}

pub(crate) struct Ticker {
    pub epoch: Arc<Epoch>,
    thread: Thread,
}

impl Ticker {
    pub(crate) fn start(engine: Engine) -> std::io::Result<Self> {
        let epoch = Arc::<Epoch>::default();
        let handle = thread::Builder::new().name("atoll-epoch".into()).spawn({
            let epoch = epoch.clone();
            move || epoch.tick_until_stopped(&engine)
        })?;
        Ok(Self { epoch, thread: handle.thread().clone() })
    }

    /// Makes the ticks fast for a while, as a tenant has a long call.
    pub(crate) fn note_long_call(&self, tenant: TenantId) {
        self.epoch.long_tenant.store(tenant.0, Relaxed);
        self.epoch.has_long_call.store(true, Relaxed);
    }

    pub(crate) fn note_short_call(&self, tenant: TenantId) {
        let Epoch { long_tenant, is_contended, .. } = &*self.epoch;
        // Read first, so that cores do not take the flag's line of the cache from each other.
        if long_tenant.load(Relaxed) != tenant.0 && !is_contended.load(Relaxed) {
            is_contended.store(true, Relaxed);
        }
    }

    /// Keeps the clock going for as long as `guest` runs.
    pub(crate) fn during<R>(&self, guest: impl FnOnce() -> R) -> R {
        self.epoch.running.fetch_add(1, SeqCst);
        self.epoch.used.store(true, Relaxed);
        if self.epoch.asleep.load(SeqCst) {
            self.thread.unpark();
        }
        let result = guest();
        self.epoch.running.fetch_sub(1, Relaxed);
        result
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.epoch.stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}
