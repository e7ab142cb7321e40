//! Reads of the regions that this node holds, for itself and for others.

use super::Holder;
use crate::SpaceRef;
use crate::context::Context;
use crate::message::{Found, Message, Query};
use atoll_model::{Cell, CellKey, LaneId, NodeId, Prefix, SpaceId, Version};
use atoll_store::{Scan, ScanPage};

/// The most fetches of one lane that wait for the holder to catch up.
const MAX_WAITING: usize = 8_192;
/// By then the asker has gone to another holder.
pub(super) const WAIT_MS: u64 = 1_000;

/// A fetch at a snapshot that the holder has not reached.
pub(super) struct Waiting {
    from: NodeId,
    id: u64,
    space: SpaceRef,
    pub at: Version,
    query: Query,
    pub since_ms: u64,
}

impl Holder {
    /// A cell at `at`, if this node has that. The read counts as load from `origin`, if any.
    pub fn get(
        &mut self,
        space: SpaceRef,
        key: &CellKey,
        at: Version,
        origin: Option<NodeId>,
    ) -> Option<Option<Cell>> {
        self.has_reached(space.lane, at)?;
        let held = self.spaces.get_mut(&space.id)?;
        let part =
            held.find_key(key).map(|at| &mut held.parts[at]).filter(|it| it.is_readable(at))?;
        // A stripe counts as one read, or any pass over a large object would look like a hot spot.
        if let Some(origin) = origin.filter(|_| !key.is_within_stripe()) {
            part.reads.count(origin);
        }
        Some(self.store.get(space.id, key, at))
    }

    /// Whether a cell is known here to have been written after `at`.
    pub fn has_changed(&self, space: SpaceId, key: &CellKey, at: Version) -> bool {
        self.store.newest_version(space, key).is_some_and(|version| version > at)
    }

    /// One step of a scan at `at`, if this node has all of its regions.
    pub fn scan(&self, space: SpaceRef, scan: &Scan, at: Version) -> Option<ScanPage> {
        let has_all = scan.regions.iter().all(|&region| self.has_region(space, region, at));
        has_all.then(|| self.store.scan(space.id, scan, at))
    }

    /// Whether this node has all of a region at `at`, in however many parts.
    pub fn has_region(&self, space: SpaceRef, region: Prefix, at: Version) -> bool {
        let Some(held) = self.has_reached(space.lane, at).and(self.spaces.get(&space.id)) else {
            return false;
        };
        let mut next = region.start();
        while let Some(part) =
            held.find(next).map(|at| &held.parts[at]).filter(|it| it.is_readable(at))
        {
            if part.prefix.last() >= region.last() {
                return true;
            }
            next = part.prefix.last() + 1;
        }
        false
    }

    /// Serves a fetch, or says that it has to wait for the feed.
    pub fn handle_fetch(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        id: u64,
        space: SpaceRef,
        at: Version,
        query: Query,
    ) -> bool {
        let fetch = Waiting { from, id, space, at, query, since_ms: cx.now.steady_ms };
        let following = self.lanes.entry(space.lane).or_default();
        let must_wait = following.position < at.index() && following.waiting.len() < MAX_WAITING;
        if must_wait {
            following.waiting.push(fetch);
        } else {
            self.serve(cx, fetch);
        }
        must_wait
    }

    pub(super) fn serve_waiting(&mut self, cx: &mut Context, lane: LaneId) {
        let Some(following) = self.lanes.get_mut(&lane).filter(|it| !it.waiting.is_empty()) else {
            return;
        };
        let position = following.position;
        let ready: Vec<_> =
            following.waiting.extract_if(.., |it| it.at.index() <= position).collect();
        ready.into_iter().for_each(|fetch| self.serve(cx, fetch));
    }

    fn serve(&mut self, cx: &mut Context, Waiting { from, id, space, at, query, .. }: Waiting) {
        let is_move = matches!(query, Query::Copy(_));
        let found = match query {
            Query::Cells(keys) => {
                let cells = keys.iter().map(|key| self.get(space, key, at, Some(from)));
                cells.collect::<Option<_>>().map(Found::Cells)
            }
            Query::Scan(scan) => self.scan(space, &scan, at).map(Found::Page),
            Query::Copy(scan) => {
                let latest = Version::end_of(self.lanes[&space.lane].position);
                let page = self.scan(space, &scan, latest).filter(|_| latest >= at);
                self.copier.moved_out += page.as_ref().map_or(0, super::copy::bytes_of);
                page.map(|page| Found::Copy(latest, page))
            }
        };
        let message = Message::Fetched { id, found };
        if is_move { cx.send(from, message) } else { cx.send_for(space.id, from, message) }
    }

    fn has_reached(&self, lane: LaneId, at: Version) -> Option<()> {
        let following = self.lanes.get(&lane)?;
        // However high the floor, the newest versions that it has applied are still there.
        let floor = following.floor.min(Version::end_of(following.position));
        (floor <= at && at.index() <= following.position).then_some(())
    }
}
