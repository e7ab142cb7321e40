//! Where a tenant's batches run, and how many at once.
//!
//! A short call spends much of its time in its shard's data, so a batch of them goes to the shard's
//! thread. That thread serves tenants in round robin, since each has one batch there that is ready to
//! run, and its others wait here. So a quiet tenant waits for one step of each other tenant. A batch
//! has its place for one step of the scheduler, and never while it waits for anything else.
//!
//! Calls that are not short, such as an interpreter's, run on any thread, and so use every core.

use super::scheduler::has_given_way;
use futures_util::future::poll_immediate;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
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

    /// Drives a batch, in order with the others if it `is_queued`, and notes how long its `calls` take.
    pub async fn run<F: Future>(
        &self,
        calls: usize,
        is_queued: bool,
        mut batch: Pin<&mut F>,
    ) -> F::Output {
        let (limit, mut busy) = (SHORT_CALL * calls as u32, Duration::ZERO);
        loop {
            let place = if is_queued { Some(self.enter().await) } else { None };
            let start = Instant::now();
            if let Some(output) = poll_immediate(&mut batch).await {
                self.is_short.store(busy + start.elapsed() <= limit, Relaxed);
                return output;
            }
            busy += start.elapsed();
            drop(place);
            if !has_given_way() {
                break;
            }
            suspend().await;
        }
        self.is_short.store(busy <= limit, Relaxed);
        suspend().await;
        batch.await
    }

    async fn enter(&self) -> MutexGuard<'_, ()> {
        let queued = Instant::now();
        let place = self.queue.lock().await;
        self.is_overdue.store(queued.elapsed() > self.queue_time, Relaxed);
        place
    }
}

/// Is pending once, and leaves it to what was polled before it to wake the task.
fn suspend() -> impl Future<Output = ()> {
    let mut has_suspended = false;
    poll_fn(move |_| {
        if std::mem::replace(&mut has_suspended, true) { Poll::Ready(()) } else { Poll::Pending }
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;
    use std::future::{pending, ready};
    use std::pin::pin;

    #[test]
    fn only_a_queued_batch_waits_for_the_one_before() {
        let queue = BatchQueue::new(Duration::MAX);
        let _running = queue.queue.try_lock().unwrap();
        assert!(queue.run(8, true, pin!(ready(()))).now_or_never().is_none());
        assert!(queue.run(8, false, pin!(ready(()))).now_or_never().is_some());
    }

    #[test]
    fn a_batch_that_waits_for_its_commits_holds_up_no_other() {
        let (queue, never) = (BatchQueue::new(Duration::MAX), pin!(pending::<()>()));
        let mut waiting = pin!(queue.run(8, true, never));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(queue.run(8, true, pin!(ready(()))).now_or_never().is_some());
    }

    #[test]
    fn calls_are_short_by_the_time_that_the_last_batch_took_for_each() {
        let queue = BatchQueue::new(Duration::MAX);
        for (calls, is_short) in [(1, false), (100_000_000, true)] {
            let batch = pin!(async { std::thread::sleep(2 * SHORT_CALL) });
            queue.run(calls, true, batch).now_or_never().unwrap();
            assert_eq!(queue.has_short_calls(), is_short);
        }
    }

    #[test]
    fn a_tenant_is_overloaded_while_batches_wait_behind_one_that_waited_too_long() {
        let queue = BatchQueue::new(Duration::ZERO);
        let (running, first, second) = (queue.queue.try_lock(), pin!(ready(())), pin!(ready(())));
        let (mut first, mut second) =
            (queue.run(8, true, first).boxed(), queue.run(8, true, second).boxed());
        assert!((&mut first).now_or_never().or((&mut second).now_or_never()).is_none());
        drop(running);
        assert!(first.now_or_never().is_some() && queue.is_overloaded());
        assert!(second.now_or_never().is_some() && !queue.is_overloaded());
    }
}
