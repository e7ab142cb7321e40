//! Migration: moves lane leaders and region primaries off busy nodes, and towards their users.
//!
//! Three things keep it from flapping. It acts only on what has held for several periods. A move
//! off a busy node must leave both nodes less busy than that one was, and a move towards a user must
//! not make the busiest node busier, so neither rule can undo the other. And what has moved rests.

use crate::catalog::{Catalog, Command, Unit};
use crate::context::Context;
use crate::load::{self, Load};
use crate::message::{Heartbeat, LaneReport};
use atoll_model::{LaneId, NodeId};
use std::collections::BTreeMap;

/// A node is overloaded above this multiple of the mean.
const OVERLOAD: f64 = 1.12;
/// Below this many requests a second, a node is not worth relieving nor a unit worth bringing closer.
const LEAST_LOAD: f64 = 200.0;
/// A unit belongs with a node that sends this part of its requests.
const AFFINITY: f64 = 0.8;
const PATIENCE_PERIODS: u32 = 2;
const REST_MS: u64 = 10_000;
/// An exception to the ring ends once its unit has been idle this long.
const IDLE_MS: u64 = 600_000;
const MOVES_PER_PERIOD: usize = 4;

/// Each unit's node and load.
pub(super) type Loads = BTreeMap<Unit, (NodeId, Load)>;

pub(super) fn loads<'a>(
    lanes: &BTreeMap<LaneId, (NodeId, &LaneReport)>,
    heartbeats: impl Iterator<Item = (NodeId, &'a Heartbeat)>,
) -> Loads {
    let mut loads: Loads =
        lanes.iter().map(|(&lane, (node, it))| (Unit::Lane(lane), (*node, it.load))).collect();
    for (node, heartbeat) in heartbeats {
        let regions = heartbeat.regions.iter();
        loads.extend(
            regions.map(|&(space, prefix, load)| (Unit::Region(space, prefix), (node, load))),
        );
    }
    loads
}

/// What is remembered of a unit.
struct Watched {
    node: NodeId,
    /// Requests a second, smoothed.
    load: f64,
    /// The other node that has sent most of them, and for how many periods.
    user: Option<(NodeId, u32)>,
    rests_until_ms: u64,
    busy_ms: u64,
}

pub(super) struct Balancer {
    started_ms: u64,
    decided_ms: u64,
    units: BTreeMap<Unit, Watched>,
    overloaded_periods: u32,
}

impl Balancer {
    pub fn new(cx: &Context) -> Self {
        let now_ms = cx.now.steady_ms;
        Self {
            started_ms: now_ms,
            decided_ms: now_ms,
            units: BTreeMap::new(),
            overloaded_periods: 0,
        }
    }

    pub fn is_due(&mut self, cx: &Context) -> bool {
        cx.every(&mut self.decided_ms, load::PERIOD_MS)
    }

    /// Takes in one period's loads. It moves nothing unless the cluster `is_calm`.
    pub fn decide(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        loads: Loads,
        is_calm: bool,
    ) -> Vec<Command> {
        self.watch(cx, &loads);
        let mut nodes: BTreeMap<_, _> = catalog.ring.walk_from(0).map(|node| (node, 0.0)).collect();
        for watched in self.units.values() {
            nodes.entry(watched.node).and_modify(|load| *load += watched.load);
        }
        let mean = nodes.values().sum::<f64>() / nodes.len() as f64;
        let is_overloaded = |load: f64| load > OVERLOAD * mean && load > LEAST_LOAD;
        let any_overloaded = nodes.values().any(|&load| is_overloaded(load));
        self.overloaded_periods = if any_overloaded { self.overloaded_periods + 1 } else { 0 };
        if !is_calm {
            return Vec::new();
        }

        let mut commands = self.stale_exceptions(cx, catalog);
        while cx.config.migration && commands.len() < MOVES_PER_PERIOD {
            let by_load = |a: &(&NodeId, &f64), b: &(&NodeId, &f64)| a.1.total_cmp(b.1);
            let (Some((&busiest, &most)), Some((&idlest, &least))) =
                (nodes.iter().max_by(by_load), nodes.iter().min_by(by_load))
            else {
                break;
            };
            let movable = || {
                self.units.iter().filter(|(_, it)| {
                    it.rests_until_ms <= cx.now.steady_ms && nodes.contains_key(&it.node)
                })
            };

            let gap = most - least;
            let relief = movable()
                .filter(|_| is_overloaded(most) && self.overloaded_periods >= PATIENCE_PERIODS)
                .filter(|(_, it)| it.node == busiest && it.load > 0.1 * gap && it.load < 0.8 * gap)
                .min_by(|a, b| {
                    (a.1.load - gap / 2.0).abs().total_cmp(&(b.1.load - gap / 2.0).abs())
                })
                .map(|(&unit, _)| (unit, idlest));
            let closer = || {
                movable().find_map(|(&unit, it)| {
                    let (user, periods) = it.user?;
                    let after = nodes.get(&user)? + it.load;
                    let is_harmless = !is_overloaded(after) || after <= it.load * OVERLOAD;
                    (periods > PATIENCE_PERIODS && is_harmless).then_some((unit, user))
                })
            };
            let Some((unit, to)) = relief.or_else(closer) else { break };

            let watched = self.units.get_mut(&unit).expect("it was just found");
            nodes.entry(watched.node).and_modify(|load| *load -= watched.load);
            nodes.entry(to).and_modify(|load| *load += watched.load);
            (watched.node, watched.user, watched.rests_until_ms) =
                (to, None, cx.now.steady_ms + REST_MS);
            commands.push(Command::Migrate { unit, to: Some(to) });
        }
        commands
    }

    fn watch(&mut self, cx: &Context, loads: &Loads) {
        let now_ms = cx.now.steady_ms;
        for (&unit, &(node, load)) in loads {
            let fresh = Watched {
                node,
                load: load.total as f64,
                user: None,
                rests_until_ms: 0,
                busy_ms: now_ms,
            };
            self.units.entry(unit).or_insert(fresh);
        }
        for (unit, watched) in &mut self.units {
            let (node, load) = loads.get(unit).copied().unwrap_or((watched.node, Load::default()));
            let total = load.total as f64;
            // A unit that has just moved is metered from nothing, which is no news of its load.
            let has_just_moved = watched.rests_until_ms > now_ms + REST_MS - 3 * load::PERIOD_MS;
            if has_just_moved {
                continue;
            }
            (watched.node, watched.load) = (node, (watched.load + total) / 2.0);
            let user = load
                .heaviest
                .filter(|it| it.0 != node && total > LEAST_LOAD && it.1 as f64 >= AFFINITY * total);
            let periods = watched
                .user
                .filter(|known| user.is_some_and(|it| it.0 == known.0))
                .map_or(0, |it| it.1);
            watched.user = user.map(|(user, _)| (user, periods + 1));
            if load.total > 0 {
                watched.busy_ms = now_ms;
            }
        }
        self.units.retain(|_, watched| cx.since(watched.busy_ms) < 2 * IDLE_MS);
    }

    /// Ends the exceptions that no longer serve a purpose.
    fn stale_exceptions(&self, cx: &Context, catalog: &Catalog) -> Vec<Command> {
        let lanes = catalog
            .lanes
            .iter()
            .filter(|(_, it)| it.leader.is_some())
            .map(|(&id, _)| Unit::Lane(id));
        let regions = catalog
            .spaces
            .iter()
            .flat_map(|(&id, it)| it.primaries.keys().map(move |&at| Unit::Region(id, at)));
        let is_idle = |unit: &Unit| {
            cx.since(self.units.get(unit).map_or(self.started_ms, |it| it.busy_ms)) > IDLE_MS
        };
        let stale = lanes.chain(regions).filter(|unit| !cx.config.migration || is_idle(unit));
        stale.take(MOVES_PER_PERIOD).map(|unit| Command::Migrate { unit, to: None }).collect()
    }
}
