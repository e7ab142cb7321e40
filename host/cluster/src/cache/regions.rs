//! A shard's cache regions: the items, and a link for each region that it holds or is filled with.
//!
//! All holders of a region have the same items, but for those that one has dropped to make room.
//! It does not answer for such a key until the primary has removed it everywhere, so that an item
//! that has been missed never comes back.

use super::link::Link;
use super::send;
use crate::SessionId;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::cache::{CacheMessage, Change, Dropped, Entry};
use atoll_model::item::Meta;
use atoll_model::{NodeId, SpaceId};
use atoll_store::cache::{Arrival, Cache, Name};
use bytes::Bytes;
use std::sync::Arc;

/// The most keys of one region that a tick reports as dropped.
const DROPPED_PER_TICK: usize = 512;
/// The buckets that a tick searches for expired items.
const CRAWL_STEPS: usize = 2_048;

pub(super) struct Regions {
    pub items: Cache,
    links: Vec<Option<Link>>,
}

/// Notes an eviction, for the other holders to learn of.
fn note_dropped(links: &mut [Option<Link>], name: Name<'_>, version: u64) {
    if let Some(link) = links[usize::from(name.region)].as_mut().filter(|it| !it.is_alone()) {
        link.dropped.insert((name.space, Bytes::copy_from_slice(name.key)), version);
    }
}

impl Regions {
    pub fn new(memory: u64, hash_key: u128) -> Self {
        Self { items: Cache::new(memory, hash_key), links: Vec::new() }
    }

    pub fn link(&self, region: u16) -> Option<&Link> {
        self.links.get(usize::from(region))?.as_ref()
    }

    pub fn link_mut(&mut self, region: u16) -> Option<&mut Link> {
        self.links.get_mut(usize::from(region))?.as_mut()
    }

    /// The link of a region that is known to have one.
    pub fn held(&mut self, region: u16) -> &mut Link {
        self.link_mut(region).expect("the region is held")
    }

    pub fn links(&self) -> impl Iterator<Item = (u16, &Link)> {
        (0..).zip(&self.links).filter_map(|(region, link)| Some((region, link.as_ref()?)))
    }

    pub fn follow(&mut self, cx: &mut Context, catalog: &Catalog, me: SessionId) {
        let spaces = self.items.spaces();
        self.links.resize_with(catalog.chains.len(), || None);
        for (region, chain) in (0..).zip(&catalog.chains) {
            if !cx.owns_region(region) {
                continue;
            }
            let link = &mut self.links[usize::from(region)];
            if let Some(link) = link {
                link.ledger.flushes.retain(|&space, _| !catalog.is_deleted(space));
            }
            if link.as_ref().is_some_and(|link| link.epoch == chain.epoch) {
                continue;
            }
            if link.as_ref().is_some_and(|link| !link.is_of_stay(chain, me)) {
                spaces.iter().for_each(|&space| self.items.discard(space, region));
            }
            *link = Link::follow(cx, region, chain, me, link.take());
        }
        for space in spaces.into_iter().filter(|&space| catalog.is_deleted(space)) {
            self.items.discard_space(space);
        }
    }

    /// Replaces an item. If there is no room, it is removed and this says so.
    pub fn put(&mut self, name: Name<'_>, arrival: Arrival<'_>, now_ms: u64) -> bool {
        self.remove(name);
        let evicted = &mut |name: Name<'_>, version| note_dropped(&mut self.links, name, version);
        self.items.add(name, arrival, now_ms, evicted)
    }

    /// As [`Self::put`], for an item that the primary has taken.
    pub fn put_copy(&mut self, name: Name<'_>, arrival: Arrival<'_>, now_ms: u64) {
        if !self.put(name, arrival, now_ms) {
            note_dropped(&mut self.links, name, arrival.meta.version);
        }
    }

    pub fn remove(&mut self, name: Name<'_>) {
        self.items.find(name).into_iter().for_each(|found| self.items.remove(found));
        let dropped = &mut self.held(name.region).dropped;
        if !dropped.is_empty() {
            dropped.remove(&(name.space, Bytes::copy_from_slice(name.key)));
        }
    }

    pub fn describe(&mut self, name: Name<'_>, meta: Meta) {
        if let Some(found) = self.items.find(name) {
            return self.items.redescribe(found, meta);
        }
        let dropped = &mut self.held(name.region).dropped;
        let key = (name.space, Bytes::copy_from_slice(name.key));
        dropped.entry(key).and_modify(|version| *version = meta.version);
    }

    /// Flushes a space now, or notes when to. Either takes the place of a flush that was to come.
    pub fn flush(&mut self, region: u16, space: SpaceId, at_ms: Option<u64>) {
        let link = self.held(region);
        if let Some(at_ms) = at_ms {
            link.ledger.flushes.insert(space, at_ms);
            return;
        }
        link.ledger.flushes.remove(&space);
        link.dropped.retain(|(dropped, _), _| *dropped != space);
        self.items.discard(space, region);
    }

    pub fn handle_entries(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        region: u16,
        first: u64,
        entries: Vec<Arc<Entry>>,
    ) {
        let Some(known) = (self.held(region).last + 1).checked_sub(first) else { return };
        let is_repeat = known > 0;
        for entry in entries.into_iter().skip(known as usize) {
            entry.changes.iter().for_each(|change| self.apply(cx, catalog, region, change));
            self.held(region).append(cx, entry);
        }
        let link = self.held(region);
        if is_repeat || link.is_settled() {
            link.acknowledge(cx, false);
        }
        link.pass_on(cx);
    }

    /// On the primary, removes what a backup has dropped, unless a newer version is on its way there.
    pub fn handle_dropped(&mut self, cx: &mut Context, region: u16, dropped: Vec<Dropped>) {
        let mut changes = Vec::new();
        for (space, key, version) in dropped {
            let name = Name { space, region, key: &key };
            if self.items.find(name).is_none_or(|it| self.items.describe(it).0.version == version) {
                self.remove(name);
                changes.push(Change::Remove { space, key });
            }
        }
        self.publish(cx, region, changes);
    }

    /// On the primary, the changes that have become due by themselves. They have been made.
    pub fn due_changes(&mut self, region: u16, now_ms: u64) -> Vec<Change> {
        let link = self.held(region);
        if link.dropped.is_empty() && link.ledger.flushes.is_empty() {
            return Vec::new();
        }
        let dropped = std::mem::take(&mut link.dropped).into_keys();
        let mut changes: Vec<_> =
            dropped.map(|(space, key)| Change::Remove { space, key }).collect();
        let due = link.ledger.flushes.iter().filter(|(_, at_ms)| **at_ms <= now_ms);
        for space in due.map(|(&space, _)| space).collect::<Vec<_>>() {
            self.flush(region, space, None);
            changes.push(Change::Flush { space, at_ms: None });
        }
        changes
    }

    /// Frees memory as [`Cache::shrink`] does, and lets every link catch up.
    pub fn tick(&mut self, cx: &mut Context, memory: u64, guarded: u64, is_ageing: bool) {
        let leads: Vec<_> =
            self.links.iter().map(|it| it.as_ref().is_some_and(|it| it.leads)).collect();
        let evicted = &mut |name: Name<'_>, version| note_dropped(&mut self.links, name, version);
        self.items.shrink((memory, guarded), cx.config.purge_steps.max(256), evicted);
        self.items.crawl(cx.now.wall_ms, CRAWL_STEPS, |region| leads[usize::from(region)], evicted);
        for region in 0..self.links.len() as u16 {
            let Some(link) = self.link_mut(region) else { continue };
            link.tick(cx);
            if is_ageing {
                link.age(cx);
            }
            if link.leads {
                let changes = self.due_changes(region, cx.now.wall_ms);
                self.publish(cx, region, changes);
            } else if !link.dropped.is_empty() && !link.is_primary && !cx.is_suspect(link.primary) {
                let dropped = link.list_dropped().take(DROPPED_PER_TICK).collect();
                send(cx, link.primary, region, CacheMessage::Dropped(dropped));
            }
        }
    }

    /// Whether `from` is the node that hands this one the entries of `epoch`.
    pub fn is_fed_by(&self, region: u16, epoch: u64, from: NodeId) -> bool {
        self.link(region).is_some_and(|link| {
            (link.epoch, link.upstream) == (epoch, Some(from))
                && link.fill.as_ref().is_none_or(|fill| fill.has_begun())
        })
    }

    fn publish(&mut self, cx: &mut Context, region: u16, changes: Vec<Change>) {
        let link = self.held(region);
        if !changes.is_empty() && link.downstream.is_some() {
            link.append(cx, Arc::new(Entry { changes, ..Entry::default() }));
            link.pass_on(cx);
        }
    }

    fn apply(&mut self, cx: &Context, catalog: &Catalog, region: u16, change: &Change) {
        match *change {
            Change::Put { space, .. } if catalog.is_deleted(space) => {}
            Change::Put { space, tenant, ref key, meta, ref value } => {
                let arrival = Arrival { tenant, meta, value, is_cold: false };
                self.put_copy(Name { space, region, key }, arrival, cx.now.wall_ms);
            }
            Change::Describe { space, ref key, meta } => {
                self.describe(Name { space, region, key }, meta);
            }
            Change::Remove { space, ref key } => self.remove(Name { space, region, key }),
            Change::Flush { space, at_ms } => self.flush(region, space, at_ms),
        }
    }
}
