//! Makes the calls of schedules that are due.
//!
//! Two things say that some are: the sweep, which finds them all in time, and a holder's alarm, which
//! comes at once but only names a space. Each space has at most one task, which works in rounds at its
//! tenant's expense. What is learnt during a round waits for the next.

use crate::context::Context;
use crate::{Env, Host, Operation, Operations, Step, Work};
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::SpaceId;
use atoll_txn::yield_once;
use futures_util::future::select_all;
use parking_lot::Mutex;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// After a round in which no call could be made, as when the tenant is out of room.
const STUCK_PAUSE: Duration = Duration::from_secs(2);
/// A round of more calls than this suggests that further ones are due.
const MANY_CALLS: usize = 100;

/// A space's task. Each list has the ids of at most two searches.
#[derive(Default)]
struct Rounds {
    current: Vec<String>,
    next: Vec<String>,
    /// Whether an alarm has rung since the round began.
    is_rung: bool,
}

pub(crate) struct Timers<H: Host> {
    cx: Arc<Context<H>>,
    operations: Arc<Operations<H>>,
    tasks: Mutex<AHashMap<SpaceId, Rounds>>,
    /// Has the sweep search again at once.
    is_behind: Arc<Notify>,
}

impl<H: Host> Timers<H> {
    pub fn new(
        cx: Arc<Context<H>>,
        operations: Arc<Operations<H>>,
        is_behind: Arc<Notify>,
    ) -> Arc<Self> {
        Arc::new(Self { cx, operations, tasks: Mutex::default(), is_behind })
    }

    pub async fn answer_alarms(self: Arc<Self>) {
        loop {
            _ = select_all(self.cx.cluster.await_alarms()).await;
            for space in self.cx.cluster.take_alarms() {
                self.tell(space, |rounds| rounds.is_rung = true);
            }
            yield_once().await;
        }
    }

    /// Takes what the sweep has found. If an earlier find still waits, this one is found again.
    pub fn handle_found(self: &Arc<Self>, space: SpaceRef, mut ids: Vec<String>) {
        self.tell(space, |rounds| {
            if rounds.next.is_empty() {
                ids.retain(|id| !rounds.current.contains(id));
                rounds.next = ids;
            }
        });
    }

    fn tell(self: &Arc<Self>, space: SpaceRef, note: impl FnOnce(&mut Rounds)) {
        let mut tasks = self.tasks.lock();
        let is_new = !tasks.contains_key(&space.id);
        note(tasks.entry(space.id).or_default());
        drop(tasks);
        if is_new {
            let this = self.clone();
            self.cx.env.spawn(async move { this.cx.run_for(space, pin!(this.run(space))).await });
        }
    }

    async fn run(&self, space: SpaceRef) {
        while let Some(Rounds { next: mut ids, is_rung, .. }) = self.end_round(space.id) {
            let rung = if is_rung { self.cx.cluster.due_schedules(space) } else { Vec::new() };
            for id in rung {
                ids.extend((!ids.contains(&id)).then_some(id));
            }
            self.tasks.lock().entry(space.id).or_default().current = ids.clone();
            if !ids.is_empty() && self.make_calls(space, ids).await {
                self.is_behind.notify_one();
            }
            yield_once().await;
        }
    }

    /// Takes what there is for another round, or else ends the task.
    fn end_round(&self, space: SpaceId) -> Option<Rounds> {
        let mut tasks = self.tasks.lock();
        let rounds = tasks.remove(&space).filter(|it| it.is_rung || !it.next.is_empty())?;
        tasks.insert(space, Rounds::default());
        Some(rounds)
    }

    /// Makes the calls of these schedules, in order, and says whether more are likely to be due.
    async fn make_calls(&self, space: SpaceRef, ids: Vec<String>) -> bool {
        let cluster = &self.cx.cluster;
        let found = cluster.catalog().spaces.get(&space.id).map(|it| (it.tenant, it.isolation));
        let Some((tenant, isolation)) = found else { return false };
        if cluster.admit(tenant, ids.len() as u64).is_err() {
            return false;
        }
        let due = |id| Operation { work: Work::One(Step::Due { id, isolation }), once: None };
        let operations: Vec<_> = ids.into_iter().map(due).collect();
        let (_, outcomes) = self.operations.run(space, operations).await;
        if outcomes.iter().all(Result::is_err) {
            self.cx.env.sleep(STUCK_PAUSE).await;
        }
        outcomes.len() > MANY_CALLS && outcomes.iter().all(Result::is_ok)
    }
}
