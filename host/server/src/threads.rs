//! The threads that have a runtime of their own: those of the shards, and those that no guest may delay.

use anyhow::Result;
use atoll_cluster::{Config, Part};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// A thread that has had no batch of its own for this long helps its neighbour.
const IDLE_MS: u64 = 20;

thread_local! {
 static IS_SHARD_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// A runtime on a thread of its own.
pub(crate) fn side_runtime(name: &str) -> Result<Handle> {
    // What other threads wake must not wait behind many tasks, each of which may run a batch.
    let runtime = Builder::new_current_thread()
        .global_queue_interval(2)
        .event_interval(8)
        .enable_all()
        .build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name.into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// A thread for each shard, or for each core if there are more shards. With one core there are none.
///
/// A shard's batches run on its thread, and their commits are applied there. So its data stays in one
/// core's cache, and only requests and replies cross between cores. A shard with a backlog gives
/// every other batch to the next thread, if that is idle. More helpers would only contend for its lock.
pub(crate) struct ShardThreads(Box<[CachePadded<ShardThread>]>);

struct ShardThread {
    runtime: Handle,
    /// When its own shards last had a batch.
    used_ms: AtomicU64,
    is_helpers_turn: AtomicBool,
}

impl ShardThreads {
    pub fn start(config: &Config) -> Result<Self> {
        let count = if config.cores > 1 { config.shards.min(config.cores) } else { 0 };
        let start = |_| {
            let runtime = side_runtime("shard")?;
            runtime.spawn(async { IS_SHARD_THREAD.set(true) });
            Ok(ShardThread { runtime, used_ms: 0.into(), is_helpers_turn: false.into() }.into())
        };
        (0..count).map(start).collect::<Result<_>>().map(Self)
    }

    pub fn is_current() -> bool {
        IS_SHARD_THREAD.get()
    }

    /// The number of a shard's thread.
    pub fn index_of(&self, shard: Part) -> Option<usize> {
        shard.index().checked_sub(1)?.checked_rem(self.0.len())
    }

    pub fn runtime(&self, index: usize) -> &Handle {
        &self.0[index].runtime
    }

    /// The thread for a batch of a shard whose own is `home`.
    pub fn pick(&self, home: usize, has_backlog: bool, now_ms: u64) -> usize {
        let next = (home + 1) % self.0.len();
        self.0[home].used_ms.store(now_ms, Relaxed);
        let may_help = has_backlog && now_ms >= self.0[next].used_ms.load(Relaxed) + IDLE_MS;
        if may_help && self.0[home].is_helpers_turn.fetch_not(Relaxed) { next } else { home }
    }
}

/// Runs `work` on another runtime. It is dropped there if this is dropped. What it spawns, such as the
/// loading of a module, runs on the caller's.
pub(crate) async fn run_on<T: Send + 'static>(
    runtime: &Handle,
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let ((mut sender, result), caller) = (oneshot::channel(), Handle::current());
    runtime.spawn(async move {
        let mut work = pin!(work);
        let work = poll_fn(|context| {
            let _spawns_there = caller.enter();
            work.as_mut().poll(context)
        });
        tokio::select! {
            biased;
            () = sender.closed() => {}
            output = work => drop(sender.send(output)),
        }
    });
    result.await.expect("a shard's thread runs for as long as the node")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_backlog_is_shared_and_only_with_an_idle_neighbour() {
        let threads =
            ShardThreads::start(&Config { cores: 3, shards: 3, ..Config::default() }).unwrap();
        let picks = |has_backlog, now_ms| [(); 4].map(|()| threads.pick(2, has_backlog, now_ms));
        assert_eq!(picks(false, 1_000), [2; 4]);
        assert_eq!(picks(true, 1_000), [2, 0, 2, 0]);
        assert_eq!(threads.pick(0, false, 1_000), 0);
        assert_eq!(picks(true, 1_000 + IDLE_MS - 1), [2; 4]);
        assert_eq!(picks(true, 1_000 + IDLE_MS), [2, 0, 2, 0]);
    }
}
