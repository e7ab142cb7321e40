//! This node as one link of one region's chain.
//!
//! It passes each entry on to the next node, and keeps it until that says that all below have it.
//! A reply is held until then too, so no client sees what a failure could take back.

use super::send;
use crate::catalog::Chain;
use crate::context::Context;
use crate::message::cache::{CacheMessage, Change, Dropped, Entry, Ledger, Reply};
use crate::{CommitId, SessionId, TICK_MS};
use atoll_model::{NodeId, Result, SpaceId};
use atoll_store::cache::Cursor;
use bytes::Bytes;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

const MESSAGE_BYTES: usize = 256 << 10;
const REPEAT_MS: u64 = 200;
/// Longer than a lease, so that a node that has died is dealt with as such.
const STUCK_MS: u64 = 2_500;
/// A submission is sent again for `request_timeout` at most, which is far less.
const RECEIPT_MS: u64 = 600_000;

/// A reply that waits for the entries up to `last` to reach every holder.
struct Held {
    last: u64,
    id: CommitId,
    reply: Result<Reply>,
    since_ms: u64,
}

/// How far one region's copy has come.
#[derive(Default)]
pub(super) enum Fill {
    #[default]
    Start,
    At(Cursor),
    /// It has had every page, and is whole once it has the entries up to this one.
    End(u64),
}

impl Fill {
    pub fn has_begun(&self) -> bool {
        !matches!(self, Self::Start)
    }

    pub fn is_whole(&self, last: u64) -> bool {
        matches!(*self, Self::End(needed) if needed <= last)
    }
}

#[derive(Default)]
pub(super) struct Link {
    region: u16,
    since: u64,
    pub epoch: u64,
    pub primary: NodeId,
    /// Whether it is a holder that is not about to leave.
    pub serves: bool,
    /// Whether it is the primary, and takes writes.
    pub leads: bool,
    pub is_primary: bool,
    pub upstream: Option<NodeId>,
    /// The next holder, or the incoming node once that has begun to be filled.
    pub downstream: Option<NodeId>,
    /// The other holders.
    pub peers: Vec<NodeId>,
    /// The node that this one is to fill.
    pub incoming: Option<NodeId>,
    /// While it is the incoming node itself.
    pub fill: Option<Fill>,
    /// The number of the last entry that it has applied.
    pub last: u64,
    pub ledger: Ledger,
    /// Items that it has evicted, with their versions, and whose removal is not in an entry yet.
    pub dropped: BTreeMap<(SpaceId, Bytes), u64>,
    /// The last entries, which not all below have, with their sizes.
    log: VecDeque<(Arc<Entry>, usize)>,
    log_bytes: usize,
    /// The last entry of the one message that is on its way.
    in_flight: Option<u64>,
    /// Counts ticks and not time, so that a pause of this node is not blamed on the next.
    waited_ms: u64,
    held: VecDeque<Held>,
}

fn size_of_entry(entry: &Entry) -> usize {
    let changes = entry.changes.iter().map(|change| match change {
        Change::Put { key, value, .. } => key.len() + value.len(),
        Change::Describe { key, .. } | Change::Remove { key, .. } => key.len(),
        Change::Flush { .. } => 0,
    });
    let outcomes = match &entry.receipt {
        Some((.., Reply::Items(outcomes))) => &outcomes[..],
        _ => &[],
    };
    let values = outcomes.iter().flatten().flat_map(|it| &it.item).map(|it| it.value.len());
    changes.chain(values).map(|bytes| size_of::<Change>() + bytes).sum::<usize>()
        + size_of::<Entry>()
}

impl Link {
    /// This node's link in `chain`, if it has one. It is `old` unless that is from another stay.
    pub fn follow(
        cx: &mut Context,
        region: u16,
        chain: &Chain,
        me: SessionId,
        old: Option<Self>,
    ) -> Option<Self> {
        let places: Vec<_> = chain.holders.iter().chain(&chain.incoming).collect();
        let at = places.iter().position(|place| place.session == me)?;
        let (since, is_incoming) = (places[at].since, at == chain.holders.len());
        let mut link = old.filter(|it| it.since == since).unwrap_or_default();
        (link.region, link.since, link.epoch) = (region, since, chain.epoch);
        (link.primary, link.is_primary) = (places[0].session.node, at == 0);
        link.serves = chain.serving().contains(places[at]);
        link.leads = at == 0 && !chain.is_sealed();
        link.upstream = at.checked_sub(1).map(|at| places[at].session.node);
        link.downstream = chain.holders.get(at + 1).map(|place| place.session.node);
        link.peers = chain.holders.iter().map(|it| it.session.node).collect();
        link.peers.retain(|&node| node != cx.me);
        link.incoming =
            chain.incoming.filter(|_| at + 1 == chain.holders.len()).map(|it| it.session.node);
        link.fill = is_incoming.then(Fill::default);
        (link.in_flight, link.waited_ms) = (None, 0);
        if link.downstream.is_none() {
            link.settle(cx, link.last);
        }
        if !is_incoming {
            link.acknowledge(cx, true);
        }
        link.pass_on(cx);
        Some(link)
    }

    pub fn is_of_stay(&self, chain: &Chain, me: SessionId) -> bool {
        let mut places = chain.holders.iter().chain(&chain.incoming);
        places.any(|place| (place.session, place.since) == (me, self.since))
    }

    /// Whether every holder has all that this one has applied.
    pub fn is_settled(&self) -> bool {
        self.log.is_empty()
    }

    pub fn is_stuck(&self) -> bool {
        self.waited_ms > STUCK_MS
    }

    /// Whether no other node has, or is getting, any of the region.
    pub fn is_alone(&self) -> bool {
        self.upstream.is_none() && self.downstream.is_none()
    }

    pub fn log_bytes(&self) -> usize {
        self.log_bytes
    }

    pub fn list_dropped(&self) -> impl Iterator<Item = Dropped> {
        self.dropped.iter().map(|((space, key), version)| (*space, key.clone(), *version))
    }

    /// Counts an entry whose changes have been made, and keeps it for the next node.
    pub fn append(&mut self, cx: &mut Context, entry: Arc<Entry>) {
        self.last += 1;
        self.ledger.version = self.ledger.version.max(entry.version);
        if let Some((id, settled, reply)) = &entry.receipt {
            let receipts = self.ledger.receipts.entry(id.session).or_default();
            (receipts.settled, receipts.used_ms) =
                (receipts.settled.max(*settled), cx.now.steady_ms);
            receipts.replies.retain(|sequence, _| sequence >= settled);
            receipts.replies.insert(id.sequence, reply.clone());
        }
        if self.downstream.is_some() {
            let size = size_of_entry(&entry);
            self.log_bytes += size;
            self.log.push_back((entry, size));
        }
    }

    /// Answers a submission once all holders have what this one has now.
    pub fn answer(&mut self, cx: &mut Context, id: CommitId, reply: Result<Reply>) {
        if self.is_settled() {
            send(cx, id.session.node, self.region, CacheMessage::Ran { id, reply: Some(reply) });
        } else {
            self.held.push_back(Held { last: self.last, id, reply, since_ms: cx.now.steady_ms });
            self.pass_on(cx);
        }
    }

    pub fn is_holding(&self, id: CommitId) -> bool {
        self.held.iter().any(|held| held.id == id)
    }

    pub fn handle_applied(&mut self, cx: &mut Context, last: u64, is_new: bool) {
        self.in_flight.take_if(|sent| is_new || *sent <= last);
        if self.settle(cx, last) {
            self.acknowledge(cx, false);
        }
        self.pass_on(cx);
    }

    /// Tells the node above how far all from here down have come.
    pub fn acknowledge(&self, cx: &mut Context, is_new: bool) {
        if let Some(upstream) = self.upstream {
            let (epoch, last) = (self.epoch, self.settled());
            send(cx, upstream, self.region, CacheMessage::Applied { epoch, last, is_new });
        }
    }

    /// Sends the next node what it lacks, unless some of that is on its way.
    pub fn pass_on(&mut self, cx: &mut Context) {
        let is_due = self.in_flight.is_none() && !self.log.is_empty();
        let Some(downstream) = self.downstream.filter(|_| is_due) else { return };
        let mut bytes = 0;
        let fits = self.log.iter().take_while(|(_, size)| {
            bytes += size;
            bytes - size < MESSAGE_BYTES
        });
        let entries: Vec<_> = fits.map(|(entry, _)| entry.clone()).collect();
        let (epoch, first) = (self.epoch, self.settled() + 1);
        self.in_flight = Some(self.settled() + entries.len() as u64);
        send(cx, downstream, self.region, CacheMessage::Entries { epoch, first, entries });
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if self.is_settled() {
            return;
        }
        self.waited_ms += TICK_MS;
        self.in_flight.take_if(|_| self.waited_ms.is_multiple_of(REPEAT_MS));
        self.pass_on(cx);
        while self
            .held
            .pop_front_if(|it| cx.since(it.since_ms) > cx.config.request_timeout_ms)
            .is_some()
        {}
    }

    /// Forgets the sessions that have long been quiet.
    pub fn age(&mut self, cx: &Context) {
        let longest_ms = RECEIPT_MS.max(2 * cx.config.request_timeout_ms);
        self.ledger.receipts.retain(|_, receipts| cx.since(receipts.used_ms) < longest_ms);
    }

    fn settled(&self) -> u64 {
        self.last - self.log.len() as u64
    }

    /// Notes that all below have the entries up to `last`, and says whether that is news.
    fn settle(&mut self, cx: &mut Context, last: u64) -> bool {
        let count = (last.saturating_sub(self.settled()) as usize).min(self.log.len());
        self.log_bytes -= self.log.drain(..count).map(|(_, size)| size).sum::<usize>();
        if count > 0 {
            self.waited_ms = 0;
        }
        let settled = self.settled();
        while let Some(Held { id, reply, .. }) = self.held.pop_front_if(|it| it.last <= settled) {
            send(cx, id.session.node, self.region, CacheMessage::Ran { id, reply: Some(reply) });
        }
        count > 0
    }
}
