//! A lane's time, during one term.
//!
//! Expiry is final because the time in a lane's log never falls. So a lane that has followed a wrong
//! clock into the future cannot go back. It is given an *offset* instead: its log and the expiry times
//! in its cells stay as they are, and users are shown all of them less the offset. What has expired
//! stays expired, and all else keeps the time that it had left. No cell is rewritten.

use super::state::LaneState;
use crate::clock::TOLERANCE_MS;
use crate::context::Context;

/// Each node may be off by the tolerance, so a lane that is ahead by less than this is not wrong.
const AHEAD_MS: u64 = 3 * TOLERANCE_MS;

pub(crate) struct LaneTime {
    /// The stored time of the latest snapshot or commit. It never falls.
    time_ms: u64,
    /// The steady clock when `time_ms` was last set.
    timed_ms: u64,
    /// That of the applied state.
    pub offset_ms: u64,
}

impl LaneTime {
    pub(super) fn new(cx: &Context, state: &LaneState) -> Self {
        Self { time_ms: state.time_ms, timed_ms: cx.now.steady_ms, offset_ms: state.time_offset_ms }
    }

    /// The stored time. While the node's time is behind it, it goes on by the steady clock.
    pub fn now_ms(&mut self, cx: &Context) -> u64 {
        let clock_ms = cx.now.wall_ms + self.offset_ms;
        self.time_ms = (self.time_ms + cx.since(self.timed_ms)).max(clock_ms);
        self.timed_ms = cx.now.steady_ms;
        self.time_ms
    }

    /// The same, but no earlier than a commit's own time, if a node's clock can have shown that.
    pub fn now_for_commit_ms(&mut self, cx: &Context, commit_ms: u64) -> u64 {
        if commit_ms > self.now_ms(cx) {
            let latest_ms = cx.clock.cluster_ms().unwrap_or(0) + TOLERANCE_MS + self.offset_ms;
            self.time_ms = self.time_ms.max(commit_ms.min(latest_ms));
        }
        self.time_ms
    }

    /// How far the time that users see is ahead of the cluster's, if that is enough to be wrong.
    pub fn ahead_ms(&self, cx: &Context) -> Option<u64> {
        let stored_ms = self.time_ms + cx.since(self.timed_ms);
        stored_ms.checked_sub(cx.now.wall_ms + self.offset_ms).filter(|&ms| ms > AHEAD_MS)
    }
}
