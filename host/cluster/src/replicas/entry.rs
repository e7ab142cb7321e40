//! One cell's replica: its chain of versions.

use super::predictor::Demand;
use atoll_model::{CellKey, Version};
use bytes::Bytes;
use std::collections::VecDeque;

/// What an entry and a version cost besides keys and bytes, with their places in the map and the queue.
pub(super) const ENTRY_BYTES: usize = 300;
pub(super) const VERSION_BYTES: usize = 128;

/// What a cell has been since some version.
pub(super) enum State {
    Unknown,
    Absent,
    Present(Bytes),
}

impl State {
    pub fn size(&self) -> usize {
        if let Self::Present(bytes) = self { bytes.len() } else { 0 }
    }
}

/// Whether the leader tells of a cell's changes.
#[derive(Clone, Copy)]
enum Coverage {
    /// It is not known to. So there is at most one version, which was the last at this snapshot.
    Until(Version),
    /// It tells of each one after this.
    From(Version),
}

impl Default for Coverage {
    fn default() -> Self {
        Self::Until(Version::default())
    }
}

#[derive(Default)]
pub(super) struct Entry {
    /// In order.
    pub versions: VecDeque<(Version, State)>,
    /// Of all their states.
    bytes: usize,
    pub demand: Demand,
    /// Whether it has been used since the hand last passed.
    pub is_recent: bool,
    /// Whether a fetch of it is under way.
    pub is_awaited: bool,
    coverage: Coverage,
}

impl Entry {
    pub fn size(&self, key: &CellKey) -> usize {
        let key = key.as_bytes().len();
        ENTRY_BYTES + key + self.versions.len() * (VERSION_BYTES + key) + self.bytes
    }

    /// How many versions are no later than `at`.
    pub fn count_to(&self, at: Version) -> usize {
        self.versions.partition_point(|(version, _)| *version <= at)
    }

    pub fn is_covered(&self) -> bool {
        matches!(self.coverage, Coverage::From(_))
    }

    /// Notes that the leader tells of each change after `version`.
    pub fn cover(&mut self, version: Version) {
        let Coverage::Until(known) = self.coverage else { return };
        if known < version {
            self.drop_first(self.versions.len());
        }
        self.coverage = Coverage::From(version);
    }

    /// Keeps a version that was the last at `known`, unless a change since may have gone untold.
    pub fn install(&mut self, version: Version, state: State, known: Version) {
        match self.coverage {
            Coverage::From(start) | Coverage::Until(start) if known < start => return,
            Coverage::From(_) => {}
            Coverage::Until(_) => {
                self.drop_first(self.versions.len());
                self.coverage = Coverage::Until(known);
            }
        }
        self.insert(version, state);
    }

    pub fn at(&self, at: Version) -> Option<Option<(Version, &Bytes)>> {
        if matches!(self.coverage, Coverage::Until(known) if known < at) {
            return None;
        }
        match &self.versions[self.count_to(at).checked_sub(1)?] {
            (_, State::Unknown) => None,
            (_, State::Absent) => Some(None),
            (version, State::Present(bytes)) => Some(Some((*version, bytes))),
        }
    }

    pub fn bytes_of(&self, version: Version) -> Option<&[u8]> {
        self.at(version)?.filter(|(found, _)| *found == version).map(|(_, bytes)| &bytes[..])
    }

    pub fn insert(&mut self, version: Version, state: State) {
        self.bytes += state.size();
        match self.versions.binary_search_by_key(&version, |it| it.0) {
            Ok(_) if matches!(state, State::Unknown) => {}
            Ok(at) => self.bytes -= std::mem::replace(&mut self.versions[at].1, state).size(),
            Err(at) => self.versions.insert(at, (version, state)),
        }
    }

    pub fn drop_first(&mut self, count: usize) {
        self.bytes -= self.versions.drain(..count).map(|(_, state)| state.size()).sum::<usize>();
        if self.versions.capacity() > 4 * (self.versions.len() + 1) {
            self.versions.shrink_to_fit();
        }
    }

    /// Drops the bytes. The versions above the watermark must stay, for what may be installed later.
    pub fn evict(&mut self, watermark: Version) {
        self.drop_first(self.count_to(watermark));
        let present = self.versions.iter_mut().filter(|it| matches!(it.1, State::Present(_)));
        present.for_each(|(_, state)| *state = State::Unknown);
        (self.bytes, self.is_awaited) = (0, false);
    }
}
