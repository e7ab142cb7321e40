//! Finds the expired cells of this node's regions, and acts on each by its kind.
//!
//! | Expired cell | Action |
//! |---|---|
//! | A schedule's timer | Its call is made |
//! | A job's watchdog | The lane's leader is told that the job has no supervisor |
//! | Any other | It is deleted |
//!
//! The search waits for nothing. Each space has a task for its deletes and one for its calls, so a
//! space that is slow, or whose lane has no leader, holds up only itself. What a task leaves undone
//! stays expired, and is found again. A timer that falls due starts a search at once.

use crate::context::Context;
use crate::{Env, Host, Operation, Operations, Step, Work, jobs};
use ahash::AHashSet;
use atoll_cluster::SpaceRef;
use atoll_model::SpaceId;
use atoll_txn::Garbage;
use futures_util::future::{Either, select, select_all};
use parking_lot::Mutex;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;

const INTERVAL: Duration = Duration::from_millis(250);
/// After a round in which no call could be made, as when the tenant is out of room.
const STUCK_PAUSE: Duration = Duration::from_secs(2);
/// A round of more calls than this suggests that further ones are due.
const MANY_CALLS: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Task {
    Deletes,
    Calls,
}

pub(crate) struct Sweeper<H: Host> {
    cx: Arc<Context<H>>,
    operations: Arc<Operations<H>>,
    under_way: Mutex<AHashSet<(SpaceId, Task)>>,
    /// A task has ended with more to do.
    is_behind: Notify,
    /// How many searches timers have started. Each passes over the tasks that are under way.
    alarms: AtomicU64,
}

impl<H: Host> Sweeper<H> {
    pub fn new(cx: Arc<Context<H>>, operations: Arc<Operations<H>>) -> Arc<Self> {
        let (under_way, is_behind, alarms) = Default::default();
        Arc::new(Self { cx, operations, under_way, is_behind, alarms })
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            let (alarm, is_behind) =
                (select_all(self.cx.cluster.timer_alarms()), pin!(self.is_behind.notified()));
            if let Some(Either::Left(_)) =
                self.cx.env.timeout(INTERVAL, select(alarm, is_behind)).await
            {
                self.alarms.fetch_add(1, Relaxed);
            }
            let under_way = self.under_way.lock().clone();
            let is_wanted = |space| !under_way.contains(&(space, Task::Deletes));
            for garbage in self.cx.cluster.find_garbage(is_wanted) {
                self.act_on(garbage);
            }
        }
    }

    fn act_on(self: &Arc<Self>, Garbage { space, schedules, mut cells }: Garbage) {
        if cells.extract_if(.., |key| jobs::is_watchdog(key)).count() > 0 {
            self.cx.announce_jobs(space);
        }
        if !schedules.is_empty() {
            let this = self.clone();
            self.start(space, Task::Calls, async move { this.make_calls(space, schedules).await });
        }
        if !cells.is_empty() {
            let cluster = self.cx.cluster.clone();
            self.start(space, Task::Deletes, async move { cluster.sweep(space, &cells).await });
        }
    }

    /// Runs `work` at the tenant's expense, unless the space has such a task already. `work` says
    /// whether there is more to do at once.
    fn start(
        self: &Arc<Self>,
        space: SpaceRef,
        task: Task,
        work: impl Future<Output = bool> + Send + 'static,
    ) {
        if !self.under_way.lock().insert((space.id, task)) {
            return;
        }
        let (this, alarms) = (self.clone(), self.alarms.load(Relaxed));
        self.cx.env.spawn(async move {
            let has_more = this.cx.run_for(space, pin!(work)).await;
            this.under_way.lock().remove(&(space.id, task));
            if has_more || (task == Task::Calls && this.alarms.load(Relaxed) != alarms) {
                this.is_behind.notify_one();
            }
        });
    }

    /// Makes the calls of these schedules, in order.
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
