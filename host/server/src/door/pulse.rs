//! Notices that the process has been paused.
//!
//! A node that wakes still believes what it last heard, and may take messages that waited in its
//! sockets for news. So after a pause the door trusts no token until the catalog has been refreshed.

use atoll_txn::Cluster;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

const BEAT: Duration = Duration::from_millis(200);
/// A longer gap between beats is a pause.
const PAUSE_MS: u64 = 1_000;

pub struct Pulse {
    origin: Instant,
    last_beat_ms: AtomicU64,
}

impl Pulse {
    pub fn start(cluster: Cluster) -> Arc<Self> {
        let pulse = Arc::new(Self { origin: Instant::now(), last_beat_ms: AtomicU64::new(0) });
        tokio::spawn(pulse.clone().beat(cluster));
        pulse
    }

    /// Whether the catalog has been refreshed since the last pause before `now`.
    pub fn is_steady(&self, now: Instant) -> bool {
        self.ms_at(now) < self.last_beat_ms.load(Ordering::Acquire) + PAUSE_MS
    }

    async fn beat(self: Arc<Self>, cluster: Cluster) {
        loop {
            let now = Instant::now();
            if self.is_steady(now) || cluster.refresh_catalog().await.is_ok() {
                self.last_beat_ms.store(self.ms_at(now), Ordering::Release);
            }
            tokio::time::sleep(BEAT).await;
        }
    }

    fn ms_at(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_millis() as u64
    }
}
