//! The parts of one space that a node holds or is copying.

use crate::Fetching;
use crate::context::Context;
use crate::load::Meter;
use crate::table::{Table, home_of};
use atoll_model::{CellKey, LaneId, NodeId, Prefix, Version};
use atoll_store::Rank;
use atoll_store::tier::Kept;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// A space, as far as this node has it. It is saved with each checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct HeldSpace {
    pub lane: LaneId,
    /// In order.
    pub parts: Vec<HeldRegion>,
    /// Regions that have been given up, and may have cells left.
    pub leftovers: BTreeSet<Prefix>,
}

/// One region.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct HeldRegion {
    pub prefix: Prefix,
    /// That of this node's holding.
    pub since: u64,
    /// The nodes that have all of it, the primary first.
    pub holders: Vec<NodeId>,
    /// It has no versions from before this, because it was copied or read from disk then.
    pub watermark: Version,
    /// `None` once the table lists this node as a holder.
    pub copy: Option<Copying>,
    #[serde(skip)]
    pub reads: Meter,
}

/// A copy that is under way.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Copying {
    /// How far it has come in memory.
    #[serde(skip)]
    pub reached: Reached,
    /// How far it had come with pages no newer than a version, which the watermark has yet to pass.
    #[serde(skip)]
    pub passing: (Version, Reached),
    /// How far it will have come on disk after the checkpoint that is being written.
    #[serde(skip)]
    pub saving: Reached,
    /// How far it has come on disk, and so where it resumes after a crash.
    pub saved: Reached,
    /// When a page of it was last refused.
    #[serde(skip)]
    pub failed_ms: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Reached {
    #[default]
    Start,
    Key(CellKey),
    End,
}

impl HeldSpace {
    /// The parts that `table` gives to `me`, with what is known of them in `old`. Holdings from
    /// before `void_before` have missed changes, and do not count.
    pub fn parts_for(
        me: NodeId,
        table: &Table,
        old: &[HeldRegion],
        void_before: u64,
    ) -> Vec<HeldRegion> {
        let mut parts = Vec::new();
        for region in &table.regions {
            let mine = region.followers().find(|it| it.node == me && it.since >= void_before);
            let Some(&holding) = mine else { continue };
            let first = old.partition_point(|part| part.prefix.last() < region.prefix.start());
            let before = old[first..].iter().take_while(|part| part.prefix.overlaps(region.prefix));
            let same =
                before.clone().find(|it| (it.prefix, it.since) == (region.prefix, holding.since));
            let copy = (region.incoming.contains(&holding))
                .then(|| same.and_then(|part| part.copy.clone()).unwrap_or_default());
            parts.push(HeldRegion {
                prefix: region.prefix,
                since: holding.since,
                holders: region.holder_nodes().collect(),
                watermark: before.map(|part| part.watermark).max().unwrap_or_default(),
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

    /// The part that has `key`, if this node has all of that at `at`.
    pub fn readable(&self, key: &CellKey, at: Version) -> Option<&HeldRegion> {
        Some(&self.parts[self.find_key(key)?]).filter(|part| part.is_readable(at))
    }

    /// The holder that caches a cell, if the holders split their caches.
    pub fn home_of(&self, cx: &Context, key: &CellKey) -> Option<NodeId> {
        let place = (cx.config.fetching == Fetching::Split).then(|| key.place())?;
        home_of(place, self.parts[self.find(place)?].holders.iter().copied())
    }

    pub fn rank_of(&self, cx: &Context, key: &CellKey) -> Rank {
        match self.home_of(cx, key) {
            Some(home) if home != cx.me => Rank::Replicated,
            _ => Rank::Single,
        }
    }

    /// What is no leftover. Until its first page, a copy has only what the feed has brought.
    pub fn kept(&self) -> Kept {
        let kept = |part: &HeldRegion| match &part.copy {
            Some(copy) if copy.reached == Reached::Start => Version::end_of(part.since),
            _ => Version::default(),
        };
        Kept(self.parts.iter().map(|part| (part.prefix, kept(part))).collect())
    }
}

impl HeldRegion {
    pub fn is_primary(&self, cx: &Context) -> bool {
        self.holders[0] == cx.me
    }

    /// A stripe counts as one read, or any pass over a large object would look like a hot spot.
    /// Says whether this is the first in the period.
    pub fn count_read(&mut self, key: &CellKey, origin: Option<NodeId>) -> bool {
        let Some(origin) = origin.filter(|_| !key.is_within_stripe()) else { return false };
        let is_first = self.reads.is_idle();
        self.reads.count(origin);
        is_first
    }

    /// Whether this node has all of it at `at`.
    pub fn is_readable(&self, at: Version) -> bool {
        self.copy.is_none() && self.watermark <= at
    }
}
