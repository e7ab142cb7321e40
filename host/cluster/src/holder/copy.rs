//! Copies incoming regions from their holders, a page at a time and no faster than `move_rate`.
//!
//! The node already follows the region's changes, so no snapshot has to be kept for it. Each page
//! shows the source's latest state, no older than this node's own position; of a copied cell and a
//! fed one the newer wins. Any holder can give the next page, so a copy outlives its source, and its
//! progress is saved with each checkpoint, so it outlives a crash here too.

use super::Holder;
use super::held::{Part, Reached};
use crate::SpaceRef;
use crate::context::Context;
use crate::message::{Found, Message, Query};
use atoll_model::{CellRange, NodeId, Prefix, SpaceId, Version};
use atoll_store::{Scan, ScanPage};
use std::collections::BTreeSet;

const PAGE_CELLS: u32 = 2_048;
const PAGE_TIMEOUT_MS: u64 = 1_500;
/// After a source could not give a page, the wait before the next try.
const PAUSE_MS: u64 = 100;

struct Asked {
    id: u64,
    source: NodeId,
    space: SpaceId,
    prefix: Prefix,
    since: u64,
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

pub(super) fn bytes_of(page: &ScanPage) -> u64 {
    page.cells.iter().map(|(key, cell)| (key.as_bytes().len() + cell.bytes.len()) as u64).sum()
}

impl Holder {
    /// Asks for the next page, if one is needed and allowed.
    pub(super) fn copy_on(&mut self, cx: &mut Context) {
        if let Some(asked) = self.copier.asked.take_if(|it| cx.since(it.sent_ms) > PAGE_TIMEOUT_MS)
        {
            cx.suspect(asked.source);
        }
        let is_throttled = self.copier.paid_until_us > (cx.now.steady_ms + crate::TICK_MS) * 1_000;
        if self.copier.asked.is_some() || is_throttled || self.fullness(cx).is_some() {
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
            if self.lanes[&self.spaces[&space].lane].position < part.since {
                return None;
            }
            // The backup has fewer reads to serve than the primary.
            let source = *copy.sources.iter().rev().min_by_key(|&&node| cx.is_suspect(node))?;
            Some((space, part, copy, source))
        });
        let Some((space, part, copy, source)) = unfinished.min_by_key(|it| cx.is_suspect(it.3))
        else {
            return;
        };

        let range = match &copy.reached {
            Reached::Key(last) => CellRange::all().cut_after(last, false).1,
            Reached::Start | Reached::End => CellRange::all(),
        };
        let Part { prefix, since, .. } = *part;
        let query =
            Query::Copy(Scan { range, regions: vec![prefix], limit: PAGE_CELLS, reverse: false });
        let (id, lane) = (cx.rng.u64(..), self.spaces[&space].lane);
        let at = Version::end_of(self.lanes[&lane].position);
        self.copier.asked =
            Some(Asked { id, source, space, prefix, since, sent_ms: cx.now.steady_ms });
        cx.send(source, Message::Fetch { id, space: SpaceRef { id: space, lane }, at, query });
    }

    /// Whether `id` names the page that this node waits for.
    pub fn is_copy_fetch(&self, id: u64) -> bool {
        self.copier.asked.as_ref().is_some_and(|asked| asked.id == id)
    }

    pub fn handle_page(&mut self, cx: &mut Context, found: Option<Found>) {
        let Some(asked) = self.copier.asked.take() else { return };
        let paid_us = self.copier.paid_until_us.max(cx.now.steady_ms * 1_000);
        let Some(Found::Copy(version, page)) = found else {
            cx.suspect(asked.source);
            self.copier.paid_until_us = paid_us + PAUSE_MS * 1_000;
            return;
        };
        self.copier.moved_in += bytes_of(&page);
        self.copier.paid_until_us = paid_us + bytes_of(&page) * 1_000_000 / cx.config.move_rate;

        let Some(held) = self.spaces.get_mut(&asked.space) else { return };
        let part =
            held.parts.iter_mut().find(|it| (it.prefix, it.since) == (asked.prefix, asked.since));
        let Some(Part { floor, copy: Some(copy), .. }) = part else { return };
        for (key, cell) in &page.cells {
            self.store.put(asked.space, key, cell.version, Some(&cell.bytes));
        }
        // The feed may have overtaken the page, whose older versions the store then passed over.
        *floor = version.max(*floor).max(Version::end_of(self.lanes[&held.lane].position));
        copy.reached = page.stopped_at.map_or(Reached::End, Reached::Key);
        self.checkpointer.is_urgent |= copy.reached == Reached::End;
        self.lanes.entry(held.lane).or_default().uncollected.insert(asked.space);
        self.copy_on(cx);
    }
}
