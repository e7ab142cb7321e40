//! The rate and the waits of one load, over all of its connections.

use crate::figures::percentiles;
use crate::load::txn::Connection;
use crate::load::{Summary, Tally};
use anyhow::Result;
use std::cell::RefCell;
use std::fmt;
use std::io::Write;
use std::time::{Duration, Instant};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

pub struct Meter {
    start: Instant,
    counts: RefCell<Counts>,
}

#[derive(Default)]
struct Counts {
    tally: Tally,
    refusals: u64,
    interval: Interval,
}

/// What has happened since the last line of progress.
#[derive(Default)]
struct Interval {
    start: Duration,
    operations: u64,
    longest_wait: Duration,
}

pub struct Measured {
    pub summary: Summary,
    refusals: u64,
}

impl Meter {
    pub fn start() -> Self {
        Self { start: Instant::now(), counts: RefCell::default() }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    /// Commits a transaction that counts as so many operations. Its wait includes its retries.
    pub async fn commit(&self, connection: &mut Connection, operations: u64) -> Result<()> {
        let wait = connection.commit().await?;
        let Counts { tally, refusals, interval } = &mut *self.counts.borrow_mut();
        tally.succeeded += operations;
        tally.time(wait, operations);
        *refusals += std::mem::take(&mut connection.refusals);

        interval.operations += operations;
        interval.longest_wait = interval.longest_wait.max(wait);
        let now = self.elapsed();
        if now - interval.start >= PROGRESS_INTERVAL {
            let rate = interval.operations as f64 / (now - interval.start).as_secs_f64();
            let (second, wait) = (now.as_secs(), interval.longest_wait);
            _ = writeln!(std::io::stderr(), "{second:>8} s  {rate:.0}/s, longest wait {wait:.0?}");
            *interval = Interval { start: now, ..Interval::default() };
        }
        Ok(())
    }

    pub fn finish(self) -> Measured {
        let Counts { tally, refusals, .. } = self.counts.into_inner();
        Measured { summary: tally.summary(self.start.elapsed()), refusals }
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Summary { per_second, seconds, latency_ms, .. } = &self.summary;
        write!(out, "{per_second:.0}/s for {seconds:.1} s; {}", percentiles(latency_ms))?;
        write!(out, ", longest {:.0} ms; {} refusals", latency_ms.max, self.refusals)
    }
}
