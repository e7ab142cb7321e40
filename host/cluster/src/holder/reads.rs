//! Reads of the regions that this node holds, for itself and for others.

use super::Holder;
use super::held::{HeldRegion, HeldSpace};
use super::misses::{Miss, PartialRead, reply};
use crate::SpaceRef;
use crate::context::Context;
use crate::message::{Fetch, Found, Query};
use atoll_model::{CellKey, CellRef, LaneId, NodeId, Prefix, SpaceId, Version};
use atoll_store::{Scan, ScanPage};
use std::collections::BTreeMap;

/// The most fetches of one lane that wait for the holder to catch up.
const MAX_WAITING: usize = 8_192;
/// By then the asker has gone to another holder.
pub(super) const WAIT_MS: u64 = 1_000;

/// A fetch at a snapshot that the holder has not reached.
pub(super) struct Waiting {
    from: NodeId,
    pub fetch: Fetch,
    pub since_ms: u64,
}

impl Holder {
    /// A cell at `at`, if this node has that in memory. It counts as load from `origin`, if any.
    pub fn get(
        &mut self,
        space: SpaceRef,
        key: &CellKey,
        at: Version,
        origin: Option<NodeId>,
    ) -> Option<Option<CellRef<'_>>> {
        self.has_reached(space.lane, at)?;
        let part = readable(&mut self.spaces, space.id, key, at)?;
        let cell = self.store.get(space.id, key, at)?;
        if part.count_read(key, origin) {
            self.activity.note(space.lane, space.id);
        }
        self.counts.hits += 1;
        Some(cell)
    }

    /// Readies the processor's cache for reads of these cells.
    pub fn prefetch(&self, space: SpaceId, keys: &[CellKey]) {
        self.store.prefetch(space, keys.iter());
    }

    /// Whether a cell is known here to have been written after `at`.
    pub fn has_changed(&self, space: SpaceId, key: &CellKey, at: Version) -> bool {
        self.store.newest_version(space, key).is_some_and(|version| version > at)
    }

    /// One step of a scan at `at`, if this node has that of all of its regions in memory.
    pub fn scan(&mut self, space: SpaceRef, scan: &Scan, at: Version) -> Option<ScanPage> {
        let is_begun = self
            .store
            .uncovered(space.id, &scan.range, scan.reverse)
            .is_none_or(|it| it != scan.range);
        (is_begun && self.has_regions(space, &scan.regions, at)).then_some(())?;
        let overlay = self.store.scan(space.id, scan, at);
        overlay.rest.is_none().then(|| overlay.into_page())
    }

    pub(super) fn has_regions(&self, space: SpaceRef, regions: &[Prefix], at: Version) -> bool {
        regions.iter().all(|&region| self.has_region(space, region, at))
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
    pub fn handle_fetch(&mut self, cx: &mut Context, from: NodeId, fetch: Fetch) -> bool {
        let following = self.lanes.entry(fetch.space.lane).or_default();
        let must_wait =
            following.position < fetch.at.index() && following.waiting.len() < MAX_WAITING;
        if must_wait {
            following.waiting.push(Waiting { from, fetch, since_ms: cx.now.steady_ms });
        } else {
            self.serve(cx, from, fetch);
        }
        must_wait
    }

    pub(super) fn serve_waiting(&mut self, cx: &mut Context, lane: LaneId) {
        let Some(following) = self.lanes.get_mut(&lane).filter(|it| !it.waiting.is_empty()) else {
            return;
        };
        let position = following.position;
        let ready: Vec<_> =
            following.waiting.extract_if(.., |it| it.fetch.at.index() <= position).collect();
        ready.into_iter().for_each(|waiting| self.serve(cx, waiting.from, waiting.fetch));
    }

    fn serve(&mut self, cx: &mut Context, from: NodeId, fetch: Fetch) {
        let Fetch { id, space, mut at, query, hosted, is_relayed } = fetch;
        let want = match query {
            Query::Cells(keys) => {
                self.look_up(cx, space, at, (!is_relayed).then_some(from), keys, &hosted)
            }
            Query::Scan(scan) => self.look_over(space, at, scan, false),
            Query::Copy(scan) => {
                let latest = Version::end_of(self.lanes[&space.lane].position);
                let is_ahead = std::mem::replace(&mut at, latest) > latest;
                self.look_over(space, at, scan, true).filter(|_| !is_ahead)
            }
        };
        let (found, confirmed) = match want {
            None => (None, Vec::new()),
            Some(PartialRead::Cells { cells, missing, confirmed, .. }) if missing.is_empty() => {
                (Some(Found::Cells(cells)), confirmed)
            }
            Some(PartialRead::Page { overlay, is_copy, .. }) if overlay.rest.is_none() => {
                (Some(self.found_page(overlay.into_page(), is_copy, at)), Vec::new())
            }
            Some(want) => {
                if let PartialRead::Page { scan, is_copy: false, .. } = &want {
                    self.note_scan_missed(cx, space.id, scan);
                }
                return self.seek(cx, Miss { from, id, space, at, is_relayed, want });
            }
        };
        reply(cx, from, id, space, found, confirmed);
    }

    /// What memory has of some cells, if this node holds them all.
    fn look_up(
        &mut self,
        cx: &Context,
        space: SpaceRef,
        at: Version,
        origin: Option<NodeId>,
        keys: Vec<CellKey>,
        hosted: &[(u32, Version)],
    ) -> Option<PartialRead> {
        self.has_reached(space.lane, at)?;
        let reader = origin.filter(|_| !self.store.is_whole(space.id, at));
        let (mut cells, mut missing, mut confirmed) = (Vec::new(), Vec::new(), Vec::new());
        for (place, key) in keys.iter().enumerate() {
            if readable(&mut self.spaces, space.id, key, at)?.count_read(key, origin) {
                self.activity.note(space.lane, space.id);
            }
            reader.into_iter().for_each(|it| self.lender.note_read(cx, space.id, key, it));
            let cell = self.store.get(space.id, key, at).map(CellRef::copied);
            let is_hosted = |version| hosted.binary_search(&(place as u32, version)).is_ok();
            if cell.is_some() {
                self.counts.hits += 1;
            } else if self.lender.loan(space.id, key).is_some_and(|loan| is_hosted(loan.version)) {
                self.counts.confirmed += 1;
                confirmed.push(place as u32);
            } else {
                missing.push(place);
            }
            cells.push(cell.flatten());
        }
        Some(PartialRead::Cells { keys, cells, missing, confirmed })
    }

    /// What memory has of a scan, if this node holds all of its regions.
    fn look_over(
        &mut self,
        space: SpaceRef,
        at: Version,
        scan: Scan,
        is_copy: bool,
    ) -> Option<PartialRead> {
        self.has_regions(space, &scan.regions, at).then_some(())?;
        Some(PartialRead::Page { overlay: self.store.scan(space.id, &scan, at), scan, is_copy })
    }

    pub(super) fn found_page(&mut self, page: ScanPage, is_copy: bool, at: Version) -> Found {
        if !is_copy {
            return Found::Page(page);
        }
        self.copier.moved_out += page.bytes();
        Found::Copy(at, page)
    }

    fn has_reached(&self, lane: LaneId, at: Version) -> Option<()> {
        let following = self.lanes.get(&lane)?;
        (following.watermark.version <= at && at.index() <= following.position).then_some(())
    }
}

fn readable<'a>(
    spaces: &'a mut BTreeMap<SpaceId, HeldSpace>,
    space: SpaceId,
    key: &CellKey,
    at: Version,
) -> Option<&'a mut HeldRegion> {
    let held = spaces.get_mut(&space)?;
    held.find_key(key).map(|at| &mut held.parts[at]).filter(|part| part.is_readable(at))
}
