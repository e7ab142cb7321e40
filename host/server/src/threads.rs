//! The threads that have a runtime of their own: those of the shards, and those that no guest may delay.

use anyhow::Result;
use atoll_cluster::{Config, Part};
use std::cell::Cell;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

thread_local! {
 static IS_SHARD_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// A runtime on a thread of its own.
pub(crate) fn side_runtime(name: &str) -> Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name(name.into())
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

/// A thread for each shard, or for each core if there are more shards. With one core there are none.
///
/// A shard's batches run on its thread, and their commits are applied there. So its data stays in one
/// core's cache, and only requests and replies cross between cores.
pub(crate) struct ShardThreads(Box<[Handle]>);

impl ShardThreads {
    pub fn start(config: &Config) -> Result<Self> {
        let count = if config.cores > 1 { config.shards.min(config.cores) } else { 0 };
        let start = |_| {
            let runtime = side_runtime("shard")?;
            runtime.spawn(async { IS_SHARD_THREAD.set(true) });
            Ok(runtime)
        };
        (0..count).map(start).collect::<Result<_>>().map(Self)
    }

    pub fn is_current() -> bool {
        IS_SHARD_THREAD.get()
    }

    /// The number of a shard's thread, and its runtime.
    pub fn of(&self, shard: Part) -> Option<(usize, &Handle)> {
        let index = shard.index().checked_sub(1)?.checked_rem(self.0.len())?;
        Some((index, &self.0[index]))
    }
}

/// Runs `work` on another runtime. It is dropped there if this is dropped.
pub(crate) async fn run_on<T: Send + 'static>(
    runtime: &Handle,
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    let (mut sender, result) = oneshot::channel();
    runtime.spawn(async move {
        tokio::select! {
            biased;
            output = work => drop(sender.send(output)),
            () = sender.closed() => {}
        }
    });
    result.await.expect("a shard's thread runs for as long as the node")
}
