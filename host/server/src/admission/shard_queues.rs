//! Runs the batches of short calls for one shard one after the other.
//!
//! A short call spends much of its time in its shard. Two threads that run such calls there at once
//! mostly pass the shard's lock and its cache lines back and forth. So a batch queues for the shard,
//! and the thread that would have contended parses requests, writes replies or serves another shard.
//! That is only for speed: the shard's lock and the validator keep calls apart, as ever.
//!
//! - A batch has the shard for one step of the scheduler, and never while it waits for anything.
//! - A tenant's batches first queue among themselves, so the shard's queue has one of each tenant.
//!   A quiet tenant thus waits for one step of each other, as it does in the scheduler.
//! - Calls that are not short, such as an interpreter's, do not queue, and so use every core.

use super::scheduler::{has_given_way, keeping_turn};
use atoll_cluster::Part;
use futures_util::future::poll_immediate;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};
use tokio::sync::{Mutex, MutexGuard};

/// The most that a short call takes.
const SHORT_CALL: Duration = Duration::from_micros(20);
/// For fewer calls than this, to wait and be woken costs more than to contend.
pub const LEAST_CALLS: usize = 8;

/// A first-in, first-out queue for each shard, or for each core if there are more shards. The
/// admitted requests bound them.
#[derive(Clone)]
pub struct ShardQueues {
    queues: Arc<[Mutex<()>]>,
    queue_time: Duration,
}

impl ShardQueues {
    /// With one core nothing runs at once, and there are none.
    pub fn new(cores: usize, queue_time: Duration) -> Self {
        let count = if cores > 1 { cores } else { 0 };
        Self { queues: (0..count).map(|_| Mutex::new(())).collect(), queue_time }
    }

    /// The way into them for one more tenant.
    pub fn for_tenant(&self) -> TenantQueues {
        TenantQueues {
            shards: self.clone(),
            own: self.queues.iter().map(|_| OwnQueue::default()).collect(),
        }
    }
}

pub struct TenantQueues {
    shards: ShardQueues,
    own: Box<[OwnQueue]>,
}

#[derive(Default)]
struct OwnQueue {
    queue: Mutex<()>,
    /// Whether the calls of the tenant's last batch here were not short.
    is_slow: AtomicBool,
    /// Whether the batch at its head has waited for longer than `queue_time`.
    is_overdue: AtomicBool,
}

impl OwnQueue {
    async fn enter(&self, queue_time: Duration) -> MutexGuard<'_, ()> {
        let queued = Instant::now();
        let first = self.queue.lock().await;
        self.is_overdue.store(queued.elapsed() > queue_time, Relaxed);
        first
    }
}

impl TenantQueues {
    /// Whether the tenant's batches wait for so long that it is to be given no more to do.
    pub fn is_overloaded(&self) -> bool {
        self.own.iter().any(|it| it.is_overdue.load(Relaxed) && it.queue.try_lock().is_err())
    }

    /// Drives a batch of `calls` for a shard.
    pub async fn run<F: Future>(
        &self,
        shard: Part,
        calls: usize,
        mut batch: Pin<&mut F>,
    ) -> F::Output {
        let Some(index) = shard.index().checked_rem(self.own.len()) else { return batch.await };
        let own = &self.own[index];
        let (limit, mut busy) = (SHORT_CALL * calls as u32, Duration::ZERO);
        loop {
            let turn = match own.is_slow.load(Relaxed) {
                true => None,
                false => Some((
                    own.enter(self.shards.queue_time).await,
                    keeping_turn(self.shards.queues[index].lock()).await,
                )),
            };
            let start = Instant::now();
            if let Some(output) = poll_immediate(&mut batch).await {
                own.is_slow.store(busy + start.elapsed() > limit, Relaxed);
                return output;
            }
            busy += start.elapsed();
            drop(turn);
            if !has_given_way() || busy > limit {
                break;
            }
            suspend().await;
        }
        own.is_slow.store(busy > limit, Relaxed);
        suspend().await;
        batch.await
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
    use std::pin::pin;

    const SHARD: Part = Part::CONTROL;

    fn is_done_at_once(queues: &TenantQueues) -> bool {
        queues.run(SHARD, LEAST_CALLS, pin!(async {})).now_or_never().is_some()
    }

    #[test]
    fn only_a_batch_of_short_calls_waits_for_its_shard() {
        let shards = ShardQueues::new(2, Duration::ZERO);
        let (tenant, _busy) = (shards.for_tenant(), shards.queues[0].try_lock().unwrap());
        assert!(!is_done_at_once(&tenant));

        tenant.own[0].is_slow.store(true, Relaxed);
        assert!(is_done_at_once(&tenant));
    }

    #[test]
    fn a_batch_that_waits_for_its_commits_does_not_hold_the_shard() {
        let tenant = ShardQueues::new(2, Duration::ZERO).for_tenant();
        let never = pin!(std::future::pending::<()>());
        let mut waiting = pin!(tenant.run(SHARD, LEAST_CALLS, never));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(
            tenant.shards.queues[0].try_lock().is_ok() && tenant.own[0].queue.try_lock().is_ok()
        );
    }

    #[test]
    fn a_tenant_is_overloaded_while_batches_wait_behind_one_that_waited_too_long() {
        let tenant = ShardQueues::new(2, Duration::ZERO).for_tenant();
        let (held, first, second) =
            (tenant.shards.queues[0].try_lock(), pin!(async {}), pin!(async {}));
        let [mut first, mut second] = [
            tenant.run(SHARD, LEAST_CALLS, first).boxed(),
            tenant.run(SHARD, LEAST_CALLS, second).boxed(),
        ];
        assert!((&mut first).now_or_never().or((&mut second).now_or_never()).is_none());
        drop(held);
        assert!(first.now_or_never().is_some() && tenant.is_overloaded());
        assert!(second.now_or_never().is_some() && !tenant.is_overloaded());
    }

    #[tokio::test]
    async fn a_quiet_tenant_waits_for_one_batch_of_a_busy_one() {
        let shards = ShardQueues::new(2, Duration::ZERO);
        let (busy, quiet, order) =
            (shards.for_tenant(), shards.for_tenant(), parking_lot::Mutex::new(Vec::new()));
        let run = async |queues: &TenantQueues, name| {
            queues.run(SHARD, 1_000_000, pin!(async { order.lock().push(name) })).await
        };
        let held = shards.queues[0].lock().await;
        let batches =
            [run(&busy, "busy"), run(&busy, "busy"), run(&busy, "busy"), run(&quiet, "quiet")];
        tokio::join!(biased; futures_util::future::join_all(batches), async { drop(held) });
        assert_eq!(*order.lock(), ["busy", "quiet", "busy", "busy"]);
    }
}
