//! Garbage collection, as a lane's leader directs it: which old versions, and how much of the log,
//! the holders and voters may drop.
//!
//! The watermark is the oldest snapshot in use on any node. It never falls below what has been
//! published, and never passes what is applied, so a new snapshot is always at or above it.

use super::LaneLog;
use super::followers::Feeds;
use crate::context::Context;
use crate::message::{Message, Watermarks};
use crate::pins::{Leases, Pins};
use atoll_model::{LaneId, Version};

/// They are published this often while they change, and ten times more rarely while they do not.
const PUBLISH_MS: u64 = 100;

pub(super) struct Collector {
    /// The snapshots in use on this node, and on the others.
    pub pins: Pins,
    pub leases: Leases,
    published: Watermarks,
    published_ms: u64,
}

impl Collector {
    pub fn new(cx: &Context, lane: LaneId, term: u64) -> Self {
        let (pins, leases) = Default::default();
        let published = Watermarks { lane, term, ..Watermarks::default() };
        Self { pins, leases, published, published_ms: cx.now.steady_ms }
    }

    pub fn watermark(&mut self, cx: &Context, log: &LaneLog) -> Version {
        let (group, applied) = (&log.group, log.applied_version());
        let in_use = [self.pins.oldest(cx), self.leases.oldest(cx)].into_iter().flatten();
        // Holders write nothing above it, so an old snapshot would keep the log from shrinking.
        let needed = group.next_base_index().filter(|_| group.is_log_overlong(cx));
        let least = needed.map(Version::end_of).unwrap_or_default().max(self.published.watermark);
        let watermark = in_use.fold(applied, Version::min).max(least);
        assert!(watermark <= applied, "the watermark has passed what is applied");
        watermark
    }

    /// Publishes them when due, and with them a feed message, by which a holder notices a gap.
    pub fn publish(
        &mut self,
        cx: &mut Context,
        log: &mut LaneLog,
        feeds: &mut Feeds,
        time_ms: u64,
    ) {
        let (old, watermark) = (self.published, self.watermark(cx, log));
        let LaneLog { group, state, retention } = log;
        let needs =
            feeds.needs().map(|(_, needed)| needed).chain(retention.needed_after(cx, group));
        let new = Watermarks {
            watermark,
            trim: needs.fold(group.applied(), u64::min),
            flush_to: group.next_base_index().filter(|_| group.is_trim_urgent(cx)).unwrap_or(0),
            is_watched: retention.is_watched(cx),
            ..old
        };
        // Writers may be waiting for the log to be trimmed.
        let is_urgent = old.flush_to != new.flush_to || (old.flush_to > 0 && old.trim != new.trim);
        let period_ms = if old == new { 10 * PUBLISH_MS } else { PUBLISH_MS };
        if cx.every(&mut self.published_ms, if is_urgent { 0 } else { period_ms }) {
            self.published = new;
            feeds.flush(cx, group, state, |_, _| true);
            for node in feeds.nodes_in_use(group) {
                cx.send(node, Message::Watermarks(new, time_ms));
            }
        }
    }
}
