//! The holder: a shard's regions, as a multi-version (MVCC) store in front of the checkpoint.
//!
//! Each lane's log, or its feed, keeps them current. For each lane the holder has a position, the last
//! entry that it has applied, and a GC watermark. It serves a read only at a snapshot between the two.
//!
//! - Changes carry their versions, and the store ignores what it already has. So replaying the log
//!   over a fuzzy checkpoint, or following the feed while a copy comes in, needs no further care.
//! - The disk has one version of each cell, none above the watermark, and memory has all that the disk
//!   lacks. So a snapshot is what memory has, over what the disk has.
//! - Neither the position nor the watermark ever falls, and the watermark never passes the position.
//!
//! It validates nothing and decides nothing: the lane's leader says what is committed, which regions
//! are held where, and how far the watermark may rise.

mod alarms;
mod background;
mod checkpoint;
mod copy;
mod fill;
mod held;
mod misses;
mod purge;
mod reads;
mod reports;
mod watermark;

pub(crate) use reports::BUSIEST_REGIONS;

use crate::catalog::Catalog;
use crate::context::Context;
use crate::control::Budget;
use crate::lane::rate_for;
use crate::lending::Lender;
use crate::message::{Feed, Found, Watermarks};
use crate::{SpaceRef, Table};
use alarms::Alarms;
use atoll_model::api::CellCounts;
use atoll_model::{CellKey, CellKind, Head, LaneId, Prefix, SpaceId, Version, codec};
use atoll_store::Store;
use atoll_store::tier::{Checkpointed, Fault, Flush, Load, Loaded};
use background::BackgroundScans;
use checkpoint::Checkpointer;
use copy::Copier;
use fill::Fills;
use held::{HeldRegion, HeldSpace};
use misses::Misses;
use purge::Purges;
use reads::Waiting;
use reports::{Activity, Reporter};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use watermark::Watermark;

/// So many changes of one space are prefetched, and then applied, while they are still in the cache.
const APPLIED_TOGETHER: usize = 64;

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
struct LaneProgress {
    note: LaneNote,
    position: u64,
    watermark: Watermark,
    /// The leader waits for a checkpoint up to here.
    flush_to: u64,
    /// The lane's stored time by its leader's last word, and the steady clock when that came.
    time: Option<(u64, u64)>,
    spaces: BTreeSet<SpaceId>,
    /// The spaces that have old versions.
    uncollected: BTreeSet<SpaceId>,
    waiting: Vec<Waiting>,
    reporter: Reporter,
}

impl LaneProgress {
    /// The time by which its cells are due for sweeping. With no leader none can be swept.
    fn time_ms(&self, cx: &Context) -> u64 {
        self.time.map_or(0, |(time_ms, heard_ms)| time_ms + cx.since(heard_ms))
    }
}

pub(crate) struct Holder {
    store: Store,
    lanes: BTreeMap<LaneId, LaneProgress>,
    spaces: BTreeMap<SpaceId, HeldSpace>,
    checkpointer: Checkpointer,
    copier: Copier,
    purges: Purges,
    misses: Misses,
    background: BackgroundScans,
    fills: Fills,
    pub alarms: Alarms,
    pub lender: Lender,
    pub budget: Budget,
    /// What is wrong with the checkpoint, if anything.
    pub damage: Option<String>,
    counts: CellCounts,
    metered_ms: u64,
    activity: Activity,
}

impl Holder {
    /// Takes what concerns the shard's lanes out of what the checkpoint has.
    pub fn open(cx: &Context, found: &mut Checkpointed) -> Result<Self, codec::DecodeError> {
        let mut spaces = BTreeMap::new();
        for (&space, note) in &found.spaces {
            let held: HeldSpace = codec::decode(note)?;
            spaces.extend(cx.owns_lane(held.lane).then_some((space, held)));
        }
        let sizes = found.sizes.extract_if(.., |space, _| spaces.contains_key(space));
        let mut holder = Self {
            store: Store::new(sizes.collect()),
            lanes: BTreeMap::new(),
            spaces: BTreeMap::new(),
            checkpointer: Checkpointer::new(cx),
            copier: Copier::default(),
            purges: Purges::default(),
            misses: Misses::default(),
            background: BackgroundScans::new(cx),
            fills: Fills::default(),
            alarms: Alarms::default(),
            lender: Lender::default(),
            budget: Budget::default(),
            damage: None,
            counts: CellCounts::default(),
            metered_ms: cx.now.steady_ms,
            activity: Activity::default(),
        };
        for (lane, note) in found.lanes.extract_if(.., |&lane, _| cx.owns_lane(lane)) {
            let note: LaneNote = codec::decode(&note)?;
            let (position, watermark) =
                (note.durable, Watermark::at(Version::end_of(note.durable)));
            holder.lanes.insert(
                lane,
                LaneProgress { note, position, watermark, ..LaneProgress::default() },
            );
        }
        for (space, mut held) in spaces {
            found.spaces.remove(&space);
            holder.background.note_due([(space, found.due_ms.remove(&space))]);
            for copy in held.parts.iter_mut().filter_map(|part| part.copy.as_mut()) {
                [copy.reached, copy.passing.1, copy.saving] = [(); 3].map(|()| copy.saved.clone());
                holder.copier.spaces.insert(space);
            }
            if !held.leftovers.is_empty() {
                holder.purges.start(space);
            }
            let following = holder.lanes.entry(held.lane).or_default();
            following.spaces.extend((!held.parts.is_empty()).then_some(space));
            holder.activity.note(held.lane, space);
            holder.spaces.insert(space, held);
        }
        Ok(holder)
    }

    /// Has the spaces read into memory that fit there, for a holder that has just been opened.
    pub fn warm_up_all(&mut self) {
        let spaces = self.spaces.keys().copied();
        self.warm_up(spaces.filter(|&it| !self.store.is_whole(it, Version::MAX)).collect());
    }

    pub fn memory(&self) -> u64 {
        self.store.memory(self.budget.cells) + self.lender.memory()
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.store.dirty_bytes()
    }

    /// Does what may have become due since the last call.
    pub fn advance(&mut self, cx: &mut Context) {
        let limit = self.budget.cells.saturating_sub(self.lender.memory());
        self.counts.evicted += self.store.evict(limit, &mut |space, key, cell| {
            // This node would not hear of the next write of a leftover.
            let held =
                self.spaces.get(&space).filter(|held| held.readable(&key, Version::MAX).is_some());
            let space = held.map(|held| SpaceRef { id: space, lane: held.lane });
            self.counts.lent +=
                u64::from(space.is_some_and(|it| self.lender.lend(cx, it, key, cell)));
        });
        self.lender.send(cx);
        self.alarms.ring(cx.now.steady_ms);
    }

    /// Applies the changes of the entries after its position, up to `to`. Older ones are ignored.
    pub fn apply<'a>(
        &mut self,
        cx: &mut Context,
        lane: LaneId,
        to: u64,
        changes: impl Iterator<Item = (SpaceId, &'a CellKey, Version, Option<&'a [u8]>)>,
    ) {
        let following = self.lanes.entry(lane).or_default();
        if to <= following.position {
            return;
        }
        let position = following.position;
        let mut changes = changes.filter(|it| it.2.index() > position).peekable();
        let mut alike = SmallVec::<[_; APPLIED_TOGETHER]>::new();
        while let Some(&(space, ..)) = changes.peek() {
            let held = self.spaces.get(&space);
            while alike.len() < APPLIED_TOGETHER
                && let Some((_, key, version, bytes)) = changes.next_if(|it| it.0 == space)
            {
                // What came before a holding is in its copy, and the feed may skip any part of it.
                let part = held.and_then(|held| Some(&held.parts[held.find_key(key)?]));
                let Some(part) = part.filter(|part| part.since < version.index()) else { continue };
                self.lender.end(space, key);
                alike.push((key, version, bytes));
                if key.is(CellKind::Timer)
                    && part.is_primary(cx)
                    && let Some(due_ms) = bytes.and_then(Head::expiry_of)
                {
                    let wait_ms = due_ms.saturating_sub(following.time_ms(cx));
                    self.alarms.set(
                        SpaceRef { id: space, lane },
                        cx.now.steady_ms.saturating_add(wait_ms),
                    );
                }
            }
            if !alike.is_empty() {
                self.store.prefetch(space, alike.iter().map(|it| it.0));
                self.store.put_all(space, alike.drain(..));
                following.uncollected.insert(space);
            }
        }
        following.position = to;
        self.serve_waiting(cx, lane);
        self.let_watermark_rise(lane);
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
            self.set_parts(lane, space, HeldSpace::parts_for(cx.me, table, old, void_before));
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

    pub fn handle_watermarks(&mut self, cx: &Context, watermarks: Watermarks, time_ms: u64) {
        let following = self.lanes.entry(watermarks.lane).or_default();
        (following.flush_to, following.time) =
            (watermarks.flush_to, Some((time_ms, cx.now.steady_ms)));
        following.reporter.note_leader(cx, watermarks.term);
        self.raise_watermark(watermarks.lane, watermarks.watermark);
    }

    /// Notes a time in the lane's log, which its leader has reached and may not have published yet.
    pub fn note_logged_time(&mut self, cx: &Context, lane: LaneId, time_ms: u64) {
        let following = self.lanes.get_mut(&lane).filter(|it| it.time_ms(cx) < time_ms);
        if let Some(time) = following.and_then(|it| it.time.as_mut()) {
            *time = (time_ms, cx.now.steady_ms);
        }
    }

    /// Drops the versions that no snapshot from `watermark` on can see, as soon as it may.
    pub fn raise_watermark(&mut self, lane: LaneId, watermark: Version) {
        self.lanes.entry(lane).and_modify(|following| following.watermark.allow(watermark));
        self.let_watermark_rise(lane);
    }

    /// Whether the fetch `id` is this holder's own, as opposed to a transaction's.
    pub fn awaits(&self, id: u64) -> bool {
        self.copier.awaits(id) || self.misses.awaits(id)
    }

    pub fn handle_fetched(&mut self, cx: &mut Context, id: u64, found: Option<Found>) {
        match self.copier.awaits(id) {
            true => self.handle_page(cx, found),
            false => self.handle_relayed(cx, id, found),
        }
    }

    pub fn handle_still_fetching(&mut self, cx: &Context, id: u64) {
        self.copier.note_alive(cx, id);
        self.misses.note_alive(cx, id);
    }

    pub fn poll_load(&mut self) -> Option<(u64, SpaceId, Load)> {
        self.misses.poll_load()
    }

    pub fn handle_loaded(&mut self, cx: &mut Context, id: u64, result: Result<Loaded, Fault>) {
        self.misses.note_loaded();
        // One that nobody waits for may have been of an earlier file.
        if let Err(Fault::Damaged(cause)) = &result
            && (self.background.awaits(id) || self.misses.awaits(id))
        {
            self.damage.get_or_insert_with(|| cause.clone());
        }
        match self.background.awaits(id) {
            true => self.finish_background_scan(cx, result.ok()),
            false => self.handle_found(cx, id, result.ok()),
        }
    }

    pub fn handle_flush_damaged(&mut self, cx: &Context, flush: Flush, cause: String) {
        self.damage.get_or_insert(cause);

        self.checkpointer.handle_failure(cx, flush);
    }

    /// Gives up the spaces that have been deleted.
    pub fn drop_deleted(&mut self, catalog: &Catalog) {
        let deleted =
            self.spaces.iter().filter(|it| catalog.is_deleted(*it.0) && !it.1.parts.is_empty());
        for (space, lane) in deleted.map(|(&space, held)| (space, held.lane)).collect::<Vec<_>>() {
            self.set_parts(lane, space, Vec::new());
        }
    }

    /// Whether so much memory cannot be evicted that writers should wait.
    fn is_pressed(&self) -> bool {
        self.is_dirtier_than(2)
    }

    /// The bytes a second to which writers should be slowed, so that dirty cells do not fill memory.
    fn max_rate(&self) -> Option<u64> {
        let (dirty, all) =
            (self.store.dirty_bytes() + self.budget.others.dirty, self.budget.all_cells);
        rate_for(dirty, all / 3..all / 2)
    }

    /// Whether the dirty cells of all shards have more than this part of the memory for cells.
    fn is_dirtier_than(&self, part: u64) -> bool {
        self.store.dirty_bytes() + self.budget.others.dirty > self.budget.all_cells / part
    }

    fn pin(&mut self, lane: LaneId, at: Version) {
        self.lanes.entry(lane).or_default().watermark.pin(at);
    }

    fn unpin(&mut self, lane: LaneId, at: Version) {
        self.lanes.entry(lane).or_default().watermark.unpin(at);
        self.let_watermark_rise(lane);
    }

    fn raise_all_watermarks(&mut self) {
        let positions: Vec<_> = self.lanes.iter().map(|(&lane, it)| (lane, it.position)).collect();
        positions
            .into_iter()
            .for_each(|(lane, at)| self.raise_watermark(lane, Version::end_of(at)));
    }

    fn let_watermark_rise(&mut self, lane: LaneId) {
        let Some(following) = self.lanes.get_mut(&lane) else { return };
        if following.watermark.rise(following.position) {
            following.uncollected.retain(|&it| self.store.collect(it, following.watermark.version));
        }
    }

    /// Whether no lane counts on anything that it has in the checkpoint.
    pub fn holds_nothing(&self) -> bool {
        !self.checkpointer.is_flushing && self.lanes.values().all(|it| it.spaces.is_empty())
    }

    /// Forgets a damaged checkpoint, and gives the notes on its lanes for the new one.
    pub fn start_afresh(&mut self, cx: &mut Context) -> impl Iterator<Item = (LaneId, Vec<u8>)> {
        self.abandon_misses(cx);
        self.finish_background_scan(cx, None);
        (self.store, self.spaces, self.purges, self.fills, self.lender, self.damage) =
            Default::default();
        (self.background, self.checkpointer) = (BackgroundScans::new(cx), Checkpointer::new(cx));
        self.lanes.iter().map(|(&lane, following)| (lane, codec::encode(&following.note)))
    }

    fn set_parts(&mut self, lane: LaneId, space: SpaceId, parts: Vec<HeldRegion>) {
        let following = self.lanes.entry(lane).or_default();
        if parts.is_empty() && !following.spaces.remove(&space) {
            return;
        }
        following.spaces.extend((!parts.is_empty()).then_some(space));
        self.activity.note(lane, space);
        let new = || HeldSpace { lane, parts: Vec::new(), leftovers: BTreeSet::new() };
        let held = self.spaces.entry(space).or_insert_with(new);
        let old = std::mem::replace(&mut held.parts, parts);
        // A copy starts from nothing, as what an earlier holding left may have been deleted since.
        let is_kept = |part: &&HeldRegion| {
            part.copy.is_none()
                || old.iter().any(|it| (it.prefix, it.since) == (part.prefix, part.since))
        };
        let kept: Vec<_> = held.parts.iter().filter(is_kept).map(|part| part.prefix).collect();
        let is_given_up = |old: &Prefix| {
            let overlapping = kept.iter().filter(|it| it.overlaps(*old));
            overlapping.map(|it| it.share()).sum::<f64>() < old.share()
        };
        let given_up: Vec<_> = old.iter().map(|part| part.prefix).filter(is_given_up).collect();
        if !given_up.is_empty() {
            held.leftovers.extend(given_up);
            self.purges.start(space);
            self.lender.end_all(space);
        }
        if held.is_copying() {
            self.copier.spaces.insert(space);
        }
        self.checkpointer.changed_spaces.insert(space);
    }
}
