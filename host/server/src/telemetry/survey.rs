//! Scatter-gather: puts a question to all nodes that are not down, and takes the answers that come
//! in time. It also answers the questions of others.

use super::ranking::Ranking;
use super::tenants::Tenants;
use crate::driver::Driver;
use crate::envelope::Envelope;
use crate::envelope::survey::{Excerpt, Finding, Note, Question};
use crate::secret;
use atoll_cluster::catalog::Member;
use atoll_model::NodeId;
use dashmap::DashMap;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

pub const ANSWER_TIME: Duration = Duration::from_millis(500);

/// What one run of one node has found.
pub struct NodeAnswer<T = Finding> {
    pub node: NodeId,
    pub run: u64,
    pub finding: T,
}

pub struct Surveyor {
    driver: Arc<Driver>,
    tenants: Arc<Tenants>,
    me: NodeId,
    /// Random for each start of the node, with which its counts and lines begin anew.
    run: u64,
    count: AtomicU64,
    /// The surveys under way. Each belongs to a request that has been admitted.
    open: DashMap<u64, mpsc::Sender<NodeAnswer>>,
    ranking: Mutex<Ranking>,
}

/// Closes a survey, however its request ends.
struct Open<'a>(&'a Surveyor, u64);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.open.remove(&self.1);
    }
}

impl Surveyor {
    pub fn new(driver: Arc<Driver>, tenants: Arc<Tenants>) -> Self {
        let (me, run) = (driver.links.local.member.node, u64::from_le_bytes(secret::random()));
        let (count, open, ranking) = Default::default();
        Self { driver, tenants, me, run, count, open, ranking }
    }

    /// The answers, with this node's own, in the order of the nodes' ids.
    pub async fn survey(&self, question: Question) -> Vec<NodeAnswer> {
        let me = self.me;
        let is_peer =
            |(&id, member): (&NodeId, &Member)| (id != me && !member.is_down).then_some(id);
        let peers: Vec<_> =
            self.driver.cluster.catalog().members.iter().filter_map(is_peer).collect();
        // An answer to an earlier run of this node must fit no survey of this one.
        let id = self.run.wrapping_add(self.count.fetch_add(1, Relaxed));
        let (sender, mut receiver) = mpsc::channel(peers.len().max(1));
        self.open.insert(id, sender);
        let (_open, deadline) = (Open(self, id), Instant::now() + ANSWER_TIME);
        let envelope = Envelope::Survey(Note::Ask { id, question: question.clone() });
        peers.iter().for_each(|&peer| self.driver.send(peer, &envelope));

        let mut answers =
            vec![NodeAnswer { node: me, run: self.run, finding: self.find(question) }];
        while answers.len() <= peers.len()
            && let Ok(Some(answer)) = timeout_at(deadline, receiver.recv()).await
        {
            answers.push(answer);
        }
        answers.sort_by_key(|answer| answer.node);
        answers
    }

    pub fn take_note(&self, from: NodeId, note: Note) {
        match note {
            Note::Ask { id, question } => {
                let told = Note::Tell { id, run: self.run, finding: self.find(question) };
                self.driver.send(from, &Envelope::Survey(told));
            }
            Note::Tell { id, run, finding } => {
                if let Some(survey) = self.open.get(&id) {
                    _ = survey.try_send(NodeAnswer { node: from, run, finding });
                }
            }
        }
    }

    fn find(&self, question: Question) -> Finding {
        match question {
            Question::Counts(Some(id)) => {
                let row = self.tenants.get(id).map(|it| (it.name.clone(), it.meters.read()));
                Finding::Counts(Vec::from_iter(row))
            }
            Question::Counts(None) => {
                let (mut ranking, all) = (self.ranking.lock(), self.tenants.all());
                Finding::Counts(
                    ranking.update(all.iter().map(|it| (it.id, &*it.name, it.meters.read()))),
                )
            }
            Question::Lines { space, cursor, limit } => {
                let from = cursor.map(|cursor| cursor.next_of(self.me, self.run));
                Finding::Lines(match self.tenants.of_space(space) {
                    Some(tenant) => tenant.log.lock().read(space, from, limit),
                    None => Excerpt { first: from.unwrap_or_default(), lines: Vec::new() },
                })
            }
        }
    }
}
