//! Which runs to merge, and when: size-tiered compaction, with a bound on dead bytes.
//!
//! A row is rewritten once for each eightfold growth of the run that it is in, which bounds the runs
//! that a read consults. All runs are merged once too much is dead, which bounds the room on disk.

use super::manifest::{Layer, Manifest};
use std::ops::Range;

/// So many runs of a tier are merged.
const FAN_IN: usize = 8;
/// The same while nothing reads them, as when all spaces fit in memory.
const UNREAD_FAN_IN: usize = 24;
/// A run is in the tier of one that is up to this many times as large.
const TIER_RATIO: u64 = 4;
/// Smaller runs count as this large.
const SMALLEST_RUN_BYTES: u64 = 64 << 10;
/// Less is not worth a merge, while the disk has room.
const LEAST_DEAD_BYTES: u64 = 4 << 20;
/// For this many runs, a byte that is flushed is paid for with one more that is merged.
const RUNS_FOR_BYTE: u64 = 5;
const BYTES_FOR_BYTE_IF_SHORT: u64 = 8;

/// What decides how many runs and dead bytes may stay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Situation {
    /// Flushes follow one another. Waiting for more to die saves rewriting.
    Busy {
        /// Whether cells have lately been read from the disk.
        is_read: bool,
    },
    Idle,
    /// The disk is full or nearly so, and this much would be worth having back.
    Short(u64),
}

/// The adjacent layers whose merge should start now, if any.
pub fn plan(manifest: &Manifest, situation: Situation) -> Option<Range<usize>> {
    let (layers, live_bytes) = (&manifest.layers, manifest.live_bytes());
    let most_dead = match situation {
        Situation::Busy { .. } => LEAST_DEAD_BYTES.max(live_bytes),
        Situation::Idle => LEAST_DEAD_BYTES.max(live_bytes / 3),
        Situation::Short(wanted) => wanted.min(live_bytes / 16).max(SMALLEST_RUN_BYTES),
    };
    if manifest.dead_bytes() > most_dead && !layers.iter().any(Layer::is_merging) {
        return Some(0..layers.len());
    }
    let fan_in =
        if situation == (Situation::Busy { is_read: false }) { UNREAD_FAN_IN } else { FAN_IN };
    let mut start = 0;
    layers.split(Layer::is_merging).find_map(|settled| {
        let tier = full_tier(settled, fan_in).map(|tier| start + tier.start..start + tier.end);
        start += settled.len() + 1;
        tier
    })
}

/// The merge to go on with. Short ones go first, since they lower the count of runs soonest.
pub fn next_merge(manifest: &Manifest) -> Option<usize> {
    let layers = manifest.layers.iter().enumerate();
    let merging = layers.filter(|(_, layer)| layer.is_merging() && !layer.is_stuck);
    merging.min_by_key(|(_, layer)| layer.input_bytes()).map(|(at, _)| at)
}

/// How many bytes are to be merged for each that is flushed. It rises as compaction falls behind,
/// so flushes slow down gradually until it keeps up.
pub fn price(manifest: &Manifest, situation: Situation) -> u64 {
    let for_room = match situation {
        Situation::Short(_) => BYTES_FOR_BYTE_IF_SHORT,
        _ => (manifest.dead_bytes() / manifest.live_bytes().max(1)).min(BYTES_FOR_BYTE_IF_SHORT),
    };
    manifest.runs().count() as u64 / RUNS_FOR_BYTE + for_room
}

/// As in Lucene's `LogMergePolicy`, a tier reaches from the oldest run that is left to the newest
/// that is about as large as any. It takes in the smaller ones between, as only neighbours may merge.
fn full_tier(mut layers: &[Layer], fan_in: usize) -> Option<Range<usize>> {
    let size = |layer: &Layer| layer.run.row_bytes().max(SMALLEST_RUN_BYTES);
    loop {
        let largest = layers.iter().map(size).max()?;
        let start = layers.iter().position(|layer| size(layer) * TIER_RATIO >= largest)?;
        if layers.len() - start >= fan_in {
            return Some(start..layers.len());
        }
        layers = &layers[..start];
    }
}

#[cfg(test)]
mod tests {
    use super::super::run::{Fragment, Run};
    use super::super::table::TableInfo;
    use super::*;

    fn layer(row_bytes: u64) -> Layer {
        let (table, first, last) = Default::default();
        let table = TableInfo { row_bytes, ..table };
        Layer {
            run: Run(vec![Fragment { table, first, last, is_whole: true }]),
            ..Layer::default()
        }
    }

    #[test]
    fn flushes_of_any_sizes_leave_few_runs_and_are_seldom_rewritten() {
        for seed in 0..20 {
            let (mut rng, mut manifest, mut merged) =
                (fastrand::Rng::with_seed(seed), Manifest::default(), 0);
            for _ in 0..1_000 {
                let bytes = (16 << 20) >> rng.u64(..=seed);
                manifest.layers.insert(0, layer(bytes));
                manifest.live_estimate += bytes as i64;
                while let Some(tier) = plan(&manifest, Situation::Busy { is_read: true }) {
                    let bytes =
                        manifest.layers[tier.clone()].iter().map(|it| it.run.row_bytes()).sum();
                    manifest.layers.splice(tier, [layer(bytes)]);
                    merged += bytes;
                }
                assert!(manifest.layers.len() <= 32, "seed {seed}: {}", manifest.layers.len());
            }
            assert!(
                merged <= 6 * manifest.live_bytes(),
                "seed {seed}: {}",
                merged / manifest.live_bytes()
            );
        }
    }

    #[test]
    fn runs_that_nothing_reads_are_left_until_they_are_many_or_the_disk_is_idle() {
        let merges = |runs| {
            let manifest = Manifest {
                layers: vec![layer(1 << 20); runs],
                live_estimate: 1 << 30,
                ..Manifest::default()
            };
            [Situation::Busy { is_read: false }, Situation::Busy { is_read: true }, Situation::Idle]
                .map(|it| plan(&manifest, it).is_some())
        };
        assert_eq!([7, 8, 24].map(merges), [[false; 3], [false, true, true], [true; 3]]);
    }

    #[test]
    fn the_less_room_and_work_there_is_the_fewer_dead_bytes_may_stay() {
        let merges = |dead_mib: u64| {
            let layers = vec![layer(dead_mib << 20), layer(900 << 20)];
            let manifest = Manifest { layers, live_estimate: 900 << 20, ..Manifest::default() };
            [Situation::Busy { is_read: true }, Situation::Idle, Situation::Short(8 << 20)]
                .map(|situation| plan(&manifest, situation) == Some(0..2))
        };
        assert_eq!(merges(8), [false, false, false]);
        assert_eq!(merges(9), [false, false, true]);
        assert_eq!(merges(301), [false, true, true]);
        assert_eq!(merges(901), [true, true, true]);
    }
}
