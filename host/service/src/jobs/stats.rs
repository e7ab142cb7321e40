//! A job's figures and log, gathered from the nodes' reports.

use super::messages::Usage;
use atoll_model::NodeId;
use atoll_model::job::{Log, Progress};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const MAX_LOG_LINES: usize = 1_000;
const MAX_LOG_BYTES: usize = 64 << 10;

#[derive(Default, Serialize, Deserialize)]
pub struct Stats {
    /// The sums of the epochs that are over.
    earlier: Usage,
    nodes: BTreeMap<NodeId, Usage>,
    progress: BTreeMap<u32, Progress>,
    pub restarts: u64,
}

impl Stats {
    /// Says whether there is news besides bytes, which grow by the very saving of these.
    pub fn note(&mut self, node: NodeId, usage: Usage, progress: Vec<(u32, Progress)>) -> bool {
        let old = self.nodes.insert(node, usage).unwrap_or_default();
        if old.epoch != usage.epoch {
            self.earlier.bytes_sent += old.bytes_sent;
            self.earlier.conflicts += old.conflicts;
        }
        let has_news = !progress.is_empty() || old.conflicts != usage.conflicts;
        self.progress.extend(progress);
        has_news
    }

    pub fn sum(&self, of: fn(&Usage) -> u64) -> u64 {
        self.nodes.values().chain([&self.earlier]).map(of).sum()
    }

    pub fn progress(&self) -> Progress {
        self.progress.values().fold(Progress::default(), |sum, worker| Progress {
            done: sum.done.saturating_add(worker.done),
            total: sum.total.saturating_add(worker.total),
        })
    }
}

/// Drops the oldest lines of a log, down to its bounds.
pub fn shorten(log: &mut Log) {
    let mut bytes = 0;
    let fits = |length: &usize| {
        bytes += length;
        bytes <= MAX_LOG_BYTES
    };
    let lengths = log.lines.iter().rev().take(MAX_LOG_LINES).map(|line| line.message.len());
    let excess = log.lines.len() - lengths.take_while(fits).count();
    log.lines.drain(..excess);
    log.dropped += excess as u64;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_report_counts_once_and_a_nodes_earlier_epoch_stays_counted() {
        let mut stats = Stats::default();
        for (node, epoch, bytes_sent) in [(1, 7, 10), (2, 8, 100), (1, 7, 30), (1, 9, 5)] {
            stats.note(NodeId(node), Usage { epoch, bytes_sent, conflicts: 0 }, Vec::new());
        }
        assert_eq!(stats.sum(|usage| usage.bytes_sent), 135);
    }
}
