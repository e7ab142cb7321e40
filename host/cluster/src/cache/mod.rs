//! Cache spaces: items with no log, kept in memory by chain replication.
//!
//! All cache spaces share their regions, and the catalog has a chain for each. A space uses the first 256,
//! or more if it was made in a larger cluster. The primary orders a region's writes and passes them down the chain (`link`). Any holder
//! answers reads (`serve`), once all below it have what it has, and only under a lease from the
//! coordinator, which changes the chains. `submissions` gets a node's requests to a holder, and `fill`
//! brings in a new one.
//!
//! As in CRAQ, a read need not go to the tail. The invariants: a write is answered only once the tail
//! has it; a holder never answers with what the tail may lack; and no node answers for a chain that
//! may have gone on without it, since the coordinator waits out its lease. Left out is durability: a
//! region whose holders are all lost starts empty.

mod fill;
mod link;
mod regions;
mod serve;
mod submissions;

pub use crate::message::cache::{CacheMessage, Reply, Task};
pub use atoll_store::cache::{MAX_KEY, MIN_REGIONS, Name};

use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::cache::{Lease, Report};
use crate::message::{Message, Vitals};
use crate::{Pending, SessionId, Time, load};
use atoll_model::item::Size;
use atoll_model::{NodeId, SpaceId, TenantId};
use bytes::Bytes;
use fill::Filler;
use link::Link;
use regions::Regions;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use submissions::Submissions;

/// How long after a heartbeat its lease ends. It outlasts most elections of the coordinator.
pub(crate) const LEASE_MS: u64 = 1_500;
/// Writes that have not reached every holder may take this part of `memory`, and at least 1 MiB.
const LOG_PART: u64 = 32;

fn send(cx: &mut Context, to: NodeId, region: u16, message: CacheMessage) {
    cx.send(to, Message::Cache { region, message });
}

/// A node's report, to which each shard then adds its regions.
pub(crate) fn start_report(cx: &Context, catalog: &Catalog, session: SessionId) -> Report {
    let places = catalog.chains.iter().flat_map(|it| it.holders.iter().chain(&it.incoming));
    let earlier = places.map(|it| it.session).filter(|it| it.node == cx.me && *it != session);
    Report {
        nonce: session.nonce,
        sent_ms: cx.now.steady_ms,
        ended: earlier.map(|it| it.nonce).collect::<BTreeSet<_>>().into_iter().collect(),
        is_stopping: cx.stopping,
        ..Report::default()
    }
}

/// Tenants' quotas are honoured against other kinds of space, up to half of the memory.
fn guarded_memory(cx: &Context) -> u64 {
    cx.share_of(cx.config.memory) / 2
}

/// One shard's regions of the cache spaces.
pub(crate) struct Caches {
    session: SessionId,
    /// The time at which the request at hand had arrived, which a lease is judged by.
    pub now: Time,
    lease_until_ms: u64,
    /// A lease that counts once this node has the catalog that it is for.
    early_lease: Option<Lease>,
    regions: Regions,
    submissions: Submissions,
    filler: Filler,
    is_log_full: bool,
    /// What each tenant with a quota may have in cache spaces, counting one copy.
    quotas: BTreeMap<TenantId, Size>,
    stored: Arc<Vec<(TenantId, Size)>>,
    /// Reads that the other holders are to hear of.
    used: Vec<(u16, SpaceId, Bytes)>,
    sizes: Vec<(TenantId, Size)>,
    served: u64,
    served_per_second: u64,
    metered_ms: u64,
    /// How many regions the last report gave as filled or drained.
    reported: usize,
}

impl Caches {
    pub fn new(cx: &Context, session: SessionId, hash_key: u128) -> Self {
        Self {
            session,
            now: cx.now,
            lease_until_ms: 0,
            early_lease: None,
            regions: Regions::new(cx.share_of(cx.config.memory), hash_key),
            submissions: Submissions::new(session),
            filler: Filler::default(),
            is_log_full: false,
            quotas: BTreeMap::new(),
            stored: Arc::default(),
            used: Vec::new(),
            sizes: Vec::new(),
            served: 0,
            served_per_second: 0,
            metered_ms: cx.now.steady_ms,
            reported: 0,
        }
    }

    /// Has a holder of the region run a task, once.
    pub fn start(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        space: SpaceId,
        region: u16,
        task: Task,
    ) -> Pending<Reply> {
        self.submissions.start(cx, catalog, space, region, task)
    }

    pub fn follow(&mut self, cx: &mut Context, catalog: &Catalog) {
        if catalog.chains.is_empty() {
            return;
        }
        self.regions.follow(cx, catalog, self.session);
        self.apportion(catalog);
        if let Some(lease) = self.early_lease.take() {
            self.handle_lease(catalog, lease);
        }
        self.submissions.repeat(cx, catalog, |_| false);
    }

    pub fn handle_lease(&mut self, catalog: &Catalog, lease: Lease) {
        if lease.nonce != self.session.nonce {
            return;
        }
        if lease.catalog_index > catalog.index {
            self.early_lease = Some(lease);
            return;
        }
        self.lease_until_ms = self.lease_until_ms.max(lease.sent_ms + LEASE_MS);
        if lease.stored != self.stored {
            self.stored = lease.stored;
            self.apportion(catalog);
        }
    }

    pub fn handle_unreachable(&mut self, cx: &mut Context, catalog: &Catalog, node: NodeId) {
        self.submissions.repeat(cx, catalog, |asked| asked == node);
    }

    pub fn handle_message(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        from: NodeId,
        region: u16,
        message: CacheMessage,
    ) {
        let regions = &mut self.regions;
        match message {
            CacheMessage::Run(submission) => {
                self.handle_submission(cx, catalog, region, submission)
            }
            CacheMessage::Ran { id, reply } => {
                self.submissions.handle_ran(cx, catalog, from, region, id, reply);
            }
            CacheMessage::Entries { epoch, first, entries } => {
                if regions.is_fed_by(region, epoch, from) {
                    regions.handle_entries(cx, catalog, region, first, entries);
                }
            }
            CacheMessage::Applied { epoch, last, is_new } => {
                let is_above =
                    |link: &&mut Link| (link.epoch, link.downstream) == (epoch, Some(from));
                if let Some(link) = regions.link_mut(region).filter(is_above) {
                    link.handle_applied(cx, last, is_new);
                }
            }
            CacheMessage::Dropped(dropped) => {
                if regions.link(region).is_some_and(|link| link.leads) {
                    regions.handle_dropped(cx, region, dropped);
                }
            }
            CacheMessage::Used(keys) => {
                for (space, key) in keys {
                    let found = regions.items.find(Name { space, region, key: &key });
                    found.map(|found| regions.items.note_read(found, cx.now.wall_ms));
                }
            }
            CacheMessage::Fill(request) => {
                self.filler.handle_fill(cx, regions, from, region, request);
            }
            CacheMessage::Page { id, page } => {
                self.filler.handle_page(cx, regions, catalog, id, *page)
            }
        }
    }

    /// `memory` is what the other kinds of space leave.
    pub fn tick(&mut self, cx: &mut Context, catalog: &Catalog, memory: u64) {
        self.submissions.expire(cx);
        if catalog.chains.is_empty() {
            return;
        }
        let elapsed_ms = cx.since(self.metered_ms);
        let is_period_over = cx.every(&mut self.metered_ms, load::PERIOD_MS);
        if is_period_over {
            self.served_per_second = std::mem::take(&mut self.served) * 1_000 / elapsed_ms;
            let is_primary = |region| self.regions.link(region).is_some_and(|link| link.is_primary);
            self.sizes = self.regions.items.sizes(is_primary).into_iter().collect();
        }
        self.regions.tick(cx, memory, guarded_memory(cx), is_period_over);
        let log_bytes = self.regions.links().map(|(_, link)| link.log_bytes()).sum::<usize>();
        self.is_log_full =
            log_bytes as u64 > (cx.share_of(cx.config.memory) / LOG_PART).max(1 << 20);
        self.tell_of_reads(cx);
        self.submissions.repeat(cx, catalog, |_| false);
        self.filler.go_on(cx, &self.regions);
    }

    /// Whether a report is urgent.
    pub fn has_news(&self) -> bool {
        self.listed(is_filled).len() + self.listed(is_drained).len() > self.reported
    }

    pub fn add_to_report(&mut self, report: &mut Report) {
        let (filled, drained) = (self.listed(is_filled), self.listed(is_drained));
        self.reported = filled.len() + drained.len();
        let stuck = self.listed(Link::is_stuck);
        for (all, own) in [
            (&mut report.filled, filled),
            (&mut report.drained, drained),
            (&mut report.stuck, stuck),
        ] {
            all.extend(own);
            all.sort();
        }
        for &(tenant, size) in &self.sizes {
            *report.sizes.entry(tenant).or_default() += size;
        }
    }

    /// The memory that it does not give up to other kinds of space.
    pub fn reserved_memory(&self, cx: &Context) -> u64 {
        self.regions.items.protected_memory().min(guarded_memory(cx))
    }

    pub fn region_count(&self) -> u64 {
        self.regions.links().count() as u64
    }

    pub fn memory(&self) -> u64 {
        self.regions.items.memory()
    }

    pub fn add_to(&self, vitals: &mut Vitals) {
        vitals.cache_memory += self.memory();
        vitals.protected_memory += self.regions.items.protected_memory();
        vitals.requests_per_second += self.served_per_second;
        vitals.moved_in += self.filler.moved_in;
        vitals.moved_out += self.filler.moved_out;
    }

    pub fn evictions(&self, space: SpaceId) -> u64 {
        self.regions.items.evictions(space)
    }

    /// Whether it holds a region that would wait for its lease to end if it stopped now.
    pub fn has_peers(&self) -> bool {
        self.regions.links().any(|(_, link)| link.fill.is_none() && !link.peers.is_empty())
    }

    fn has_lease(&self) -> bool {
        self.now.steady_ms < self.lease_until_ms
    }

    fn listed(&self, is_listed: fn(&Link) -> bool) -> Vec<(u16, u64)> {
        let links = self.regions.links().filter(|(_, link)| is_listed(link));
        links.map(|(region, link)| (region, link.epoch)).collect()
    }

    /// Gives this shard the part of each quota that its regions are of all. It rounds down, or the
    /// parts of many shards would add up to more than the whole.
    fn apportion(&mut self, catalog: &Catalog) {
        let quotas = catalog.tenants.iter().filter_map(|(&id, tenant)| {
            let (items, bytes) = (tenant.quotas.max_objects, tenant.quotas.max_bytes);
            let found = self.stored.binary_search_by_key(&id, |it| it.0);
            let stored = found.map_or(Size::default(), |at| self.stored[at].1);
            let left =
                |most: Option<u64>, used| most.map_or(u64::MAX, |it| it.saturating_sub(used));
            let left = Size { items: left(items, stored.items), bytes: left(bytes, stored.bytes) };
            items.or(bytes).map(|_| (id, left))
        });
        self.quotas = quotas.collect();
        let held: Vec<_> = self.regions.links().map(|(region, _)| region).collect();
        let allowances = self.quotas.iter().map(|(&tenant, quota)| {
            let regions = catalog.cache_regions_of(tenant).unwrap_or(MIN_REGIONS);
            let held = held.partition_point(|&region| region < regions) as u128;
            let part = |whole: u64| match whole {
                u64::MAX => whole,
                _ => (u128::from(whole) * held / u128::from(regions)) as u64,
            };
            (tenant, Size { items: part(quota.items), bytes: part(quota.bytes) })
        });
        self.regions.items.set_allowances(allowances);
    }

    fn tell_of_reads(&mut self, cx: &mut Context) {
        self.used.sort_by_key(|(region, ..)| *region);
        for reads in self.used.chunk_by(|a, b| a.0 == b.0) {
            let region = reads[0].0;
            for &peer in self.regions.link(region).into_iter().flat_map(|link| &link.peers) {
                let keys = reads.iter().map(|(_, space, key)| (*space, key.clone())).collect();
                send(cx, peer, region, CacheMessage::Used(keys));
            }
        }
        self.used.clear();
    }
}

fn is_filled(link: &Link) -> bool {
    link.fill.as_ref().is_some_and(|fill| fill.is_whole(link.last))
}

fn is_drained(link: &Link) -> bool {
    link.is_primary && !link.leads && link.is_settled()
}
