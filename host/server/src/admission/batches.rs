//! Where a tenant's batches run, and how many at once.
//!
//! A short call spends much of its time in its shard's data, so a batch of them goes to the shard's
//! thread. That thread serves tenants in round robin, since each has one batch there that is ready to
//! run, and its others wait here. So a quiet tenant waits for one step of each other tenant. A batch
//! has its place for one step of the scheduler, and never while it waits for anything else.
//!
//! Calls that are not short, such as an interpreter's, run on any thread, and so use every core.

use atoll_runtime::{is_turn_awaited, woken};
use futures_util::future::poll_immediate;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{Mutex, MutexGuard};

/// The most that a short call takes.
const SHORT_CALL: Duration = Duration::from_micros(20);

/// One tenant's batches for one shard's thread. The admitted requests bound them.
pub struct BatchQueue {
    queue: Mutex<()>,
    queue_time: Duration,
    is_short: AtomicBool,
    /// Whether the batch at its head has waited for longer than `queue_time`.
    is_overdue: AtomicBool,
}

impl BatchQueue {
    pub(super) fn new(queue_time: Duration) -> Self {
        Self { queue: Mutex::new(()), queue_time, is_short: true.into(), is_overdue: false.into() }
    }

    /// Whether the calls of the last batch were short, so that the next should be on the shard's thread.
    pub fn has_short_calls(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Whether batches wait for so long that the tenant is to be given no more to do.
    pub(super) fn is_overloaded(&self) -> bool {
        self.is_overdue.load(Relaxed) && self.is_busy()
    }

    /// Whether a batch is running, or ready to.
    pub fn is_busy(&self) -> bool {
        self.queue.try_lock().is_err()
    }

    /// Drives a batch, each of whose steps waits for those of the batches before it.
    pub async fn run_in_order<F: Future>(&self, mut batch: Pin<&mut F>) -> F::Output {
        let mut has_turn = false;
        loop {
            // A long call that has been given a turn must use it, or other tenants' wait for it.
            let place = if has_turn { None } else { Some(self.enter().await) };
            if let Some(output) = poll_immediate(&mut batch).await {
                return output;
            }
            has_turn = is_turn_awaited();
            drop(place);
            woken().await;
        }
    }

    /// Drives a batch, and notes whether its `calls` are short.
    pub async fn measure<F: Future>(&self, calls: usize, mut batch: Pin<&mut F>) -> F::Output {
        let (limit, mut busy) = (SHORT_CALL * calls as u32, Duration::ZERO);
        poll_fn(|context| {
            let start = Instant::now();
            let poll = batch.as_mut().poll(context);
            busy += start.elapsed();
            if poll.is_ready() || busy > limit {
                self.is_short.store(busy <= limit, Relaxed);
            }
            poll
        })
        .await
    }

    async fn enter(&self) -> MutexGuard<'_, ()> {
        let queued = Instant::now();
        let place = self.queue.lock().await;
        self.is_overdue.store(queued.elapsed() > self.queue_time, Relaxed);
        place
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::future::{pending, ready};
    use std::pin::pin;

    #[test]
    fn every_step_of_a_batch_waits_for_the_one_before() {
        let (queue, two_steps) = (BatchQueue::new(Duration::MAX), pin!(woken()));
        let mut batch = pin!(queue.run_in_order(two_steps));
        assert!((&mut batch).now_or_never().is_none());
        let running = queue.queue.try_lock().unwrap();
        assert!((&mut batch).now_or_never().is_none());
        drop(running);
        assert!(batch.now_or_never().is_some());
    }

    #[test]
    fn a_batch_that_waits_for_its_commits_holds_up_no_other() {
        let (queue, never) = (BatchQueue::new(Duration::MAX), pin!(pending::<()>()));
        let mut waiting = pin!(queue.run_in_order(never));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(queue.run_in_order(pin!(ready(()))).now_or_never().is_some());
    }

    #[test]
    fn calls_are_short_by_the_time_that_the_last_batch_took_for_each() {
        let queue = BatchQueue::new(Duration::MAX);
        for (calls, is_short) in [(1, false), (100_000_000, true)] {
            let batch = pin!(async {
                woken().await;
                std::thread::sleep(2 * SHORT_CALL)
            });
            let mut batch = pin!(queue.measure(calls, batch));
            assert!((&mut batch).now_or_never().or(batch.now_or_never()).is_some());
            assert_eq!(queue.has_short_calls(), is_short);
        }
    }

    #[test]
    fn a_tenant_is_overloaded_while_batches_wait_behind_one_that_waited_too_long() {
        let queue = BatchQueue::new(Duration::ZERO);
        let (running, first, second) = (queue.queue.try_lock(), pin!(ready(())), pin!(ready(())));
        let (mut first, mut second) =
            (queue.run_in_order(first).boxed(), queue.run_in_order(second).boxed());
        assert!((&mut first).now_or_never().or((&mut second).now_or_never()).is_none());
        drop(running);
        assert!(first.now_or_never().is_some() && queue.is_overloaded());
        assert!(second.now_or_never().is_some() && !queue.is_overloaded());
    }
}
