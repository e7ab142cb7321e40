//! Intention sets: which nodes have lately read the cells around each cell.
//!
//! Cells are neighbours if their keys differ only in the last byte: consecutive blocks, objects that
//! were allocated together, or keys that end in a number.

use atoll_model::{CellKey, NodeId, SpaceId};
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

/// An epoch ends after this long, or once it has seen this many neighbourhoods.
const EPOCH_MS: u64 = 600_000;
const NEIGHBOURHOODS: usize = 4_096;
const NODES_PER_SET: usize = 4;
/// The reads in this epoch and the last that put a node in a set.
const LEAST_READS: u32 = 2;

type Counts = BTreeMap<u64, SmallVec<[(NodeId, u32); NODES_PER_SET]>>;

#[derive(Default)]
pub(super) struct Intentions {
    current: Counts,
    previous: Counts,
    started_ms: u64,
}

fn neighbourhood(space: SpaceId, key: &CellKey) -> u64 {
    let mut hasher = DefaultHasher::new();
    (space, key.as_bytes().split_last().map(|(_, rest)| rest)).hash(&mut hasher);
    hasher.finish()
}

impl Intentions {
    pub fn note_read(&mut self, now_ms: u64, space: SpaceId, key: &CellKey, reader: NodeId) {
        if self.current.len() >= NEIGHBOURHOODS || now_ms > self.started_ms + EPOCH_MS {
            (self.previous, self.started_ms) = (std::mem::take(&mut self.current), now_ms);
        }
        let counts = self.current.entry(neighbourhood(space, key)).or_default();
        match counts.iter().position(|(node, _)| *node == reader) {
            Some(at) => counts[at].1 = counts[at].1.saturating_add(1),
            None if counts.len() < NODES_PER_SET => counts.push((reader, 1)),
            // Rare readers wear each other out, and leave their places to frequent ones.
            None => counts.retain(|(_, count)| {
                *count -= 1;
                *count > 0
            }),
        }
    }

    pub fn of(&self, space: SpaceId, key: &CellKey) -> SmallVec<[NodeId; NODES_PER_SET]> {
        let hash = neighbourhood(space, key);
        let counts = [&self.current, &self.previous].into_iter().filter_map(|it| it.get(&hash));
        let counts = counts.flatten();
        let reads = |node| counts.clone().filter(|it| it.0 == node).map(|it| u64::from(it.1)).sum();
        let is_in = |node: &NodeId| u64::from(LEAST_READS) <= reads(*node);
        counts.clone().map(|(node, _)| *node).filter(is_in).collect()
    }
}
