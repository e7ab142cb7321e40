//! Jobs: the applications, the levels, and a job's life from its start to its expiry.

mod answers;
mod applications;
mod command;
mod levels;
mod life;
mod mining;
mod oo7;
mod refusals;
mod restarts;

use crate::harness::{Door, PATIENCE, eventually, holds};
use atoll_client::Space;
use atoll_client::job::{Job, NewJob, State};
use serde_json::Value;
use std::time::Duration;

/// Starts `MODULE/JOB`.
pub async fn start(space: &Space, job: &str, workers: u32, args: Value) -> String {
    let (module, job) = job.split_once('/').unwrap();
    space.start_job(&NewJob::new(module, job, Some(workers), args)).await.unwrap()
}

pub async fn ended(space: &Space, id: &str) -> Job<Value> {
    let job = space.job(id, PATIENCE).await.unwrap();
    assert_ne!(job.state, State::Running, "{job:?}");
    job
}

/// A job that must end well, and its result.
pub async fn done(space: &Space, id: &str) -> (Job<Value>, Value) {
    let mut job = ended(space, id).await;
    assert_eq!(job.state, State::Done, "{job:?}");
    let result = job.result.take().unwrap_or_default();
    (job, result)
}

async fn run(space: &Space, job: &str, workers: u32, args: Value) -> Value {
    done(space, &start(space, job, workers, args).await).await.1
}

/// Waits until a job has reported this much progress.
async fn await_progress(space: &Space, id: &str, least: u64) {
    eventually(async || {
        let job: Job<Value> = space.job(id, Duration::ZERO).await.unwrap();
        assert_eq!(job.state, State::Running, "{job:?}");
        holds(job.progress.done >= least, job)
    })
    .await;
}

async fn await_no_scratch(door: &Door) {
    eventually(async || {
        let keys = door.keys("prefix=jobs/").await;
        holds(keys.is_empty(), keys)
    })
    .await;
}
