//! The routes for jobs.
//!
//! A token that may call functions may start jobs, and follow or cancel those whose ids it knows.
//! Listing them and their logs is reading the space.

use super::Door;
use super::codec::encoding::Encoding;
use super::request::Request;
use super::response::{self, Response};
use super::route::{JobRoute, check_job};
use crate::admission::auth::{Caller, Entered, Need};
use crate::work::Submission;
use atoll_cluster::SpaceRef;
use atoll_model::job::{NewJob, Started};
use atoll_model::{Error, Result, check_name};
use hyper::{Method, StatusCode};
use serde_json::value::RawValue;
use std::time::Duration;

/// Every worker is given the argument, so large inputs belong in objects.
const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_LIMIT: &str = "the size of a job's request";
const MAX_WAIT: Duration = Duration::from_secs(3_600);

impl Door {
    pub(super) async fn jobs(
        &self,
        caller: Caller,
        Entered { at: space, .. }: Entered,
        route: JobRoute<'_>,
        request: Request<'_>,
    ) -> Result<Response> {
        match route {
            JobRoute::All if request.head.method == Method::POST => {
                caller.require(Need::Call)?;
                self.start_job(caller, space, request).await
            }
            JobRoute::All => {
                caller.require(Need::Read)?;
                let [cursor] = request.query(["cursor"])?;
                let cursors = self.cursors(space)?;
                let cursor = cursors.decode(cursor)?;
                let first = if cursor.is_empty() { "" } else { check_job(&cursor)? };
                let mut page = self.worker.list_jobs(space, first).await?;
                page.cursor = cursors.encode(page.cursor);
                request.report(&page)
            }
            JobRoute::One(id) => {
                if let [Some(wait)] = request.query(["wait"])? {
                    self.await_job(space, id, patience(&wait)?).await?;
                    request.confirm().await?;
                }
                self.show_job(space, id, &request).await
            }
            JobRoute::Logs(id) => {
                caller.require(Need::Read)?;
                let [] = request.query([])?;
                request.report(&self.worker.job_log(space, id).await?)
            }
            JobRoute::Cancel(id) => {
                caller.require(Need::Call)?;
                let [] = request.query([])?;
                self.worker.cancel_job(space, id).await?;
                self.show_job(space, id, &request).await
            }
        }
    }

    async fn start_job(
        &self,
        caller: Caller,
        space: SpaceRef,
        mut request: Request<'_>,
    ) -> Result<Response> {
        let [] = request.query([])?;
        let (body, once) = request.json(BODY_LIMIT, MAX_BODY_BYTES).await?;
        let job: NewJob<&RawValue> = Encoding::Json.decode(&body, self.cluster.limits())?;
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
            principal: caller.principal(),
        };
        let id = self.worker.start_job(space, &submission).await?;
        Ok(response::structured(StatusCode::CREATED, request.reply_encoding(), &Started { id }))
    }

    async fn await_job(&self, space: SpaceRef, id: &str, patience: Duration) -> Result<()> {
        let mut closing = self.closing.subscribe();
        tokio::select! {
            ended = self.worker.await_job(space, id) => ended,
            () = tokio::time::sleep(patience) => Ok(()),
            _ = closing.wait_for(|&is_closing| is_closing) => {
                Err(Error::unavailable("this node is stopping; wait for the job on another"))
            }
        }
    }

    async fn show_job(&self, space: SpaceRef, id: &str, request: &Request<'_>) -> Result<Response> {
        request.report_json(&self.worker.job(space, id).await?)
    }
}

fn span(field: &str, seconds: f64) -> Result<Duration> {
    let span = Duration::try_from_secs_f64(seconds).ok().filter(|span| !span.is_zero());
    span.ok_or_else(|| {
        Error::invalid(format!("{field} is a number of seconds above 0, not {seconds:?}"))
    })
}

pub(super) fn patience(text: &[u8]) -> Result<Duration> {
    let seconds = str::from_utf8(text).ok().and_then(|text| text.parse::<f64>().ok());
    let seconds = seconds.filter(|&seconds| seconds >= 0.0);
    let seconds = seconds.ok_or_else(|| Error::invalid("wait is a number of seconds, from 0"))?;
    Ok(Duration::from_secs_f64(seconds.min(MAX_WAIT.as_secs_f64())))
}
