//! Reservations: how a transaction that keeps losing conflicts gets to win.
//!
//! Such transactions queue, and in each space the first is granted its reservation. While it has
//! that, any other commit that would change what it last read is refused, and joins the queue if that
//! keeps happening. Safety never rests on a reservation: its holder is validated like any other.
//!
//! A grant waits for the leases that have been recalled in its space. So a transaction that a lease has
//! shut out sleeps here until that is given up.

use super::key_leases::KeyLeases;
use crate::context::Context;
use crate::message::ReplyTo;
use crate::transaction::Promise;
use crate::{Commit, ReadSet, ReservationId};
use atoll_model::{NodeId, SpaceId};
use std::collections::{BTreeMap, VecDeque};

/// A node renews its snapshot ten times as often, so one that is silent for this long has failed.
const SILENCE_MS: u64 = 1_000;

/// Who is to be told that a reservation is granted.
pub(crate) enum Waiter {
    /// An attempt that reads the leader's own state.
    Local(Promise<()>),
    /// A node's question.
    Remote(ReplyTo),
}

struct Reservation {
    id: ReservationId,
    node: NodeId,
    /// What to protect; `None` for the whole space.
    reads: Option<ReadSet>,
    /// Kept until it is granted.
    waiter: Option<Waiter>,
    granted_ms: u64,
}

/// Each queue is bounded by the requests that the frontends admit, and by the workers of jobs.
#[derive(Default)]
pub(crate) struct Reservations {
    queues: BTreeMap<SpaceId, VecDeque<Reservation>>,
    heard_ms: BTreeMap<NodeId, u64>,
    /// The questions that are to be answered.
    pub granted: Vec<ReplyTo>,
}

impl Reservations {
    pub fn join(
        &mut self,
        cx: &Context,
        leases: &KeyLeases,
        space: SpaceId,
        id: ReservationId,
        waiter: Waiter,
        reads: Option<ReadSet>,
    ) {
        let node = if let Waiter::Remote(reply_to) = waiter { reply_to.node } else { cx.me };
        self.heard_ms.insert(node, cx.now.steady_ms);
        let queue = self.queues.entry(space).or_default();
        match queue.iter_mut().find(|it| it.id == id) {
            Some(repeated) => repeated.waiter = Some(waiter),
            None => queue.push_back(Reservation {
                id,
                node,
                reads,
                waiter: Some(waiter),
                granted_ms: 0,
            }),
        }
        self.grant_next(cx, leases, space);
    }

    pub fn leave(&mut self, cx: &Context, leases: &KeyLeases, space: SpaceId, id: ReservationId) {
        if let Some(queue) = self.queues.get_mut(&space)
            && let Some(at) = queue.iter().position(|it| it.id == id)
        {
            queue.remove(at);
        }
        self.grant_next(cx, leases, space);
    }

    /// Grants the first in a space's queue, if that is due.
    pub fn grant_next(&mut self, cx: &Context, leases: &KeyLeases, space: SpaceId) {
        let Some(queue) = self.queues.get_mut(&space) else { return };
        if queue.is_empty() {
            self.queues.remove(&space);
        } else {
            grant_first(cx, leases, space, queue, &mut self.granted);
        }
    }

    pub fn has_queue(&self, space: SpaceId) -> bool {
        self.queues.contains_key(&space)
    }

    pub fn note_alive(&mut self, cx: &Context, node: NodeId) {
        self.heard_ms.entry(node).and_modify(|heard_ms| *heard_ms = cx.now.steady_ms);
    }

    /// Whether `commit` would write what another has reserved.
    pub fn blocks(&self, commit: &Commit) -> bool {
        let Some(first) = self.queues.get(&commit.space).and_then(VecDeque::front) else {
            return false;
        };
        let protects = |key| first.reads.as_ref().is_none_or(|reads| reads.covers(key));
        commit.reservation != Some(first.id) && commit.writes.iter().any(|(key, _)| protects(key))
    }

    /// Ends reservations that have outlasted their snapshots, or their nodes.
    pub fn tick(&mut self, cx: &Context, leases: &KeyLeases) {
        self.heard_ms.retain(|_, heard_ms| cx.since(*heard_ms) < SILENCE_MS);
        self.queues.retain(|&space, queue| {
            queue.pop_front_if(|it| {
                it.waiter.is_none() && cx.since(it.granted_ms) > cx.config.pin_ms
            });
            queue.retain(|it| it.node == cx.me || self.heard_ms.contains_key(&it.node));
            grant_first(cx, leases, space, queue, &mut self.granted);
            !queue.is_empty()
        });
    }
}

fn grant_first(
    cx: &Context,
    leases: &KeyLeases,
    space: SpaceId,
    queue: &mut VecDeque<Reservation>,
    granted: &mut Vec<ReplyTo>,
) {
    if !leases.is_recalling(space)
        && let Some(first) = queue.front_mut()
        && let Some(waiter) = first.waiter.take()
    {
        first.granted_ms = cx.now.steady_ms;
        match waiter {
            Waiter::Local(promise) => _ = promise.send(Ok(())),
            Waiter::Remote(reply_to) => granted.push(reply_to),
        }
    }
}
