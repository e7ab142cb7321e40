//! The routes for jobs.

use crate::request::{Effect, Request, escape};
use crate::{Result, Space};
use atoll_model::job::{Job, Jobs, Log, NewJob, Started, State};
use hyper::Method;
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use std::time::Duration;

/// How long one request waits for a job's end. A node that has gone silent is left soon after.
const WAIT: Duration = Duration::from_secs(10);
/// What a reply may take on top of its wait.
const SLACK: Duration = Duration::from_secs(10);

impl Space {
    /// Starts a job, and gives its id.
    pub async fn start_job(&self, job: &NewJob<impl Serialize>) -> Result<String> {
        Ok(self.client.json::<Started>(self.post("jobs").json(job)?).await?.id)
    }

    /// A job, as soon as it has ended or `wait` has passed.
    pub async fn job<R: DeserializeOwned>(&self, id: &str, wait: Duration) -> Result<Job<R>> {
        let request = Request::get(format!("{}?wait={}", self.job_path(id), wait.as_secs_f64()));
        self.client.json(Request { patience: wait.saturating_add(SLACK), ..request }).await
    }

    /// A job, once it has ended, however it did.
    pub async fn await_job<R: DeserializeOwned>(&self, id: &str) -> Result<Job<R>> {
        loop {
            let job = self.job(id, WAIT).await?;
            if job.state != State::Running {
                return Ok(job);
            }
        }
    }

    /// All jobs whose records have not expired, oldest first.
    pub async fn jobs(&self) -> Result<Vec<Job<()>>> {
        let (mut jobs, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(first) = cursor {
            let path = format!("{}/jobs?cursor={}", self.path(), escape(first.as_bytes()));
            let page: Jobs = self.client.json(Request::get(path)).await?;
            jobs.extend(page.jobs);
            cursor = page.cursor;
        }
        Ok(jobs)
    }

    /// The latest lines that a job's workers have logged.
    pub async fn job_log(&self, id: &str) -> Result<Log> {
        self.client.json(Request::get(format!("{}/logs", self.job_path(id)))).await
    }

    /// Stops a job if it is running, and says how it has ended.
    pub async fn cancel_job(&self, id: &str) -> Result<State> {
        let path = format!("{}/cancel", self.job_path(id));
        let request = Request::new(Method::POST, path, Effect::Idempotent);
        Ok(self.client.json::<Job<IgnoredAny>>(request).await?.state)
    }

    fn job_path(&self, id: &str) -> String {
        format!("{}/jobs/{}", self.path(), escape(id.as_bytes()))
    }
}
