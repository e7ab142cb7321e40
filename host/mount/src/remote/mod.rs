//! Optimistic transactions that run here, against a space's public routes.
//!
//! An `attempt` reads at one snapshot, or guesses from the `cache`, and buffers its writes. It sends
//! them as one txn, behind checks that all that it read is still so. A create whose look-up has just
//! been made thus takes one round trip.

mod attempt;
mod cache;

pub use attempt::Attempt;
pub(crate) use attempt::MAX_CACHED_PAGE;

use atoll_client::Space;
use atoll_fs::{Error, Fs, Result, Time};
use cache::Cache;
use parking_lot::Mutex;
use std::time::{Duration, Instant, SystemTime};
use tokio::runtime::Handle;

/// How long a transaction may go on losing to others.
const RETRY_TIME: Duration = Duration::from_secs(60);
const LONGEST_PAUSE_US: u64 = 50_000;

/// The way to one space's file system.
pub struct Remote {
    pub(crate) space: Space,
    runtime: Handle,
    cache: Mutex<Cache>,
}

pub(crate) fn refused(error: atoll_client::Error) -> Error {
    Error::Store { code: error.code().into(), message: error.to_string() }
}

impl Remote {
    /// `runtime` drives the connections, on a thread that does not call this.
    pub fn new(space: Space, runtime: Handle) -> Self {
        Self { space, runtime, cache: Mutex::default() }
    }

    /// Runs `body` as one strictly serializable transaction, as often as it takes.
    pub fn run<T>(&self, body: impl FnMut(&mut Fs<Attempt<'_>>) -> Result<T>) -> Result<T> {
        self.run_within(Duration::ZERO, body)
    }

    /// As [`Self::run`], but if `body` succeeds and writes nothing, it may have read what was seen
    /// up to `age` ago.
    pub(crate) fn run_within<T>(
        &self,
        age: Duration,
        mut body: impl FnMut(&mut Fs<Attempt<'_>>) -> Result<T>,
    ) -> Result<T> {
        let (start, mut losses) = (Instant::now(), 0);
        while start.elapsed() < RETRY_TIME {
            let mut fs = Fs::new(Attempt::new(self, age, losses > 0));
            let result = body(&mut fs);
            if fs.store().end(result.is_ok())? {
                return result;
            }
            // The first loss is mostly to a guess that was out of date.
            let most_us = (((1 << losses.min(10)) - 1) * 200).min(LONGEST_PAUSE_US);
            std::thread::sleep(Duration::from_micros(fastrand::u64(..=most_us)));
            losses += 1;
        }
        let message = "the operation kept conflicting with others; try again".into();
        Err(Error::Store { code: "overloaded".into(), message })
    }

    /// What `body`, which only reads, gives by what was seen up to `age` ago, if that is enough.
    pub(crate) fn recall<T>(
        &self,
        age: Duration,
        body: impl FnOnce(&mut Fs<Attempt<'_>>) -> Result<T>,
    ) -> Option<T> {
        let mut fs = Fs::new(Attempt::offline(self, age));
        body(&mut fs).ok().filter(|_| !fs.store().has_old_guess)
    }

    pub(crate) fn wait<T>(
        &self,
        request: impl Future<Output = atoll_client::Result<T>>,
    ) -> Result<T> {
        self.runtime.block_on(request).map_err(refused)
    }
}

pub(crate) fn time_of(time: SystemTime) -> Time {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(since) => since.as_nanos() as Time,
        Err(before) => -(before.duration().as_nanos() as Time),
    }
}

/// From the operating system, so that no two mounts draw the same.
pub(crate) fn random() -> u64 {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    u64::from_le_bytes(random.expect("the operating system gives random bytes").expose())
}
