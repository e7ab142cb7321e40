//! Time, tasks and randomness, as the server and the simulator each provide them.

use futures_util::future::{Either, select};
use std::pin::pin;
use std::time::Duration;

/// All that this crate takes from an async runtime. Clones share one clock and one set of tasks.
///
/// A simulated run repeats only if nothing else decides the order of events. So code that is generic
/// over this trait reads no other clock, iterates over no randomly seeded map, and uses neither
/// `select!` nor `tokio::sync::watch`, which both choose at random whom to serve first.
pub trait Env: Clone + Send + Sync + 'static {
    /// A monotonic clock: the time since some moment before this process began to serve.
    fn now(&self) -> Duration;

    /// Resolves once `time` has passed, which for [`Duration::MAX`] is never.
    fn sleep(&self, time: Duration) -> impl Future<Output = ()> + Send;

    /// Runs `task` in the background, until it ends or the process does.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static);

    /// Bytes that a tenant cannot predict.
    fn random<const N: usize>(&self) -> [u8; N];

    /// The output of `work`, or `None` if `time` passes first. Work that is ready wins.
    fn timeout<F>(&self, time: Duration, work: F) -> impl Future<Output = Option<F::Output>> + Send
    where
        F: Future + Send,
    {
        async move {
            match select(pin!(work), pin!(self.sleep(time))).await {
                Either::Left((output, _)) => Some(output),
                Either::Right(_) => None,
            }
        }
    }
}
