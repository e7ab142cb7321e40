//! Jobs: guests that run long, as workers on many nodes.
//!
//! All that matters of a job is in its space, as `records`, so any node can serve its `requests`.
//! The leader of the space's lane is its `supervisor`. Twice a second that reads the records, and
//! sends each node an order that says which workers it should be running. A node keeps its
//! `stints` to match, and reports back. Each worker's `shift` claims its post first, which fences
//! whoever had it before. So orders and reports may be lost, late or stale, at no cost but time.
//! Workers' `locks` are cells of the space too.
//!
//! A node looks for a space's jobs when it starts to lead its lane, and when it is told of a new
//! one. A space without jobs therefore costs nothing.

mod crew;
mod ids;
mod locks;
mod patrol;
mod records;
mod requests;
mod shift;
mod stints;
mod supervisor;
mod tally;

pub use requests::Submission;

use super::Worker;
use crate::Settings;
use crate::envelope::job::Memo;
use crate::envelope::{Envelope, Errand};
use atoll_cluster::SpaceRef;
use atoll_model::NodeId;
use atoll_model::api::NodeState;
use std::sync::Arc;
use std::time::Duration;

/// The time between a supervisor's orders.
const ROUND: Duration = Duration::from_millis(500);

/// What a node keeps for jobs.
pub(super) struct Jobs {
    time: Duration,
    memory: usize,
    max_workers: u32,
    stints: stints::Stints,
    inboxes: patrol::Inboxes,
}

impl Jobs {
    pub fn new(settings: &Settings) -> Self {
        Self {
            time: settings.job_time,
            memory: settings.job_memory as usize,
            max_workers: settings.max_workers as u32,
            stints: Default::default(),
            inboxes: Default::default(),
        }
    }

    pub fn trim(&self) {
        self.stints.trim();
    }
}

impl Worker {
    pub(super) fn take_memo(self: &Arc<Self>, from: NodeId, memo: Memo) {
        match memo {
            Memo::Attend(space) => {
                let worker = self.clone();
                // Whoever sent it does so again, or else a supervisor is at work already.
                tokio::spawn(async move { _ = worker.attend(space).await });
            }
            Memo::Order(order) => self.send_memo(from, Memo::Report(self.obey(order))),
            Memo::Report(report) => self.jobs.inboxes.deliver(from, report),
        }
    }

    fn send_memo(&self, to: NodeId, memo: Memo) {
        if to == self.cluster.lock().id() {
            _ = self.driver.errands.send(Errand::Job(to, memo));
        } else {
            self.driver.send(to, &Envelope::Job(memo));
        }
    }

    /// Has the leader look at a space's jobs now, if a leader is known.
    fn summon(&self, space: SpaceRef) {
        let leader = self.cluster.lock().leader_of(space.lane);
        leader.into_iter().for_each(|(leader, _)| self.send_memo(leader, Memo::Attend(space)));
    }

    /// The nodes that may be given workers, and with `leaving` those that may still have some.
    fn members(&self, leaving: bool) -> Vec<NodeId> {
        let is_wanted = |state| state == NodeState::Up || leaving && state == NodeState::Leaving;
        let node = self.cluster.lock();
        let members = node.catalog().members.iter();
        members.filter(|(_, member)| is_wanted(member.state())).map(|(&id, _)| id).collect()
    }
}
