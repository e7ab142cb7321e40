//! Deletes the cells of regions that the node has given up: from memory, a bounded number at each
//! tick, and then from the disk, a bounded number with each flush.
//!
//! Until then they are merely out of sight, since every read goes through the parts that are held. A
//! region that comes back meanwhile is not copied before they are gone.

use super::held::HeldSpace;
use atoll_model::{CellKey, CellRange, SpaceId};
use atoll_store::Store;
use atoll_store::tier::Purge;
use std::collections::BTreeMap;

#[derive(Default)]
pub(super) struct Purges {
    /// For each space in either stage, the key to go on from.
    in_memory: BTreeMap<SpaceId, CellKey>,
    on_disk: BTreeMap<SpaceId, CellKey>,
    /// The space of the step that is with the disk.
    flushing: Option<SpaceId>,
}

impl Purges {
    /// Starts on a space, or starts over.
    pub fn start(&mut self, space: SpaceId) {
        self.on_disk.remove(&space);
        self.flushing.take_if(|flushing| *flushing == space);
        self.in_memory.insert(space, CellRange::all().start);
    }

    pub fn go_on(
        &mut self,
        store: &mut Store,
        spaces: &BTreeMap<SpaceId, HeldSpace>,
        steps: usize,
    ) {
        // Small spaces share a tick.
        for _ in 0..steps.div_ceil(1_024) {
            let Some((space, first)) = self.in_memory.pop_first() else { return };
            let kept = spaces[&space].kept();
            let next = store.retain(space, &first, steps, |place, it| kept.has(place, it));
            if let Some(next) = next {
                self.in_memory.insert(space, next);
                return;
            }
            self.on_disk.insert(space, CellRange::all().start);
        }
    }

    pub fn needs_flush(&self) -> bool {
        !self.on_disk.is_empty()
    }

    /// The step for the next flush.
    pub fn take_step(
        &mut self,
        spaces: &BTreeMap<SpaceId, HeldSpace>,
        steps: usize,
    ) -> Option<Purge> {
        let (space, first) = self.on_disk.pop_first()?;
        self.flushing = Some(space);
        Some(Purge { space, first, steps, kept: spaces[&space].kept() })
    }

    /// Notes how far the last flush has come. Gives the space that it has finished, if any.
    pub fn handle_flushed(&mut self, next: Option<CellKey>) -> Option<SpaceId> {
        let space = self.flushing.take()?;
        let Some(next) = next else { return Some(space) };
        self.on_disk.insert(space, next);
        None
    }
}
