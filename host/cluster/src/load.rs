//! Measures of how busy a lane or a region is, on whose behalf, and with which keys.

use atoll_model::{CellKey, NodeId, SpaceId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How often meters are read.
pub(crate) const PERIOD_MS: u64 = 1_000;
/// What takes a step for each space is done only this often while nothing is seen to change.
pub(crate) const CALM_PERIOD_MS: u64 = 15_000;
/// One write in this many is looked at for hot keys.
const SAMPLE: u64 = 16;
const TRACKED_KEYS: usize = 32;
const REPORTED_KEYS: usize = 5;
/// A key must be seen this often in a period to be called hot.
const LEAST_SAMPLES: u64 = 4;

/// Requests a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// From all nodes.
    pub total: u64,
    /// The node that sent the most, and how many.
    pub heaviest: Option<(NodeId, u64)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Meter {
    counts: BTreeMap<NodeId, u64>,
    /// The last full period.
    pub load: Load,
}

impl Meter {
    pub fn count(&mut self, origin: NodeId) {
        *self.counts.entry(origin).or_default() += 1;
    }

    /// Whether it has counted nothing in this period.
    pub fn is_idle(&self) -> bool {
        self.counts.is_empty()
    }

    pub fn end_period(&mut self, elapsed_ms: u64) {
        let counts = std::mem::take(&mut self.counts);
        let rates = counts.iter().map(|(&node, count)| (node, count * 1_000 / elapsed_ms));
        let total = rates.clone().map(|(_, rate)| rate).sum();
        self.load = Load { total, heaviest: rates.max_by_key(|&(_, rate)| rate) };
    }
}

/// Finds the most written keys in bounded memory, by Misra and Gries's counting over a sample.
#[derive(Default)]
pub(crate) struct HotKeys {
    counts: BTreeMap<(SpaceId, CellKey), u64>,
    /// The last full period's, with their writes a second.
    pub hottest: Vec<(SpaceId, CellKey, u64)>,
}

impl HotKeys {
    pub fn count(&mut self, rng: &mut fastrand::Rng, space: SpaceId, key: &CellKey) {
        if rng.u64(..SAMPLE) != 0 {
            return;
        }
        *self.counts.entry((space, key.clone())).or_default() += 1;
        if self.counts.len() > TRACKED_KEYS {
            self.counts.retain(|_, count| {
                *count -= 1;
                *count > 0
            });
        }
    }

    pub fn end_period(&mut self, elapsed_ms: u64) {
        let frequent =
            std::mem::take(&mut self.counts).into_iter().filter(|it| it.1 >= LEAST_SAMPLES);
        let rate = |samples: u64| samples * SAMPLE * 1_000 / elapsed_ms;
        self.hottest =
            frequent.map(|((space, key), samples)| (space, key, rate(samples))).collect();
        self.hottest.sort_by_key(|&(.., rate)| std::cmp::Reverse(rate));
        self.hottest.truncate(REPORTED_KEYS);
    }
}
