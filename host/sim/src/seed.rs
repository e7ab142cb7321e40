//! One random run: a seed picks the settings, the cluster, the traffic and the faults.

use crate::nemesis::Nemesis;
use crate::{Completion, ItemResult, Plant, Sim, Violation};
use atoll_cluster::replicas::Predictor;
use atoll_cluster::{Config, Fetching, Lending, Table, Vitals};
use atoll_model::SpaceId;
use atoll_model::api::SpaceKind;
use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;
use std::sync::Arc;

/// How long the faults of a run last, unless it is asked for another time.
pub const FAULT_SECONDS: u8 = 25;

macro_rules! counts {
    ($($(#[doc = $doc:literal])* $name:ident,)*) => {
        /// How much of each thing some runs have seen, so that a run that tests nothing is noticed.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Coverage {
            $($(#[doc = $doc])* pub $name: u64,)*
        }

        impl Coverage {
            /// Each count with its name.
            pub fn counts(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($name), self.$name)),*]
            }
        }

        impl AddAssign for Coverage {
            fn add_assign(&mut self, other: Self) {
                $(self.$name += other.$name;)*
            }
        }
    };
}

counts! {
    /// Calls that got an answer from their transaction.
    answered,
    /// Calls of which nothing was done.
    failed,
    /// Calls whose client never learnt their completion.
    unknown,
    /// Losses of power, for each machine.
    crashes,
    /// Processes stopped for a while.
    pauses,
    /// Links cut.
    partitions,
    /// Large steps of a wall clock.
    clock_steps,
    /// Nodes added.
    joins,
    /// Nodes told to leave.
    drains,
    /// Machines lost for good.
    losses,
    /// Checkpoints damaged.
    damages,
    /// Regions that were seen to have split.
    splits,
    /// Regions that were seen to come of a merge.
    merges,
    /// Regions that were seen to have a new holder.
    moves,
    /// Cells that were read from replicas, by the nodes that ran to the end.
    replica_hits,
    /// Deltas that those applied.
    deltas,
    /// Gaps that they met in their notices.
    gaps,
    /// Doomed attempts that they started over.
    early_restarts,
    /// Cells that those read from their disks.
    loaded,
    /// Reads that they passed on to another holder.
    relayed,
    /// Cells that they had lent, and took back or confirmed.
    borrowed,
    /// Gets of the cache space that found their item.
    cache_hits,
    /// Those that did not.
    cache_misses,
    /// Commits that watches reported.
    watched,
    /// Times that a watch was resumed.
    resumed,
    /// Times that the log had been trimmed past a watch.
    trimmed,
    /// Schedules that were made.
    schedules,
    /// Jobs that were started.
    jobs,
    /// Workers that were started again.
    restarts,
    /// Commits of workers that returned at once.
    local_commits,
    /// Passages of a worker through a barrier.
    crossings,
    /// Critical sections of workers.
    locked,
    /// Requests for a lock that would have closed a cycle.
    deadlocks,
    /// Critical sections of clients.
    leased,
}

impl fmt::Display for Coverage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.counts().into_iter().map(|(name, count)| format!("{name} {count}"));
        formatter.write_str(&counts.collect::<Vec<_>>().join(", "))
    }
}

impl Coverage {
    fn note_tables(&mut self, old: &Table, new: &Table) {
        for region in &old.regions {
            let is_split = |it: &_| region.prefix != *it && region.prefix.covers(*it);
            self.splits += u64::from(new.regions.iter().any(|it| is_split(&it.prefix)));
        }
        for region in &new.regions {
            let before: Vec<_> =
                old.regions.iter().filter(|it| it.prefix.overlaps(region.prefix)).collect();
            let is_new = |node| before.iter().any(|it| it.holder_nodes().all(|held| held != node));
            self.merges += u64::from(before.len() > 1);
            self.moves += u64::from(region.holder_nodes().any(is_new));
        }
    }
}

/// A run that kept every promise.
#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    /// A digest of all its events.
    pub trace: u64,
    /// What it saw.
    pub coverage: Coverage,
}

/// Settings far below the defaults, so that a short run meets every threshold.
fn random_config(rng: &mut fastrand::Rng) -> Config {
    let mut pick = |choices: &[u64]| choices[rng.usize(..choices.len())];
    Config {
        shards: pick(&[1, 2, 8]) as usize,
        failures: Some(pick(&[1, 1, 1, 2]) as u8),
        down_after_ms: pick(&[1_500, 3_000, 10_000]),
        request_timeout_ms: pick(&[2_000, 5_000]),
        pin_ms: pick(&[3_000, 10_000]),
        checkpoint_interval_ms: pick(&[100, 1_000, 5_000]),
        flush_bytes: pick(&[500, 10_000, 1 << 22]) as usize,
        flush_steps: pick(&[4, 1_024]) as usize,
        max_log: pick(&[100_000, 1 << 28]),
        feed_window: pick(&[4_000, 1 << 24]) as usize,
        purge_steps: pick(&[3, 16_384]) as usize,
        region_split: pick(&[20_000, 60_000, 1 << 26]),
        region_hot: pick(&[40, 20_000]),
        merge_after_ms: pick(&[200, 2_000]),
        move_rate: pick(&[30_000, 1 << 26]),
        predictor: [Predictor::Rental, Predictor::Aging][pick(&[0, 1]) as usize],
        cell_memory: pick(&[200_000, 200_000, 900_000, 3 << 28]),
        fetching: [Fetching::Split, Fetching::Balanced, Fetching::Primary]
            [pick(&[0, 0, 1, 2]) as usize],
        lending: [Lending::Intention, Lending::Random, Lending::Oldest][pick(&[0, 1, 2]) as usize],
        min_lent_bytes: 0,
        scrub_interval_ms: pick(&[2_000, 10_000]),
        // Longer than the faults last, so that only crashes may lose a commit.
        recovery_wait_ms: 60_000,
        ..Config::default()
    }
}

/// Runs one seed, with faults for `seconds`. In a short run they come closer together.
pub fn run_seed(seed: u64, seconds: u8, plant: Option<Plant>) -> Result<Report, Violation> {
    let fault_ms = u64::from(seconds) * 1_000;
    let mut rng = fastrand::Rng::with_seed(seed);
    let config = random_config(&mut rng);
    tracing::info!("{config:?}");
    let mut nemesis = Nemesis::new(config.failures.unwrap_or(1));
    let mut sim = Sim::new(rng.u64(..), config, rng.usize(1..=7))?;
    for _ in 0..rng.u8(1..=3) {
        let kind = if rng.u8(..4) == 0 { SpaceKind::Memory } else { SpaceKind::Durable };
        let space = sim.add_space_of(kind, rng.u8(..3))?;
        sim.deploy(space)?;
    }
    if rng.u8(..3) == 0 {
        sim.add_cache(rng.bool().then_some(12))?;
    }
    // A watched lane keeps its log for longer, so most runs have no watches, and more trims.
    if seed % 3 == 1 {
        let (mut rng, space) = (rng.clone(), sim.spaces[0]);
        (0..rng.u8(2..6)).for_each(|_| sim.watchers.add(space, &mut rng));
    }
    plant.into_iter().for_each(|plant| plant.apply(&mut sim.world));
    sim.traffic_gap_ms = Some(rng.u64(8..50));

    let (mut coverage, mut tables) = (Coverage::default(), BTreeMap::new());
    let longest_calm_ms = rng.u64(200..(fault_ms / 10).max(700));
    let end_us = sim.world.now_us() + fault_ms * 1_000;
    while sim.world.now_us() < end_us {
        nemesis.strike(&mut sim, &mut coverage);
        sim.run_for(rng.u64(..longest_calm_ms));
        if rng.u8(..6) == 0 {
            survey(&mut sim, &mut tables, &mut coverage);
        }
    }
    sim.heal();
    sim.run_for(fault_ms * 2 / 25);
    for cluster in sim.world.running().into_iter().filter_map(|node| sim.world.cluster(node)) {
        let Vitals { replicas: counts, cells, .. } = cluster.vitals();
        coverage.loaded += cells.loaded;
        coverage.relayed += cells.relayed;
        coverage.borrowed += cells.recalled + cells.confirmed;
        coverage.replica_hits += counts.hits;
        coverage.deltas += counts.deltas;
        coverage.gaps += counts.gaps;
        coverage.early_restarts += counts.early_restarts;
    }
    sim.world.untap();
    sim.verify()?;
    survey(&mut sim, &mut tables, &mut coverage);

    sim.watchers.count(&mut coverage);
    sim.world.ledger.lock().count(&mut coverage);
    for completion in sim.completions() {
        *match completion {
            Completion::Done(..) | Completion::Refused(_) => &mut coverage.answered,
            Completion::Failed(_) => &mut coverage.failed,
            Completion::Pending | Completion::Unknown => &mut coverage.unknown,
        } += 1;
    }
    for call in sim.item_calls().iter() {
        coverage.cache_hits += u64::from(matches!(call.result, ItemResult::Value(_)));
        coverage.cache_misses += u64::from(call.result == ItemResult::Miss);
    }
    Ok(Report { trace: sim.world.trace(), coverage })
}

/// Counts how the regions have changed since the last look.
fn survey(sim: &mut Sim, tables: &mut BTreeMap<SpaceId, Arc<Table>>, coverage: &mut Coverage) {
    for space in sim.spaces.clone() {
        let Some(new) = sim.table(space) else { return };
        if let Some(old) = tables.insert(space.id, new.clone()) {
            coverage.note_tables(&old, &new);
        }
    }
}
