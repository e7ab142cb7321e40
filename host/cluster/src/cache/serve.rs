//! Runs tasks on a holder.

use super::Caches;
use super::send;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::message::cache::{CacheMessage, Change, Entry, Reply, Submission, Task};
use atoll_model::item::{Action, Add, Effect, Item, Meta, Moment, Outcome, Request, Status};
use atoll_model::{Code, Error, Result, SpaceId, TenantId};
use atoll_store::cache::{self, Arrival, Found, Name};
use bytes::Bytes;
use std::sync::Arc;

/// The most reads that the other holders are told of at one tick.
const USED_PER_TICK: usize = 16_384;
/// Receipts are outside the slab pool and may stay for minutes, so they keep no longer value.
const RECEIPT_VALUE_BYTES: usize = 256;

/// Whose request it is, and what may be done for it.
struct Scope<'a> {
    space: SpaceId,
    tenant: TenantId,
    region: u16,
    max_item: usize,
    /// The bytes of stored values that may still be read.
    bytes: usize,
    may_change: bool,
    /// Where changes are noted, if another node is to have them.
    changes: Option<&'a mut Vec<Change>>,
}

impl Scope<'_> {
    fn note(&mut self, change: impl FnOnce(SpaceId) -> Change) {
        if let Some(changes) = &mut self.changes {
            changes.push(change(self.space));
        }
    }
}

/// Why a request has not run.
enum Unfit {
    /// Its value is more than the task has room for.
    TooLarge,
    /// It takes a change, which only the primary may make.
    NotLeading,
}

/// The tenant of a space; `None` if this node has not heard of it yet.
fn tenant_of(catalog: &Catalog, space: SpaceId) -> Option<Result<TenantId>> {
    match catalog.spaces.get(&space) {
        Some(space) => Some(Ok(space.tenant)),
        None => {
            catalog.is_deleted(space).then(|| Err(Error::not_found("the space has been deleted")))
        }
    }
}

fn without_long_values(mut reply: Reply) -> Reply {
    if let Reply::Items(outcomes) = &mut reply {
        let items = outcomes.iter_mut().flatten().flat_map(|outcome| &mut outcome.item);
        items
            .filter(|it| it.value.len() > RECEIPT_VALUE_BYTES)
            .for_each(|it| it.value = Bytes::new());
    }
    reply
}

impl Caches {
    /// Runs a request, if that takes no other node.
    pub fn run_now(
        &mut self,
        cx: &Context,
        catalog: &Catalog,
        space: SpaceId,
        region: u16,
        request: &Request,
    ) -> Option<Result<Outcome>> {
        let link = self.regions.link(region).filter(|it| it.serves && it.is_settled())?;
        let may_change = link.leads && link.is_alone();
        if !self.has_lease() || (!may_change && request.action.is_write()) {
            return None;
        }
        let tenant = catalog.spaces.get(&space)?.tenant;
        if may_change {
            self.regions.due_changes(region, self.now.wall_ms);
        }
        let (max_item, bytes, changes) = (cx.config.max_item, usize::MAX, None);
        self.run(
            &mut Scope { space, tenant, region, max_item, bytes, may_change, changes },
            request,
        )
        .ok()
    }

    pub(super) fn handle_submission(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        region: u16,
        submission: Submission,
    ) {
        let id = submission.id;
        if self.regions.link(region).is_some_and(|link| link.is_holding(id)) {
            return;
        }
        match self.try_submission(cx, catalog, region, submission) {
            Some(reply) => self.regions.held(region).answer(cx, id, reply),
            None => send(cx, id.session.node, region, CacheMessage::Ran { id, reply: None }),
        }
    }

    fn try_submission(
        &mut self,
        cx: &mut Context,
        catalog: &Catalog,
        region: u16,
        Submission { id, settled, founded, space, task }: Submission,
    ) -> Option<Result<Reply>> {
        let link = self.regions.link(region).filter(|link| link.serves && self.has_lease())?;
        if let Some(receipts) = link.ledger.receipts.get(&id.session) {
            if let Some(reply) = receipts.replies.get(&id.sequence) {
                return Some(Ok(self.recall(space, region, &task, reply.clone())));
            }
            (id.sequence >= receipts.settled).then_some(())?;
        }
        let (is_write, may_change) = (task.is_write(), link.leads);
        let is_backed_up = !link.is_settled() && self.is_log_full;
        if is_write && (!may_change || is_backed_up) {
            return None;
        }
        // Its receipt may have been lost with the region, and what it wrote must not come back.
        if is_write && founded != catalog.chains[usize::from(region)].founded {
            let message = "all holders of the key were lost meanwhile; try again";
            return Some(Err(Error::new(Code::OutcomeUnknown, message)));
        }
        let tenant = match tenant_of(catalog, space)? {
            Ok(tenant) => tenant,
            Err(error) => return Some(Err(error)),
        };

        let mut changes = match may_change {
            true => self.regions.due_changes(region, self.now.wall_ms),
            false => Vec::new(),
        };
        let reply = match task {
            Task::Measure if may_change => Reply::Size(self.regions.items.size_of(space, region)),
            Task::Measure => return None,
            Task::Flush(at_ms) => {
                let at_ms = at_ms.filter(|&at_ms| at_ms > self.now.wall_ms);
                self.regions.flush(region, space, at_ms);
                changes.push(Change::Flush { space, at_ms });
                Reply::Flushed
            }
            Task::Items { requests, bytes, takes_first } => {
                let (max_item, changes) = (cx.config.max_item, Some(&mut changes));
                let mut scope =
                    Scope { space, tenant, region, max_item, bytes, may_change, changes };
                let mut outcomes = Vec::with_capacity(requests.len());
                for (at, request) in requests.iter().enumerate() {
                    if takes_first && at < 2 {
                        scope.bytes = if at == 0 { usize::MAX } else { bytes };
                    }
                    match self.run(&mut scope, request) {
                        Ok(outcome) => outcomes.push(outcome),
                        Err(Unfit::TooLarge) => break,
                        Err(Unfit::NotLeading) => return None,
                    }
                }
                Reply::Items(outcomes)
            }
        };
        if is_write || !changes.is_empty() {
            let link = self.regions.held(region);
            let receipt = is_write.then(|| (id, settled, without_long_values(reply.clone())));
            link.append(cx, Arc::new(Entry { changes, version: link.ledger.version, receipt }));
        }
        Some(Ok(reply))
    }

    /// The reply in a receipt, with the values that it left out, unless those have changed since.
    fn recall(&self, space: SpaceId, region: u16, task: &Task, mut reply: Reply) -> Reply {
        let (Task::Items { requests, .. }, Reply::Items(outcomes)) = (task, &mut reply) else {
            return reply;
        };
        let items = &self.regions.items;
        for (Request { key, action }, outcome) in requests.iter().zip(outcomes) {
            if let (Action::Get(get), Ok(Outcome { item: Some(item), .. })) =
                (action, &mut *outcome)
                && get.with_value
                && item.value.len() as u64 != item.size
            {
                let found =
                    items.find(Name { space, region, key }).map(|it| items.item(it, true, 0));
                match found
                    .filter(|it| (it.meta.version, it.size) == (item.meta.version, item.size))
                {
                    Some(found) => item.value = found.value,
                    None => {
                        let message =
                            "the reply was lost, and the item has changed since; try again";
                        *outcome = Err(Error::new(Code::OutcomeUnknown, message));
                    }
                }
            }
        }
        reply
    }

    /// An add with an idempotency key leaves an item that records it. That is in the counter's region
    /// and in the same entry of the chain, so every holder has both or neither.
    fn run(&mut self, scope: &mut Scope<'_>, request: &Request) -> Result<Result<Outcome>, Unfit> {
        let Action::Add(Add { once: Some(once), .. }) = &request.action else {
            return self.apply(scope, request);
        };
        let name = Name { space: scope.space, region: scope.region, key: &once.key };
        if let Some(found) = self.find_live(scope, name, &once.key)? {
            let Item { meta, value, .. } = self.regions.items.item(found, true, 0);
            if value != once.fingerprint {
                let message = "this Idempotency-Key was used for another request";
                return Ok(Err(Error::new(Code::Conflict, message)));
            }
            let item = Some(Item { meta, ..Item::default() });
            return Ok(Ok(Outcome { status: Status::Done, item }));
        }
        let outcome = self.apply(scope, request)?;
        if let Ok(Outcome { status: Status::Done, item: Some(counter) }) = &outcome {
            let expires_at_ms = Some(self.now.wall_ms.saturating_add(once.ttl_ms));
            let meta = Meta { version: counter.meta.version, expires_at_ms, ..Meta::default() };
            if let Err(error) = self.put(scope, &once.key, meta, once.fingerprint.clone()) {
                self.remove(scope, &request.key);
                return Ok(Err(error));
            }
        }
        Ok(outcome)
    }

    fn apply(
        &mut self,
        scope: &mut Scope<'_>,
        request: &Request,
    ) -> Result<Result<Outcome>, Unfit> {
        let (Request { key, action }, now_ms) = (request, self.now.wall_ms);
        let name = Name { space: scope.space, region: scope.region, key };
        let found = self.find_live(scope, name, key)?;
        let size =
            found.filter(|_| action.needs_value()).map(|it| self.regions.items.describe(it).1);
        scope.bytes = scope.bytes.checked_sub(size.unwrap_or(0)).ok_or(Unfit::TooLarge)?;

        // The clock keeps versions from coming again in a region that has lost all its holders.
        let version = (self.regions.held(scope.region).ledger.version + 1).max(now_ms * 1_000);
        let item = found.map(|found| self.regions.items.item(found, action.needs_value(), now_ms));
        let (effect, outcome) =
            action.decide(item, Moment { now_ms, version, max_item: scope.max_item });
        if effect != Effect::None {
            if !scope.may_change {
                return Err(Unfit::NotLeading);
            }
            self.regions.held(scope.region).ledger.version = version;
        }
        self.served += 1;
        if let Some(found) = found.filter(|_| matches!(action, Action::Get(get) if !get.is_peek)) {
            self.note_read(name, found);
        }
        match effect {
            Effect::None => {}
            Effect::Describe(meta) => {
                self.regions.describe(name, meta);
                scope.note(|space| Change::Describe { space, key: key.clone(), meta });
            }
            Effect::Put(meta, value) if meta.expires_at_ms.is_none_or(|time| time > now_ms) => {
                return Ok(self.put(scope, key, meta, value).map(|()| outcome));
            }
            Effect::Put(..) | Effect::Remove => self.remove(scope, key),
        }
        Ok(Ok(outcome))
    }

    /// An expiry is a removal like any other, so only the primary's clock counts.
    fn find_live(
        &mut self,
        scope: &mut Scope<'_>,
        name: Name<'_>,
        key: &Bytes,
    ) -> Result<Option<Found>, Unfit> {
        let is_due = |time_ms: u64| time_ms <= self.now.wall_ms;
        let found = self.regions.items.find(name);
        let link = self.regions.link(name.region).expect("the region is held");
        let is_ending = match found {
            Some(found) => self.regions.items.describe(found).0.expires_at_ms.is_some_and(is_due),
            None => {
                !link.dropped.is_empty() && link.dropped.contains_key(&(name.space, key.clone()))
            }
        };
        let is_flushed = || link.ledger.flushes.get(&name.space).copied().is_some_and(is_due);
        if !scope.may_change && (is_ending || is_flushed()) {
            return Err(Unfit::NotLeading);
        }
        if is_ending {
            self.remove(scope, key);
        }
        Ok(found.filter(|_| !is_ending))
    }

    fn remove(&mut self, scope: &mut Scope<'_>, key: &Bytes) {
        self.regions.remove(Name { space: scope.space, region: scope.region, key });
        scope.note(|space| Change::Remove { space, key: key.clone() });
    }

    /// As in memcached, a value that cannot be stored takes the old one with it.
    fn put(&mut self, scope: &mut Scope<'_>, key: &Bytes, meta: Meta, value: Bytes) -> Result<()> {
        let (name, tenant) = (Name { space: scope.space, region: scope.region, key }, scope.tenant);
        let charge = cache::charge(key.len(), value.len());
        let is_allowed =
            self.quotas.get(&tenant).is_none_or(|it| it.items > 0 && charge.bytes <= it.bytes);
        let arrival = Arrival { tenant, meta, value: &value, is_cold: false };
        if is_allowed && self.regions.put(name, arrival, self.now.wall_ms) {
            scope.note(|space| Change::Put { space, tenant, key: key.clone(), meta, value });
            return Ok(());
        }
        self.remove(scope, key);
        let cause = if is_allowed {
            "the node's `memory` is taken by other data, and by tenants within their quotas"
        } else {
            "the tenant's max_bytes or max_objects leaves too little beside its other spaces"
        };
        Err(Error::new(Code::Full, format!("there is no room for the item: {cause}")))
    }

    fn note_read(&mut self, name: Name<'_>, found: Found) {
        let is_saved = self.regions.items.note_read(found, self.now.wall_ms);
        if is_saved
            && self.used.len() < USED_PER_TICK
            && !self.regions.held(name.region).peers.is_empty()
        {
            self.used.push((name.region, name.space, Bytes::copy_from_slice(name.key)));
        }
    }
}
