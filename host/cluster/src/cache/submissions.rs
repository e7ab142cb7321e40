//! The tasks that this node has sent to holders. Each is sent until it is answered, and its
//! region's receipts see to it that it takes effect once.

use super::send;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::cache::{CacheMessage, Reply, Submission, Task};
use crate::transaction::Promise;
use crate::{CommitId, Pending, SessionId};
use atoll_model::{Code, Error, NodeId, Result, SpaceId};
use std::collections::BTreeMap;

const REPEAT_MS: u64 = 250;

struct Waiting {
    space: SpaceId,
    task: Task,
    promise: Promise<Reply>,
    since_ms: u64,
    /// To whom it was last sent and when, unless that node has refused it.
    sent: Option<(NodeId, u64)>,
    /// That of its chain when it was first sent, if it has been.
    founded: Option<u64>,
}

/// They are bounded by the requests that the frontends admit.
pub(super) struct Submissions {
    session: SessionId,
    last: u64,
    /// By region and number.
    waiting: BTreeMap<(u16, u64), Waiting>,
}

impl Submissions {
    pub fn new(session: SessionId) -> Self {
        Self { session, last: 0, waiting: BTreeMap::new() }
    }

    pub fn start(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        space: SpaceId,
        region: u16,
        task: Task,
    ) -> Pending<Reply> {
        let ((promise, pending), since_ms) = (Pending::new(), cx.now.steady_ms);
        self.last += 1;
        let waiting = Waiting { space, task, promise, since_ms, sent: None, founded: None };
        self.waiting.insert((region, self.last), waiting);
        self.send(cx, catalog, (region, self.last), false);
        pending
    }

    pub fn handle_ran(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        from: NodeId,
        region: u16,
        id: CommitId,
        reply: Option<Result<Reply>>,
    ) {
        let key = (region, id.sequence);
        let Some(waiting) = self.waiting.get_mut(&key).filter(|_| id.session == self.session)
        else {
            return;
        };
        if let Some(reply) = reply {
            self.waiting.remove(&key).map(|waiting| waiting.promise.send(reply));
        } else if waiting.sent.take_if(|(node, _)| *node == from).is_some()
            && primary_of(catalog, region).is_some_and(|primary| primary != from)
        {
            self.send(cx, catalog, key, true);
        }
    }

    /// Sends again what has been refused, or has been waiting for a node that `is_in_vain`.
    pub fn repeat(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        is_in_vain: impl Fn(NodeId) -> bool,
    ) {
        let is_due = |it: &Waiting| {
            it.sent.is_none_or(|(node, sent_ms)| cx.since(sent_ms) > REPEAT_MS || is_in_vain(node))
        };
        let due: Vec<_> = self.waiting.iter().filter(|it| is_due(it.1)).map(|it| *it.0).collect();
        due.into_iter().for_each(|key| self.send(cx, catalog, key, false));
    }

    pub fn expire(&mut self, cx: &Context) {
        let timeout_ms = cx.config.request_timeout_ms;
        let overdue = self.waiting.extract_if(.., |_, it| cx.since(it.since_ms) > timeout_ms);
        for (_, Waiting { task, promise, founded, .. }) in overdue {
            let (code, effect) = match task.is_write() && founded.is_some() {
                true => (Code::OutcomeUnknown, "this may or may not have taken effect"),
                false => (Code::Unavailable, "nothing was done, so try again or try another node"),
            };
            let message = format!(
                "no holder with a lease from the coordinator answered node {} for {timeout_ms} ms; {effect}",
                cx.me
            );
            _ = promise.send(Err(Error::new(code, message)));
        }
    }

    /// A read goes to this node if it is a holder, and else to any.
    fn send(&mut self, cx: &mut Context, catalog: &Catalog, key: (u16, u64), to_primary: bool) {
        let (region, sequence) = key;
        let settled = self.waiting.range((region, 0)..).next().map_or(sequence, |it| it.0.1);
        let Some(waiting) = self.waiting.get_mut(&key) else { return };
        let Some(chain) = catalog.chains.get(usize::from(region)) else { return };
        let holder = match &waiting.task {
            Task::Items { .. } if !to_primary && !waiting.task.is_write() => {
                let (holders, last) = (chain.serving(), waiting.sent.map(|it| it.0));
                let first = cx.rng.usize(..holders.len().max(1));
                let around = holders[first..].iter().chain(&holders[..first]);
                // A refusal sends it on to the primary, so a repeat must be able to reach the others.
                let is_first = waiting.founded.is_none();
                around.map(|place| place.session.node).min_by_key(|&node| {
                    (cx.is_suspect(node), Some(node) == last, is_first && node != cx.me)
                })
            }
            // This node's last run will never answer.
            _ => chain
                .holders
                .first()
                .map(|it| it.session)
                .filter(|it| it.node != cx.me || *it == self.session)
                .map(|it| it.node),
        };
        let Some(holder) = holder else { return };
        waiting.sent = Some((holder, cx.now.steady_ms));
        let founded = *waiting.founded.get_or_insert(chain.founded);
        let id = CommitId { session: self.session, sequence };
        let submission =
            Submission { id, settled, founded, space: waiting.space, task: waiting.task.clone() };
        send(cx, holder, region, CacheMessage::Run(submission));
    }
}

fn primary_of(catalog: &Catalog, region: u16) -> Option<NodeId> {
    Some(catalog.chains.get(usize::from(region))?.holders.first()?.session.node)
}
