//! Time, tasks and randomness for the service.

use crate::secret;
use atoll_service::Env;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// The tokio runtime that the calling thread belongs to.
#[derive(Clone, Copy, Default)]
pub struct Tokio;

impl Env for Tokio {
    fn now(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn sleep(&self, time: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep(time)
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(task);
    }

    fn random<const N: usize>(&self) -> [u8; N] {
        secret::random()
    }
}
