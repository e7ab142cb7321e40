//! Notices that the process has been paused, or its machine suspended.
//!
//! A node that wakes still believes what it last heard, and may take messages that waited in its
//! sockets for news. So after a pause no token is trusted until the catalog has been refreshed.

use super::uptime::Uptime;
use atoll_txn::Cluster;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);
/// A longer gap between ticks is a pause.
const PAUSE_MS: u64 = 1_000;

pub struct PauseDetector {
    last_tick_ms: AtomicU64,
}

impl PauseDetector {
    pub fn start(cluster: Cluster) -> Arc<Self> {
        let detector = Arc::new(Self { last_tick_ms: Uptime::now().as_millis().into() });
        tokio::spawn(detector.clone().tick(cluster));
        detector
    }

    /// Whether the catalog has been refreshed since the last pause before `now`.
    pub fn is_caught_up(&self, now: Uptime) -> bool {
        now.as_millis() < self.last_tick_ms.load(Ordering::Acquire) + PAUSE_MS
    }

    async fn tick(self: Arc<Self>, cluster: Cluster) {
        loop {
            let now = Uptime::now();
            if self.is_caught_up(now) || cluster.refresh_catalog().await.is_ok() {
                self.last_tick_ms.store(now.as_millis(), Ordering::Release);
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
