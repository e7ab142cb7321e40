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

use crate::harness::{Bed, HttpClient, PATIENCE, eventually, holds};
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

/// Waits until a job has written this key of its own, or has ended. Progress is reported too
/// seldom to catch a short job in the act.
async fn await_scratch(bed: &Bed, id: &str, name: &str) {
    let (http, key) = (bed.http(0), format!("jobs/{id}/{name}"));
    eventually(async || {
        let has_ended = http.get(&format!("jobs/{id}")).await.json()["state"] != "running";
        holds(has_ended || http.read(&key).await.is_some(), &key)
    })
    .await;
}

/// Kills the node that is `distance` after the leader of three, once a job has written the key
/// `scratch` of its own, and gives the job's result. That must be the same wherever the kill lands.
async fn result_despite_kill(bed: &mut Bed, id: &str, scratch: &str, distance: usize) -> Value {
    let victim = (bed.leader().await + distance) % 3;
    await_scratch(bed, id, scratch).await;
    bed.nodes[victim].kill();
    let (job, result) = done(&bed.space((victim + 1) % 3), id).await;
    println!("{} workers were restarted", job.restarts);
    bed.restart(victim).await.unwrap();
    bed.settle().await;
    result
}

async fn await_no_scratch(http: &HttpClient) {
    eventually(async || {
        let keys = http.keys("prefix=jobs/").await;
        holds(keys.is_empty(), keys)
    })
    .await;
}
