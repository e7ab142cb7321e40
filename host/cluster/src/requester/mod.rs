//! The requester: everything that a shard is waiting to hear from leaders and holders.

mod queues;
mod route;
mod submissions;

pub(crate) use queues::SHORT_SCAN_CELLS;
pub(crate) use route::Route;

use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::{Fetch, Found, Message, Query};
use crate::transaction::Promise;
use crate::{Pending, SessionId, SpaceRef};
use atoll_model::{Cell, Error, LaneId, NodeId, Version};
use atoll_store::Scan;
use queues::{QueueId, ScanQueues};
use std::collections::BTreeMap;

/// After this much silence an attempt starts over, and goes to another holder.
const FETCH_TIMEOUT_MS: u64 = 600;

struct InFlight {
    holder: NodeId,
    promise: Promise<Found>,
    /// What has been lent to this node of the cells that it asks for, by their places.
    hosted: Vec<(u32, Cell)>,
    heard_ms: u64,
    /// The queue that it holds up, if it is a long scan.
    queue: Option<QueueId>,
}

/// A long scan that has not been sent.
type Queued = (SpaceRef, Version, Scan, Promise<Found>);

pub(crate) struct Requester {
    pub session: SessionId,
    routes: BTreeMap<LaneId, Route>,
    fetches: BTreeMap<u64, InFlight>,
    last_fetch: u64,
    queues: ScanQueues<Queued>,
    /// Attempts that back off until the next tick.
    pauses: Vec<Promise<()>>,
}

impl Requester {
    pub fn new(session: SessionId) -> Self {
        let (routes, fetches, queues, pauses) = Default::default();
        // A reply meant for this node's last run must not match.
        Self { session, routes, fetches, last_fetch: session.nonce >> 16, queues, pauses }
    }

    pub fn route(&mut self, lane: LaneId) -> &mut Route {
        self.routes.entry(lane).or_insert_with(|| Route::new(lane, self.session))
    }

    pub fn fetch(
        &mut self,
        cx: &mut Context,
        holder: NodeId,
        space: SpaceRef,
        at: Version,
        query: Query,
        hosted: Vec<(u32, Cell)>,
    ) -> (u64, Pending<Found>) {
        let (promise, pending) = Pending::new();
        let fetching =
            InFlight { holder, promise, hosted, heard_ms: cx.now.steady_ms, queue: None };
        (self.send(cx, space, at, query, fetching), pending)
    }

    /// As [`Self::fetch`], when its turn in `queue` has come.
    pub fn fetch_in_queue(
        &mut self,
        cx: &mut Context,
        queue: QueueId,
        space: SpaceRef,
        at: Version,
        scan: Scan,
    ) -> Pending<Found> {
        let (promise, pending) = Pending::new();
        self.queues.push(queue, (space, at, scan, promise));
        self.send_from(cx, queue);
        pending
    }

    fn send_from(&mut self, cx: &mut Context, queue: QueueId) {
        let is_wanted = |(.., promise): &Queued| !promise.is_canceled();
        while let Some((space, at, scan, promise)) = self.queues.pop(queue, is_wanted) {
            let (holder, hosted, heard_ms) = (queue.0, Vec::new(), cx.now.steady_ms);
            let fetching = InFlight { holder, promise, hosted, heard_ms, queue: Some(queue) };
            self.send(cx, space, at, Query::Scan(scan), fetching);
        }
    }

    fn leave_queue(&mut self, cx: &mut Context, queue: Option<QueueId>, was_large: bool) {
        if let Some(queue) = queue {
            self.queues.end(queue, was_large);
            self.send_from(cx, queue);
        }
    }

    fn send(
        &mut self,
        cx: &mut Context,
        space: SpaceRef,
        at: Version,
        query: Query,
        fetching: InFlight,
    ) -> u64 {
        self.last_fetch += 1;
        let mut fetch = Fetch::new(self.last_fetch, space, at, query);
        fetch.hosted.extend(fetching.hosted.iter().map(|(place, cell)| (*place, cell.version)));
        cx.send_for(space.id, fetching.holder, Message::Fetch(fetch));
        self.fetches.insert(self.last_fetch, fetching);
        self.last_fetch
    }

    pub fn handle_still_fetching(&mut self, cx: &mut Context, id: u64) {
        let Some(fetching) = self.fetches.get_mut(&id) else { return };
        fetching.heard_ms = cx.now.steady_ms;
        let queue = fetching.queue.take();
        self.leave_queue(cx, queue, false);
    }

    /// Completes what was found with the cells that are `confirmed`, and shows it to `observe`.
    pub fn handle_fetched(
        &mut self,
        cx: &mut Context,
        id: u64,
        mut found: Option<Found>,
        confirmed: &[u32],
        observe: impl FnOnce(Option<&Found>),
    ) {
        let Some(fetching) = self.fetches.remove(&id) else { return };
        if let Some(Found::Cells(cells)) = &mut found {
            let hosted = fetching.hosted.into_iter();
            for (place, cell) in hosted.filter(|(place, _)| confirmed.binary_search(place).is_ok())
            {
                cells[place as usize] = Some(cell);
            }
        }
        observe(found.as_ref());
        let is_large = matches!(&found, Some(Found::Page(page)) if queues::is_large(page));
        _ = fetching.promise.send(found.ok_or_else(Error::retry));
        self.leave_queue(cx, fetching.queue, is_large);
    }

    /// Resolves at the next tick, or at [`Self::end_pauses`].
    pub fn pause(&mut self) -> Pending<()> {
        let (promise, pending) = Pending::new();
        self.pauses.push(promise);
        pending
    }

    /// Gives up on a node that cannot be reached, without waiting for timeouts.
    pub fn doubt(&mut self, node: NodeId) {
        self.routes.values_mut().for_each(|route| route.doubt(node));
        self.fetches.retain(|_, fetching| fetching.holder != node);
        self.queues.forget(node);
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.routes.values_mut().for_each(|route| route.tick(cx));
        let silent = self.fetches.extract_if(.., |_, it| cx.since(it.heard_ms) > FETCH_TIMEOUT_MS);
        for (_, InFlight { holder, queue, .. }) in silent.collect::<Vec<_>>() {
            cx.suspect(holder);
            self.leave_queue(cx, queue, false);
        }
        self.end_pauses();
    }

    pub fn end_pauses(&mut self) {
        self.pauses.drain(..).for_each(|promise| _ = promise.send(Ok(())));
    }

    /// The lanes whose leaders should be asked around for now.
    pub fn poll_seeks(&mut self, cx: &Context) -> Vec<LaneId> {
        self.routes
            .iter_mut()
            .filter_map(|(&lane, route)| route.should_seek(cx).then_some(lane))
            .collect()
    }

    pub fn drop_deleted(&mut self, catalog: &Catalog) {
        self.routes
            .values_mut()
            .for_each(|route| route.retain_tables(|space| !catalog.is_deleted(space)));
    }
}
