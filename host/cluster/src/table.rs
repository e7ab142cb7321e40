//! A space's prefix table: its regions, and who holds each.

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
