//! Fetches for which memory is not enough, and which wait without holding up any other.
//!
//! A cell is sought with the node that it was lent to, then with another holder, and last on the
//! disk. Another holder is asked if it is the cell's home, or if this node's disk is being written
//! or is damaged. Meanwhile the watermark stays at the fetch's snapshot, so that the disk is given nothing
//! newer, and any later write of the cell stays in memory, where it outranks what is found.

use super::Holder;
use crate::SpaceRef;
use crate::context::Context;
use crate::message::{Fetch, Found, LoanMessage, Message, Query};
use atoll_model::{Cell, CellKey, NodeId, SpaceId, Version};
use atoll_store::tier::{Load, Loaded};
use atoll_store::{Overlay, Scan};
use std::collections::{BTreeMap, VecDeque};

/// The most fetches of a node that wait, and the most reads that are with the disk.
const MAX_MISSES: u64 = 8_192;
/// What they have found so far may take this part of `memory`.
const MEMORY_PART: u64 = 32;
/// The asker hears this often that it is not forgotten.
const REASSURE_MS: u64 = 200;
const SILENCE_MS: u64 = 600;

/// A fetch that has been answered in part.
pub(super) struct Miss {
    pub from: NodeId,
    pub id: u64,
    pub space: SpaceRef,
    pub at: Version,
    pub is_relayed: bool,
    pub want: PartialRead,
}

pub(super) enum PartialRead {
    Cells { keys: Vec<CellKey>, cells: Vec<Option<Cell>>, missing: Vec<usize>, confirmed: Vec<u32> },
    Page { scan: Scan, overlay: Overlay, is_copy: bool },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Host(NodeId),
    Holder(NodeId),
    Disk,
}

struct PendingMiss {
    miss: Miss,
    bytes: u64,
    source: Source,
    /// The places of the cells that the source has been asked for.
    places: Vec<usize>,
    /// The holders that were asked in vain.
    tried: Vec<NodeId>,
    since_ms: u64,
    heard_ms: u64,
    reassured_ms: u64,
}

#[derive(Default)]
pub(super) struct Misses {
    /// By the id of what each has asked its source.
    seeking: BTreeMap<u64, PendingMiss>,
    bytes: u64,
    /// Reads that the driver has yet to take, and how many it has yet to answer.
    loads: VecDeque<(u64, SpaceId, Load)>,
    unanswered_loads: usize,
    /// When a fetch last went to the disk.
    pub loaded_ms: Option<u64>,
}

impl Misses {
    pub fn awaits(&self, id: u64) -> bool {
        self.seeking.contains_key(&id)
    }

    pub fn note_alive(&mut self, cx: &Context, id: u64) {
        self.seeking.entry(id).and_modify(|seeking| seeking.heard_ms = cx.now.steady_ms);
    }

    pub fn load(&mut self, id: u64, space: SpaceId, load: Load) {
        self.unanswered_loads += 1;
        self.loads.push_back((id, space, load));
    }

    pub fn poll_load(&mut self) -> Option<(u64, SpaceId, Load)> {
        self.loads.pop_front()
    }

    pub fn note_loaded(&mut self) {
        self.unanswered_loads -= 1;
    }

    fn take(&mut self, id: u64) -> Option<PendingMiss> {
        self.seeking.remove(&id).inspect(|seeking| self.bytes -= seeking.bytes)
    }
}

impl PartialRead {
    fn bytes(&self) -> u64 {
        match self {
            Self::Cells { cells, .. } => {
                cells.iter().map(|it| 64 + it.as_ref().map_or(0, |it| it.bytes.len() as u64)).sum()
            }
            Self::Page { overlay, .. } => overlay.bytes() as u64,
        }
    }
}

pub(super) fn reply(
    cx: &mut Context,
    to: NodeId,
    id: u64,
    space: SpaceRef,
    found: Option<Found>,
    confirmed: Vec<u32>,
) {
    let is_move = matches!(found, Some(Found::Copy(..)));
    let message = Message::Fetched { lane: space.lane, id, found, confirmed };
    if is_move { cx.send(to, message) } else { cx.send_for(space.id, to, message) }
}

impl Holder {
    /// Seeks what a fetch lacks. With too many under way, the asker is told to start over.
    pub(super) fn seek(&mut self, cx: &mut Context, miss: Miss) {
        let misses = &self.misses;
        let is_crowded = misses.seeking.len().max(misses.unanswered_loads) as u64
            >= cx.share_of(MAX_MISSES)
            || misses.bytes > cx.share_of(cx.config.memory) / MEMORY_PART;
        self.pin(miss.space.lane, miss.at);
        if is_crowded {
            return self.answer(cx, miss, None);
        }
        let (now_ms, bytes) = (cx.now.steady_ms, miss.want.bytes());
        let (source, places, tried) = (Source::Disk, Vec::new(), Vec::new());
        let (since_ms, heard_ms, reassured_ms) = (now_ms, now_ms, now_ms);
        let seeking =
            PendingMiss { miss, bytes, source, places, tried, since_ms, heard_ms, reassured_ms };
        self.ask_next(cx, seeking);
    }

    /// Takes what a host has given back.
    pub fn handle_recalled(&mut self, cx: &mut Context, id: u64, cells: Vec<Option<Cell>>) {
        let Some(mut seeking) = self.misses.take(id) else { return };
        let given = seeking.places.iter().zip(cells).filter(|(_, cell)| cell.is_some());
        let (places, cells): (Vec<_>, Vec<_>) = given.map(|(&place, cell)| (place, cell)).unzip();
        self.counts.recalled += cells.len() as u64;
        seeking.places = places;
        self.fill(cx, seeking, cells);
    }

    pub(super) fn handle_relayed(&mut self, cx: &mut Context, id: u64, found: Option<Found>) {
        let Some(mut seeking) = self.misses.take(id) else { return };
        match found {
            Some(Found::Cells(cells)) => {
                self.counts.relayed += cells.len() as u64;
                self.fill(cx, seeking, cells);
            }
            Some(page) => self.answer(cx, seeking.miss, Some(page)),
            None => {
                if let Source::Holder(node) = seeking.source {
                    seeking.tried.push(node);
                }
                self.ask_next(cx, seeking);
            }
        }
    }

    /// Takes what the disk has given; `None` if it has failed.
    pub(super) fn handle_found(&mut self, cx: &mut Context, id: u64, loaded: Option<Loaded>) {
        let Some(mut seeking) = self.misses.take(id) else { return };
        let Miss { space, at, .. } = seeking.miss;
        match (loaded, &mut seeking.miss.want) {
            (Some(Loaded::Cells(cells)), _) => {
                self.counts.loaded += cells.len() as u64;
                self.fill(cx, seeking, cells);
            }
            (Some(Loaded::Page(stored)), PartialRead::Page { scan, overlay, is_copy }) => {
                self.counts.loaded += stored.cells.len() as u64;
                let page = std::mem::take(overlay).over(stored, scan);
                // A region that has been given up meanwhile may have been purged too.
                let found = (self.has_regions(space, &scan.regions, at))
                    .then(|| self.found_page(page, *is_copy, at));
                self.answer(cx, seeking.miss, found);
            }
            _ => self.answer(cx, seeking.miss, None),
        }
    }

    /// Reassures the askers, and gives up on sources that are silent and on fetches that are old.
    pub(super) fn tick_misses(&mut self, cx: &mut Context) {
        let mut overdue = Vec::new();
        for (&id, seeking) in &mut self.misses.seeking {
            let is_silent =
                seeking.source != Source::Disk && cx.since(seeking.heard_ms) > SILENCE_MS;
            if is_silent || cx.since(seeking.since_ms) > cx.config.request_timeout_ms {
                overdue.push((id, is_silent));
            } else if cx.every(&mut seeking.reassured_ms, REASSURE_MS) {
                let Miss { from, id, space, .. } = seeking.miss;
                cx.send(from, Message::StillFetching { lane: space.lane, id });
            }
        }
        for (id, is_silent) in overdue {
            let seeking = self.misses.take(id).expect("it was just seen");
            match seeking.source {
                Source::Host(node) | Source::Holder(node) if is_silent => {
                    cx.suspect(node);
                    self.ask_next(cx, seeking);
                }
                _ => self.answer(cx, seeking.miss, None),
            }
        }
    }

    /// Tells every asker to start over.
    pub(super) fn abandon_misses(&mut self, cx: &mut Context) {
        self.misses.bytes = 0;
        for seeking in std::mem::take(&mut self.misses.seeking).into_values() {
            self.answer(cx, seeking.miss, None);
        }
    }

    fn fill(&mut self, cx: &mut Context, mut seeking: PendingMiss, found: Vec<Option<Cell>>) {
        let Miss {
            space, at, want: PartialRead::Cells { keys, cells, missing, confirmed }, ..
        } = &mut seeking.miss
        else {
            return self.answer(cx, seeking.miss, None);
        };
        for (&place, cell) in seeking.places.iter().zip(found) {
            let key = &keys[place];
            // A region that has been given up meanwhile may have been purged too.
            let Some(held) =
                self.spaces.get(&space.id).filter(|it| it.readable(key, *at).is_some())
            else {
                return self.answer(cx, seeking.miss, None);
            };
            self.store.install(space.id, key, cell.as_ref(), held.rank_of(cx, key), true);
            self.lender.end(space.id, key);
            cells[place] = cell;
        }
        missing.retain(|place| seeking.places.binary_search(place).is_err());
        if missing.is_empty() {
            let (cells, confirmed) = (std::mem::take(cells), std::mem::take(confirmed));
            return self.answer_with(cx, seeking.miss, Some(Found::Cells(cells)), confirmed);
        }
        self.ask_next(cx, seeking);
    }

    fn ask_next(&mut self, cx: &mut Context, mut seeking: PendingMiss) {
        let Some((source, places)) = self.next_source(cx, &seeking) else {
            return self.answer(cx, seeking.miss, None);
        };
        let (id, Miss { space, at, want, .. }) = (cx.rng.u64(..), &seeking.miss);
        let keys = match want {
            PartialRead::Cells { keys, .. } => {
                places.iter().map(|&place| keys[place].clone()).collect()
            }
            PartialRead::Page { .. } => Vec::new(),
        };
        let scan = match want {
            PartialRead::Page { overlay, .. } if source == Source::Disk => overlay.rest.clone(),
            PartialRead::Page { scan, .. } => Some(scan.clone()),
            PartialRead::Cells { .. } => None,
        };
        match source {
            Source::Host(host) => {
                let recall = |key: CellKey| {
                    let version = self.lender.loan(space.id, &key).map(|loan| loan.version);
                    self.lender.end(space.id, &key);
                    (key, version.unwrap_or_default())
                };
                let cells = keys.into_iter().map(recall).collect();
                let recall = LoanMessage::Recall { id, space: space.id, cells };
                cx.send_for(space.id, host, recall.about(space.lane));
            }
            Source::Holder(holder) => {
                let fetch =
                    Fetch::new(id, *space, *at, scan.map_or(Query::Cells(keys), Query::Scan));
                cx.send_for(space.id, holder, Message::Fetch(Fetch { is_relayed: true, ..fetch }));
            }
            Source::Disk => {
                self.misses.loaded_ms = Some(cx.now.steady_ms);
                self.misses.load(id, space.id, scan.map_or(Load::Cells(keys), Load::Scan));
            }
        }
        (seeking.source, seeking.places, seeking.heard_ms) = (source, places, cx.now.steady_ms);
        self.misses.bytes += seeking.bytes;
        self.misses.seeking.insert(id, seeking);
    }

    /// Whom to ask next, and for which places. `None` leaves a relayed fetch to its sender's disk.
    fn next_source(&mut self, cx: &Context, seeking: &PendingMiss) -> Option<(Source, Vec<usize>)> {
        let Miss { space, is_relayed, want, .. } = &seeking.miss;
        let held = self.spaces.get(&space.id)?;
        let shuns_disk = cx.is_disk_covered || self.damage.is_some();
        let is_fit = |node: &NodeId| {
            !is_relayed && *node != cx.me && !cx.is_suspect(*node) && !seeking.tried.contains(node)
        };
        let holders_at = |place| held.find(place).map_or(&[][..], |at| &held.parts[at].holders);
        let (source, places) = match want {
            PartialRead::Page { is_copy: true, .. } => return Some((Source::Disk, Vec::new())),
            PartialRead::Page { scan, .. } => {
                let has_all = |node: &NodeId| {
                    scan.regions.iter().all(|region| holders_at(region.start()).contains(node))
                };
                let others = holders_at(scan.regions.first()?.start()).iter().copied();
                let other = others.filter(is_fit).find(|node| shuns_disk && has_all(node));
                (other.map_or(Source::Disk, Source::Holder), Vec::new())
            }
            PartialRead::Cells { keys, missing, .. } => {
                let mut source_of = |key: &CellKey| {
                    let loan = self.lender.loan(space.id, key).filter(|it| !cx.is_suspect(it.host));
                    let other = || holders_at(key.place()).iter().copied().find(is_fit);
                    let home = held.home_of(cx, key).filter(is_fit);
                    match (loan, home.or_else(|| shuns_disk.then(other)?)) {
                        (Some(loan), _) => Source::Host(loan.host),
                        (None, holder) => holder.map_or(Source::Disk, Source::Holder),
                    }
                };
                let source = source_of(&keys[*missing.first()?]);
                let alike = missing.iter().copied().filter(|&it| source_of(&keys[it]) == source);
                (source, alike.collect())
            }
        };
        (source != Source::Disk || !(*is_relayed && shuns_disk)).then_some((source, places))
    }

    fn answer(&mut self, cx: &mut Context, miss: Miss, found: Option<Found>) {
        self.answer_with(cx, miss, found, Vec::new());
    }

    fn answer_with(
        &mut self,
        cx: &mut Context,
        Miss { from, id, space, at, .. }: Miss,
        found: Option<Found>,
        confirmed: Vec<u32>,
    ) {
        self.unpin(space.lane, at);
        reply(cx, from, id, space, found, confirmed);
    }
}
