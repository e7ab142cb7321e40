//! A lane's control loop: its leader compares its voters and regions with the catalog, takes the
//! next step towards that, and reports to the coordinator how far it has come.

use super::LaneLog;
use super::batch::Batch;
use super::followers::Feeds;
use super::planner::{self, Facts, Planner, Survey};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::group::Group;
use crate::load::{CALM_PERIOD_MS, PERIOD_MS};
use crate::message::LaneReport;
use atoll_model::{LaneId, NodeId, codec};
use std::collections::BTreeMap;

/// Each space past this many adds a millisecond to the time between two surveys.
const FEW_SPACES: u64 = 32;
/// A removed node finishes its requests before it exits, so its sessions are kept this long.
const DEPARTURE_MS: u64 = 120_000;

#[derive(Default)]
pub(super) struct Reconciler {
    lane: LaneId,
    term: u64,
    /// Whether anything but the catalog has changed that might call for a new plan.
    pub is_plan_stale: bool,
    planner: Planner,
    /// The latest survey, whose changes are in the entry at `proposed_at`.
    survey: Survey,
    proposed_at: u64,
    planned_at: u64,
    planned_ms: u64,
    /// The index of the catalog by which the voters and the leader were found to be in place.
    in_place_at: Option<u64>,
    removed_since_ms: BTreeMap<NodeId, u64>,
}

impl Reconciler {
    pub fn new(cx: &Context, lane: LaneId, term: u64) -> Self {
        Self { lane, term, is_plan_stale: true, planned_ms: cx.now.steady_ms, ..Self::default() }
    }

    /// Has the next plan made, unless all is in place and the holders have had no news.
    pub fn end_period(&mut self, cx: &Context, has_news: bool) {
        let Survey { changes, moving_regions, unreachable_regions, .. } = &self.survey;
        let is_in_place = changes.is_empty() && moving_regions + unreachable_regions == 0;
        let is_calm = is_in_place && !has_news && !self.planner.is_timing();
        self.is_plan_stale |= !is_calm || cx.since(self.planned_ms) >= CALM_PERIOD_MS;
    }

    /// Plans build on the applied tables, so there is one at a time.
    pub fn is_due(&self, cx: &Context, catalog: &Catalog, log: &LaneLog) -> bool {
        (self.is_plan_stale || self.planned_at < catalog.placed_at(self.lane))
            && self.proposed_at <= log.group.applied()
            && log.group.can_propose()
            && (self.may_survey(cx, log)
                || planner::new_spaces(self.lane, catalog, &log.state).next().is_some())
    }

    /// A survey looks at every space, so a lane with many makes them more rarely.
    fn may_survey(&self, cx: &Context, log: &LaneLog) -> bool {
        let pause_ms = (log.state.tables.len() as u64).saturating_sub(FEW_SPACES);
        let is_cut_short = self.survey.changes.len() == planner::TABLES_PER_ENTRY;
        self.planned_at == 0 || is_cut_short || cx.since(self.planned_ms) >= pause_ms.min(PERIOD_MS)
    }

    /// Proposes the next tables, if any differ. No batch may be open.
    pub fn plan(&mut self, cx: &Context, log: &mut LaneLog, catalog: &Catalog, feeds: &Feeds) {
        let may_survey = self.may_survey(cx, log);
        let LaneLog { group, state, .. } = log;
        let facts = Facts { cx, catalog, group, state, feeds };
        if may_survey {
            self.survey = self.planner.survey(self.lane, facts);
            (self.is_plan_stale, self.planned_at) = (false, catalog.index);
            self.planned_ms = cx.now.steady_ms;
        } else {
            self.survey.changes = planner::first_tables(self.lane, facts);
        }

        for node in state.session_nodes().filter(|&node| catalog.is_removed(node)) {
            self.removed_since_ms.entry(node).or_insert(cx.now.steady_ms);
        }
        let departed = self.removed_since_ms.extract_if(.., |_, ms| cx.since(*ms) > DEPARTURE_MS);
        let departed: Vec<_> = departed.map(|(node, _)| node).collect();
        if !self.survey.changes.is_empty() || !departed.is_empty() {
            let tables = self.survey.changes.clone();
            group.propose(codec::encode(&Batch::Layout { term: self.term, tables, departed }));
            self.proposed_at = group.last_index();
        }
    }

    /// Takes a step towards the catalog's voters and leader. No batch may be open.
    pub fn reconfigure(&mut self, cx: &mut Context, group: &mut Group, catalog: Option<&Catalog>) {
        if cx.is_unfit() {
            group.transfer_leadership(cx);
        } else if let Some(catalog) = catalog {
            let plan = catalog.placement().plan_lane(self.lane, group.voters());
            self.in_place_at = group.reconfigure(cx, &plan).then_some(catalog.index);
        }
    }

    pub fn report(&self, cx: &Context, log: &LaneLog, feeds: &Feeds) -> LaneReport {
        let Survey { changes, moving_regions, unreachable_regions, tenant_sizes } = &self.survey;
        let group = &log.group;
        let positions = feeds.holders().filter_map(|node| Some(feeds.report(cx, node)?.position));
        let slowest = positions.min().unwrap_or(group.applied());
        // Until then, the nodes that the lane depends on are not just those that it lists.
        let is_certain = self.proposed_at <= group.applied() && group.is_change_known(cx);
        let is_still = changes.is_empty() && *moving_regions == 0;
        LaneReport {
            lane: self.lane,
            term: self.term,
            planned_at: if is_certain {
                self.in_place_at.unwrap_or(u64::MAX).min(self.planned_at)
            } else {
                0
            },
            in_place: is_still && self.in_place_at.is_some(),
            voters: group.voters().collect(),
            nodes: feeds.nodes_in_use(group),
            moving_regions: *moving_regions,
            unreachable_regions: *unreachable_regions,
            lag: group.lag().max(group.applied().saturating_sub(slowest)),
            tenant_sizes: tenant_sizes.clone(),
            ..LaneReport::default()
        }
    }
}
