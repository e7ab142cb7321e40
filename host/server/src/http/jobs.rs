//! The routes for jobs.
//!
//! A token that may call functions may start jobs, and follow or cancel those whose ids it knows.
//! Listing them and their logs is reading the space.

use super::codec::encoding::Encoding;
use super::cursors::Cursors;
use super::query;
use super::request::{Request, Target};
use super::response::Response;
use super::route::{JobRoute, check_job};
use crate::admission::Permission;
use crate::host::Service;
use atoll_cluster::SpaceRef;
use atoll_model::job::{NewJob, Started};
use atoll_model::{Error, Result, check_name};
use atoll_service::Submission;
use hyper::{Method, StatusCode};
use serde_json::value::RawValue;
use std::sync::Arc;
use std::time::Duration;

/// Every worker is given the argument, so large inputs belong in objects.
const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_LIMIT: &str = "the size of a job's request";

pub async fn serve(
    target: &Target<'_>,
    route: JobRoute<'_>,
    request: Request<'_>,
) -> Result<Response> {
    let &Target { service, closing, space } = target;
    match route {
        JobRoute::All if request.head.method == Method::POST => {
            request.caller.require(Permission::Call)?;
            start(service, space.at, request).await
        }
        JobRoute::All => {
            request.caller.require(Permission::Read)?;
            let [cursor] = request.query(["cursor"])?;
            let cursors = Cursors::of(service.cluster(), space.at)?;
            let cursor = cursors.decode(cursor)?;
            let first = if cursor.is_empty() { "" } else { check_job(&cursor)? };
            let mut page = service.jobs.list(space.at, first).await?;
            page.cursor = cursors.encode(page.cursor);
            request.report(&page)
        }
        JobRoute::One(id) => {
            if let [Some(wait)] = request.query(["wait"])? {
                tokio::select! {
                    ended = service.jobs.wait(space.at, id) => ended?,
                    () = tokio::time::sleep(query::wait(&wait)?) => {}
                    () = closing.cancelled() => return Err(stopping()),
                }
                request.confirm().await?;
            }
            request.report_json(&service.jobs.get(space.at, id).await?)
        }
        JobRoute::Logs(id) => {
            request.caller.require(Permission::Read)?;
            let [] = request.query([])?;
            request.report(&service.jobs.log(space.at, id).await?)
        }
        JobRoute::Cancel(id) => {
            request.caller.require(Permission::Call)?;
            let [] = request.query([])?;
            service.jobs.cancel(space.at, id).await?;
            request.report_json(&service.jobs.get(space.at, id).await?)
        }
    }
}

async fn start(
    service: &Arc<Service>,
    space: SpaceRef,
    mut request: Request<'_>,
) -> Result<Response> {
    let [] = request.query([])?;
    let (body, once) = request.json(BODY_LIMIT, MAX_BODY_BYTES).await?;
    let job: NewJob<&RawValue> = Encoding::Json.decode(&body, request.limits)?;
    check_name("module", &job.module).and(check_name("job", &job.function))?;
    if job.workers == Some(0) {
        return Err(Error::invalid("a job needs at least one worker"));
    }
    let submission = Submission {
        module: &job.module,
        function: &job.function,
        workers: job.workers,
        argument: job.args.map_or("", RawValue::get).as_bytes(),
        timeout: job.timeout.map(|seconds| span("timeout", seconds)).transpose()?,
        keep: job.keep.map(|seconds| span("keep", seconds)).transpose()?,
        once,
        principal: request.caller.principal(),
    };
    let id = service.jobs.start(space, &submission).await?;
    Ok(request.respond(StatusCode::CREATED, &Started { id }))
}

fn stopping() -> Error {
    Error::unavailable("this node is stopping; wait for the job on another")
}

fn span(field: &str, seconds: f64) -> Result<Duration> {
    let span = Duration::try_from_secs_f64(seconds).ok().filter(|span| !span.is_zero());
    span.ok_or_else(|| {
        Error::invalid(format!("{field} is a number of seconds above 0, not {seconds:?}"))
    })
}
