//! How a node's memory is divided, first between its uses and then between its shards.
//!
//! The checkpoint's filters, indexes and cached rows come off `memory` and `cell_memory` first.
//!
//! | Use | May have |
//! |---|---|
//! | The cells of its regions | `cell_memory`, less what replicas have and cache items are owed |
//! | Replicas | A quarter of what the cells leave |
//! | Cache items | What those and the logs leave. They are owed a quarter of all, or their quotas. |
//! | Other nodes' cells | What all of these leave of `cell_memory` |
//!
//! Cache keys are spread over the regions by their hash, so each gets an equal share. The other uses
//! follow their spaces, and are divided by weighted max-min fairness: one busy shard can have nearly
//! all, shards that all want more get equal shares, and one that is idle gives way to the others.
//! This is done anew at each tick, so no shard needs to look at another between two.

use crate::{Config, DiskSpace};

/// The part of `memory` that cache items keep however much other data there is.
const CACHE_PART: u64 = 4;
/// The part of `cell_memory` that cells keep in any case.
const LEAST_CELL_PART: u64 = 8;
/// The part of what cells leave that replicas may take.
const REPLICA_PART: u64 = 4;
/// The part of `cell_memory` that is offered to no other node, so that a full one offers nothing.
const SLACK_PART: u64 = 8;
/// The part of a use's memory that is kept free for shards to grow into.
const HEADROOM_PART: u64 = 32;
/// How many times as much as an idle shard an active one may keep.
const ACTIVE_WEIGHT: u64 = 16;

atoll_model::counts! {
    /// What a shard uses, or several together. It is in bytes, but for the counts.
    pub(crate) struct Usage {
        pub cells: u64,
        /// The part of `cells` that cannot be evicted before it is flushed.
        pub dirty: u64,
        pub replicas: u64,
        pub caches: u64,
        /// The part of `caches` that is not given up to other uses.
        pub reserved: u64,
        pub victims: u64,
        pub logs: u64,
        /// The commits that are not applied yet.
        pub unapplied: u64,
        /// The cells that are not in the checkpoint yet.
        pub unflushed: u64,
        /// How many lanes have those logs.
        pub lanes: u64,
        /// How many cache regions have those items.
        pub regions: u64,
        /// How many shards copy regions.
        pub copying: u64,
        /// How many shards have had their cells read or written lately.
        pub active: u64,
        /// How many shards slow their writers because the disk is slow.
        pub behind: u64,
    }
}

/// What one shard may use until the next tick.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Budget {
    pub cells: u64,
    pub replicas: u64,
    pub caches: u64,
    pub victims: u64,
    /// What the cells of all shards may have.
    pub all_cells: u64,
    pub disk: DiskSpace,
    /// What the other shards use.
    pub others: Usage,
}

/// The budget of each shard.
pub(super) fn divide(config: &Config, disk: DiskSpace, usages: &[Usage]) -> Vec<Budget> {
    let all: Usage = usages.iter().sum();
    let [memory, cell_memory] = [config.memory, config.cell_memory]
        .map(|it| it.saturating_sub(disk.memory_bytes).max(it / 2));
    let owed = all.caches.min(all.reserved.max(memory / CACHE_PART));
    let all_cells =
        cell_memory.saturating_sub(owed + all.replicas).max(cell_memory / LEAST_CELL_PART);
    let all_replicas = memory.saturating_sub(all.cells + all.reserved) / REPLICA_PART;
    let all_caches = memory.saturating_sub(all.cells + all.replicas + all.logs).max(owed);
    let taken = all.cells + all.replicas + all.caches + cell_memory / SLACK_PART;

    let share = |total, demand: fn(&Usage) -> Demand| {
        fair_shares(total, usages.iter().map(demand).collect())
    };
    let clean = share(all_cells.saturating_sub(all.dirty), |it| Demand {
        bytes: it.cells.saturating_sub(it.dirty),
        weight: if it.active > 0 { ACTIVE_WEIGHT } else { 1 },
    });
    let replicas = share(all_replicas, |it| Demand { bytes: it.replicas, weight: 1 });
    let victims =
        share(cell_memory.saturating_sub(taken), |it| Demand { bytes: it.victims, weight: 1 });
    let budget = |index: usize| Budget {
        cells: clean[index] + usages[index].dirty,
        replicas: replicas[index],
        caches: all_caches / all.regions.max(1) * usages[index].regions.max(1),
        victims: victims[index],
        all_cells,
        disk,
        others: usages[..index].iter().chain(&usages[index + 1..]).sum(),
    };
    (0..usages.len()).map(budget).collect()
}

#[derive(Clone, Copy, Debug)]
struct Demand {
    bytes: u64,
    weight: u64,
}

/// Meets the demands by progressive filling, and shares out what is left. Both go by weight.
fn fair_shares(total: u64, demands: Vec<Demand>) -> Vec<u64> {
    let part = |whole: u64, weight: u64, of: u64| {
        (u128::from(whole) * u128::from(weight) / u128::from(of)) as u64
    };
    let all_weights: u64 = demands.iter().map(|it| it.weight).sum();
    let mut smallest_first: Vec<_> = (0..demands.len()).collect();
    smallest_first.sort_by_key(|&index| demands[index].bytes / demands[index].weight);

    let mut shares = vec![0; demands.len()];
    let (mut left, mut weights) = (total - total / HEADROOM_PART, all_weights);
    for index in smallest_first {
        let Demand { bytes, weight } = demands[index];
        shares[index] = bytes.min(part(left, weight, weights));
        (left, weights) = (left - shares[index], weights - weight);
    }
    let spare = left + total / HEADROOM_PART;
    shares
        .iter()
        .zip(demands)
        .map(|(share, it)| share + part(spare, it.weight, all_weights))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shares after shards that want so much have each taken what they may, tick after tick.
    fn settle(total: u64, mut demands: Vec<Demand>, wants: &[u64]) -> Vec<u64> {
        for _ in 0..2_000 {
            let shares = fair_shares(total, demands.clone());
            assert!(shares.iter().sum::<u64>() <= total);
            for ((demand, share), want) in demands.iter_mut().zip(shares).zip(wants) {
                demand.bytes = share.min(*want);
            }
        }
        demands.iter().map(|it| it.bytes).collect()
    }

    #[test]
    fn a_lone_shard_has_everything() {
        for bytes in [0, 500, 1_000, 5_000] {
            assert_eq!(fair_shares(1_000, vec![Demand { bytes, weight: 1 }]), [1_000]);
        }
    }

    #[test]
    fn an_idle_shard_gives_way_to_an_active_one() {
        let demands =
            vec![Demand { bytes: 1 << 30, weight: 1 }, Demand { bytes: 0, weight: ACTIVE_WEIGHT }];
        assert!(settle(1 << 30, demands, &[u64::MAX; 2])[1] > (1 << 30) / 10 * 9);
    }

    #[test]
    fn each_shard_ends_with_what_it_wants_or_as_much_as_any_other_and_little_is_unused() {
        let mut rng = fastrand::Rng::with_seed(18);
        for _ in 0..100 {
            let (total, count) = (1 << 30, rng.usize(1..=16));
            let wants: Vec<_> = (0..count).map(|_| rng.u64(..2 * total) >> rng.u32(..8)).collect();
            let demands =
                (0..count).map(|_| Demand { bytes: rng.u64(..total), weight: 1 }).collect();
            let settled = settle(total, demands, &wants);

            let (used, most) = (settled.iter().sum::<u64>(), *settled.iter().max().unwrap());
            assert!(used >= wants.iter().sum::<u64>().min(total - total / HEADROOM_PART));
            assert!(
                settled
                    .iter()
                    .zip(&wants)
                    .all(|(has, want)| has == want || *has >= most / 100 * 99)
            );
        }
    }
}
