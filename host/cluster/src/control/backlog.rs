//! Notices that the disk is behind its writers, for the log, the status and the metrics.
//!
//! A backlog comes and goes with each checkpoint. So it counts only once it has kept coming for a
//! while, and ends only once it has stayed away.

use crate::context::Context;
use crate::message::Backlog;
use crate::shard::Shards;

const ONSET_MS: u64 = 1_000;
const CALM_MS: u64 = 3_000;

#[derive(Default)]
pub(super) struct BacklogMonitor {
    pub backlog: Backlog,
    /// When writers were first and last seen to be slowed.
    slowed_ms: Option<[u64; 2]>,
}

impl BacklogMonitor {
    pub fn tick(&mut self, cx: &Context, shards: &Shards) {
        let (now_ms, mut bytes) = (cx.now.steady_ms, 0);
        for shard in shards.each() {
            bytes += shard.holder.unflushed_bytes();
            if shard.holder.is_behind(&shard.cx) {
                self.slowed_ms.get_or_insert([now_ms; 2])[1] = now_ms;
            }
        }
        self.slowed_ms.take_if(|[_, last_ms]| cx.since(*last_ms) >= CALM_MS);
        let behind_ms =
            self.slowed_ms.map(|[first, last]| last - first).filter(|&it| it >= ONSET_MS);
        let backlog = Backlog { bytes, behind_ms };
        match (std::mem::replace(&mut self.backlog, backlog).behind_ms, behind_ms) {
            (None, Some(_)) => tracing::warn!("the disk is {backlog}"),
            (Some(ms), None) => tracing::info!("the disk has caught up, after {} s", ms / 1_000),
            _ => {}
        }
    }
}
