//! The parts of one space that a node holds or is copying.

use crate::load::Meter;
use crate::table::Table;
use atoll_model::{CellKey, LaneId, NodeId, Prefix, Version};
use serde::{Deserialize, Serialize};

/// A space, as far as this node has it. It is saved with each checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Held {
    pub lane: LaneId,
    /// In order.
    pub parts: Vec<Part>,
}

/// One region.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Part {
    pub prefix: Prefix,
    /// That of this node's holding.
    pub since: u64,
    pub is_primary: bool,
    /// It has no versions from before this, because it was copied or read from disk then.
    pub floor: Version,
    /// `None` once the table lists this node as a holder.
    pub copy: Option<Copying>,
    #[serde(skip)]
    pub reads: Meter,
}

/// A copy that is under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Copying {
    pub sources: Vec<NodeId>,
    /// How far it has come in memory.
    #[serde(skip)]
    pub reached: Reached,
    /// How far it had come when the checkpoint that is being written began.
    #[serde(skip)]
    pub saving: Reached,
    /// How far it has come on disk, and so where it resumes after a crash.
    pub saved: Reached,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Reached {
    #[default]
    Start,
    Key(CellKey),
    End,
}

impl Held {
    /// The parts that `table` gives to `me`, with what is known of them in `old`. Holdings from
    /// before `void_before` have missed changes, and do not count.
    pub fn parts_for(me: NodeId, table: &Table, old: &[Part], void_before: u64) -> Vec<Part> {
        let mut parts = Vec::new();
        for region in &table.regions {
            let mine = region.followers().find(|it| it.node == me && it.since >= void_before);
            let Some(&holding) = mine else { continue };
            let first = old.partition_point(|part| part.prefix.last() < region.prefix.start());
            let before = old[first..].iter().take_while(|part| part.prefix.overlaps(region.prefix));
            let same =
                before.clone().find(|it| (it.prefix, it.since) == (region.prefix, holding.since));
            let copy = region.incoming.contains(&holding).then(|| {
                let (reached, saving, saved) = Default::default();
                let fresh = Copying { sources: Vec::new(), reached, saving, saved };
                let copy = same.and_then(|part| part.copy.clone()).unwrap_or(fresh);
                Copying { sources: region.holder_nodes().collect(), ..copy }
            });
            parts.push(Part {
                prefix: region.prefix,
                since: holding.since,
                is_primary: region.holders[0] == holding,
                floor: before.map(|part| part.floor).max().unwrap_or_default(),
                copy,
                reads: same.map(|part| part.reads.clone()).unwrap_or_default(),
            });
        }
        parts
    }

    /// The index of the part that has `place`.
    pub fn find(&self, place: u64) -> Option<usize> {
        let at = self.parts.partition_point(|part| part.prefix.last() < place);
        self.parts.get(at).filter(|part| part.prefix.contains(place)).map(|_| at)
    }

    /// The index of the part that has `key`.
    pub fn find_key(&self, key: &CellKey) -> Option<usize> {
        match &self.parts[..] {
            [only] if only.prefix == Prefix::ALL => Some(0),
            _ => self.find(key.place()),
        }
    }

    pub fn is_copying(&self) -> bool {
        self.parts.iter().any(|part| part.copy.is_some())
    }
}

impl Part {
    /// Whether this node has all of it at `at`.
    pub fn is_readable(&self, at: Version) -> bool {
        self.copy.is_none() && self.floor <= at
    }
}
