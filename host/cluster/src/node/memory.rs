//! How the parts of a node share its memory.
//!
//! | Part | May have |
//! |---|---|
//! | The cells of its regions | `cell_memory`, less what replicas have and cache items are owed |
//! | Replicas | A quarter of what the cells leave |
//! | Cache items | What those and the logs leave. They are owed a quarter of all, or their quotas. |
//! | Other nodes' cells | What all of these leave of `cell_memory` |

use super::Node;

/// The part of `memory` that cache items keep however much other data there is.
const CACHE_PART: u64 = 4;
/// The part of `cell_memory` that cells keep in any case.
const LEAST_CELL_PART: u64 = 8;
/// The part of `cell_memory` that is offered to no other node, so that a full one offers nothing.
const SLACK_PART: u64 = 8;

impl Node {
    /// Ticks the parts that have memory, each with its share. Says whether a report is urgent.
    pub(super) fn tick_memory(&mut self) -> bool {
        let (cx, catalog) = (&mut self.cx, &self.coordinator.catalog);
        let (memory, cell_memory) = (cx.config.memory, cx.config.cell_memory);
        let logs = self.lanes.values().map(|lane| lane.replica.group.log_bytes());
        cx.logs = (logs.sum(), self.lanes.len() as u64);

        let owed = self.caches.memory().min(cx.reserved_memory.max(memory / CACHE_PART));
        let limit = cell_memory.saturating_sub(owed + self.replicas.memory());
        self.holder.tick(cx, catalog, limit.max(cell_memory / LEAST_CELL_PART));

        let left = memory.saturating_sub(self.holder.memory());
        self.replicas.tick(cx, catalog, left.saturating_sub(cx.reserved_memory));
        let left = left.saturating_sub(self.replicas.memory() + cx.logs.0);
        let has_news = self.caches.tick(cx, catalog, left.max(owed));

        let used = self.holder.memory() + self.replicas.memory() + self.caches.memory();
        self.victims.tick(cx, cell_memory.saturating_sub(used + cell_memory / SLACK_PART));
        has_news
    }
}
