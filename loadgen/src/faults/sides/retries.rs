//! A call applies once, and gives one reply, however often it is sent under its idempotency key.

use super::{PROBE, SHARED, Side, SideWorkload, Site};
use anyhow::{Result, ensure};
use atoll_client::Space;
use serde_json::json;
use std::time::Duration;

/// How many calls back a late repeat reaches, so that some come after a failover.
const REACH: u64 = 20;

pub struct Retries {
    calls: u64,
}

impl SideWorkload for Retries {
    const NAME: &str = "Retries";
    const PAUSE: Duration = Duration::from_millis(100);
    const NEEDED: &[&str] = &["calls", "repeats"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self { calls: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        self.calls += 1;
        // The second copy races the first, most often through another node.
        tokio::try_join!(send(side, self.calls), send(side, self.calls))?;
        side.count("calls");
        send(side, self.calls - rand::random_range(0..REACH.min(self.calls))).await?;
        side.add("repeats", 2);
        Ok(())
    }
}

/// Sends the call of this number. It raises a counter, and so must give that same number.
async fn send(side: &Side, call: u64) -> Result<()> {
    let raise = async |space: Space| space.call(PROBE, "busy", &json!({"key": "raised"})).await;
    let count: u64 = side.insist_under(&format!("raise-{call}"), SHARED, raise).await?;
    ensure!(count == call, "call {call} raised the counter to {count}");
    Ok(())
}
