//! Notices that the process has been paused, or its machine suspended.
//!
//! A node that wakes still believes what it last heard, and may take messages that waited in its
//! sockets for news. So after a pause the door trusts no token until the catalog has been refreshed.

use crate::admission::uptime::Uptime;
use atoll_txn::Cluster;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

const BEAT: Duration = Duration::from_millis(200);
/// A longer gap between beats is a pause.
const PAUSE_MS: u64 = 1_000;

pub struct Pulse {
    last_beat_ms: AtomicU64,
}

impl Pulse {
    pub fn start(cluster: Cluster) -> Arc<Self> {
        let pulse = Arc::new(Self { last_beat_ms: Uptime::now().as_millis().into() });
        tokio::spawn(pulse.clone().beat(cluster));
        pulse
    }

    /// Whether the catalog has been refreshed since the last pause before `now`.
    pub fn is_steady(&self, now: Uptime) -> bool {
        now.as_millis() < self.last_beat_ms.load(Ordering::Acquire) + PAUSE_MS
    }

    async fn beat(self: Arc<Self>, cluster: Cluster) {
        loop {
            let now = Uptime::now();
            if self.is_steady(now) || cluster.refresh_catalog().await.is_ok() {
                self.last_beat_ms.store(now.as_millis(), Ordering::Release);
            }
            tokio::time::sleep(BEAT).await;
        }
    }
}
