//! Replicas: a coherent cache of what has been read here from regions that this node does not hold.
//!
//! Coherence is by *update or invalidate*. A node follows a space from its first such read until it
//! has been idle for a while. The lane's leader then sends it a notice of every change to what it
//! has read (`lane::followers`). An update has the new bytes or a delta, and saves the next read a round
//! trip. An invalidation is cheaper if no read comes. The space's policy chooses, and under the
//! adaptive one the `predictor` does so for each cell.
//!
//! The `copies` are multi-version, so a hit is just what a holder would say at that snapshot. No
//! writer waits for a reader, and no clock is trusted: a snapshot past the last notice is a miss.
//!
//! Left out: nothing is repeated or repaired. After a gap in the notices the replicas are emptied.

mod copies;
mod doorkeeper;
mod entry;
mod predictor;

pub use crate::config::Predictor;

use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Follow, Found, Message, Notice, Notices};
use crate::requester::Requester;
use crate::{Outcome, SpaceRef};
use atoll_model::api::{ReplicaCounts, Replication};
use atoll_model::{Cell, CellKey, Hint, LaneId, SpaceId, TenantId, Version};
use bytes::Bytes;
use copies::Copies;
use doorkeeper::Doorkeeper;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) const FOLLOW_MS: u64 = 500;
const HINTS_MS: u64 = 1_000;
const IDLE_MS: u64 = 5_000;
const WANTS_PER_MESSAGE: usize = 1_024;
/// The most hints of one node for one space. Further ones are ignored.
const MAX_HINTS: usize = 1_024;

/// Which of the cells that are fetched at a snapshot become replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keeping {
    Nothing,
    /// Those that have been fetched lately.
    Hot,
    /// All, and what is committed too.
    All,
}

/// Keeps a space's replicas and hints on this node, however long it is idle.
#[derive(Clone, Default)]
pub struct Interest(Arc<()>);

#[derive(Default)]
struct Followed {
    lane: LaneId,
    tenant: TenantId,
    copies: Copies,
    hints: BTreeMap<CellKey, Hint>,
    used_ms: u64,
    /// When the leader was last told anything, and the hints; `None` if that is due.
    told_ms: Option<u64>,
    hinted_ms: Option<u64>,
    /// When changed hints last went at once. That happens once in a period at most.
    early_hints_ms: u64,
    /// The bytes of notices since the leader was last told anything.
    unacknowledged: usize,
}

/// Cells that are to be kept once a fetch or a commit is answered.
struct Awaited<T> {
    space: SpaceId,
    seen_at: Version,
    cells: Vec<T>,
    since_ms: u64,
}

#[derive(Default)]
pub(crate) struct Replicas {
    spaces: BTreeMap<SpaceId, Followed>,
    interests: BTreeMap<SpaceId, Interest>,
    fetches: BTreeMap<u64, Awaited<CellKey>>,
    commits: BTreeMap<(LaneId, u64), Awaited<(CellKey, Bytes)>>,
    doorkeeper: Doorkeeper,
    /// Whether any leader should be told something before the next tick.
    has_news: bool,
    limit: usize,
    pub counts: ReplicaCounts,
}

fn predictor_of(cx: &Context, catalog: &Catalog, space: SpaceId) -> Option<Predictor> {
    let space = catalog.spaces.get(&space)?;
    (space.replication == Replication::Adaptive).then_some(cx.config.predictor)
}

impl Replicas {
    pub fn memory(&self) -> u64 {
        self.spaces.values().map(|followed| followed.copies.bytes as u64).sum()
    }

    pub fn follows(&self, space: SpaceId) -> bool {
        self.spaces.contains_key(&space)
    }

    pub fn interest(&mut self, space: SpaceId) -> Interest {
        self.interests.entry(space).or_default().clone()
    }

    /// A cell at `at`, if that is known here. It does not count as a read.
    pub fn peek(&self, space: SpaceId, key: &CellKey, at: Version) -> Option<Option<Cell>> {
        self.spaces.get(&space)?.copies.peek(key, at)
    }

    pub fn get(
        &mut self,
        cx: &Context,
        space: SpaceId,
        key: &CellKey,
        at: Version,
    ) -> Option<Option<Cell>> {
        let followed = self.spaces.get_mut(&space)?;
        let cell = followed.copies.peek(key, at)?;
        followed.copies.note_read(key, false);
        followed.used_ms = cx.now.steady_ms;
        self.has_news |= !followed.copies.wants.is_empty();
        self.counts.hits += 1;
        Some(cell)
    }

    /// Whether a cell is known to have been written after `at`.
    pub fn has_changed(&self, space: SpaceId, key: &CellKey, at: Version) -> bool {
        self.spaces.get(&space).is_some_and(|followed| followed.copies.has_changed(key, at))
    }

    /// Whether to keep the answer to a fetch of `keys`.
    pub fn admits(&mut self, keeping: Keeping, space: SpaceId, keys: &[CellKey]) -> bool {
        match keeping {
            Keeping::Nothing => false,
            Keeping::Hot => {
                2 * keys.iter().filter(|key| self.doorkeeper.note(space, key)).count() > keys.len()
            }
            Keeping::All => true,
        }
    }

    /// Keeps the answer to a fetch at `seen_at`. By the table of then, this node holds none of `keys`.
    pub fn await_fetch(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        space: SpaceRef,
        id: u64,
        seen_at: Version,
        keys: Vec<CellKey>,
    ) {
        self.counts.misses += keys.len() as u64;
        let copies = &mut self.follow(cx, catalog, space).copies;
        keys.iter().for_each(|key| copies.note_read(key, true));
        let (space, since_ms) = (space.id, cx.now.steady_ms);
        self.fetches.insert(id, Awaited { space, seen_at, cells: keys, since_ms });
    }

    /// As [`Self::await_fetch`], for what this node commits. The leader does not send that back.
    pub fn await_commit(
        &mut self,
        cx: &Context,
        space: SpaceRef,
        sequence: u64,
        seen_at: Version,
        cells: Vec<(CellKey, Bytes)>,
    ) {
        let awaited = Awaited { space: space.id, seen_at, cells, since_ms: cx.now.steady_ms };
        self.commits.insert((space.lane, sequence), awaited);
    }

    pub fn handle_fetched(&mut self, id: u64, found: Option<&Found>) {
        if let (Some(awaited), Some(Found::Cells(cells))) = (self.fetches.remove(&id), found) {
            let copy = |cell: &Cell| (cell.version, Bytes::copy_from_slice(&cell.bytes));
            let cells = cells.iter().map(|cell| cell.as_ref().map(copy));
            self.install(awaited.space, awaited.seen_at, awaited.cells.into_iter().zip(cells));
        }
    }

    pub fn handle_outcomes(&mut self, lane: LaneId, outcomes: &[(u64, Option<Outcome>)]) {
        if self.commits.is_empty() {
            return;
        }
        for (sequence, outcome) in outcomes.iter().filter_map(|it| Some((it.0, it.1.as_ref()?))) {
            if let (Some(awaited), Ok(done)) = (self.commits.remove(&(lane, sequence)), outcome) {
                let cells = awaited.cells.into_iter();
                let cells = cells.map(|(key, bytes)| (key, Some((done.version, bytes))));
                self.install(awaited.space, awaited.seen_at, cells);
            }
        }
    }

    pub fn handle_notices(&mut self, cx: &Context, notices: Notices) {
        let Some(followed) = self.spaces.get_mut(&notices.space.id) else { return };
        let has_notices = notices.notices.len() + notices.confirmed.len() > 0;
        followed.unacknowledged += notices.notices.iter().map(Notice::size).sum::<usize>();
        followed.told_ms.take_if(|_| followed.unacknowledged > cx.config.feed_window / 8);
        followed.copies.handle_notices(notices, &mut self.counts);
        self.has_news |= followed.told_ms.is_none() || !followed.copies.wants.is_empty();
        if has_notices {
            self.make_room();
        }
    }

    pub fn hint(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        space: SpaceRef,
        hints: Vec<(CellKey, Hint)>,
    ) {
        let followed = self.follow(cx, catalog, space);
        for (key, hint) in hints {
            let before = followed.hints.remove(&key).unwrap_or_default();
            if hint != Hint::Auto && followed.hints.len() < MAX_HINTS {
                followed.hints.insert(key, hint);
            }
            followed
                .hinted_ms
                .take_if(|_| hint != before && cx.every(&mut followed.early_hints_ms, HINTS_MS));
        }
    }

    /// `memory` is what they may take.
    pub fn tick(&mut self, cx: &Context, catalog: &Catalog, memory: u64) {
        self.interests.retain(|_, interest| Arc::strong_count(&interest.0) > 1);
        self.spaces.retain(|&space, followed| {
            followed.copies.predictor = predictor_of(cx, catalog, space);
            followed.copies.tick(cx.now.steady_ms);
            followed.told_ms.take_if(|told_ms| cx.since(*told_ms) >= FOLLOW_MS);
            followed.hinted_ms.take_if(|hinted_ms| cx.since(*hinted_ms) >= HINTS_MS);
            if self.interests.contains_key(&space) {
                followed.used_ms = cx.now.steady_ms;
            } else {
                followed.hints.clear();
            }
            cx.since(followed.used_ms) < IDLE_MS && !catalog.is_deleted(space)
        });
        let is_alive = |since_ms| cx.since(since_ms) <= cx.config.request_timeout_ms;
        self.fetches.retain(|_, awaited| is_alive(awaited.since_ms));
        self.commits.retain(|_, awaited| is_alive(awaited.since_ms));
        (self.limit, self.has_news) = (memory as usize, true);
        self.make_room();
    }

    /// Tells the leaders what is due.
    pub fn flush(&mut self, cx: &mut Context, requester: &mut Requester) {
        if !std::mem::take(&mut self.has_news) {
            return;
        }
        for (&id, followed) in &mut self.spaces {
            let (wants, route) =
                (std::mem::take(&mut followed.copies.wants), requester.route(followed.lane));
            let Some((leader, _)) = route.leader() else {
                route.is_wanted = true;
                continue;
            };
            let mut wants = wants.into_iter();
            while wants.len() > 0 || followed.told_ms.and(followed.hinted_ms).is_none() {
                let hints = followed.hints.iter().map(|(key, hint)| (key.clone(), *hint));
                let follow = Follow {
                    space: SpaceRef { id, lane: followed.lane },
                    position: followed.copies.position,
                    wants: wants.by_ref().take(WANTS_PER_MESSAGE).collect(),
                    hints: followed.hinted_ms.is_none().then(|| hints.collect()),
                };
                cx.send_for(id, leader, Message::Follow(follow));
                (followed.told_ms, followed.unacknowledged) = (Some(cx.now.steady_ms), 0);
                followed.hinted_ms.get_or_insert(cx.now.steady_ms);
            }
        }
    }

    fn follow(&mut self, cx: &Context, catalog: &Catalog, space: SpaceRef) -> &mut Followed {
        self.has_news = true;
        let followed = self.spaces.entry(space.id).or_insert_with(|| Followed {
            lane: space.lane,
            tenant: catalog.spaces.get(&space.id).map(|it| it.tenant).unwrap_or_default(),
            copies: Copies::new(predictor_of(cx, catalog, space.id)),
            ..Followed::default()
        });
        followed.used_ms = cx.now.steady_ms;
        followed
    }

    fn install(
        &mut self,
        space: SpaceId,
        seen_at: Version,
        cells: impl Iterator<Item = (CellKey, Option<(Version, Bytes)>)>,
    ) {
        if let Some(followed) = self.spaces.get_mut(&space) {
            cells.for_each(|(key, cell)| followed.copies.install(&key, seen_at, cell));
            self.make_room();
        }
    }

    /// The tenant that has the most gives way, so that none can push out a smaller one.
    fn make_room(&mut self) {
        while let excess @ 1.. = (self.memory() as usize).saturating_sub(self.limit) {
            let mut tenants = BTreeMap::<TenantId, usize>::new();
            for followed in self.spaces.values() {
                *tenants.entry(followed.tenant).or_default() += followed.copies.bytes;
            }
            let rank = |it: &&mut Followed| (tenants[&it.tenant], it.copies.bytes);
            let largest =
                &mut self.spaces.values_mut().max_by_key(rank).expect("one has the excess").copies;
            largest.shrink(largest.bytes.saturating_sub(excess));
            self.has_news = true;
        }
    }
}
