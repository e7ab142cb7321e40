//! When a connection sends its rounds.

use super::Tally;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// A connection's timetable. It never slips, so a stall shows in every round that it delays.
pub struct Pace {
    pub(super) due: Instant,
    /// In a closed loop there is none, and each round is due when the last has ended.
    pub(super) interval: Option<Duration>,
    pub(super) end: Instant,
}

impl Pace {
    /// Waits for the next round, and gives the time from which its latency counts.
    pub async fn next(&mut self) -> Option<Instant> {
        let (due, now) = (self.due, Instant::now());
        if due.max(now) >= self.end {
            return None;
        }
        let Some(interval) = self.interval else { return Some(now) };
        self.due += interval;
        if due <= now {
            return Some(due);
        }
        // The connection is idle, so the timer's lateness is not the server's doing.
        sleep_until(due).await;
        Some(Instant::now())
    }

    /// Counts the rounds that were due but never sent, with the time that they had waited. Left
    /// out, they would hide a stall that lasts to the end of the run.
    pub fn abandon(&self, depth: u64, tally: &mut Tally) {
        const MAX_STEPS: u64 = 1000;
        let Some(interval) = self.interval else { return };
        let behind = self.end.saturating_duration_since(self.due);
        let rounds = behind.as_nanos().div_ceil(interval.as_nanos().max(1)) as u64;
        let step = rounds.div_ceil(MAX_STEPS).max(1);
        for round in (0..rounds).step_by(step as usize) {
            let waited = behind.mul_f64(1.0 - round as f64 / rounds as f64);
            tally.time(waited, step.min(rounds - round) * depth);
        }
        tally.unsent += rounds * depth;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test]
    async fn rounds_behind_a_stall_count_from_when_they_were_due() {
        let now = Instant::now();
        let mut pace =
            Pace { due: now - SECOND * 3, interval: Some(SECOND), end: now + SECOND * 3600 };
        for late in [3, 2, 1] {
            assert_eq!(pace.next().await, Some(now - SECOND * late));
        }
    }

    #[test]
    fn rounds_that_a_stall_kept_from_being_sent_are_in_the_percentiles() {
        let (due, mut tally) = (Instant::now(), Tally::default());
        Pace { due, interval: Some(SECOND / 1000), end: due + SECOND * 10 }.abandon(4, &mut tally);
        let summary = tally.summary(SECOND);
        assert_eq!(summary.unsent, 40_000);
        assert!((4900.0..5100.0).contains(&summary.latency_ms.p50));
    }
}
