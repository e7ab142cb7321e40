//! The space that a connection has entered, of whichever kind.

use super::MemcacheFrontend;
use super::durable::Durable;
use super::stats::SpaceStats;
use crate::admission::{Account, AuthorizedSpace, Caller, FREE_BYTES, MemoryClaim, Permission};
use crate::telemetry::Tenant;
use atoll_model::Result;
use atoll_model::api::SpaceKind;
use atoll_model::item::{Action, Outcome, Request, Size};
use atoll_txn::Pipeline;
use std::sync::Arc;

pub struct Space {
    pub caller: Caller,
    /// The caller's, to which memory is charged.
    pub account: Arc<Account>,
    /// That of the space's tenant, whose quota is spent. It differs only for the admin.
    pub owner: Arc<Account>,
    pub authorized: AuthorizedSpace,
    /// `TENANT/SPACE`.
    pub name: String,
    pub stats: SpaceStats,
    /// Its tenant's telemetry, unless that has just been deleted.
    pub tenant: Option<Arc<Tenant>>,
    /// Whether it is shown figures of the whole node, which tell of other tenants.
    pub sees_node: bool,
    may_write: bool,
    store: Store,
    /// Covers the values in a pipeline, which wait for as long as the client takes over earlier replies.
    memory: Option<MemoryClaim>,
}

enum Store {
    Cache(Pipeline),
    Durable(Durable),
}

impl Space {
    pub fn new(
        frontend: &MemcacheFrontend,
        caller: Caller,
        authorized: AuthorizedSpace,
        name: &str,
        sees_node: bool,
    ) -> Self {
        let accounts = &frontend.admission.accounts;
        Self {
            caller,
            account: accounts.of(caller),
            owner: accounts.of_tenant(authorized.tenant),
            authorized,
            name: name.into(),
            stats: frontend.stats.of_space(&frontend.cluster, authorized.at.id),
            tenant: frontend.telemetry.tenants.get(authorized.tenant),
            sees_node,
            may_write: caller.require(Permission::Write).is_ok(),
            memory: None,
            store: match authorized.kind {
                SpaceKind::Cache => Store::Cache(Pipeline::new(
                    frontend.cluster.clone(),
                    authorized.at.id,
                    authorized.cache_regions,
                )),
                SpaceKind::Durable | SpaceKind::Memory => Store::Durable(Durable::new(
                    frontend.service.clone(),
                    authorized.at,
                    accounts.of(caller),
                )),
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
                action if action.is_write() => self.caller.require(Permission::Write)?,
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
    pub async fn next(&mut self) -> Result<Outcome> {
        let outcome = match &mut self.store {
            Store::Cache(pipeline) => {
                let outcome = pipeline.next().await;
                if pipeline.held_bytes() <= FREE_BYTES {
                    self.memory = None;
                } else {
                    let memory = self.memory.get_or_insert_with(|| self.account.claim_memory());
                    memory
                        .grow_to(pipeline.held_bytes())
                        .unwrap_or_else(|error| pipeline.drop_held(&error));
                }
                outcome
            }
            Store::Durable(durable) => durable.next().await,
        };
        outcome.expect("each request that is queued has an outcome")
    }

    pub async fn flush(&mut self, at_ms: Option<u64>) -> Result<()> {
        self.caller.require(Permission::Write)?;
        match &mut self.store {
            Store::Cache(pipeline) => pipeline.flush(at_ms).await,
            Store::Durable(durable) => durable.flush(at_ms).await,
        }
    }

    /// What its items come to, if that can be known.
    pub async fn size(&mut self) -> Result<Option<Size>> {
        match &mut self.store {
            Store::Cache(pipeline) => pipeline.size().await.map(Some),
            Store::Durable(durable) => durable.size().await,
        }
    }
}
