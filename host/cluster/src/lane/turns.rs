//! Turns: how a transaction that keeps losing gets to win.
//!
//! Such transactions queue, one at a time for each space. While one has its turn, any other commit
//! that would change what it last read is refused, and if it keeps being refused joins the queue.

use crate::context::Context;
use crate::transaction::Promise;
use crate::{Commit, Later, ReadSet, TurnId};
use atoll_model::SpaceId;
use std::collections::{BTreeMap, VecDeque};

struct Turn {
    id: TurnId,
    /// What to protect; `None` for the whole space.
    reads: Option<ReadSet>,
    /// Kept until the turn comes.
    promise: Option<Promise<()>>,
    started_ms: u64,
}

/// Each queue is bounded by the requests that the doors admit.
#[derive(Default)]
pub(crate) struct Turns {
    queues: BTreeMap<SpaceId, VecDeque<Turn>>,
}

impl Turns {
    pub fn join(
        &mut self,
        cx: &mut Context,
        space: SpaceId,
        reads: Option<ReadSet>,
    ) -> (TurnId, Later<()>) {
        let (id, (promise, later)) = (TurnId(cx.rng.u64(..)), Later::new());
        let queue = self.queues.entry(space).or_default();
        queue.push_back(Turn { id, reads, promise: Some(promise), started_ms: 0 });
        start_first(cx, queue);
        (id, later)
    }

    pub fn leave(&mut self, cx: &Context, space: SpaceId, id: TurnId) {
        let Some(queue) = self.queues.get_mut(&space) else { return };
        if let Some(at) = queue.iter().position(|turn| turn.id == id) {
            queue.remove(at);
        }
        start_first(cx, queue);
        if queue.is_empty() {
            self.queues.remove(&space);
        }
    }

    /// Whether `commit` would spoil another's turn.
    pub fn blocks(&self, commit: &Commit) -> bool {
        let Some(turn) = self.queues.get(&commit.space).and_then(VecDeque::front) else {
            return false;
        };
        let protects = |key| turn.reads.as_ref().is_none_or(|reads| reads.covers(key));
        commit.turn != Some(turn.id) && commit.writes.iter().any(|(key, _)| protects(key))
    }

    /// Ends turns that have outlasted their snapshots.
    pub fn tick(&mut self, cx: &Context) {
        self.queues.retain(|_, queue| {
            queue.pop_front_if(|turn| cx.since(turn.started_ms) > cx.config.pin_ms);
            start_first(cx, queue);
            !queue.is_empty()
        });
    }
}

fn start_first(cx: &Context, queue: &mut VecDeque<Turn>) {
    if let Some(turn) = queue.front_mut()
        && let Some(promise) = turn.promise.take()
    {
        turn.started_ms = cx.now.steady_ms;
        _ = promise.send(Ok(()));
    }
}
