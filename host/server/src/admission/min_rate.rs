//! Cuts off a transfer that stops or trickles, so that a slow client cannot keep what it has claimed.

use std::time::{Duration, Instant};
use tokio::time::error::Elapsed;

/// The time for which a transfer may still be waited for. Waiting uses it up, and bytes earn it back.
pub struct MinRate {
    slack: Duration,
    max_slack: Duration,
}

impl MinRate {
    pub const BYTES_PER_SECOND: u32 = 4 << 10;

    /// The transfer may be silent for `max_slack`, or fall that far behind the rate.
    pub fn new(max_slack: Duration) -> Self {
        Self { slack: max_slack, max_slack }
    }

    pub async fn wait<T>(&mut self, transfer: impl Future<Output = T>) -> Result<T, Elapsed> {
        let start = Instant::now();
        let result = tokio::time::timeout(self.slack, transfer).await;
        self.slack = self.slack.saturating_sub(start.elapsed());
        result
    }

    pub fn credit(&mut self, bytes: usize) {
        let earned = Duration::from_secs(bytes as u64) / Self::BYTES_PER_SECOND;
        self.slack = self.max_slack.min(self.slack + earned);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::future::pending;

    #[tokio::test]
    async fn silence_uses_up_the_slack_and_bytes_earn_back_no_more_than_all_of_it() {
        let most = Duration::from_millis(20);
        let mut rate = MinRate::new(most);
        assert!(rate.wait(pending::<()>()).await.is_err() && rate.slack.is_zero());
        rate.credit(64);
        assert_eq!(rate.slack, Duration::from_secs(1) / 64);
        rate.credit(1 << 30);
        assert_eq!(rate.slack, most);
    }
}
