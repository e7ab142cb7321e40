//! The space that a connection has entered, of whichever kind.

use super::Memcache;
use super::durable::Durable;
use super::stats::Visit;
use crate::admission::auth::{Caller, Entered, Need};
use crate::admission::budgets::{self, FREE_BYTES, Memory};
use crate::http::Door;
use crate::telemetry::Tenant;
use atoll_model::Result;
use atoll_model::api::SpaceKind;
use atoll_model::item::{Action, Outcome, Request, Size};
use atoll_txn::Pipeline;
use std::sync::Arc;

pub struct Space {
    pub caller: Caller,
    pub entered: Entered,
    /// `TENANT/SPACE`.
    pub name: String,
    pub visit: Visit,
    /// Its owner, unless that has just been deleted.
    pub tenant: Option<Arc<Tenant>>,
    /// Whether it is shown figures of the whole node, which tell of other tenants.
    pub sees_node: bool,
    may_write: bool,
    store: Store,
    /// Covers the values in a pipeline, which wait for as long as the client takes over earlier replies.
    memory: Option<Memory>,
}

enum Store {
    Cache(Pipeline),
    Durable(Durable),
}

impl Space {
    pub fn new(
        memcache: &Memcache,
        caller: Caller,
        entered: Entered,
        name: &str,
        sees_node: bool,
    ) -> Self {
        Self {
            caller,
            entered,
            name: name.into(),
            visit: memcache.stats.visit(&memcache.door.cluster, entered.at.id),
            tenant: memcache.door.worker.telemetry.tenants.get(entered.tenant),
            sees_node,
            may_write: caller.require(Need::Write).is_ok(),
            memory: None,
            store: match entered.kind {
                SpaceKind::Cache => {
                    Store::Cache(Pipeline::new(memcache.door.cluster.clone(), entered.at.id))
                }
                SpaceKind::Durable | SpaceKind::Memory => {
                    Store::Durable(Durable::new(entered.at, caller))
                }
            },
        }
    }

    /// Whether its items may be dropped at any time.
    pub fn is_cache(&self) -> bool {
        matches!(self.store, Store::Cache(_))
    }

    /// Queues a request, if the caller may make it.
    pub fn push(&mut self, mut request: Request) -> Result<()> {
        if !self.may_write {
            match &mut request.action {
                action if action.is_write() => self.caller.require(Need::Write)?,
                // It could not replace the item, and its claim would keep others from doing so.
                Action::Get(get) => (get.claims_stale, get.claims_below_s) = (false, None),
                _ => {}
            }
        }
        match &mut self.store {
            Store::Cache(pipeline) => pipeline.push(request),
            Store::Durable(durable) => durable.push(request),
        }
        Ok(())
    }

    /// The outcome of the oldest request in the queue.
    pub async fn next(&mut self, door: &Door) -> Result<Outcome> {
        let outcome = match &mut self.store {
            Store::Cache(pipeline) => {
                let outcome = pipeline.next().await;
                if pipeline.held_bytes() <= FREE_BYTES {
                    self.memory = None;
                } else {
                    let memory = self.memory.get_or_insert_with(|| door.shares.memory(self.caller));
                    let more = pipeline.held_bytes().saturating_sub(memory.amount());
                    budgets::grow(memory, more).unwrap_or_else(|error| pipeline.drop_held(&error));
                }
                outcome
            }
            Store::Durable(durable) => durable.next(door).await,
        };
        outcome.expect("each request that is queued has an outcome")
    }

    pub async fn flush(&mut self, door: &Door, at_ms: Option<u64>) -> Result<()> {
        self.caller.require(Need::Write)?;
        match &mut self.store {
            Store::Cache(pipeline) => pipeline.flush(at_ms).await,
            Store::Durable(durable) => durable.flush(door, at_ms).await,
        }
    }

    /// What its items come to, if that can be known.
    pub async fn size(&mut self, door: &Door) -> Result<Option<Size>> {
        match &mut self.store {
            Store::Cache(pipeline) => pipeline.size().await.map(Some),
            Store::Durable(durable) => durable.size(door).await,
        }
    }

    /// How many of its items this node has evicted since it started.
    pub fn evictions(&self, door: &Door) -> u64 {
        door.cluster.lock().evictions(self.entered.at.id)
    }
}
