//! Jobs that show what the host does for workers.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::{Consistency, Job, Level, Result, Tx, bail};
use serde::Deserialize;
use serde_json::{Value, json};
use std::hint::black_box;
use std::time::Duration;

pub fn number(tx: &Tx, key: &str) -> Result<u64> {
    tx.get(key)?.map_or(Ok(0), |text| Ok(serde_json::from_slice(&text)?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Watch {
    key: String,
    timeout_ms: Option<u64>,
}

/// Each worker notes its start under `started/`, and then all wait for a key and give its value.
#[atoll_sdk::job]
fn watch(job: &Job, Watch { key, timeout_ms }: Watch) -> Result<Value> {
    job.transact(Strict, |tx| {
        tx.set(&job.key("note"), "")?;
        tx.set(&format!("started/{}", job.index()), job.incarnation().to_string())
    })?;
    job.log(Level::Info, format_args!("worker {} of {} waits", job.index(), job.workers()));
    job.progress(1, 2);
    let mut looks = 0;
    let patience = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
    let value = job.wait_for_at_most(patience, |tx| {
        looks += 1;
        tx.get(&key)
    })?;
    Ok(json!({"value": value.map(String::from_utf8).transpose()?, "looks": looks}))
}

/// Gives what worker 0 saw of a counter after each barrier, to which each worker had added one.
#[atoll_sdk::job]
fn lockstep(job: &Job, rounds: u32) -> Result<Vec<u64>> {
    let (key, mut seen) = (job.key("arrivals"), Vec::new());
    for round in 0..rounds {
        job.transact(Strict, |tx| tx.add(&key, 1))?;
        job.barrier(2 * round)?;
        seen.push(job.transact(Strict, |tx| number(tx, &key))?);
        job.barrier(2 * round + 1)?;
    }
    Ok(seen)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Skew {
    level: Consistency,
    rounds: u32,
}

/// In each round every worker goes off duty if it sees that another is still on. Gives the rounds
/// that ended with nobody on duty, which no serial order allows.
#[atoll_sdk::job]
fn skew(job: &Job, Skew { level, rounds }: Skew) -> Result<u32> {
    let mut deserted = 0;
    for round in 0..rounds {
        let key = |worker: u32| job.key(format_args!("off/{round}/{worker}"));
        let on_duty = |tx: &Tx| -> Result<usize> {
            let keys = Vec::from_iter((0..job.workers()).map(key));
            Ok(tx.get_many(&keys)?.iter().filter(|off| off.is_none()).count())
        };
        job.barrier(2 * round)?;
        job.transact(level, |tx| {
            let others = on_duty(tx)? - 1;
            // Dawdling lets the transactions overlap.
            (0..2_000_000).for_each(|step| _ = black_box(step));
            if others > 0 { tx.set(&key(job.index()), "") } else { Ok(()) }
        })?;
        job.barrier(2 * round + 1)?;
        deserted += u32::from(job.transact(Strict, on_duty)? == 0);
    }
    Ok(deserted)
}

/// The last worker misbehaves as it is told, while the others wait for it.
#[atoll_sdk::job]
fn misbehave(job: &Job, how: String) -> Result<()> {
    if job.index() + 1 < job.workers() {
        return job.barrier(1);
    }
    match how.as_str() {
        "nest" => job.transact(Strict, |_| job.transact(Strict, |_| Ok(()))),
        "chatter" => {
            (0..5_000).for_each(|line| job.log(Level::Debug, format_args!("\x1b[2J{line}")));
            Ok(())
        }
        "scribble" => loop {
            job.transact(Strict, |tx| tx.add("scribbles", 1))?;
        },
        "spin" => loop {
            job.progress(1, 0);
            while black_box(true) {}
        },
        _ => job.transact(Strict, |tx| {
            tx.set("misbehaved", "yes")?;
            match how.as_str() {
                "panic" => panic!("boom"),
                "hog" => loop {
                    std::mem::forget(black_box(Vec::<u8>::with_capacity(16 << 20)));
                },
                _ => bail!(code = "refused", "I will not {how}"),
            }
        }),
    }
}
