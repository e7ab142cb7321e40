//! The autoscaler: decides when to add a node or drain one, and has a provider start and stop them.
//!
//! It goes by the requests that clients send, their guests' processor time, and the memory of data
//! that is not to be evicted. Copying regions adds to none of these but memory, which is therefore
//! looked at only while nothing moves. It takes one step at a time, and only for what has held for
//! a while. A node is drained only if the others would then be far from calling for a new one.
//!
//! What has been ordered, and what is still to be stopped, is in the catalog. So a new leader
//! neither orders a node twice nor leaves a machine running.

use crate::catalog::{Catalog, Command, Retired};
use crate::context::Context;
use crate::message::Vitals;
use crate::{Config, Scaling};
use atoll_model::NodeId;
use atoll_model::api::NodeState;

/// The part of a node's cores that guests may keep busy.
const CPU_PART: f64 = 0.7;
/// The part of their memory that the nodes may fill on average, and that any one may.
const MEAN_MEMORY: f64 = 0.7;
const MOST_MEMORY: f64 = 0.9;
/// A node goes if the others would be below this part of every threshold.
const SLACK: f64 = 0.6;
/// Loads are metered over a second, so anything shorter than this may be one burst.
const LEAST_SUSTAINED_MS: u64 = 2_500;
const FIRST_BACKOFF_MS: u64 = 1_000;
const LONGEST_BACKOFF_MS: u64 = 300_000;
/// No node is ordered while this many are still to be stopped.
const MOST_RETIRED: usize = 16;

/// Something for the provider to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    /// Start a node that joins the cluster under this name.
    Start(String),
    /// Stop a node that has left, or never came, and free what it had.
    Stop(Retired),
}

/// Failures in a row.
#[derive(Default)]
struct Backoff {
    failures: u32,
    until_ms: u64,
    cause: Option<String>,
}

impl Backoff {
    fn fail(&mut self, cx: &mut Context, now_ms: u64, cause: String) {
        let wait_ms =
            jitter(cx, (FIRST_BACKOFF_MS << self.failures.min(16)).min(LONGEST_BACKOFF_MS));
        self.failures += 1;
        let cause = format!(
            "{cause} (failure {} in a row); the next try is {:.0} s after it",
            self.failures,
            wait_ms as f64 / 1_000.0
        );
        tracing::warn!("{cause}");
        (self.until_ms, self.cause) = (now_ms + wait_ms, Some(cause));
    }
}

/// Where an order stands.
enum OrderState {
    /// It has been proposed, and is given to the provider once it is in the catalog.
    Planned,
    /// The provider is at it, or the node is starting. It fails at this time.
    Until(u64),
    Ended(Result<(), String>),
}

/// The cluster at one moment.
pub(super) struct Observation<'a> {
    pub now_ms: u64,
    pub catalog: &'a Catalog,
    /// Of every node that is up, if all of them answer.
    pub vitals: Option<Vec<(NodeId, &'a Vitals)>>,
    /// Whether no region is moving.
    pub is_settled: bool,
}

#[derive(Default)]
pub(super) struct Scaler {
    /// The end of the cool-down, which also follows a change of leader.
    cooldown_end_ms: Option<u64>,
    /// Whether the cluster has been too small or too large, and when that will have held long enough.
    trend: Option<(bool, u64)>,
    starting: Option<(String, OrderState)>,
    stopping: Option<(String, OrderState)>,
    starts: Backoff,
    stops: Backoff,
    pub orders: Vec<Order>,
}

/// So that clusters which see the same load do not all act at once.
fn jitter(cx: &mut Context, ms: u64) -> u64 {
    ms + cx.rng.u64(..=ms / 4)
}

/// The part of its memory that is durable data, or cache items within a quota of bytes.
fn kept_memory(vitals: &Vitals) -> f64 {
    let evictable = vitals.cache_memory - vitals.protected_memory + vitals.hosted_memory;
    let others = (vitals.memory_used - evictable) as f64 - vitals.cell_memory as f64;
    // Memory counts as full once cells spill to the disk.
    let cells = vitals.cell_memory as f64 / Config::cell_memory_of(vitals.memory_limit) as f64;
    cells + others / vitals.memory_limit as f64
}

/// How busy a node is, where 1 is its threshold.
fn utilization(scaling: &Scaling, vitals: &Vitals) -> [f64; 3] {
    [
        vitals.requests_per_second as f64 / scaling.load as f64,
        vitals.guest_cpu / CPU_PART,
        kept_memory(vitals) / MEAN_MEMORY,
    ]
}

impl Scaler {
    /// What has gone wrong, unless it has gone right since.
    pub fn problems(&self) -> impl Iterator<Item = &String> {
        self.starts.cause.iter().chain(&self.stops.cause)
    }

    pub fn handle_result(
        &mut self,
        now_ms: u64,
        timeout_ms: u64,
        order: Order,
        result: Result<(), String>,
    ) {
        let (slot, name, state) = match (order, result) {
            (Order::Start(name), Ok(())) => {
                (&mut self.starting, name, OrderState::Until(now_ms + timeout_ms))
            }
            (Order::Start(name), result) => (&mut self.starting, name, OrderState::Ended(result)),
            (Order::Stop(retired), result) => {
                (&mut self.stopping, retired.name, OrderState::Ended(result))
            }
        };
        if let Some((_, known)) = slot.as_mut().filter(|it| it.0 == name) {
            *known = state;
        }
    }

    pub fn decide(
        &mut self,
        cx: &mut Context,
        scaling: &Scaling,
        seen: &Observation<'_>,
    ) -> Vec<Command> {
        let stopped = self.stop_retired(cx, scaling, seen);
        let is_changing = |state| matches!(state, NodeState::Joining | NodeState::Leaving);
        let ordered = &seen.catalog.fleet.ordered;
        let step = if let Some((name, _)) = ordered {
            self.await_start(cx, scaling, seen.now_ms, name)
        } else if self.starting.take().is_some() {
            self.starts = Backoff::default();
            self.cool_down(cx, scaling, seen.now_ms);
            None
        } else if self.cooldown_end_ms.is_none()
            || seen.catalog.members.values().any(|it| is_changing(it.state()))
        {
            self.cool_down(cx, scaling, seen.now_ms);
            None
        } else {
            self.next_step(cx, scaling, seen)
        };
        stopped.into_iter().chain(step).collect()
    }

    fn cool_down(&mut self, cx: &mut Context, scaling: &Scaling, now_ms: u64) {
        (self.cooldown_end_ms, self.trend) = (Some(now_ms + jitter(cx, scaling.cooldown_ms)), None);
    }

    fn next_step(
        &mut self,
        cx: &mut Context,
        scaling: &Scaling,
        seen: &Observation<'_>,
    ) -> Option<Command> {
        let Observation { now_ms, catalog, .. } = *seen;
        let mut provided = catalog.members.iter().filter(|(_, it)| it.scale_name.is_some());
        let Some(vitals) = &seen.vitals else {
            self.trend = None;
            return None;
        };
        let is_cooling = self.cooldown_end_ms.is_some_and(|until_ms| now_ms < until_ms);
        if let Some((&node, _)) =
            provided.clone().find(|(_, it)| it.is_down).filter(|_| !is_cooling)
        {
            tracing::info!("the autoscaler gives up node {node}, which is down");
            return Some(Command::DrainNode { node });
        }

        let utilizations: Vec<_> =
            vitals.iter().map(|(_, vitals)| utilization(scaling, vitals)).collect();
        let [requests, cpu, memory] =
            [0, 1, 2].map(|at| utilizations.iter().map(|it| it[at]).sum::<f64>());
        let fullest = vitals.iter().map(|(_, vitals)| kept_memory(vitals)).fold(0.0, f64::max);
        let (count, nodes) = (vitals.len(), vitals.len() as f64);
        let is_full = seen.is_settled && (memory > nodes || fullest > MOST_MEMORY);
        let is_small =
            count < scaling.min || (count < scaling.max && (is_full || requests.max(cpu) > nodes));
        // The node that absorbs an arc may end up with twice what it has.
        let has_room =
            requests.max(cpu).max(memory) < SLACK * (nodes - 1.0) && 2.0 * fullest < MOST_MEMORY;
        let is_large = count > scaling.max || (count > scaling.min && has_room);
        if !is_small {
            self.starts.cause.take_if(|_| now_ms >= self.starts.until_ms);
        }
        if !is_small && !is_large {
            self.trend = None;
            return None;
        }
        if self.trend.is_none_or(|(was_small, _)| was_small != is_small) {
            let sustained_ms = scaling.cooldown_ms / if is_small { 6 } else { 1 };
            self.trend =
                Some((is_small, now_ms + jitter(cx, sustained_ms.max(LEAST_SUSTAINED_MS))));
        }
        if self.trend.is_some_and(|(_, due_ms)| now_ms < due_ms)
            || (is_cooling && count >= scaling.min)
        {
            return None;
        }

        let facts = format!(
            "{count} nodes have the requests for {requests:.1}, the guests for {cpu:.1} and the data for {memory:.1}"
        );
        if !is_small {
            let (&node, _) = provided.next_back().filter(|_| seen.is_settled)?;
            tracing::info!("the autoscaler drains node {node}: {facts}");
            return Some(Command::DrainNode { node });
        }
        if now_ms < self.starts.until_ms || catalog.fleet.retired.len() >= MOST_RETIRED {
            return None;
        }
        let worst = |at: &usize| utilizations[*at].into_iter().fold(0.0, f64::max);
        let busiest = (0..count).max_by(|a, b| worst(a).total_cmp(&worst(b)));
        let divides = busiest.filter(|_| count >= scaling.min).map(|at| vitals[at].0);
        let name = format!("atoll-{:08x}", cx.rng.u32(..));
        tracing::info!("the autoscaler orders {name}: {facts}");
        self.starting = Some((name.clone(), OrderState::Planned));
        Some(Command::OrderNode { name, divides })
    }

    fn await_start(
        &mut self,
        cx: &mut Context,
        scaling: &Scaling,
        now_ms: u64,
        name: &str,
    ) -> Option<Command> {
        // The provider has `timeout_ms` to answer, and the node as long again to join.
        let deadline = OrderState::Until(now_ms + 2 * scaling.timeout_ms);
        let cause = match self.starting.as_mut().filter(|it| it.0 == name).map(|it| &mut it.1) {
            Some(OrderState::Until(until_ms)) if now_ms < *until_ms => return None,
            Some(OrderState::Ended(Err(cause))) => std::mem::take(cause),
            Some(OrderState::Until(_) | OrderState::Ended(Ok(()))) => {
                "it did not join within `scale_timeout`".into()
            }
            known @ (Some(OrderState::Planned) | None) => {
                self.orders.extend(known.map(|_| Order::Start(name.into())));
                self.starting = Some((name.into(), deadline));
                return None;
            }
        };
        self.starting = None;
        self.starts.fail(cx, now_ms, format!("the autoscaler could not start {name}: {cause}"));
        Some(Command::CancelOrder)
    }

    fn stop_retired(
        &mut self,
        cx: &mut Context,
        scaling: &Scaling,
        seen: &Observation<'_>,
    ) -> Option<Command> {
        let (now_ms, retired) = (seen.now_ms, &seen.catalog.fleet.retired);
        let is_running = |(_, state): &mut (String, OrderState)| matches!(*state, OrderState::Until(until_ms) if now_ms < until_ms);
        let cause = match self.stopping.take_if(|it| !is_running(it)) {
            Some((name, OrderState::Ended(Ok(())))) => {
                self.stops = Backoff::default();
                return Some(Command::NoteStopped { name });
            }
            Some((name, OrderState::Ended(Err(cause)))) => format!("{name}: {cause}"),
            Some((name, _)) => format!("{name}: the provider did not answer"),
            None => {
                if self.stopping.is_none() && now_ms >= self.stops.until_ms && !retired.is_empty() {
                    let next = retired[self.stops.failures as usize % retired.len()].clone();
                    let deadline = OrderState::Until(now_ms + 2 * scaling.timeout_ms);
                    self.stopping = Some((next.name.clone(), deadline));
                    self.orders.push(Order::Stop(next));
                }
                return None;
            }
        };
        self.stops.fail(cx, now_ms, format!("the autoscaler could not stop {cause}"));
        None
    }
}
