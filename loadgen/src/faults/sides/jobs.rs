//! Workers that read a counter and raise it in two transactions lose no update under a lock.

use super::{PROBE, SHARED, Side, SideWorkload, Site};
use anyhow::{Context, Result, ensure};
use atoll_client::Space;
use atoll_client::job::{Job, NewJob, State};
use serde_json::json;
use std::time::Duration;

const WORKERS: u32 = 3;
const LEVELS: [&str; 3] = ["strict", "snapshot", "release"];
/// Workers do not rest, so they are stopped this soon after their first turn.
const WORK_TIME: Duration = Duration::from_millis(150);
const KEEP_SECONDS: f64 = 300.0;

pub struct Jobs {
    started: usize,
}

impl SideWorkload for Jobs {
    const NAME: &str = "Jobs";
    const PAUSE: Duration = Duration::from_secs(1);
    const NEEDED: &[&str] = &["jobs", "turns under a lock"];

    async fn prepare(_: &Site<'_>) -> Result<Self> {
        Ok(Self { started: 0 })
    }

    async fn step(&mut self, side: &Side) -> Result<()> {
        self.started += 1;
        let key = format!("turns/{}", self.started);
        let level = LEVELS[self.started % LEVELS.len()];
        let argument = json!({"key": key, "level": level, "locked": true});
        let new = NewJob::new(PROBE, "turns", Some(WORKERS), argument);
        let new = NewJob { keep: Some(KEEP_SECONDS), ..new };
        let id = side.insist(SHARED, async |space: Space| space.start_job(&new).await).await?;
        let stop = format!("{key}/stop");
        let job = loop {
            let look = async |space: Space| space.job(&id, WORK_TIME).await;
            let job: Job<[u64; 2]> = side.insist(SHARED, look).await?;
            if job.state != State::Running {
                break job;
            }
            if side.insist(SHARED, async |space: Space| space.get(&key).await).await?.is_some() {
                side.insist(SHARED, async |space: Space| space.set(&stop, "").await).await?;
            }
        };
        let [counter, turns] = job.result.with_context(|| format!("a job failed: {job:?}"))?;
        ensure!(counter == turns, "{turns} turns at the level {level} raised {key} to {counter}");
        side.count("jobs");
        side.add("turns under a lock", turns);
        side.add("restarts of workers", job.restarts);
        Ok(())
    }
}
