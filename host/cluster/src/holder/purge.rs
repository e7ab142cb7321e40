//! Deletes the cells of regions that the node has given up, a bounded number at each tick.
//!
//! Until then they are merely out of sight, since every read goes through the parts that are held.

use super::Holder;
use super::held::Held;
use atoll_model::{CellKey, CellRange, Prefix, SpaceId};
use std::collections::BTreeSet;

/// The cells of one space that are still to be looked at.
pub(super) struct Purge {
    /// The regions that may have cells left.
    regions: BTreeSet<Prefix>,
    next: CellKey,
}

impl Holder {
    /// Starts to delete what lies in `given_up` and not in `kept`. A copy starts from nothing, as
    /// what an earlier holding left may have been deleted since. So if a region that is
    /// `taken_on` may have such cells, they all go at once.
    pub(super) fn purge(
        &mut self,
        space: SpaceId,
        kept: &Held,
        given_up: Vec<Prefix>,
        taken_on: &[Prefix],
    ) {
        if !given_up.is_empty() {
            let mut regions = self.purges.remove(&space).map(|it| it.regions).unwrap_or_default();
            regions.extend(given_up);
            self.purges.insert(space, Purge { regions, next: CellRange::all().start });
        }
        let is_in_the_way = |old: &Prefix| taken_on.iter().any(|new| new.overlaps(*old));
        if self.purges.get(&space).is_some_and(|purge| purge.regions.iter().any(is_in_the_way)) {
            self.purges.remove(&space);
            self.store.retain(space, |place| kept.find(place).is_some());
        }
    }

    pub(super) fn purge_on(&mut self, steps: usize) {
        self.store.release(steps);
        let Some((space, purge)) = self.purges.pop_first() else { return };
        let Some(held) = self.spaces.get(&space) else { return };
        let is_held = |place| held.find(place).is_some();
        if let Some(next) = self.store.retain_some(space, &purge.next, steps, is_held) {
            self.purges.insert(space, Purge { next, ..purge });
        }
    }
}
