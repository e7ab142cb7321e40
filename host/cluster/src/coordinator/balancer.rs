//! Migration: moves lane leaders and region primaries off busy nodes, and towards their clients.
//!
//! Three things keep it from flapping. It acts only on what has held for several periods. A move
//! off a busy node must leave both nodes less busy than that one was, and a move towards a client
//! must not make the busiest node busier, so neither rule can undo the other. And what has moved
//! stays for a cooldown.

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
const SUSTAINED_PERIODS: u32 = 2;
const COOLDOWN_MS: u64 = 10_000;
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
struct UnitState {
    node: NodeId,
    /// Requests a second, smoothed.
    load: f64,
    /// The other node that has sent most of them, and for how many periods.
    client: Option<(NodeId, u32)>,
    /// When its cooldown ends, and when it last had any load.
    movable_ms: u64,
    busy_ms: u64,
}

#[derive(Default)]
pub(super) struct Balancer {
    started_ms: u64,
    decided_ms: u64,
    units: BTreeMap<Unit, UnitState>,
    overloaded_periods: u32,
}

impl Balancer {
    pub fn new(cx: &Context) -> Self {
        Self { started_ms: cx.now.steady_ms, decided_ms: cx.now.steady_ms, ..Self::default() }
    }

    pub fn is_due(&mut self, cx: &Context) -> bool {
        cx.every(&mut self.decided_ms, load::PERIOD_MS)
    }

    /// Takes in one period's loads. It moves nothing unless the cluster `is_settled`.
    pub fn decide(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        loads: Loads,
        is_settled: bool,
    ) -> Vec<Command> {
        self.observe(cx, &loads);
        let mut nodes: BTreeMap<_, _> = catalog.ring.walk_from(0).map(|node| (node, 0.0)).collect();
        for state in self.units.values() {
            nodes.entry(state.node).and_modify(|load| *load += state.load);
        }
        let mean = nodes.values().sum::<f64>() / nodes.len() as f64;
        let is_overloaded = |load: f64| load > OVERLOAD * mean && load > LEAST_LOAD;
        let any_overloaded = nodes.values().any(|&load| is_overloaded(load));
        self.overloaded_periods = if any_overloaded { self.overloaded_periods + 1 } else { 0 };
        if !is_settled {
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
                    it.movable_ms <= cx.now.steady_ms && nodes.contains_key(&it.node)
                })
            };

            let gap = most - least;
            let relief = movable()
                .filter(|_| is_overloaded(most) && self.overloaded_periods >= SUSTAINED_PERIODS)
                .filter(|(_, it)| it.node == busiest && it.load > 0.1 * gap && it.load < 0.8 * gap)
                .min_by(|a, b| {
                    (a.1.load - gap / 2.0).abs().total_cmp(&(b.1.load - gap / 2.0).abs())
                })
                .map(|(&unit, _)| (unit, idlest));
            let closer = || {
                movable().find_map(|(&unit, it)| {
                    let (client, periods) = it.client?;
                    let after = nodes.get(&client)? + it.load;
                    let is_harmless = !is_overloaded(after) || after <= it.load * OVERLOAD;
                    (periods > SUSTAINED_PERIODS && is_harmless).then_some((unit, client))
                })
            };
            let Some((unit, to)) = relief.or_else(closer) else { break };

            let state = self.units.get_mut(&unit).expect("it was just found");
            nodes.entry(state.node).and_modify(|load| *load -= state.load);
            nodes.entry(to).and_modify(|load| *load += state.load);
            (state.node, state.client, state.movable_ms) =
                (to, None, cx.now.steady_ms + COOLDOWN_MS);
            commands.push(Command::Migrate { unit, to: Some(to) });
        }
        commands
    }

    fn observe(&mut self, cx: &Context, loads: &Loads) {
        let now_ms = cx.now.steady_ms;
        for (&unit, &(node, load)) in loads {
            let (load, busy_ms) = (load.total as f64, now_ms);
            let new = UnitState { node, load, client: None, movable_ms: 0, busy_ms };
            self.units.entry(unit).or_insert(new);
        }
        for (unit, state) in &mut self.units {
            let (node, load) = loads.get(unit).copied().unwrap_or((state.node, Load::default()));
            let total = load.total as f64;
            // A unit that has just moved is metered from nothing, which is no news of its load.
            let has_just_moved = state.movable_ms > now_ms + COOLDOWN_MS - 3 * load::PERIOD_MS;
            if has_just_moved {
                continue;
            }
            (state.node, state.load) = (node, (state.load + total) / 2.0);
            let client = load
                .heaviest
                .filter(|it| it.0 != node && total > LEAST_LOAD && it.1 as f64 >= AFFINITY * total);
            let periods = state
                .client
                .filter(|known| client.is_some_and(|it| it.0 == known.0))
                .map_or(0, |it| it.1);
            state.client = client.map(|(client, _)| (client, periods + 1));
            if load.total > 0 {
                state.busy_ms = now_ms;
            }
        }
        self.units.retain(|_, state| cx.since(state.busy_ms) < 2 * IDLE_MS);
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
