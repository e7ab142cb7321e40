//! Fills an incoming node from a chain's last holder, a page at a time and within `move_rate`.
//!
//! From its first page on the node is the end of the chain, and gets every write. A page may be
//! ahead of those, which then bring its items to the same state again, but never behind them.

use super::link::Fill;
use super::regions::Regions;
use super::send;
use crate::TICK_MS;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::cache::{CacheMessage, FillRequest, Page};
use atoll_model::NodeId;
use atoll_store::cache::{Arrival, Name};

const PAGE_BYTES: usize = 256 << 10;
/// It doubles with each page that is overdue, up to this many times, and halves with a quick one.
const PAGE_TIMEOUT_MS: u64 = 300;
const DOUBLINGS: u32 = 4;

struct Asked {
    id: u64,
    epoch: u64,
    sent_ms: u64,
}

#[derive(Default)]
pub(super) struct Filler {
    /// The region that it is at.
    region: u16,
    asked: Option<Asked>,
    overdue: u32,
    /// When the pages so far have been paid for, in microseconds.
    paid_until_us: u64,
    pub moved_in: u64,
    pub moved_out: u64,
}

fn bytes_of(page: &Page) -> u64 {
    page.items.iter().map(|item| (item.key.len() + item.value.len()) as u64).sum()
}

impl Filler {
    /// Asks for the next page, if one is needed and allowed.
    pub fn go_on(&mut self, cx: &mut Context, regions: &Regions) {
        if self.asked.take_if(|it| cx.since(it.sent_ms) > PAGE_TIMEOUT_MS << self.overdue).is_some()
        {
            self.overdue = DOUBLINGS.min(self.overdue + 1);
            let source = regions.link(self.region).and_then(|link| link.upstream);
            source.into_iter().for_each(|source| cx.suspect(source));
            self.region = self.region.wrapping_add(1);
        }
        if self.asked.is_some() || self.paid_until_us > (cx.now.steady_ms + TICK_MS) * 1_000 {
            return;
        }
        let unfinished = regions.links().filter_map(|(region, link)| {
            let from = match *link.fill.as_ref()? {
                Fill::Start => None,
                Fill::At(cursor) => Some(cursor),
                Fill::End(_) => return None,
            };
            Some((region, link.epoch, link.upstream?, from))
        });
        let next =
            unfinished.min_by_key(|it| (cx.is_suspect(it.2), it.0.wrapping_sub(self.region)));
        let Some((region, epoch, source, from)) = next else { return };
        let id = cx.rng.u64(..);
        (self.region, self.asked) = (region, Some(Asked { id, epoch, sent_ms: cx.now.steady_ms }));
        send(cx, source, region, CacheMessage::Fill(FillRequest { id, epoch, from }));
    }

    pub fn handle_fill(
        &mut self,
        cx: &mut Context,
        regions: &mut Regions,
        asker: NodeId,
        region: u16,
        FillRequest { id, epoch, from }: FillRequest,
    ) {
        let is_source =
            |link: &&mut super::Link| (link.epoch, link.incoming) == (epoch, Some(asker));
        let Some(link) = regions.link_mut(region).filter(is_source) else { return };
        link.downstream = Some(asker);
        let (last, ledger) = (link.last, from.is_none().then(|| link.ledger.clone()));
        let (items, rest) = regions.items.page(region, from.unwrap_or_default(), PAGE_BYTES);
        let dropped = regions.held(region).list_dropped().filter(|_| rest.is_none()).collect();
        let page = Box::new(Page { last, ledger, items, rest, dropped });
        self.moved_out += bytes_of(&page);
        send(cx, asker, region, CacheMessage::Page { id, page });
    }

    pub fn handle_page(
        &mut self,
        cx: &mut Context,
        regions: &mut Regions,
        catalog: &Catalog,
        id: u64,
        page: Page,
    ) {
        let Some(Asked { epoch, sent_ms, .. }) = self.asked.take_if(|asked| asked.id == id) else {
            return;
        };
        if cx.since(sent_ms) < PAGE_TIMEOUT_MS / 2 {
            self.overdue = self.overdue.saturating_sub(1);
        }
        let (region, bytes) = (self.region, bytes_of(&page));
        self.moved_in += bytes;
        let paid_us = self.paid_until_us.max(cx.now.steady_ms * 1_000);
        self.paid_until_us = paid_us + bytes * 1_000_000 / cx.share_of(cx.config.move_rate);

        if let Some(link) =
            regions.link_mut(region).filter(|it| it.epoch == epoch && it.last <= page.last)
        {
            link.fill = Some(page.rest.map_or(Fill::End(page.last), Fill::At));
            if let Some(mut ledger) = page.ledger {
                ledger.receipts.values_mut().for_each(|it| it.used_ms = cx.now.steady_ms);
                (link.last, link.ledger) = (page.last, ledger);
                link.acknowledge(cx, true);
            }
            for item in page.items.iter().filter(|item| !catalog.is_deleted(item.space)) {
                let name = Name { space: item.space, region, key: &item.key };
                let (tenant, meta, is_cold) = (item.tenant, item.meta, item.is_cold);
                let arrival = Arrival { tenant, meta, value: &item.value, is_cold };
                regions.put_copy(name, arrival, cx.now.wall_ms);
            }
            for (space, key, version) in page.dropped {
                regions.remove(Name { space, region, key: &key });
                regions.held(region).dropped.insert((space, key), version);
            }
        }
        self.go_on(cx, regions);
    }
}
