//! Moves a lane's regions towards where the catalog wants them, and splits and merges them.
//!
//! The planner keeps nothing that matters: it compares the tables with the catalog and the holders'
//! reports, and proposes the next tables. So a new leader simply carries on.
//!
//! A move has three steps. The new node is listed as incoming, and follows the feed from that entry
//! on. It copies the region, and reports once the copy is on its disk. Then one entry makes it a
//! holder and drops the old one. A split or a merge changes the table and touches no cell.

use super::followers::Feeds;
use super::state::LaneState;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::Group;
use crate::message::{Progress, Usage};
use crate::table::{Holding, Region, Table};
use atoll_model::item::Size;
use atoll_model::{LaneId, NodeId, Prefix, SpaceId, TenantId};
use atoll_store::SIZE_DEPTH;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

/// The most tables in one entry.
pub(super) const TABLES_PER_ENTRY: usize = 256;
/// How long a holder that answers may keep an overlong log from being trimmed.
const SLOW_HOLDER_MS: u64 = 60_000;

/// What planning is based on.
#[derive(Clone, Copy)]
pub(super) struct Facts<'a> {
    pub cx: &'a Context,
    pub catalog: &'a Catalog,
    pub group: &'a Group,
    pub state: &'a LaneState,
    pub feeds: &'a Feeds,
}

/// What a round of planning found.
#[derive(Default)]
pub(super) struct Survey {
    pub changes: Vec<(SpaceId, Option<Arc<Table>>)>,
    pub moving_regions: u32,
    pub unreachable_regions: u32,
    /// In order of the tenants. Every heartbeat has them.
    pub tenant_sizes: Arc<Vec<(TenantId, Size)>>,
}

#[derive(Default)]
pub(super) struct Planner {
    /// Since when both halves of a prefix have been small and cold.
    cold_since_ms: BTreeMap<(SpaceId, Prefix), u64>,
}

impl Planner {
    /// Whether time alone may call for a change.
    pub fn is_timing(&self) -> bool {
        !self.cold_since_ms.is_empty()
    }

    pub fn survey(&mut self, lane: LaneId, facts: Facts<'_>) -> Survey {
        let Facts { catalog, state, .. } = facts;
        let (mut survey, mut sizes) = (Survey::default(), BTreeMap::<_, Size>::new());
        let was_cold = std::mem::take(&mut self.cold_since_ms);
        let laggard = facts.laggard();
        for &id in catalog.lanes.get(&lane).into_iter().flat_map(|lane| &lane.spaces) {
            let space =
                SpacePlanner { facts, id, least_depth: catalog.spaces[&id].least_depth, laggard };
            let old = state.tables.get(&id).map_or(&[][..], |table| &table.regions);
            let regions = match old {
                [] => space.first_regions(),
                _ => space.next_regions(old, &was_cold, &mut self.cold_since_ms),
            };
            for region in old {
                let has_all_holders = region.holders.len() == space.wanted(region.prefix).len();
                survey.moving_regions += u32::from(!has_all_holders || !region.incoming.is_empty());
                survey.unreachable_regions +=
                    u32::from(!region.holder_nodes().any(|it| facts.is_heard(it)));
                let Usage { bytes, objects: items, .. } = space.usage(region).unwrap_or_default();
                *sizes.entry(catalog.spaces[&id].tenant).or_default() += Size { items, bytes };
            }
            if regions != old {
                survey.changes.push((id, Some(facts.next_table(regions))));
            }
        }
        let deleted = state.tables.keys().filter(|&&id| catalog.is_deleted(id));
        survey.changes.extend(deleted.map(|&id| (id, None)));
        survey.changes.truncate(TABLES_PER_ENTRY);
        Survey { tenant_sizes: Arc::new(sizes.into_iter().collect()), ..survey }
    }
}

/// The spaces that are newer than any with a table.
pub(super) fn new_spaces<'a>(
    lane: LaneId,
    catalog: &'a Catalog,
    state: &LaneState,
) -> impl Iterator<Item = SpaceId> + use<'a> {
    let after = state.tables.last_key_value().map_or(Unbounded, |(&id, _)| Excluded(id));
    let lane = catalog.lanes.get(&lane).into_iter();
    lane.flat_map(move |lane| lane.spaces.range((after, Unbounded))).copied()
}

/// Their first tables, for which no other space need be looked at.
pub(super) fn first_tables(lane: LaneId, facts: Facts<'_>) -> Vec<(SpaceId, Option<Arc<Table>>)> {
    let table = |id| {
        let least_depth = facts.catalog.spaces[&id].least_depth;
        let regions = SpacePlanner { facts, id, least_depth, laggard: None }.first_regions();
        (id, Some(facts.next_table(regions)))
    };
    new_spaces(lane, facts.catalog, facts.state).take(TABLES_PER_ENTRY).map(table).collect()
}

impl Facts<'_> {
    fn next_index(&self) -> u64 {
        self.group.last_index() + 1
    }

    fn next_table(&self, regions: Vec<Region>) -> Arc<Table> {
        let end = regions.iter().try_fold(0, |start, Region { prefix, .. }| {
            (u128::from(prefix.start()) == start).then_some(u128::from(prefix.last()) + 1)
        });
        assert_eq!(end, Some(1 << 64), "a space's regions cover every place once");
        Arc::new(Table { changed_at: self.next_index(), regions })
    }

    fn is_heard(&self, node: NodeId) -> bool {
        self.feeds.report(self.cx, node).is_some()
    }

    fn is_damaged(&self, node: NodeId) -> bool {
        self.feeds.report(self.cx, node).is_some_and(|report| report.is_damaged)
    }

    /// The holder that keeps an overlong log from being trimmed. Dropping it costs a copy of its
    /// regions, so one that is merely slow is waited for, and writes are slowed to its pace.
    fn laggard(&self) -> Option<NodeId> {
        let blocked_at = self.group.next_base_index()?;
        let (node, needed) = self.feeds.needs().min_by_key(|&(_, needed)| needed)?;
        let is_stalled = self.feeds.is_silent(self.cx, node)
            || self.group.next_base_age_ms(self.cx) > SLOW_HOLDER_MS;
        let is_pressed = self.feeds.report(self.cx, node).is_some_and(|it| it.is_pressed);
        ((self.group.is_log_overlong(self.cx) || is_pressed) && needed < blocked_at && is_stalled)
            .then_some(node)
    }
}

struct SpacePlanner<'a> {
    facts: Facts<'a>,
    id: SpaceId,
    least_depth: u8,
    laggard: Option<NodeId>,
}

type ColdSince = BTreeMap<(SpaceId, Prefix), u64>;

impl SpacePlanner<'_> {
    /// A new space is empty, so its holders have all of it from the start.
    fn first_regions(&self) -> Vec<Region> {
        let mut prefixes = vec![Prefix::ALL];
        for _ in 0..self.least_depth {
            prefixes = prefixes.into_iter().flat_map(Prefix::halves).collect();
        }
        let region = |prefix| {
            let holders =
                self.wanted(prefix).into_iter().map(|node| self.new_holding(node)).collect();
            Region { prefix, holders, incoming: Vec::new(), is_spilled: false }
        };
        prefixes.into_iter().map(region).collect()
    }

    fn next_regions(
        &self,
        old: &[Region],
        was_cold: &ColdSince,
        is_cold: &mut ColdSince,
    ) -> Vec<Region> {
        let cx = self.facts.cx;
        let mut regions = Vec::with_capacity(old.len());
        let mut rest = old;
        while let [region, others @ ..] = rest {
            if let [upper, after @ ..] = others
                && let Some(parent) = self.cold_parent(region, upper)
            {
                let since_ms =
                    was_cold.get(&(self.id, parent)).copied().unwrap_or(cx.now.steady_ms);
                is_cold.insert((self.id, parent), since_ms);
                if cx.since(since_ms) >= cx.config.merge_after_ms {
                    regions.extend(self.merge(parent, region, upper));
                    rest = after;
                    continue;
                }
            }
            if self.should_split(region) {
                regions.extend(
                    region.prefix.halves().map(|prefix| Region { prefix, ..region.clone() }),
                );
            } else {
                regions.push(self.move_towards(region, &self.wanted(region.prefix)));
            }
            rest = others;
        }
        regions
    }

    fn should_split(&self, region: &Region) -> bool {
        let Facts { cx, catalog, .. } = self.facts;
        let (depth, usage) = (region.prefix.depth(), self.usage(region).unwrap_or_default());
        // Heat is spread only by reaching more nodes, and one hot key cannot be spread at all.
        let nodes = catalog.ring.size();
        let can_spread = nodes > region.holders.len() && 1 << depth < 2 * nodes;
        let is_hot = can_spread && usage.reads_per_second > cx.config.region_hot;
        let is_due = depth < self.least_depth || usage.bytes > cx.config.region_split || is_hot;
        is_due && depth < SIZE_DEPTH && region.incoming.is_empty()
    }

    /// The parent of two siblings that together are far from splitting again.
    fn cold_parent(&self, lower: &Region, upper: &Region) -> Option<Prefix> {
        let config = &self.facts.cx.config;
        let parent =
            lower.prefix.parent().filter(|it| it.halves() == [lower.prefix, upper.prefix])?;
        let (a, b) = (self.usage(lower)?, self.usage(upper)?);
        let is_cold = a.bytes + b.bytes <= config.region_split / 4
            && a.reads_per_second + b.reads_per_second <= config.region_hot / 8;
        (is_cold && parent.depth() >= self.least_depth).then_some(parent)
    }

    /// Brings both halves to the same nodes, and then makes them one.
    fn merge(&self, parent: Prefix, lower: &Region, upper: &Region) -> Vec<Region> {
        let wanted = self.wanted(parent);
        let halves = [lower, upper].map(|half| self.move_towards(half, &wanted));
        if !halves.iter().all(|half| half.holder_nodes().eq(wanted.iter().copied())) {
            return halves.into();
        }
        let both = halves[0].holders.iter().zip(&halves[1].holders);
        let holders =
            both.map(|(a, b)| Holding { node: a.node, since: a.since.max(b.since) }).collect();
        let is_spilled = halves.iter().any(|half| half.is_spilled);
        vec![Region { prefix: parent, holders, incoming: Vec::new(), is_spilled }]
    }

    fn move_towards(&self, region: &Region, wanted: &[NodeId]) -> Region {
        let Facts { cx, catalog, feeds, .. } = self.facts;
        let has_copied = |it: &Holding| {
            let copy = (self.id, region.prefix, it.since);
            // A merge raises `since`, so a holder must need no entry before any `since` of its own.
            let is_whole =
                |report: &Progress| report.copied.contains(&copy) && report.durable >= it.since;
            feeds.report(cx, it.node).is_some_and(is_whole)
        };
        let still_wanted = region.incoming.iter().copied().filter(|it| wanted.contains(&it.node));
        let (copied, mut incoming): (Vec<_>, Vec<_>) = still_wanted.partition(has_copied);
        let mut holders = [&region.holders[..], &copied].concat();
        let is_unfit = |node: NodeId| Some(node) == self.laggard || self.facts.is_damaged(node);
        incoming.retain(|it| !is_unfit(it.node));

        // A lost or lagging holder pins the log, and a damaged one is rebuilt from nothing. So each
        // goes as soon as another can be copied from.
        let must_go = |it: &Holding| catalog.is_lost(it.node) || is_unfit(it.node);
        if holders.iter().any(|it| !must_go(it) && self.facts.is_heard(it.node)) {
            holders.retain(|it| !must_go(it));
        }
        let holds = |node: NodeId| holders.iter().any(|it| it.node == node);
        if wanted.iter().all(|&node| holds(node) && self.facts.is_heard(node) && !is_unfit(node)) {
            holders.retain(|it| wanted.contains(&it.node));
        }
        for &node in wanted {
            let is_listed = holders.iter().chain(&incoming).any(|it| it.node == node);
            if !is_listed && !is_unfit(node) {
                incoming.push(self.new_holding(node));
            }
        }
        holders.sort_by_key(|it| {
            wanted.iter().position(|&node| node == it.node).unwrap_or(usize::MAX)
        });
        let is_spilled = self.usage(region).map_or(region.is_spilled, |usage| usage.is_spilled);
        Region { prefix: region.prefix, holders, incoming, is_spilled }
    }

    fn wanted(&self, prefix: Prefix) -> Vec<NodeId> {
        self.facts.catalog.placement().holders_for(self.id, prefix)
    }

    fn new_holding(&self, node: NodeId) -> Holding {
        Holding { node, since: self.facts.next_index() }
    }

    fn usage(&self, region: &Region) -> Option<Usage> {
        self.facts.feeds.usage(self.id, region)
    }
}
