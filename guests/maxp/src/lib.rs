//! ECRAM's test of maximum parallelism: each worker increments a counter, one transaction a time.

use atoll_sdk::{Consistency, Job, Result, Tx};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    /// For each worker.
    increments: u64,
    /// Whether all workers use one counter.
    #[serde(default)]
    shared: bool,
    #[serde(default)]
    level: Consistency,
    /// Whether strict transactions may commit locally.
    #[serde(default)]
    local: bool,
}

#[derive(Serialize)]
struct Total {
    counter: u64,
}

fn read(tx: &Tx, key: &str) -> Result<u64> {
    tx.get(key)?.map_or(Ok(0), |text| Ok(str::from_utf8(&text)?.parse()?))
}

/// Reads and writes. `Tx::add` would do neither, and so would test nothing.
fn increment(tx: &Tx, key: &str) -> Result<()> {
    tx.set(key, (read(tx, key)? + 1).to_string())
}

#[atoll_sdk::job]
fn run(job: &Job, Run { increments, shared, level, local }: Run) -> Result<Option<Total>> {
    job.allow_local_commits(local);
    let counter_of = |worker: u32| job.key(format_args!("counter/{worker}"));
    let (own, common) = (counter_of(job.index()), job.key("counter"));
    // A worker's own counter also tells it where to go on after a restart.
    for done in job.transact(Consistency::Strict, |tx| read(tx, &own))?..increments {
        job.transact(level, |tx| {
            increment(tx, &own)?;
            if shared { increment(tx, &common) } else { Ok(()) }
        })?;
        job.progress(done + 1, increments);
    }
    job.barrier(1)?;
    if job.index() > 0 {
        return Ok(None);
    }
    let counter = job.transact(Consistency::Strict, |tx| match shared {
        true => read(tx, &common),
        false => (0..job.workers()).map(|worker| read(tx, &counter_of(worker))).sum(),
    })?;
    Ok(Some(Total { counter }))
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, Workers, json};

    #[test]
    fn the_counter_is_exact_though_workers_are_started_again() {
        for shared in [false, true] {
            let args = json!({"increments": 25, "shared": shared, "local": true});
            let total = Space::new().run_job("run", Workers::unlucky(3), args).unwrap();
            assert_eq!(total, json!({"counter": 75}));
        }
    }
}
