//! Copies incoming regions from their holders, a page at a time and no faster than `move_rate`.
//!
//! The node already follows the region's changes, so no snapshot has to be kept for it. Each page
//! shows the source's latest state, no older than this node's own position; of a copied cell and a
//! fed one the newer wins, and the watermark waits for the page, so that the fed one is still in memory.
//! Any holder can give the next page, so a copy outlives its source, and its
//! progress is saved with each checkpoint, so it outlives a crash here too.

use super::Holder;
use super::held::{HeldRegion, Reached};
use crate::SpaceRef;
use crate::context::Context;
use crate::message::{Fetch, Found, Message, Query};
use atoll_model::{CellRange, NodeId, Prefix, SpaceId, Version};
use atoll_store::Scan;
use std::collections::BTreeSet;

const PAGE_CELLS: u32 = 2_048;
const PAGE_TIMEOUT_MS: u64 = 1_500;
/// After a source could not give a page, the wait before the next try.
const PAUSE_MS: u64 = 100;
/// No page is asked for while dirty cells have this part of the memory.
const DIRTY_PART: u64 = 3;

struct Asked {
    id: u64,
    source: NodeId,
    space: SpaceRef,
    at: Version,
    /// In order, each with the `since` of its holding.
    parts: Vec<(Prefix, u64)>,
    sent_ms: u64,
}

#[derive(Default)]
pub(super) struct Copier {
    /// The spaces that may have copies under way.
    pub spaces: BTreeSet<SpaceId>,
    asked: Option<Asked>,
    /// When the pages so far have been paid for, in microseconds.
    paid_until_us: u64,
    pub moved_in: u64,
    pub moved_out: u64,
}

impl Copier {
    pub fn awaits(&self, id: u64) -> bool {
        self.asked.as_ref().is_some_and(|asked| asked.id == id)
    }

    pub fn note_alive(&mut self, cx: &Context, id: u64) {
        if let Some(asked) = self.asked.as_mut().filter(|asked| asked.id == id) {
            asked.sent_ms = cx.now.steady_ms;
        }
    }
}

impl Holder {
    pub fn is_copying(&self) -> bool {
        !self.copier.spaces.is_empty()
    }

    /// Asks for the next page, if one is needed and allowed.
    pub(super) fn copy_on(&mut self, cx: &mut Context) {
        if let Some(asked) = self.copier.asked.take_if(|it| cx.since(it.sent_ms) > PAGE_TIMEOUT_MS)
        {
            cx.suspect(asked.source);
            self.unpin(asked.space.lane, asked.at);
        }
        let has_room = !self.is_dirtier_than(DIRTY_PART)
            && cx.disk_fault.is_none()
            && !cx.disk.is_used_up()
            && self.damage.is_none();
        let is_throttled = self.copier.paid_until_us > (cx.now.steady_ms + crate::TICK_MS) * 1_000;
        if self.copier.asked.is_some() || is_throttled || !has_room {
            return;
        }
        self.copier
            .spaces
            .retain(|space| self.spaces.get(space).is_some_and(|held| held.is_copying()));
        let parts = self
            .copier
            .spaces
            .iter()
            .flat_map(|id| self.spaces[id].parts.iter().map(move |it| (*id, it)));
        let unfinished = parts.filter_map(|(space, part)| {
            let copy = part.copy.as_ref().filter(|copy| copy.reached != Reached::End)?;
            // A feed's tables run ahead of its commits, and the copy counts only once those are in.
            let held = &self.spaces[&space];
            if self.lanes[&held.lane].position < part.since
                || held.leftovers.iter().any(|left| left.overlaps(part.prefix))
            {
                return None;
            }
            // The backup has fewer reads to serve than the primary.
            let source = *part.holders.iter().rev().min_by_key(|&&node| cx.is_suspect(node))?;
            Some((space, part, copy, source))
        });
        let unfinished: Vec<_> = unfinished.collect();
        let first = unfinished.iter().min_by_key(|it| (cx.is_suspect(it.3), it.2.failed_ms));
        let Some(&(space, _, copy, source)) = first else { return };

        // Whatever it is for, a page walks over all of the space's keys. So regions go together.
        let alike = unfinished.iter().filter(|(other, part, its, _)| {
            *other == space && its.reached == copy.reached && part.holders.contains(&source)
        });
        let parts: Vec<_> = alike.map(|(_, part, ..)| (part.prefix, part.since)).collect();
        let range = match &copy.reached {
            Reached::Key(last) => CellRange::all().cut_after(last, false).1,
            Reached::Start | Reached::End => CellRange::all(),
        };
        let regions = parts.iter().map(|&(prefix, _)| prefix).collect();
        let query = Query::Copy(Scan { range, regions, limit: PAGE_CELLS, reverse: false });
        let (id, lane) = (cx.rng.u64(..), self.spaces[&space].lane);
        let at = Version::end_of(self.lanes[&lane].position);
        let (space, sent_ms) = (SpaceRef { id: space, lane }, cx.now.steady_ms);
        self.copier.asked = Some(Asked { id, source, space, at, parts, sent_ms });
        self.pin(lane, at);
        cx.send(source, Message::Fetch(Fetch::new(id, space, at, query)));
    }

    pub(super) fn handle_page(&mut self, cx: &mut Context, found: Option<Found>) {
        let Some(asked) = self.copier.asked.take() else { return };
        self.take_page(cx, &asked, found);
        self.unpin(asked.space.lane, asked.at);
        self.copy_on(cx);
    }

    fn take_page(&mut self, cx: &mut Context, asked: &Asked, found: Option<Found>) {
        let paid_us = self.copier.paid_until_us.max(cx.now.steady_ms * 1_000);
        let Some(held) = self.spaces.get_mut(&asked.space.id) else { return };
        let is_asked = |part: &HeldRegion| {
            part.copy.is_some() && asked.parts.binary_search(&(part.prefix, part.since)).is_ok()
        };
        let Some(Found::Copy(version, page)) = found else {
            cx.suspect(asked.source);
            self.copier.paid_until_us = paid_us + PAUSE_MS * 1_000;
            let copies =
                held.parts.iter_mut().filter(|it| is_asked(it)).flat_map(|it| &mut it.copy);
            return copies.for_each(|copy| copy.failed_ms = cx.now.steady_ms);
        };
        self.copier.moved_in += page.bytes();
        let rate = cx.config.move_rate.div_ceil(self.budget.others.copying + 1);
        self.copier.paid_until_us = paid_us + page.bytes() * 1_000_000 / rate;

        for (key, cell) in &page.cells {
            if held.find_key(key).is_some_and(|at| is_asked(&held.parts[at])) {
                self.store.put(asked.space.id, key, cell.version, Some(&cell.bytes));
            }
        }
        let following = self.lanes.entry(held.lane).or_default();
        following.uncollected.insert(asked.space.id);
        for part in held.parts.iter_mut().filter(|part| is_asked(part)) {
            // The feed may have overtaken the page, whose older versions the store then passed over.
            part.watermark = part.watermark.max(version).max(Version::end_of(following.position));
            let reached = page.stopped_at.clone().map_or(Reached::End, Reached::Key);
            part.copy.get_or_insert_default().reached = reached;
        }
    }
}
