//! What is counted for `stats`. Every counter belongs to one space, so none tells of another tenant.

use crate::Settings;
use crate::metrics::Counter;
use ahash::AHashMap;
use atoll_model::SpaceId;
use atoll_model::item::{Action, Count, Get, Status, Store};
use atoll_txn::Cluster;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The commands that are counted apart.
#[derive(Clone, Copy)]
pub enum Kind {
    Get,
    Touch,
    Set,
    Swap,
    Delete,
    Increment,
    Decrement,
}

/// How a command ended, as far as it is counted.
#[derive(Clone, Copy)]
enum End {
    Hit,
    Miss,
    Other,
}

const ENDS: [End; 3] = [End::Hit, End::Miss, End::Other];
const COUNTERS: [(&str, &[Kind], &[End]); 17] = [
    ("cmd_get", &[Kind::Get], &ENDS),
    ("cmd_set", &[Kind::Set, Kind::Swap], &ENDS),
    ("cmd_touch", &[Kind::Touch], &ENDS),
    ("get_hits", &[Kind::Get], &[End::Hit]),
    ("get_misses", &[Kind::Get], &[End::Miss]),
    ("delete_hits", &[Kind::Delete], &[End::Hit]),
    ("delete_misses", &[Kind::Delete], &[End::Miss]),
    ("incr_hits", &[Kind::Increment], &[End::Hit]),
    ("incr_misses", &[Kind::Increment], &[End::Miss]),
    ("decr_hits", &[Kind::Decrement], &[End::Hit]),
    ("decr_misses", &[Kind::Decrement], &[End::Miss]),
    ("cas_hits", &[Kind::Swap], &[End::Hit]),
    ("cas_misses", &[Kind::Swap], &[End::Miss]),
    ("cas_badval", &[Kind::Swap], &[End::Other]),
    ("touch_hits", &[Kind::Touch], &[End::Hit]),
    ("touch_misses", &[Kind::Touch], &[End::Miss]),
    ("total_items", &[Kind::Set, Kind::Swap], &[End::Hit]),
];

impl Kind {
    pub fn of(action: &Action) -> Self {
        match action {
            Action::Get(Get { touch: None, .. }) => Self::Get,
            Action::Get(_) => Self::Touch,
            Action::Store(Store { if_version: None, .. }) => Self::Set,
            Action::Store(_) => Self::Swap,
            Action::Delete(_) => Self::Delete,
            Action::Count(Count { is_down: true, .. }) => Self::Decrement,
            Action::Count(_) | Action::Add(_) => Self::Increment,
        }
    }
}

/// One space's use of this door.
#[derive(Default)]
struct Counters {
    commands: [[AtomicU64; ENDS.len()]; Kind::Decrement as usize + 1],
    flushes: AtomicU64,
    visits: Counter,
}

/// The counters of the spaces that exist and have been entered.
pub struct Registry {
    spaces: Mutex<AHashMap<SpaceId, Arc<Counters>>>,
    pub memory: u64,
}

/// One connection's hold on its space's counters. Their count is that of its connections.
pub struct Visit(Arc<Counters>);

impl Registry {
    pub fn new(settings: &Settings) -> Self {
        Self { spaces: Mutex::default(), memory: settings.memory }
    }

    pub fn visit(&self, cluster: &Cluster, space: SpaceId) -> Visit {
        let mut spaces = self.spaces.lock();
        // The table grows only if it is still full without the spaces that have been deleted.
        if spaces.len() == spaces.capacity() && !spaces.contains_key(&space) {
            let node = cluster.lock();
            spaces.retain(|id, _| node.catalog().spaces.contains_key(id));
        }
        let counters = spaces.entry(space).or_default().clone();
        counters.visits.add(1);
        Visit(counters)
    }
}

impl Visit {
    pub fn count(&self, kind: Kind, status: Status) {
        let end = match status {
            Status::Done | Status::Claimed => End::Hit,
            Status::Missing | Status::Created => End::Miss,
            _ => End::Other,
        };
        self.0.commands[kind as usize][end as usize].fetch_add(1, Relaxed);
    }

    pub fn count_flush(&self) {
        self.0.flushes.fetch_add(1, Relaxed);
    }

    pub fn reset(&self) {
        let counters = self.0.commands.as_flattened().iter().chain([&self.0.flushes]);
        counters.for_each(|counter| counter.store(0, Relaxed));
    }

    pub fn figures(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let sum = |kinds: &[Kind], ends: &[End]| -> u64 {
            let rows = kinds.iter().map(|&kind| &self.0.commands[kind as usize]);
            rows.flat_map(|row| ends.iter().map(|&end| row[end as usize].load(Relaxed))).sum()
        };
        let own = [
            ("curr_connections", Arc::strong_count(&self.0) as u64 - 1),
            ("total_connections", self.0.visits.get()),
            ("cmd_flush", self.0.flushes.load(Relaxed)),
        ];
        own.into_iter().chain(COUNTERS.map(|(name, kinds, ends)| (name, sum(kinds, ends))))
    }
}
