//! The clock, tasks and randomness of one simulated process.

use atoll_service::Env;
use futures_channel::oneshot;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// No run lasts this long, so a longer sleep sets no timer.
const FOREVER: Duration = Duration::from_secs(1 << 30);

/// Collects the timers and tasks that a process starts, until the world takes them up.
#[derive(Clone)]
pub struct SimEnv(Arc<Mutex<State>>);

struct State {
    now_us: u64,
    /// The processor time that guests have claimed. Only this process's monotonic clock shows it.
    spent: Duration,
    rng: fastrand::Rng,
    /// Each with its delay in microseconds.
    timers: Vec<(u64, oneshot::Sender<()>)>,
    tasks: Vec<BoxFuture<'static, ()>>,
}

impl SimEnv {
    pub(crate) fn new(seed: u64, now_us: u64) -> Self {
        let (rng, (spent, timers, tasks)) = (fastrand::Rng::with_seed(seed), Default::default());
        Self(Arc::new(Mutex::new(State { now_us, spent, rng, timers, tasks })))
    }

    /// The world's time, which is finer than the node's.
    pub fn now_us(&self) -> u64 {
        self.0.lock().now_us
    }

    /// As [`Env::sleep`].
    pub async fn sleep_ms(&self, ms: u64) {
        self.sleep(Duration::from_millis(ms)).await;
    }

    /// Makes the task at hand seem to have computed for this long.
    pub(crate) fn spend(&self, time: Duration) {
        self.0.lock().spent += time;
    }

    pub(crate) fn set_time(&self, now_us: u64) {
        self.0.lock().now_us = now_us;
    }

    pub(crate) fn take_timers(&self) -> Vec<(u64, oneshot::Sender<()>)> {
        std::mem::take(&mut self.0.lock().timers)
    }

    pub(crate) fn take_tasks(&self) -> Vec<BoxFuture<'static, ()>> {
        std::mem::take(&mut self.0.lock().tasks)
    }
}

impl Env for SimEnv {
    fn now(&self) -> Duration {
        let state = self.0.lock();
        Duration::from_micros(state.now_us) + state.spent
    }

    async fn sleep(&self, time: Duration) {
        if time >= FOREVER {
            return std::future::pending().await;
        }
        let (sender, receiver) = oneshot::channel();
        self.0.lock().timers.push((time.as_micros() as u64, sender));
        _ = receiver.await;
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.0.lock().tasks.push(Box::pin(task));
    }

    fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.0.lock().rng.fill(&mut bytes);
        bytes
    }
}
