//! Notices that the disk is behind its writers, for the log, the status and the metrics.
//!
//! A backlog comes and goes with each checkpoint, and a log may be long for a watch or a backup. So
//! a leaky bucket decides: the disk is behind once it has been so for over a third of the time.

use super::Usage;
use crate::context::Context;
use crate::message::Backlog;

/// A tick at which the disk is behind adds 2 to the level, and any other takes 1 off. So these are 1 s
/// to begin, and up to 3 s to end.
const ONSET_LEVEL: u8 = 40;
const HIGHEST_LEVEL: u8 = 60;

#[derive(Default)]
pub(super) struct BacklogMonitor {
    pub backlog: Backlog,
    level: u8,
    /// When the level last rose from 0.
    since_ms: u64,
}

impl BacklogMonitor {
    pub fn tick(&mut self, cx: &Context, usage: Usage) {
        let (bytes, is_behind) = (usage.unflushed, usage.behind > 0);
        if self.level == 0 {
            self.since_ms = cx.now.steady_ms;
        }
        self.level = if is_behind {
            HIGHEST_LEVEL.min(self.level + 2)
        } else {
            self.level.saturating_sub(1)
        };
        let least = if self.backlog.behind_ms.is_some() { 1 } else { ONSET_LEVEL };
        let behind_ms = (self.level >= least).then(|| cx.since(self.since_ms));
        let backlog = Backlog { bytes, behind_ms };
        match (std::mem::replace(&mut self.backlog, backlog).behind_ms, behind_ms) {
            (None, Some(_)) => tracing::warn!("the disk is {backlog}"),
            (Some(ms), None) => tracing::info!("the disk has caught up, after {} s", ms / 1_000),
            _ => {}
        }
    }
}
