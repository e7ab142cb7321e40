//! What a holder tells the lanes' leaders, the coordinator and the sweeper about its regions.

use super::Holder;
use super::held::Reached;
use super::reads::WAIT_MS;
use crate::SpaceRef;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::load::{self, Load};
use crate::message::{Progress, Usage, Vitals};
use atoll_model::item::Size;
use atoll_model::{CellKey, CellKind, LaneId, Prefix, SpaceId, Version};
use std::collections::{BTreeMap, BTreeSet};

/// A report goes out this often while it changes, and ten times more rarely while it does not.
const REPORT_MS: u64 = 100;
/// Usage is repeated this often even if it is the same, in case it was lost.
const USAGE_MS: u64 = 5_000;
/// The most regions that the coordinator hears of from one node.
pub(crate) const BUSIEST_REGIONS: usize = 16;

#[derive(Default)]
pub(super) struct Reporter {
    /// Whether a feed message did not follow on from the last.
    pub has_gap: bool,
    /// The term of the leader that it last heard from, and when.
    leader: Option<(u64, u64)>,
    sent: Progress,
    sent_ms: u64,
    usage: Vec<(SpaceId, Prefix, Usage)>,
    /// When `usage` was last sent, unless it has changed since.
    usage_sent_ms: Option<u64>,
}

/// The sums of the last measurement, so that a heartbeat takes no step for each space.
#[derive(Default)]
pub(super) struct Activity {
    bytes: u64,
    reads_per_second: u64,
    /// The regions that this node was primary for and served the most reads of.
    busiest: Vec<(SpaceId, Prefix, Load)>,
    /// The spaces that are to be measured again, by their lanes. An idle one costs no step.
    unmeasured: BTreeMap<LaneId, BTreeSet<SpaceId>>,
    measured_ms: u64,
    /// The count of reads at the last tick, and when cells were last read or written.
    reads: u64,
    active_ms: Option<u64>,
}

impl Activity {
    /// Notes that a space has been read or changed.
    pub fn note(&mut self, lane: LaneId, space: SpaceId) {
        self.unmeasured.entry(lane).or_default().insert(space);
    }
}

impl Reporter {
    pub fn note_leader(&mut self, cx: &Context, term: u64) {
        if self.leader.is_none_or(|(known, _)| known != term) {
            (self.sent, self.usage_sent_ms) = Default::default();
        }
        self.leader = Some((term, cx.now.steady_ms));
    }

    /// Whether this node had no log of the lane when it last reported.
    pub fn is_fed(&self) -> bool {
        !self.sent.has_log
    }

    /// Whether a leader lists this node, which may not know yet what it holds.
    fn is_listed(&self, cx: &Context) -> bool {
        self.leader.is_some_and(|(_, heard_ms)| cx.since(heard_ms) < 20 * REPORT_MS)
    }
}

impl Holder {
    pub fn tick(&mut self, cx: &mut Context, catalog: &Catalog) {
        let reads = self.counts.hits + self.counts.loaded;
        if std::mem::replace(&mut self.activity.reads, reads) != reads || self.dirty_bytes() > 0 {
            self.activity.active_ms = Some(cx.now.steady_ms);
        }
        let elapsed_ms = cx.since(self.metered_ms);
        if cx.every(&mut self.metered_ms, load::PERIOD_MS) && self.is_worth_measuring(cx) {
            self.measure(cx, elapsed_ms);
            self.store.tidy();
            let spilled = self.usage().filter(|(.., usage)| usage.is_spilled);
            self.warm_up(spilled.map(|it| it.0).collect::<BTreeSet<_>>().into_iter().collect());
        }
        for following in self.lanes.values_mut() {
            following.waiting.retain(|fetch| cx.since(fetch.since_ms) < WAIT_MS);
        }
        // Snapshots that keep so much from being written start over.
        if self.is_pressed() {
            self.raise_all_watermarks();
        }
        self.lender.tick(cx, catalog, self.budget.cells);

        self.tick_misses(cx);
        self.purges.go_on(&mut self.store, &self.spaces, cx.config.purge_steps);

        self.copy_on(cx);
        self.start_background_scan(cx);
        self.checkpoint_if_due(cx);
    }

    /// The lanes whose leaders may need to hear from this node.
    pub fn lanes(&self, cx: &Context) -> Vec<LaneId> {
        let is_active = |it: &super::LaneProgress| {
            !it.spaces.is_empty() || !it.waiting.is_empty() || it.reporter.is_listed(cx)
        };
        self.lanes
            .iter()
            .filter(|(_, following)| is_active(following))
            .map(|(&lane, _)| lane)
            .collect()
    }

    /// Whether the lane's leader, if there is one, has stopped speaking to this node.
    pub fn is_unheard(&self, cx: &Context, lane: LaneId) -> bool {
        self.lanes.get(&lane).is_some_and(|following| !following.reporter.is_listed(cx))
    }

    /// The report for a lane's leader, if one is due.
    pub fn poll_progress(&mut self, cx: &Context, lane: LaneId, has_log: bool) -> Option<Progress> {
        let (full, is_pressed) = (cx.disk_fault.clone(), self.is_pressed() || cx.disk.is_used_up());
        let max_rate = self.max_rate().into_iter().chain(cx.disk.max_rate()).min();
        let following = self.lanes.get_mut(&lane)?;
        let copying = self.copier.spaces.intersection(&following.spaces);
        let parts =
            copying.flat_map(|id| self.spaces[id].parts.iter().map(move |part| (*id, part)));
        let copied =
            parts.filter(|(_, part)| part.copy.as_ref().is_some_and(|it| it.saved == Reached::End));
        let reporter = &mut following.reporter;
        let progress = Progress {
            lane,
            position: following.position,
            durable: following.note.durable,
            tables_at: following.note.tables_at,
            has_log,
            rewind: reporter.has_gap,
            wanted: following.waiting.iter().map(|it| it.fetch.at.index()).max().unwrap_or(0),
            full,
            copied: copied.map(|(space, part)| (space, part.prefix, part.since)).collect(),
            usage: None,
            is_pressed,
            is_reclaiming: cx.disk.is_reclaiming(),
            max_rate,
            is_damaged: self.damage.is_some(),
        };
        let has_usage = reporter.usage_sent_ms.is_none_or(|sent_ms| cx.since(sent_ms) >= USAGE_MS);
        let is_awaited = (!has_log && progress.wanted > reporter.sent.wanted)
            || (progress.durable, is_pressed) != (reporter.sent.durable, reporter.sent.is_pressed)
            || max_rate.is_some() != reporter.sent.max_rate.is_some();
        let period_ms = if is_awaited && !progress.rewind {
            0
        } else if progress != reporter.sent || progress.rewind || has_usage {
            REPORT_MS
        } else {
            10 * REPORT_MS
        };
        if !cx.every(&mut reporter.sent_ms, period_ms) {
            return None;
        }
        (reporter.has_gap, reporter.sent) = (false, progress.clone());
        if has_usage {
            reporter.usage_sent_ms = Some(cx.now.steady_ms);
        }
        Some(Progress { usage: has_usage.then(|| reporter.usage.clone()), ..progress })
    }

    pub fn is_active(&self, cx: &Context) -> bool {
        self.activity.active_ms.is_some_and(|it| cx.since(it) < load::CALM_PERIOD_MS)
    }

    pub fn add_to(&self, vitals: &mut Vitals) {
        vitals.bytes += self.activity.bytes;
        vitals.requests_per_second += self.activity.reads_per_second;
        vitals.cell_memory += self.memory();
        vitals.cells += self.counts;
        vitals.moved_in += self.copier.moved_in;
        vitals.moved_out += self.copier.moved_out;
    }

    /// The regions that this node is primary for and serves the most reads of.
    pub fn busiest_regions(&self, cx: &Context) -> Vec<(SpaceId, Prefix, Load)> {
        let is_still_primary = |(space, prefix, _): &(SpaceId, Prefix, Load)| {
            let mut parts = self.spaces.get(space).into_iter().flat_map(|held| &held.parts);
            parts.any(|part| part.prefix == *prefix && part.is_primary(cx))
        };
        self.activity.busiest.iter().copied().filter(is_still_primary).collect()
    }

    /// For each space, up to `limit` cells that this node is primary for and that may be deleted.
    pub fn garbage(
        &mut self,
        cx: &Context,
        limit: usize,
        wanted: impl Fn(SpaceId) -> bool,
    ) -> Vec<(SpaceRef, Vec<CellKey>)> {
        let in_memory = self.store.sweepable(self.latest_time_ms(cx));
        let spaces: BTreeSet<_> = in_memory.chain(self.background.with_due()).collect();
        let in_space = |id: SpaceId| {
            let lane = self.spaces.get(&id)?.lane;
            let mut keys = self.due_in_memory(cx, id, limit);
            let room = limit - keys.iter().filter(|key| !key.is(CellKind::Timer)).count();
            let on_disk: Vec<_> = self.background.take_due(id, room).collect();
            for key in on_disk {
                keys.extend((!keys.contains(&key)).then_some(key));
            }
            (!keys.is_empty()).then_some((SpaceRef { id, lane }, keys))
        };
        spaces.into_iter().filter(|&id| wanted(id)).filter_map(in_space).collect()
    }

    /// The part of that which memory knows of, for one space.
    pub fn due_in_memory(&mut self, cx: &Context, id: SpaceId, limit: usize) -> Vec<CellKey> {
        let Some(held) = self.spaces.get(&id) else { return Vec::new() };
        let is_mine = |place| held.find(place).is_some_and(|at| held.parts[at].is_primary(cx));
        self.store.garbage(id, self.lanes[&held.lane].time_ms(cx), limit, is_mine)
    }

    /// Whether any space has been read or changed since the last measurement, or that is old.
    fn is_worth_measuring(&mut self, cx: &Context) -> bool {
        for space in self.store.take_changed() {
            self.spaces.get(&space).inspect(|held| self.activity.note(held.lane, space));
        }
        let Activity { unmeasured, measured_ms, .. } = &mut self.activity;
        cx.every(measured_ms, if unmeasured.is_empty() { load::CALM_PERIOD_MS } else { 0 })
    }

    /// That of each region, as last measured.
    fn usage(&self) -> impl Iterator<Item = &(SpaceId, Prefix, Usage)> {
        self.lanes.values().flat_map(|following| &following.reporter.usage)
    }

    fn measure(&mut self, cx: &Context, elapsed_ms: u64) {
        let mut busiest = Vec::new();
        for (lane, spaces) in std::mem::take(&mut self.activity.unmeasured) {
            let reporter = &mut self.lanes.entry(lane).or_default().reporter;
            let mut usage = reporter.usage.clone();
            usage.retain(|(space, ..)| !spaces.contains(space));
            for space in spaces {
                let is_spilled = !self.store.is_whole(space, Version::MAX);
                for part in self.spaces.get_mut(&space).into_iter().flat_map(|held| &mut held.parts)
                {
                    part.reads.end_period(elapsed_ms);
                    let reads_per_second = part.reads.load.total;
                    if reads_per_second > 0 {
                        // Its load must be seen to fall.
                        self.activity.note(lane, space);
                        busiest.extend(part.is_primary(cx).then_some((
                            space,
                            part.prefix,
                            part.reads.load,
                        )));
                    }
                    let Size { items: objects, bytes } = self.store.size_of(space, part.prefix);
                    usage.push((
                        space,
                        part.prefix,
                        Usage { bytes, reads_per_second, objects, is_spilled },
                    ));
                }
            }
            // The sort is stable, so a space's regions stay in order.
            usage.sort_by_key(|&(space, ..)| space);
            if usage != reporter.usage {
                (reporter.usage, reporter.usage_sent_ms) = (usage, None);
            }
        }
        busiest.sort_by_key(|&(space, _, load)| (std::cmp::Reverse(load.total), space));
        busiest.truncate(BUSIEST_REGIONS);
        self.activity.busiest = busiest;
        self.activity.bytes = self.usage().map(|it| it.2.bytes).sum();
        self.activity.reads_per_second = self.usage().map(|it| it.2.reads_per_second).sum();
        debug_assert!(self.is_measured_right(), "a space has changed unnoticed");
    }

    fn is_measured_right(&self) -> bool {
        let parts =
            self.lanes.values().flat_map(|following| &following.spaces).flat_map(|&space| {
                let is_spilled = !self.store.is_whole(space, Version::MAX);
                let prefixes = self.spaces[&space].parts.iter().map(|part| part.prefix);
                prefixes.map(move |it| (space, it, self.store.size_of(space, it).bytes, is_spilled))
            });
        parts.eq(self.usage().map(|&(space, it, usage)| (space, it, usage.bytes, usage.is_spilled)))
    }
}
