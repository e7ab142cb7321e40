//! Tells the cells that plain gets fetch again and again from those that they fetch once.
//!
//! A replica costs memory here and notices from the leader, which a key that is read once never repays.
//! So, as with TinyLFU's doorkeeper, the first fetch only leaves a mark.

use atoll_model::{CellKey, SpaceId};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// A mark lasts for about this many fetches of other cells.
const SLOTS: usize = 4_096;

#[derive(Default)]
pub(super) struct Doorkeeper(Vec<u32>);

impl Doorkeeper {
    /// Notes a fetch, and says whether one of the same cell came lately.
    pub fn note(&mut self, space: SpaceId, key: &CellKey) -> bool {
        self.0.resize(SLOTS, 0);
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one((space, key)) as u32;
        std::mem::replace(&mut self.0[hash as usize % SLOTS], hash) == hash
    }
}
