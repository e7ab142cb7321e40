//! Waiting for conditions and for signals.

use anyhow::{Result, bail};
use std::fmt::Display;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

const INTERVAL: Duration = Duration::from_millis(25);

/// Paces a loop that polls for a condition, and ends it at a deadline.
pub struct Poll {
    started: Instant,
    limit: Duration,
}

impl Poll {
    /// A loop that may take up to `limit`.
    pub fn within(limit: Duration) -> Self {
        Self { started: Instant::now(), limit }
    }

    /// Pauses before the next look, or fails with `obstacle` if the time is up.
    pub async fn again(&self, obstacle: impl Display) -> Result<()> {
        if self.started.elapsed() >= self.limit {
            bail!("gave up after {:.0?}: {obstacle}", self.limit);
        }
        sleep(INTERVAL).await;
        Ok(())
    }
}

/// Resolves at SIGINT or SIGTERM, which from this call on no longer end the process.
pub fn interrupted() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
