//! The routes for tenants, tokens and spaces, which live in the catalog.

use super::Door;
use super::request::Request;
use super::response::{self, Response};
use super::route::{Route, SpaceName};
use crate::admission::auth::{Caller, Need, TOKEN_PREFIX, no_space, no_tenant};
use crate::secret;
use atoll_cluster::catalog::{self, Applied, Catalog, Command};
use atoll_cluster::message::{Answer, Question, TenantUsage};
use atoll_model::{Error, LaneId, Result, SpaceIdentity, TenantId, api, token_id};
use atoll_txn::Pipeline;
use hyper::{Method, StatusCode};
use serde_json::{Value, json};

const MAX_REGIONS: u32 = 1_024;

fn status_of(applied: Applied) -> StatusCode {
    if applied == Applied::Created { StatusCode::CREATED } else { StatusCode::OK }
}

pub(super) fn describe_space(space: &catalog::Space) -> api::Space {
    api::Space {
        name: space.name.clone(),
        kind: space.kind,
        replication: space.replication,
        isolation: space.isolation,
        identity: space.identity.map(|identity| identity.to_string()),
    }
}

fn describe_tenant(tenant: &catalog::Tenant, usage: TenantUsage) -> api::Tenant {
    let (quotas, TenantUsage { durable, cached, spending }) = (&tenant.quotas, usage);
    api::Tenant {
        name: tenant.name.clone(),
        max_bytes: quotas.max_bytes,
        max_spaces: quotas.max_spaces,
        max_objects: quotas.max_objects,
        max_requests_per_second: quotas.max_requests_per_second,
        max_cpu_ms_per_second: quotas.max_cpu_ms_per_second,
        bytes: durable.bytes + cached.bytes,
        spaces: tenant.spaces.len() as u32,
        objects: durable.items + cached.items,
        requests_per_second: spending.requests,
        cpu_ms_per_second: spending.cpu_us.div_ceil(1_000),
        cache_bytes: cached.bytes,
        cache_objects: cached.items,
    }
}

/// The command that creates a space, or sets the options that are given.
pub(super) fn put_space(
    tenant: TenantId,
    name: &str,
    options: &api::SpaceOptions,
) -> Result<Command> {
    if options.regions.is_some_and(|regions| !(1..=MAX_REGIONS).contains(&regions)) {
        return Err(Error::invalid(format!("regions is from 1 to {MAX_REGIONS}")));
    }
    Ok(Command::PutSpace {
        tenant,
        name: name.into(),
        depth: options.regions.map(|regions| regions.next_power_of_two().ilog2() as u8),
        isolation: options.isolation,
        kind: options.kind,
        replication: options.replication,
        identity: Some(SpaceIdentity::new(u128::from_le_bytes(secret::random()))),
    })
}

impl Door {
    /// Serves every route that is not within a space.
    pub(super) async fn administer(
        &self,
        caller: Caller,
        route: Route<'_>,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let (method, encoding) = (&request.head.method, request.reply_encoding());
        if matches!(route, Route::Metrics | Route::Cluster | Route::Node(_) | Route::Tenants) {
            caller.require(Need::Admin)?;
        }
        let command = match (route, method) {
            (Route::Metrics, _) => return Ok(self.metrics().await),
            (Route::Stats, _) => return self.stats(caller, request).await,
            (Route::Cluster, _) => {
                return Ok(response::structured(StatusCode::OK, encoding, &self.status().await));
            }
            (Route::Node(id), _) => return self.drain(id).await,
            (Route::ResetTime, _) => {
                caller.require(Need::Admin)?;
                return self.reset_time().await;
            }
            (Route::Me, _) => return request.report(&self.describe_caller(caller)?),
            (Route::Tenants, _) => {
                let tenants = self.describe_tenants(None).await?;
                return Ok(response::structured(
                    StatusCode::OK,
                    encoding,
                    &api::Tenants { tenants },
                ));
            }
            (Route::Tenant(name), &Method::DELETE) => {
                Command::DeleteTenant { tenant: self.visit(caller, name, Need::Admin).await? }
            }
            (Route::Tenant(name), _) => return self.tenant(caller, name, request).await,
            (Route::Tokens(name), &Method::POST) => {
                return self.create_token(caller, name, &mut request).await;
            }
            (Route::Tokens(name), _) => {
                let tokens = self.read_tenant(caller, name, Need::Owner, list_tokens).await?;
                return Ok(response::structured(StatusCode::OK, encoding, &tokens));
            }
            (Route::Token(name, id), _) => Command::RevokeToken {
                tenant: self.visit(caller, name, Need::Owner).await?,
                id: u64::from_str_radix(id, 16)
                    .map_err(|_| Error::not_found("there is no such token"))?,
            },
            (Route::Spaces(name), _) => {
                let spaces = self.read_tenant(caller, name, Need::Read, list_spaces).await?;
                return Ok(response::structured(StatusCode::OK, encoding, &spaces));
            }
            (Route::Space(name), &Method::DELETE) => {
                Command::DeleteSpace { space: self.enter(caller, name, Need::Owner).await?.at.id }
            }
            (Route::Space(name), _) => return self.space(caller, name, request).await,
            (Route::Backup(name), _) => return self.backup(caller, name, request).await,
            (Route::Restore(name), _) => return self.restore(caller, name, request).await,
            (
                Route::Console(_)
                | Route::Health
                | Route::Ready
                | Route::OpenApi
                | Route::InSpace(..),
                _,
            ) => {
                unreachable!("these are served before")
            }
        };
        self.cluster.command(command).await?;
        Ok(response::empty(StatusCode::NO_CONTENT))
    }

    fn describe_caller(&self, caller: Caller) -> Result<Value> {
        let Caller::Tenant(grant) = caller else {
            return Ok(json!({"role": "admin", "tenant": null, "token": null}));
        };
        let node = self.cluster.lock();
        let tenant = node.catalog().tenants.get(&grant.tenant);
        let tenant = tenant.ok_or_else(|| Error::not_found("the tenant has been deleted"))?;
        Ok(json!({"role": grant.role, "tenant": tenant.name, "token": token_id(grant.id)}))
    }

    async fn tenant(
        &self,
        caller: Caller,
        name: &str,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let mut status = StatusCode::OK;
        if request.head.method == Method::PUT {
            caller.require(Need::Admin)?;
            let quotas = request.options(self.cluster.limits()).await?.unwrap_or_default();
            status = status_of(
                self.cluster.command(Command::PutTenant { name: name.into(), quotas }).await?,
            );
        }
        let id = self.visit(caller, name, Need::Owner).await?;
        let tenant = self.describe_tenants(Some(id)).await?.pop().ok_or_else(|| no_tenant(name))?;
        Ok(response::structured(status, request.reply_encoding(), &tenant))
    }

    async fn describe_tenants(&self, only: Option<TenantId>) -> Result<Vec<api::Tenant>> {
        self.cluster.refresh_catalog().await?;
        let question = only.map_or(Question::Usage, Question::UsageOf);
        let Answer::Usage(usage) = self.cluster.ask(LaneId::COORDINATOR, question).await? else {
            return Err(Error::internal("the coordinator gave no usage"));
        };
        let describe = |(id, tenant): (&TenantId, &catalog::Tenant)| {
            describe_tenant(tenant, usage.get(id).copied().unwrap_or_default())
        };
        let wanted = only.unwrap_or(TenantId(0))..=only.unwrap_or(TenantId(u64::MAX));
        let mut tenants: Vec<_> =
            self.cluster.lock().catalog().tenants.range(wanted).map(describe).collect();
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tenants)
    }

    async fn create_token(
        &self,
        caller: Caller,
        name: &str,
        request: &mut Request<'_>,
    ) -> Result<Response> {
        let tenant = self.visit(caller, name, Need::Owner).await?;
        let api::NewToken { role } =
            request.options(self.cluster.limits()).await?.ok_or_else(|| {
                Error::invalid("send {\"role\": ROLE}, with owner, write, read or call")
            })?;
        let (id, token) =
            (u64::from_le_bytes(secret::random()), format!("{TOKEN_PREFIX}{}", secret::generate()));
        self.cluster
            .command(Command::AddToken { tenant, id, hash: secret::hash(token.as_bytes()), role })
            .await?;
        let token = api::Token { id: token_id(id), role, token: Some(token) };
        Ok(response::structured(StatusCode::CREATED, request.reply_encoding(), &token))
    }

    async fn space(
        &self,
        caller: Caller,
        name: SpaceName<'_>,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let mut status = StatusCode::OK;
        if request.head.method == Method::PUT {
            let tenant = self.visit(caller, name.tenant, Need::Owner).await?;
            let options: api::SpaceOptions =
                request.options(self.cluster.limits()).await?.unwrap_or_default();
            let command = put_space(tenant, name.space, &options)?;
            status = status_of(self.cluster.command(command).await?);
            // A first request waits for the space's leader or holders, so that the caller's does not.
            let space = self.enter(caller, name, Need::Owner).await?;
            if space.kind == api::SpaceKind::Cache {
                _ = Pipeline::new(self.cluster.clone(), space.at.id).size().await;
            } else {
                _ = self
                    .cluster
                    .transact(space.at, |transaction| async { (transaction, Ok(())) })
                    .await;
            }
        } else {
            self.enter(caller, name, Need::Read).await?;
            self.cluster.refresh_catalog().await?;
        }
        let space = self
            .cluster
            .lock()
            .catalog()
            .space(name.tenant, name.space)
            .map(|(_, space)| describe_space(space));
        Ok(response::structured(
            status,
            request.reply_encoding(),
            &space.ok_or_else(|| no_space(name))?,
        ))
    }

    /// Reads of a tenant in a catalog that has every change made before now.
    async fn read_tenant<T>(
        &self,
        caller: Caller,
        name: &str,
        need: Need,
        read: fn(&Catalog, &catalog::Tenant) -> T,
    ) -> Result<T> {
        let id = self.visit(caller, name, need).await?;
        self.cluster.refresh_catalog().await?;
        let node = self.cluster.lock();
        node.catalog()
            .tenants
            .get(&id)
            .map(|tenant| read(node.catalog(), tenant))
            .ok_or_else(|| no_tenant(name))
    }
}

fn list_tokens(catalog: &Catalog, tenant: &catalog::Tenant) -> api::Tokens {
    let token =
        |(&id, hash)| api::Token { id: token_id(id), role: catalog.grants[hash].role, token: None };
    api::Tokens { tokens: tenant.tokens.iter().map(token).collect() }
}

fn list_spaces(catalog: &Catalog, tenant: &catalog::Tenant) -> api::Spaces {
    let spaces = tenant.spaces.values().map(|id| &catalog.spaces[id]);
    api::Spaces { spaces: spaces.filter(|it| !it.is_staging()).map(describe_space).collect() }
}
