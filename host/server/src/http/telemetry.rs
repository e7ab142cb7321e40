//! The routes for the tenants' figures and their guests' lines.

use super::query;
use super::request::Request;
use super::response::Response;
use crate::admission::{Caller, Permission};
use crate::telemetry::Telemetry;
use atoll_cluster::SpaceRef;
use atoll_model::{Error, Result};
use std::time::Duration;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

const DEFAULT_LINES: usize = 200;
const MAX_LINES: usize = 1_000;
/// How often a reader that waits looks again.
const POLL_TIME: Duration = Duration::from_millis(250);

fn deleted() -> Error {
    Error::not_found("the tenant or its space has been deleted")
}

fn limit_of(text: &[u8]) -> Result<usize> {
    query::parse(text)
        .filter(|limit| (1..=MAX_LINES).contains(limit))
        .ok_or_else(|| Error::invalid(format!("limit is a number from 1 to {MAX_LINES}")))
}

pub async fn stats(telemetry: &Telemetry, request: Request<'_>) -> Result<Response> {
    let only = match request.caller {
        Caller::Admin => None,
        Caller::Tenant(grant) => Some(telemetry.tenants.get(grant.tenant).ok_or_else(deleted)?),
    };
    let mut stats = telemetry.stats.report(only.as_deref()).await;
    if request.caller.require(Permission::Read).is_err() {
        stats.hot_keys.clear();
    }
    request.report(&stats)
}

pub async fn logs(
    telemetry: &Telemetry,
    closing: &CancellationToken,
    space: SpaceRef,
    request: Request<'_>,
) -> Result<Response> {
    let [cursor, wait, limit] = request.query(["cursor", "wait", "limit"])?;
    let mut cursor = cursor.filter(|cursor| !cursor.is_empty());
    let limit = limit.as_deref().map_or(Ok(DEFAULT_LINES), limit_of)?;
    let deadline = Instant::now() + wait.as_deref().map_or(Ok(Duration::ZERO), query::wait)?;
    loop {
        let tenant = telemetry.tenants.of_space(space.id).ok_or_else(deleted)?;
        let page = telemetry.logs.read(&tenant, space.id, cursor.as_deref(), limit).await?;
        request.confirm().await?;
        let has_news = !page.lines.is_empty() || page.dropped > 0;
        if has_news || Instant::now() >= deadline || closing.is_cancelled() {
            return request.report(&page);
        }
        cursor = Some(page.cursor.into_bytes());
        closing.run_until_cancelled(sleep_until(deadline.min(Instant::now() + POLL_TIME))).await;
    }
}
