//! A space's prefix table: its regions, and who holds each.

use crate::Fetching;
use crate::context::Context;
use atoll_model::{CellKey, NodeId, Prefix};
use serde::{Deserialize, Serialize};

/// A node's hold on a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    /// The holder.
    pub node: NodeId,
    /// The log index from which it follows the region. It needs no entry up to this one.
    pub since: u64,
}

/// One row of a [`Table`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Region {
    /// The places in it.
    pub prefix: Prefix,
    /// The nodes that have all of it on disk, the primary first. Never empty.
    pub holders: Vec<Holding>,
    /// The nodes that are copying it.
    pub incoming: Vec<Holding>,
    /// Whether a holder has less than all of the space's cells in memory.
    pub is_spilled: bool,
}

/// The one of a region's holders that caches a place. Cells that were allocated near each other
/// have the same, and a change of holders moves few homes.
pub(crate) fn home_of(place: u64, holders: impl Iterator<Item = NodeId>) -> Option<NodeId> {
    holders.max_by_key(|node| {
        let mixed = (place >> 12 ^ u64::from(node.0) << 52).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (mixed ^ mixed >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93)
    })
}

impl Region {
    /// Everyone who needs the region's changes.
    pub fn followers(&self) -> impl Iterator<Item = &Holding> {
        self.holders.iter().chain(&self.incoming)
    }

    /// The nodes that can serve reads, the primary first.
    pub fn holder_nodes(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.holders.iter().map(|holding| holding.node)
    }

    /// The holder that a read of `place` should go to, if any is better than the primary.
    pub(crate) fn preferred(
        &self,
        cx: &mut Context,
        place: impl FnOnce() -> u64,
    ) -> Option<NodeId> {
        match cx.config.fetching {
            Fetching::Split if self.is_spilled => home_of(place(), self.holder_nodes()),
            Fetching::Balanced => cx.rng.choice(&self.holders).map(|holding| holding.node),
            Fetching::Split | Fetching::Primary => None,
        }
    }
}

/// The regions of a space. It changes only by entries in the space's lane.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    /// The log index of its last change.
    pub changed_at: u64,
    /// In order, and covering every place once.
    pub regions: Vec<Region>,
}

impl Table {
    /// The region that a cell lies in.
    pub fn region_of(&self, key: &CellKey) -> &Region {
        match &self.regions[..] {
            [only] => only,
            _ => self.region_at(key.place()),
        }
    }

    /// Whether `node` holds any place that it did not in `old`.
    pub(crate) fn gives_more(&self, old: &Self, node: NodeId) -> bool {
        let is_held = |region: &Region| region.holder_nodes().any(|holder| holder == node);
        self.regions.iter().filter(|region| is_held(region)).any(|region| {
            let first = old.regions.partition_point(|it| it.prefix.last() < region.prefix.start());
            !old.regions[first..]
                .iter()
                .take_while(|it| it.prefix.overlaps(region.prefix))
                .all(is_held)
        })
    }

    /// The region that has a place.
    pub fn region_at(&self, place: u64) -> &Region {
        &self.regions[self.regions.partition_point(|region| region.prefix.last() < place)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn homes_are_shared_evenly_and_stay_when_another_holder_goes() {
        let (mut rng, nodes) = (fastrand::Rng::with_seed(1), [1, 2, 3].map(NodeId));
        let mut counts = [0; 3];
        for place in (0..9_000).map(|_| u64::from(rng.u32(..)) << 32) {
            let home = home_of(place, nodes.into_iter()).unwrap();
            counts[home.0 as usize - 1] += 1;
            assert!(home == nodes[2] || home_of(place, nodes.into_iter().take(2)) == Some(home));
        }
        assert!(counts.iter().all(|count| (2_700..3_300).contains(count)), "{counts:?}");
    }
}
