//! Reservations: how a transaction that keeps losing gets to win.
//!
//! Such transactions queue, one at a time for each space. While one has its turn, any other commit
//! that would change what it last read is refused, and if it keeps being refused joins the queue.

use crate::context::Context;
use crate::transaction::Promise;
use crate::{Commit, ReadSet, ReservationId};
use atoll_model::{NodeId, SpaceId};
use std::collections::{BTreeMap, VecDeque};

/// A node renews its snapshot ten times as often, so one that is silent for this long has failed.
const SILENCE_MS: u64 = 1_000;

/// Who waits for a turn.
pub(crate) enum Taker {
    /// An attempt that reads the leader's own state.
    Here(Promise<()>),
    /// A node's question.
    Asking(NodeId, u64),
}

struct Reservation {
    id: ReservationId,
    node: NodeId,
    /// What to protect; `None` for the whole space.
    reads: Option<ReadSet>,
    /// Kept until the turn comes.
    taker: Option<Taker>,
    started_ms: u64,
}

/// Each queue is bounded by the requests that the doors admit, and by the workers of jobs.
#[derive(Default)]
pub(crate) struct Reservations {
    queues: BTreeMap<SpaceId, VecDeque<Reservation>>,
    heard_ms: BTreeMap<NodeId, u64>,
    /// The questions whose turn has come.
    pub started: Vec<(NodeId, u64)>,
}

impl Reservations {
    pub fn join(
        &mut self,
        cx: &Context,
        space: SpaceId,
        (id, taker): (ReservationId, Taker),
        reads: Option<ReadSet>,
    ) {
        let node = if let Taker::Asking(node, _) = taker { node } else { cx.me };
        self.heard_ms.insert(node, cx.now.steady_ms);
        let queue = self.queues.entry(space).or_default();
        match queue.iter_mut().find(|turn| turn.id == id) {
            Some(repeated) => repeated.taker = Some(taker),
            None => {
                queue.push_back(Reservation { id, node, reads, taker: Some(taker), started_ms: 0 })
            }
        }
        start_first(cx, queue, &mut self.started);
    }

    pub fn leave(&mut self, cx: &Context, space: SpaceId, id: ReservationId) {
        let Some(queue) = self.queues.get_mut(&space) else { return };
        if let Some(at) = queue.iter().position(|turn| turn.id == id) {
            queue.remove(at);
        }
        start_first(cx, queue, &mut self.started);
        if queue.is_empty() {
            self.queues.remove(&space);
        }
    }

    pub fn note_alive(&mut self, cx: &Context, node: NodeId) {
        self.heard_ms.entry(node).and_modify(|heard_ms| *heard_ms = cx.now.steady_ms);
    }

    /// Whether `commit` would spoil another's turn.
    pub fn blocks(&self, commit: &Commit) -> bool {
        let Some(turn) = self.queues.get(&commit.space).and_then(VecDeque::front) else {
            return false;
        };
        let protects = |key| turn.reads.as_ref().is_none_or(|reads| reads.covers(key));
        commit.turn != Some(turn.id) && commit.writes.iter().any(|(key, _)| protects(key))
    }

    /// Ends turns that have outlasted their snapshots, or their nodes.
    pub fn tick(&mut self, cx: &Context) {
        self.heard_ms.retain(|_, heard_ms| cx.since(*heard_ms) < SILENCE_MS);
        self.queues.retain(|_, queue| {
            queue.pop_front_if(|turn| cx.since(turn.started_ms) > cx.config.pin_ms);
            queue.retain(|turn| turn.node == cx.me || self.heard_ms.contains_key(&turn.node));
            start_first(cx, queue, &mut self.started);
            !queue.is_empty()
        });
    }
}

fn start_first(cx: &Context, queue: &mut VecDeque<Reservation>, started: &mut Vec<(NodeId, u64)>) {
    if let Some(turn) = queue.front_mut()
        && let Some(taker) = turn.taker.take()
    {
        turn.started_ms = cx.now.steady_ms;
        match taker {
            Taker::Here(promise) => _ = promise.send(Ok(())),
            Taker::Asking(node, question) => started.push((node, question)),
        }
    }
}
