//! Gives a supervisor to each job of the lanes that this node leads.

use super::supervisor::{Mail, Supervisor};
use super::{ROUND, Worker, records};
use crate::envelope::job::Report;
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::api::SpaceKind;
use atoll_model::{Code, LaneId, NodeId, Result};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio::time::sleep;

/// The spaces that a new leader looks into at once, so that they share its quorum rounds.
const SPACES_AT_ONCE: usize = 32;
/// What may wait for one supervisor. More is dropped, as the network might have.
const MAX_MAIL: usize = 1_024;

/// The way to each supervisor on this node, with the term for which it serves.
#[derive(Default)]
pub struct Inboxes(Mutex<AHashMap<String, (u64, mpsc::Sender<Mail>)>>);

impl Inboxes {
    pub fn deliver(&self, from: NodeId, report: Report) {
        if let Some((_, inbox)) = self.0.lock().get(&report.job) {
            _ = inbox.try_send(Mail::Report(from, report));
        }
    }
}

impl Worker {
    /// The term in which this node leads a lane.
    pub(super) fn term_of(&self, lane: LaneId) -> Option<u64> {
        let mut node = self.cluster.lock();
        node.leader_of(lane).filter(|&(leader, _)| leader == node.id()).map(|(_, term)| term)
    }

    /// Notices each new term of this node's as a lane's leader.
    pub(in crate::work) async fn patrol(self: Arc<Self>) {
        let mut terms = AHashMap::new();
        loop {
            sleep(ROUND).await;
            let lanes: Vec<_> = self.cluster.lock().catalog().lanes.keys().copied().collect();
            for lane in lanes {
                if let Some(term) = self.term_of(lane)
                    && terms.insert(lane, term) != Some(term)
                {
                    tokio::spawn(self.clone().take_over(lane, term));
                }
            }
        }
    }

    /// Looks once into each space of a lane, for jobs that an earlier leader has left.
    async fn take_over(self: Arc<Self>, lane: LaneId, term: u64) {
        while self.cluster.refresh_catalog().await.is_err() && self.term_of(lane) == Some(term) {
            sleep(ROUND).await;
        }
        let mut spaces: Vec<_> = {
            let node = self.cluster.lock();
            let all = node.catalog().spaces.iter();
            let led = all.filter(|(_, space)| space.lane == lane && space.kind != SpaceKind::Cache);
            led.map(|(&id, _)| SpaceRef { id, lane }).collect()
        };
        while !spaces.is_empty() && self.term_of(lane) == Some(term) {
            let look = |space| {
                let worker = self.clone();
                async move {
                    let error = worker.attend(space).await.err();
                    error.filter(|error| error.code != Code::NotFound).map(|_| space)
                }
            };
            let looks = stream::iter(spaces).map(look).buffer_unordered(SPACES_AT_ONCE);
            spaces = looks.filter_map(std::future::ready).collect().await;
            sleep(ROUND).await;
        }
    }

    /// If this node leads, starts a supervisor for each job of the space, or wakes the one it has.
    pub(super) async fn attend(self: &Arc<Self>, space: SpaceRef) -> Result<()> {
        let Some(term) = self.term_of(space.lane) else { return Ok(()) };
        let roster =
            transact!(self.cluster, space, |transaction| records::roster(transaction).await)?;
        let mut inboxes = self.jobs.inboxes.0.lock();
        for (job, _) in roster {
            if let Some((_, inbox)) = inboxes.get(&job).filter(|(known, _)| *known >= term) {
                _ = inbox.try_send(Mail::Wake);
                continue;
            }
            let (inbox, mail) = mpsc::channel(MAX_MAIL);
            inboxes.insert(job.clone(), (term, inbox));
            let worker = self.clone();
            tokio::spawn(async move {
                Supervisor::new(&worker, space, &job, mail).run(term).await;
                let mut inboxes = worker.jobs.inboxes.0.lock();
                if inboxes.get(&job).is_some_and(|(known, _)| *known == term) {
                    inboxes.remove(&job);
                }
            });
        }
        Ok(())
    }
}
