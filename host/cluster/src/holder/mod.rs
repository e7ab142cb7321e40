//! The holder: this node's regions, kept current by each lane's log or feed.
//!
//! For each lane it has a position, the last entry that it has applied, and it serves a read only
//! at a snapshot between the lane's floor and that position. Changes carry their versions and the
//! store ignores what it already has, so replaying the log over a checkpoint, or following the feed
//! while a copy comes in, needs no further care.

mod checkpoint;
mod copy;
mod held;
mod purge;
mod reads;
mod reports;

use crate::Table;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Feed, Marks};
use atoll_model::{CellKey, LaneId, SpaceId, Version, codec};
use atoll_store::{Checkpointed, Store};
use checkpoint::Checkpointer;
use copy::Copier;
use held::{Held, Part};
use purge::Purge;
use reads::Waiting;
use reports::Reporter;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// What a checkpoint says of a lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct LaneNote {
    /// Every change up to this entry is on disk.
    durable: u64,
    /// The parts follow the tables as of this entry.
    tables_at: u64,
    /// Entries up to here were skipped, so holdings from before it are not whole.
    void_before: u64,
}

/// Where this node stands in one lane.
#[derive(Default)]
struct Following {
    note: LaneNote,
    position: u64,
    floor: Version,
    /// The leader waits for a checkpoint up to here.
    flush_to: u64,
    ahead_s: u64,
    spaces: BTreeSet<SpaceId>,
    /// The spaces that have old versions.
    uncollected: BTreeSet<SpaceId>,
    waiting: Vec<Waiting>,
    reporter: Reporter,
}

pub(crate) struct Holder {
    store: Store,
    lanes: BTreeMap<LaneId, Following>,
    spaces: BTreeMap<SpaceId, Held>,
    checkpointer: Checkpointer,
    copier: Copier,
    purges: BTreeMap<SpaceId, Purge>,
    /// The store's memory, as last measured.
    memory: u64,
    metered_ms: u64,
}

impl Holder {
    pub fn open(cx: &Context, found: Checkpointed) -> Result<Self, codec::DecodeError> {
        let mut holder = Self {
            memory: found.store.memory(cx.config.memory),
            store: found.store,
            lanes: BTreeMap::new(),
            spaces: BTreeMap::new(),
            checkpointer: Checkpointer::new(cx),
            copier: Copier::default(),
            purges: BTreeMap::new(),
            metered_ms: cx.now.steady_ms,
        };
        for (lane, note) in found.lanes {
            let note: LaneNote = codec::decode(&note)?;
            holder
                .lanes
                .insert(lane, Following { note, position: note.durable, ..Following::default() });
        }
        for (space, note) in found.spaces {
            let mut held: Held = codec::decode(&note)?;
            for copy in held.parts.iter_mut().filter_map(|part| part.copy.as_mut()) {
                (copy.reached, copy.saving) = (copy.saved.clone(), copy.saved.clone());
                holder.copier.spaces.insert(space);
            }
            // A crash may have come between giving up a region and deleting its cells.
            let is_kept =
                |part: &Part| part.copy.as_ref().is_none_or(|it| it.saved != held::Reached::Start);
            holder
                .store
                .retain(space, |place| held.find(place).is_some_and(|at| is_kept(&held.parts[at])));
            holder.lanes.entry(held.lane).or_default().spaces.insert(space);
            holder.spaces.insert(space, held);
        }
        Ok(holder)
    }

    /// Applies the changes of the entries after its position, up to `to`. Older ones are ignored.
    pub fn apply<'a>(
        &mut self,
        cx: &mut Context,
        lane: LaneId,
        to: u64,
        changes: impl Iterator<Item = (SpaceId, &'a CellKey, Version, Option<&'a [u8]>)> + Clone,
    ) {
        let following = self.lanes.entry(lane).or_default();
        if to <= following.position {
            return;
        }
        self.store.prefetch(changes.clone().map(|(space, key, ..)| (space, key)));
        for (space, key, version, bytes) in changes.filter(|it| it.2.index() > following.position) {
            // What came before a holding is in its copy, and the feed may skip any part of it.
            let follows = |held: &Held| {
                held.find_key(key).is_some_and(|at| held.parts[at].since < version.index())
            };
            if self.spaces.get(&space).is_some_and(follows) {
                self.store.put(space, key, version, bytes);
                following.uncollected.insert(space);
            }
        }
        following.position = to;
        self.serve_waiting(cx, lane);
    }

    /// Moves on to `index` without the entries before it. The log is trimmed only past holders
    /// that have been dropped, so whatever this voids is no longer this node's anyway.
    pub fn skip_to(&mut self, lane: LaneId, index: u64) {
        let following = self.lanes.entry(lane).or_default();
        if index <= following.position {
            return;
        }
        (following.position, following.note.void_before) = (index, index);
        self.checkpointer.changed_lanes.insert(lane);
        for space in following.spaces.clone() {
            let parts = self.spaces[&space].parts.iter().filter(|part| part.since >= index);
            self.set_parts(lane, space, parts.cloned().collect());
        }
    }

    /// Takes on and gives up regions, unless it knows later tables than those of `index`.
    pub fn set_tables<'a>(
        &mut self,
        cx: &Context,
        lane: LaneId,
        index: u64,
        tables: impl Iterator<Item = (SpaceId, &'a Table)>,
        catalog: &Catalog,
    ) {
        let note = &mut self.lanes.entry(lane).or_default().note;
        if index <= note.tables_at {
            return;
        }
        note.tables_at = index;
        let void_before = note.void_before;
        self.checkpointer.changed_lanes.insert(lane);
        for (space, table) in tables.filter(|(space, _)| !catalog.is_deleted(*space)) {
            let old = self.spaces.get(&space).map_or(&[][..], |held| &held.parts);
            self.set_parts(lane, space, Held::parts_for(cx.me, table, old, void_before));
        }
    }

    pub fn handle_feed(&mut self, cx: &mut Context, feed: Feed, catalog: &Catalog) {
        let following = self.lanes.entry(feed.lane).or_default();
        let reachable = following.position.max(feed.oldest_holding);
        if feed.from > reachable || feed.tables_from > following.note.tables_at {
            following.reporter.has_gap = true;
            return;
        }
        self.skip_to(feed.lane, feed.from);
        self.set_tables(
            cx,
            feed.lane,
            feed.tables_to,
            feed.tables.iter().map(|it| (it.0, &*it.1)),
            catalog,
        );
        let changes =
            feed.changes.iter().map(|it| (it.space, &it.key, it.version, it.bytes.as_deref()));
        self.apply(cx, feed.lane, feed.to, changes);
        self.serve_waiting(cx, feed.lane);
    }

    pub fn handle_marks(&mut self, cx: &Context, marks: Marks) {
        let following = self.lanes.entry(marks.lane).or_default();
        (following.flush_to, following.ahead_s) = (marks.flush_to, marks.ahead_s);
        following.reporter.note_leader(cx, marks.term);
        self.raise_floor(marks.lane, marks.floor);
    }

    /// Drops the versions that no snapshot from `floor` on can see.
    pub fn raise_floor(&mut self, lane: LaneId, floor: Version) {
        let Some(following) = self.lanes.get_mut(&lane).filter(|it| it.floor < floor) else {
            return;
        };
        following.floor = floor;
        following.uncollected.retain(|space| {
            self.spaces
                .get(space)
                .is_some_and(|held| self.store.collect(*space, floor, held.is_copying()))
        });
    }

    /// Gives up the spaces that have been deleted.
    pub fn drop_deleted(&mut self, catalog: &Catalog) {
        let deleted = self.spaces.iter().filter(|(space, _)| catalog.is_deleted(**space));
        for (space, lane) in deleted.map(|(&space, held)| (space, held.lane)).collect::<Vec<_>>() {
            self.set_parts(lane, space, Vec::new());
        }
    }

    fn set_parts(&mut self, lane: LaneId, space: SpaceId, parts: Vec<Part>) {
        let following = self.lanes.entry(lane).or_default();
        let old = self.spaces.remove(&space).map(|held| held.parts).unwrap_or_default();
        if parts.is_empty() {
            if following.spaces.remove(&space) {
                self.store.remove(space);
                self.purges.remove(&space);
                self.checkpointer.erase(space);
            }
            return;
        }
        let is_kept = |part: &&Part| {
            part.copy.is_none()
                || old.iter().any(|it| (it.prefix, it.since) == (part.prefix, part.since))
        };
        let kept = Held { lane, parts: parts.iter().filter(is_kept).cloned().collect() };
        let share_kept = |of: &Part| -> f64 {
            let overlapping = kept.parts.iter().filter(|it| it.prefix.overlaps(of.prefix));
            overlapping.map(|it| it.prefix.share()).sum()
        };
        let given_up = old.iter().filter(|part| share_kept(part) < part.prefix.share());
        let taken_on: Vec<_> = parts.iter().filter(|it| !is_kept(it)).map(|it| it.prefix).collect();
        self.purge(space, &kept, given_up.map(|part| part.prefix).collect(), &taken_on);
        let held = Held { lane, parts };
        if held.is_copying() {
            self.copier.spaces.insert(space);
        }
        self.lanes.entry(lane).or_default().spaces.insert(space);
        self.checkpointer.changed_spaces.insert(space);
        self.spaces.insert(space, held);
    }
}
