//! The routes for tenants, tokens and spaces, which live in the catalog.

use super::request::Request;
use super::response::{self, Response};
use crate::admission::{AuthorizedSpace, Caller, Permission, SpaceName, TOKEN_PREFIX, no_tenant};
use crate::secret;
use atoll_cluster::catalog::{self, Applied, Catalog, Command};
use atoll_cluster::message::{Answer, Question, TenantUsage};
use atoll_model::{Error, LaneId, Result, SpaceIdentity, TenantId, api, token_id};
use atoll_txn::{Cluster, Pipeline};
use hyper::{Method, StatusCode};
use serde_json::json;

const MAX_REGIONS: u32 = 1_024;

fn status_of(applied: Applied) -> StatusCode {
    if applied == Applied::Created { StatusCode::CREATED } else { StatusCode::OK }
}

pub fn describe_space(space: &catalog::Space) -> api::Space {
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
pub fn put_space(tenant: TenantId, name: &str, options: &api::SpaceOptions) -> Result<Command> {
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

pub fn me(cluster: &Cluster, request: Request<'_>) -> Result<Response> {
    let Caller::Tenant(grant) = request.caller else {
        return request.report(&json!({"role": "admin", "tenant": null, "token": null}));
    };
    let name = cluster.catalog().tenants.get(&grant.tenant).map(|it| it.name.clone());
    let name = name.ok_or_else(|| Error::not_found("the tenant has been deleted"))?;
    request.report(&json!({"role": grant.role, "tenant": name, "token": token_id(grant.id)}))
}

pub async fn tenants(cluster: &Cluster, request: Request<'_>) -> Result<Response> {
    let tenants = describe_tenants(cluster, None).await?;
    Ok(request.respond(StatusCode::OK, &api::Tenants { tenants }))
}

pub async fn tenant(cluster: &Cluster, name: &str, mut request: Request<'_>) -> Result<Response> {
    let status = match request.head.method {
        Method::DELETE => {
            let tenant = request.authorize_tenant(name, Permission::Admin).await?;
            return delete(cluster, Command::DeleteTenant { tenant }).await;
        }
        Method::PUT => {
            request.caller.require(Permission::Admin)?;
            let quotas = request.options().await?.unwrap_or_default();
            status_of(cluster.command(Command::PutTenant { name: name.into(), quotas }).await?)
        }
        _ => StatusCode::OK,
    };
    let id = request.authorize_tenant(name, Permission::Owner).await?;
    let tenant = describe_tenants(cluster, Some(id)).await?.pop().ok_or_else(|| no_tenant(name))?;
    Ok(request.respond(status, &tenant))
}

pub async fn tokens(cluster: &Cluster, name: &str, mut request: Request<'_>) -> Result<Response> {
    let tenant = request.authorize_tenant(name, Permission::Owner).await?;
    if request.head.method != Method::POST {
        let tokens = read_tenant(cluster, tenant, list_tokens).await?;
        return Ok(request.respond(StatusCode::OK, &tokens.ok_or_else(|| no_tenant(name))?));
    }
    let missing = || Error::invalid("send {\"role\": ROLE}, with owner, write, read or call");
    let api::NewToken { role } = request.options().await?.ok_or_else(missing)?;
    let token = format!("{TOKEN_PREFIX}{}", secret::generate());
    let (id, hash) = (u64::from_le_bytes(secret::random()), secret::hash(token.as_bytes()));
    cluster.command(Command::AddToken { tenant, id, hash, role }).await?;
    let token = api::Token { id: token_id(id), role, token: Some(token) };
    Ok(request.respond(StatusCode::CREATED, &token))
}

pub async fn revoke_token(
    cluster: &Cluster,
    name: &str,
    id: &str,
    request: Request<'_>,
) -> Result<Response> {
    let tenant = request.authorize_tenant(name, Permission::Owner).await?;
    let id = u64::from_str_radix(id, 16).map_err(|_| Error::not_found("there is no such token"))?;
    delete(cluster, Command::RevokeToken { tenant, id }).await
}

pub async fn spaces(cluster: &Cluster, name: &str, request: Request<'_>) -> Result<Response> {
    let tenant = request.authorize_tenant(name, Permission::Read).await?;
    let spaces = read_tenant(cluster, tenant, list_spaces).await?;
    Ok(request.respond(StatusCode::OK, &spaces.ok_or_else(|| no_tenant(name))?))
}

pub async fn space(
    cluster: &Cluster,
    name: SpaceName<'_>,
    mut request: Request<'_>,
) -> Result<Response> {
    let status = match request.head.method {
        Method::DELETE => {
            let space = request.authorize_space(name, Permission::Owner).await?.at.id;
            return delete(cluster, Command::DeleteSpace { space }).await;
        }
        Method::PUT => {
            let tenant = request.authorize_tenant(name.tenant, Permission::Owner).await?;
            let options: api::SpaceOptions = request.options().await?.unwrap_or_default();
            let applied = cluster.command(put_space(tenant, name.space, &options)?).await?;
            warm_up(cluster, request.authorize_space(name, Permission::Owner).await?).await;
            status_of(applied)
        }
        _ => {
            request.authorize_space(name, Permission::Read).await?;
            cluster.refresh_catalog().await?;
            StatusCode::OK
        }
    };
    let space = cluster.catalog().space(name.tenant, name.space).map(|it| describe_space(it.1));
    Ok(request.respond(status, &space.ok_or_else(|| name.not_found())?))
}

/// A first request waits for the space's leader or holders, so that the caller's does not.
async fn warm_up(cluster: &Cluster, space: AuthorizedSpace) {
    if space.kind == api::SpaceKind::Cache {
        _ = Pipeline::new(cluster.clone(), space.at.id, space.cache_regions).size().await;
    } else {
        _ = cluster.transact(space.at, |transaction| async { (transaction, Ok(())) }).await;
    }
}

async fn delete(cluster: &Cluster, command: Command) -> Result<Response> {
    cluster.command(command).await?;
    Ok(response::empty(StatusCode::NO_CONTENT))
}

async fn describe_tenants(cluster: &Cluster, only: Option<TenantId>) -> Result<Vec<api::Tenant>> {
    cluster.refresh_catalog().await?;
    let question = only.map_or(Question::Usage, Question::UsageOf);
    let Answer::Usage(usage) = cluster.ask(LaneId::COORDINATOR, question).await? else {
        return Err(Error::internal("the coordinator gave no usage"));
    };
    let describe = |(id, tenant): (&TenantId, &catalog::Tenant)| {
        describe_tenant(tenant, usage.get(id).copied().unwrap_or_default())
    };
    let wanted = only.unwrap_or(TenantId(0))..=only.unwrap_or(TenantId(u64::MAX));
    let mut tenants: Vec<_> = cluster.catalog().tenants.range(wanted).map(describe).collect();
    tenants.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tenants)
}

/// Reads of a tenant, if it exists, in a catalog that has every change made before now.
async fn read_tenant<T>(
    cluster: &Cluster,
    id: TenantId,
    read: fn(&Catalog, &catalog::Tenant) -> T,
) -> Result<Option<T>> {
    cluster.refresh_catalog().await?;
    let catalog = cluster.catalog();
    Ok(catalog.tenants.get(&id).map(|tenant| read(&catalog, tenant)))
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
