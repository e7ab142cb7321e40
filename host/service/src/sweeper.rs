//! Finds the expired cells of this node's regions, and acts on each by its kind.
//!
//! | Expired cell | Action |
//! |---|---|
//! | A schedule's timer | Its call is made, by `timers` |
//! | A job's watchdog | The lane's leader is told that the job has no supervisor |
//! | Any other | It is deleted |
//!
//! The search waits for nothing. Each space has a task for its deletes and one for its calls, so a
//! space that is slow, or whose lane has no leader, holds up only itself. What a task leaves undone
//! stays expired, and is found again.

use crate::context::Context;
use crate::timers::Timers;
use crate::{Env, Host, Operations, jobs};
use ahash::AHashSet;
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, SpaceId};
use atoll_txn::Garbage;
use parking_lot::Mutex;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

const INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Sweeper<H: Host> {
    cx: Arc<Context<H>>,
    timers: Arc<Timers<H>>,
    /// The spaces that have a task for their deletes.
    deleting: Mutex<AHashSet<SpaceId>>,
    /// A task has ended with more to do.
    is_behind: Arc<Notify>,
}

impl<H: Host> Sweeper<H> {
    pub fn new(cx: Arc<Context<H>>, operations: Arc<Operations<H>>) -> Arc<Self> {
        let is_behind = Arc::<Notify>::default();
        let timers = Timers::new(cx.clone(), operations, is_behind.clone());
        Arc::new(Self { cx, timers, deleting: Mutex::default(), is_behind })
    }

    pub async fn run(self: Arc<Self>) {
        self.cx.env.spawn(self.timers.clone().answer_alarms());
        loop {
            self.cx.env.timeout(INTERVAL, self.is_behind.notified()).await;
            let deleting = self.deleting.lock().clone();
            for garbage in self.cx.cluster.find_garbage(|space| !deleting.contains(&space)) {
                self.act_on(garbage);
            }
        }
    }

    fn act_on(self: &Arc<Self>, Garbage { space, schedules, mut cells }: Garbage) {
        if cells.extract_if(.., |key| jobs::is_watchdog(key)).count() > 0 {
            self.cx.announce_jobs(space);
        }
        if !schedules.is_empty() {
            self.timers.handle_found(space, schedules);
        }
        if !cells.is_empty() && self.deleting.lock().insert(space.id) {
            self.cx.env.spawn(self.clone().delete(space, cells));
        }
    }

    /// It is at the tenant's expense.
    async fn delete(self: Arc<Self>, space: SpaceRef, cells: Vec<CellKey>) {
        let has_more = self.cx.run_for(space, pin!(self.cx.cluster.sweep(space, &cells))).await;
        self.deleting.lock().remove(&space.id);
        if has_more {
            self.is_behind.notify_one();
        }
    }
}
