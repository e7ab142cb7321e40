//! What is counted for `stats`. Commands are counted by space, so that none tells of another tenant.

use super::wire::Traffic;
use crate::Settings;
use crate::metrics::Counter;
use atoll_model::item::{Action, Count, Get, Status, Store};
use atoll_model::{Code, Error, SpaceId};
use atoll_txn::Cluster;
use dashmap::DashMap;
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

/// What is counted besides the ends of commands.
#[derive(Clone, Copy)]
enum Event {
    Connection,
    Flush,
    TooLarge,
    NoMemory,
    ByteRead,
    ByteWritten,
}

const EVENTS: [(&str, Event); 6] = [
    ("total_connections", Event::Connection),
    ("cmd_flush", Event::Flush),
    ("store_too_large", Event::TooLarge),
    ("store_no_memory", Event::NoMemory),
    ("bytes_read", Event::ByteRead),
    ("bytes_written", Event::ByteWritten),
];

/// One space's use of this frontend.
#[derive(Default)]
struct Counters {
    commands: [[AtomicU64; ENDS.len()]; Kind::Decrement as usize + 1],
    events: [AtomicU64; EVENTS.len()],
    /// The space's evictions on this node before the last reset.
    past_evictions: AtomicU64,
}

/// The counters of the spaces that exist and have been entered.
pub struct NodeStats {
    spaces: DashMap<SpaceId, Arc<Counters>>,
    /// The catalog's count of deletions when those were last dropped.
    trimmed_at: AtomicU64,
    pub memory: u64,
    /// For the whole node, since a login that fails has no space.
    pub logins: Counter,
    pub failed_logins: Counter,
}

/// One connection's hold on its space's counters. Their count is that of its connections.
pub struct SpaceStats(Arc<Counters>);

impl NodeStats {
    pub fn new(settings: &Settings) -> Self {
        let (spaces, trimmed_at, logins, failed_logins) = Default::default();
        Self { spaces, trimmed_at, memory: settings.memory, logins, failed_logins }
    }

    pub fn count_login(&self, has_succeeded: bool) {
        self.logins.add(1);
        self.failed_logins.add((!has_succeeded).into());
    }

    /// Counts one more connection to a space.
    pub fn of_space(&self, cluster: &Cluster, space: SpaceId) -> SpaceStats {
        let spaces = &self.spaces;
        if !spaces.contains_key(&space) {
            let catalog = cluster.catalog();
            if self.trimmed_at.swap(catalog.deletions(), Relaxed) != catalog.deletions() {
                spaces.retain(|&id, _| !catalog.is_deleted(id));
            }
        }
        let stats = SpaceStats(spaces.entry(space).or_default().clone());
        stats.add(Event::Connection, 1);
        stats
    }
}

impl SpaceStats {
    pub fn count(&self, kind: Kind, status: Status) {
        let end = match status {
            Status::Done | Status::Claimed => End::Hit,
            Status::Missing | Status::Created => End::Miss,
            Status::TooLarge => {
                self.add(Event::TooLarge, 1);
                End::Other
            }
            _ => End::Other,
        };
        self.0.commands[kind as usize][end as usize].fetch_add(1, Relaxed);
    }

    pub fn count_error(&self, kind: Kind, error: &Error) {
        match (kind, &error.code) {
            (Kind::Set | Kind::Swap, Code::LimitExceeded) => self.add(Event::TooLarge, 1),
            (Kind::Set | Kind::Swap, Code::Full) => self.add(Event::NoMemory, 1),
            _ => {}
        }
    }

    pub fn count_flush(&self) {
        self.add(Event::Flush, 1);
    }

    pub fn count_traffic(&self, traffic: Traffic) {
        self.add(Event::ByteRead, traffic.read);
        self.add(Event::ByteWritten, traffic.written);
    }

    /// `evictions` are those of the space since the node started, here and in [`Self::figures`].
    pub fn reset(&self, evictions: u64) {
        let counters = self.0.commands.as_flattened().iter().chain(&self.0.events);
        counters.for_each(|counter| counter.store(0, Relaxed));
        self.0.past_evictions.store(evictions, Relaxed);
    }

    pub fn figures(&self, evictions: u64) -> impl Iterator<Item = (&'static str, u64)> {
        let sum = |kinds: &[Kind], ends: &[End]| -> u64 {
            let rows = kinds.iter().map(|&kind| &self.0.commands[kind as usize]);
            rows.flat_map(|row| ends.iter().map(|&end| row[end as usize].load(Relaxed))).sum()
        };
        let own = [
            ("curr_connections", Arc::strong_count(&self.0) as u64 - 1),
            ("evictions", evictions.saturating_sub(self.0.past_evictions.load(Relaxed))),
        ];
        let events =
            EVENTS.map(|(name, event)| (name, self.0.events[event as usize].load(Relaxed)));
        let commands = COUNTERS.map(|(name, kinds, ends)| (name, sum(kinds, ends)));
        own.into_iter().chain(events).chain(commands)
    }

    fn add(&self, event: Event, count: usize) {
        self.0.events[event as usize].fetch_add(count as u64, Relaxed);
    }
}
