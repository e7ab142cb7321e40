//! Gives a supervisor to each job of the lanes that this node leads.
//!
//! A node looks for a space's jobs when it starts to lead the space's lane, and when it is told that
//! they have changed. The node that starts a job says so once. In case that is lost, or never sent,
//! the job has a watchdog: a cell that expires unless a supervisor removes it, and of which the
//! `sweeper` then keeps telling the leader. A space without jobs therefore costs nothing.

use super::supervisor::{Event, Supervisor};
use super::{ROUND, Report, cells};
use crate::context::Context;
use crate::{Env, Host};
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::api::SpaceKind;
use atoll_model::{Code, LaneId, NodeId, Result, SpaceId};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::mpsc;

/// The spaces that a new leader looks into at once, so that they share its quorum rounds.
const SPACES_AT_ONCE: usize = 32;
/// What may wait for one supervisor. More is dropped, as the network might have.
const MAX_EVENTS: usize = 1_024;

/// The way to a supervisor.
struct Handle {
    /// The term for which it serves.
    term: u64,
    events: mpsc::Sender<Event>,
}

pub struct Supervisors<H: Host> {
    cx: Arc<Context<H>>,
    running: Mutex<AHashMap<(SpaceId, String), Handle>>,
}

impl<H: Host> Supervisors<H> {
    pub fn new(cx: Arc<Context<H>>) -> Arc<Self> {
        Arc::new(Self { cx, running: Mutex::default() })
    }

    pub fn handle_change(self: &Arc<Self>, space: SpaceRef) {
        let this = self.clone();
        // If this fails, a supervisor is at work already, or else the watchdog brings word again.
        self.cx.env.spawn(async move { _ = this.adopt(space).await });
    }

    pub fn handle_report(&self, from: NodeId, report: Report) {
        if let Some(handle) = self.running.lock().get(&(report.space, report.job.clone())) {
            _ = handle.events.try_send(Event::Report(from, report));
        }
    }

    /// Notices each new term of this node's as a lane's leader.
    pub async fn follow_leadership(self: Arc<Self>) {
        let mut terms = AHashMap::new();
        loop {
            self.cx.env.sleep(ROUND).await;
            let lanes: Vec<_> = self.cx.cluster.catalog().lanes.keys().copied().collect();
            for lane in lanes {
                if let Some(term) = self.cx.leading_term(lane)
                    && terms.insert(lane, term) != Some(term)
                {
                    self.cx.env.spawn(self.clone().take_over(lane, term));
                }
            }
        }
    }

    /// Looks once into each space of a lane, for jobs that an earlier leader has left.
    async fn take_over(self: Arc<Self>, lane: LaneId, term: u64) {
        let Context { cluster, env, .. } = &*self.cx;
        let is_leading = || self.cx.leading_term(lane) == Some(term);
        while cluster.refresh_catalog().await.is_err() && is_leading() {
            env.sleep(ROUND).await;
        }
        let mut spaces: Vec<_> = (cluster.catalog().spaces.iter())
            .filter(|(_, space)| space.lane == lane && space.kind != SpaceKind::Cache)
            .map(|(&id, _)| SpaceRef { id, lane })
            .collect();
        while !spaces.is_empty() && is_leading() {
            let unless_adopted = |space| {
                let this = self.clone();
                async move {
                    let error = this.adopt(space).await.err();
                    error.filter(|error| error.code != Code::NotFound).map(|_| space)
                }
            };
            let left = stream::iter(spaces).map(unless_adopted).buffer_unordered(SPACES_AT_ONCE);
            spaces = left.filter_map(std::future::ready).collect().await;
            env.sleep(ROUND).await;
        }
    }

    /// If this node leads, starts a supervisor for each job of the space, or wakes the one it has.
    async fn adopt(self: &Arc<Self>, space: SpaceRef) -> Result<()> {
        let Some(term) = self.cx.leading_term(space.lane) else { return Ok(()) };
        let active = transact!(self.cx.cluster, space, |it| cells::active(it).await)?;
        let mut running = self.running.lock();
        for key in active.into_iter().map(|it| (space.id, it.job)) {
            if let Some(handle) = running.get(&key).filter(|handle| handle.term >= term) {
                _ = handle.events.try_send(Event::Changed);
                continue;
            }
            let (events, received) = mpsc::channel(MAX_EVENTS);
            running.insert(key.clone(), Handle { term, events });
            let this = self.clone();
            self.cx.env.spawn(async move {
                Supervisor::new(&this.cx, space, &key.1, received).run(term).await;
                let mut running = this.running.lock();
                if running.get(&key).is_some_and(|handle| handle.term == term) {
                    running.remove(&key);
                }
            });
        }
        Ok(())
    }
}
