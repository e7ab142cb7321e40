//! Shares the node's threads between tenants by deficit round robin, and sheds what waits too long.
//!
//! Tokio runs tasks in the order in which they woke, so a tenant with a thousand requests would put
//! all of them before another's one. Here each tenant has a [`RunQueue`], and a step is one poll of
//! one of its futures. Time goes in rounds, each one pass over what is ready, with a look at the
//! sockets. A round gives each tenant a quantum, and its steps run only while some of that is left.
//! A step cannot be cut short, so what it overdraws is taken from the next rounds.
//!
//! - A round is short however much is asked, so a quiet tenant waits for one round at each step.
//! - A round ends when nothing else is ready, so no thread is left idle.
//! - Rounds go on for as long as anything waits, and each wakes the queues that have time left. So
//!   a step that misses a new waiter only delays it, and steps can do without a lock.
//!
//! The slices of long calls are left out: the guest runtime shares out those.

use super::batches::BatchQueue;
use atoll_model::{Code, Error, Result};
use atoll_runtime::take_turn_awaited;
use atoll_txn::yield_once;
use parking_lot::{Mutex, MutexGuard};
use std::cell::Cell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, oneshot};
use tokio::task::yield_now;

/// A tenant's quantum on each core while others are active.
const SHARED_QUANTUM: Duration = Duration::from_micros(300);
/// While none is, rounds are longer, so that more commits share a write.
const LONE_QUANTUM: Duration = Duration::from_millis(4);
const LONE_AFTER: Duration = Duration::from_secs(1);
/// About what the kernel and the protocol take for each step, which is not measured.
const OVERHEAD: Duration = Duration::from_micros(5);
/// The most that a tenant makes up for later. A step may seem long for a thread that was preempted.
const MAX_DEFICIT: Duration = Duration::from_millis(20);

thread_local! {
    /// When the step that this thread is taking should end.
    static STEP_END: Cell<Option<Instant>> = const { Cell::new(None) };

}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

pub struct FairScheduler {
    cores: u32,
    queue_time: Duration,

    /// The queues that have spent time or have waiters. A round visits no others.
    active: Mutex<Vec<Arc<RunQueue>>>,
    round_wanted: Notify,
    /// The address of the queue that took the latest step.
    latest: AtomicUsize,
    /// Whether that has changed since the round began.
    has_switched: AtomicBool,
    /// Whether it has changed within [`LONE_AFTER`].
    is_shared: AtomicBool,
}

impl FairScheduler {
    pub fn start(cores: usize, queue_time: Duration) -> Arc<Self> {
        let (active, round_wanted, latest, has_switched, is_shared) = Default::default();
        let cores = cores as u32;
        let scheduler = Arc::new(Self {
            cores,
            queue_time,
            active,
            round_wanted,
            latest,
            has_switched,
            is_shared,
        });
        tokio::spawn(scheduler.clone().run_rounds());
        scheduler
    }

    /// A queue for one more tenant.
    pub fn queue(self: &Arc<Self>) -> Arc<RunQueue> {
        let (spent_ns, is_active, has_waiters, waiters) = Default::default();
        Arc::new(RunQueue {
            scheduler: self.clone(),
            batches: (0..self.cores).map(|_| BatchQueue::new(self.queue_time)).collect(),
            spent_ns,
            is_active,
            has_waiters,
            waiters,
        })
    }

    /// What a tenant gets in each round, on all cores together.
    fn quantum_ns(&self) -> u64 {
        let quantum = if self.is_shared.load(Relaxed) { SHARED_QUANTUM } else { LONE_QUANTUM };
        nanos(quantum) * u64::from(self.cores)
    }

    fn note_step(&self, queue: &RunQueue) {
        let address = std::ptr::from_ref(queue).addr();
        // All cores read these, so they are written only if that changes them.
        if !self.has_switched.load(Relaxed) && self.latest.load(Relaxed) != address {
            self.latest.store(address, Relaxed);
            self.has_switched.store(true, Relaxed);
            self.is_shared.store(true, Relaxed);
        }
    }

    /// Starts one round after the other, for as long as anything waits.
    async fn run_rounds(self: Arc<Self>) {
        let mut switched_at = Instant::now();
        loop {
            self.round_wanted.notified().await;
            let mut is_wanted = true;
            while is_wanted {
                yield_now().await;
                if self.has_switched.swap(false, Relaxed) {
                    switched_at = Instant::now();
                }
                let is_shared = switched_at.elapsed() <= LONE_AFTER;
                self.is_shared.store(is_shared, Relaxed);
                is_wanted = self.start_round();
                // The kernel may leave the log's thread waiting for the core until its next tick.
                if self.cores == 1 && is_shared {
                    std::thread::yield_now();
                }
            }
        }
    }

    /// Gives each active queue its quantum, and says whether any still has waiters.
    fn start_round(&self) -> bool {
        let (quantum_ns, mut is_wanted) = (self.quantum_ns(), false);
        let repay = |spent_ns: u64| spent_ns.saturating_sub(quantum_ns).min(nanos(MAX_DEFICIT));
        self.active.lock().retain(|queue| {
            let spent_ns = repay(queue.spent_ns.update(Relaxed, Relaxed, repay));
            let waiters = queue.wake(if spent_ns < quantum_ns { self.cores } else { 0 });
            is_wanted |= !waiters.is_empty();
            // Under the waiters' lock, so that whoever waits next finds out that it must activate it.
            let is_active = !waiters.is_empty() || spent_ns > 0;
            queue.is_active.store(is_active, Relaxed);
            is_active
        });
        is_wanted
    }
}

/// One tenant's work that is ready to run.
pub struct RunQueue {
    scheduler: Arc<FairScheduler>,
    /// For each shard's thread.
    pub batches: Box<[BatchQueue]>,
    /// What its steps have taken, less the quanta of the rounds since.
    spent_ns: AtomicU64,
    /// Whether it is on the scheduler's list.
    is_active: AtomicBool,
    /// Spares a step the lock.
    has_waiters: AtomicBool,
    waiters: Mutex<Waiters>,
}

/// They are bounded by the requests and the connections that are admitted.
#[derive(Default)]
struct Waiters {
    /// Work that has begun goes before work that has not.
    begun: VecDeque<oneshot::Sender<()>>,
    new: VecDeque<oneshot::Sender<()>>,
}

impl Waiters {
    fn is_empty(&self) -> bool {
        self.begun.is_empty() && self.new.is_empty()
    }

    fn pop(&mut self) -> Option<oneshot::Sender<()>> {
        self.begun.pop_front().or_else(|| self.new.pop_front())
    }
}

impl RunQueue {
    /// Drives `work` in the tenant's turns, or refuses it if the first is too long in coming.
    pub async fn run_or_shed<F: Future>(self: &Arc<Self>, work: Pin<&mut F>) -> Result<F::Output> {
        let (mut waited, queue_time) = (Duration::ZERO, self.scheduler.queue_time);
        if let Some(turn) = self.enqueue(false) {
            let start = Instant::now();
            _ = turn.await;
            waited = start.elapsed();
        }
        if waited > queue_time || self.batches.iter().any(BatchQueue::is_overloaded) {
            self.charge(2 * OVERHEAD);
            let message = format!(
                "the node has more of this tenant's requests than it can serve, and \
                 queue_time is {queue_time:?}; nothing was done, so try again"
            );
            return Err(Error::new(Code::Overloaded, message));
        }
        Ok(self.drive(work, None).await)
    }

    /// As [`Self::run_or_shed`], for work that waits as long as it must.
    pub async fn run<F: Future>(self: &Arc<Self>, work: Pin<&mut F>) -> F::Output {
        self.drive(work, self.enqueue(false)).await
    }

    fn drive<F: Future>(
        self: &Arc<Self>,
        mut work: Pin<&mut F>,
        mut turn: Option<oneshot::Receiver<()>>,
    ) -> impl Future<Output = F::Output> {
        // The slices of a long call neither wait nor count here.
        let (mut has_asked, mut is_long) = (true, false);
        poll_fn(move |context| {
            if !std::mem::replace(&mut has_asked, true) {
                turn = if is_long { None } else { self.enqueue(true) };
            }
            if let Some(turn) = &mut turn {
                _ = std::task::ready!(Pin::new(turn).poll(context));
            }
            let start = Instant::now();
            STEP_END.set(Some(start + SHARED_QUANTUM));

            take_turn_awaited();
            let poll = work.as_mut().poll(context);
            STEP_END.set(None);
            self.charge(if is_long { Duration::ZERO } else { start.elapsed() + OVERHEAD });
            (has_asked, is_long) = (false, take_turn_awaited());
            poll
        })
    }

    /// A place among the waiters, unless a step may run now.
    fn enqueue(self: &Arc<Self>, has_begun: bool) -> Option<oneshot::Receiver<()>> {
        let has_time = self.spent_ns.load(Relaxed) < self.scheduler.quantum_ns();
        if has_time && (has_begun || !self.has_waiters.load(Relaxed)) {
            return None;
        }
        let (waiter, turn) = oneshot::channel();
        let is_first = {
            let waiters = &mut *self.waiters.lock();
            if has_begun { &mut waiters.begun } else { &mut waiters.new }.push_back(waiter);
            !self.has_waiters.swap(true, Relaxed)
        };
        if is_first {
            self.activate();
            self.scheduler.round_wanted.notify_one();
        }
        Some(turn)
    }

    /// Counts a step, and hands on to the next waiter if there is time left.
    fn charge(self: &Arc<Self>, time: Duration) {
        self.scheduler.note_step(self);
        let spent_ns = self.spent_ns.fetch_add(nanos(time), Relaxed) + nanos(time);
        self.activate();
        if spent_ns < self.scheduler.quantum_ns() && self.has_waiters.load(Relaxed) {
            drop(self.wake(1));
        }
    }

    fn activate(self: &Arc<Self>) {
        if !self.is_active.load(Relaxed) {
            let mut active = self.scheduler.active.lock();
            if !self.is_active.swap(true, Relaxed) {
                active.push(self.clone());
            }
        }
    }

    /// Wakes up to `count` of those that still wait, and gives the rest.
    fn wake(&self, count: u32) -> MutexGuard<'_, Waiters> {
        let mut waiters = self.waiters.lock();
        let woken = std::iter::from_fn(|| waiters.pop()).filter_map(|it| it.send(()).ok());
        woken.take(count as usize).for_each(drop);
        self.has_waiters.store(!waiters.is_empty(), Relaxed);
        waiters
    }
}

/// Ends the step that the scheduler is driving, if that has gone on for long.
pub async fn give_way() {
    if STEP_END.get().is_some_and(|end| Instant::now() > end) {
        yield_once().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::future::join_all;
    use std::pin::pin;

    /// Submits a step that uses up a quantum for each tenant in turn. Gives the order in which they
    /// ran, and how many were refused.
    async fn run_all(tenants: &[usize], queue_time: Duration) -> (Vec<usize>, usize) {
        let scheduler = FairScheduler::start(1, queue_time);
        let (queues, order) =
            ([(); 2].map(|()| scheduler.queue()), Arc::<Mutex<Vec<_>>>::default());
        let submit = |&tenant: &usize| {
            let (queue, order) = (queues[tenant].clone(), order.clone());
            let step = async move {
                std::thread::sleep(LONE_QUANTUM);
                order.lock().push(tenant);
            };
            tokio::spawn(async move { queue.run_or_shed(pin!(step)).await })
        };
        let results = join_all(tenants.iter().map(submit)).await;
        let refused = results.iter().filter(|result| matches!(result, Ok(Err(_)))).count();
        (order.lock().clone(), refused)
    }

    #[tokio::test]
    async fn a_request_behind_a_flood_waits_for_one_step_of_it() {
        let (order, refused) = run_all(&[[0; 20].as_slice(), &[1]].concat(), Duration::MAX).await;
        assert_eq!((&order[..2], order.len(), refused), (&[0, 1][..], 21, 0));
    }

    #[tokio::test]
    async fn what_waits_past_queue_time_is_refused_and_never_runs() {
        let (order, refused) = run_all(&[0, 0, 0, 1], Duration::ZERO).await;
        assert_eq!((order, refused), (vec![0, 1], 2));
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 4)]
    async fn no_waiter_is_forgotten_when_threads_race_and_others_are_dropped_in_the_queue() {
        let scheduler = FairScheduler::start(4, Duration::MAX);
        let queues = [(); 3].map(|()| scheduler.queue());
        let submit = |index: usize| {
            let queue = queues[index % queues.len()].clone();
            let work = async {
                for _ in 0..100 {
                    yield_once().await;
                }
            };
            tokio::spawn(async move { queue.run(pin!(work)).await })
        };
        let (dropped, kept): (Vec<_>, Vec<_>) =
            (0..200).map(|index| (submit(index), submit(index))).unzip();
        dropped.iter().for_each(|task| task.abort());
        let ends = tokio::time::timeout(Duration::from_secs(120), join_all(kept)).await;
        assert!(ends.expect("every task gets its turns").iter().all(Result::is_ok));
    }
}
