//! Locks, as a guest's own tests meet them.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::testing::{Space, Workers, json};
use atoll_sdk::{Error, Job, LockMode, Result, Tx};
use std::time::Duration;

fn number(tx: &Tx, key: &str) -> Result<u32> {
    tx.get(key)?.map_or(Ok(0), |text| Ok(serde_json::from_slice(&text)?))
}

/// Each worker adds to a counter in two transactions, which only the lock keeps together.
#[atoll_sdk::job]
fn count(job: &Job, rounds: u32) -> Result<()> {
    let mine = job.key(job.index());
    while job.transact(Strict, |tx| number(tx, &mine))? < rounds {
        job.with_locks(|locks| {
            locks.shared("counter")?;
            let seen = job.transact(Strict, |tx| number(tx, "counter"))?;
            std::thread::yield_now();
            locks.exclusive("counter")?;
            job.transact(Strict, |tx| {
                tx.set("counter", (seen + 1).to_string())?;
                tx.add(&mine, 1)
            })
        })?;
    }
    Ok(())
}

#[test]
fn no_update_is_lost_by_workers_that_upgrade_and_are_restarted_while_they_hold_the_lock() {
    let space = Space::new();
    space.run_job("count", Workers::unlucky(4), json!(50)).unwrap();
    assert_eq!(space.run(|tx| number(tx, "counter")).unwrap(), 200);
}

/// Each worker takes its own lock, and once all have, the next one's.
#[atoll_sdk::job]
fn dine(job: &Job) -> Result<()> {
    job.with_locks(|locks| {
        locks.exclusive(job.index().to_string())?;
        job.barrier(1)?;
        locks.exclusive(((job.index() + 1) % job.workers()).to_string())?;
        job.transact(Strict, |tx| tx.add("meals", 1))
    })
}

#[test]
fn one_worker_of_a_cycle_starts_over_and_all_finish() {
    for workers in [2, 5] {
        let space = Space::new();
        space.run_job("dine", Workers::new(workers), json!(null)).unwrap();
        assert_eq!(space.run(|tx| number(tx, "meals")).unwrap(), workers);
        assert_eq!(space.logs().iter().filter(|it| it.1.starts_with("deadlock")).count(), 1);
    }
}

/// Both workers upgrade. The one that is refused tries another lock, and then fails.
#[atoll_sdk::job]
fn give_way(job: &Job, passes_on: bool) -> Result<()> {
    job.with_locks(|locks| {
        locks.shared("door")?;
        job.barrier(1)?;
        locks.exclusive("door").or_else(|refusal| {
            locks.try_for("window", LockMode::Shared, Duration::ZERO)?;
            Err(if passes_on { refusal } else { Error::with_code("busy", "try later") })
        })
    })
}

#[test]
fn work_runs_again_only_if_it_passes_the_deadlock_on() {
    let run = |passes_on| Space::new().run_job("give_way", Workers::new(2), json!(passes_on));
    assert_eq!(run(true).unwrap(), json!(null));
    assert_eq!(run(false).unwrap_err().code(), "busy");
}

#[atoll_sdk::job]
fn share(job: &Job) -> Result<[bool; 2]> {
    job.with_locks(|locks| {
        let alone = || locks.try_for("door", LockMode::Exclusive, Duration::ZERO);
        locks.shared("door")?;
        job.barrier(1)?;
        let while_shared = alone()?;
        job.barrier(2)?;
        if job.index() > 0 {
            locks.release("door")?;
        }
        job.barrier(3)?;
        Ok([while_shared, alone()?])
    })
}

#[test]
fn all_share_a_lock_and_none_has_it_alone_until_the_others_have_released_it() {
    let result = Space::new().run_job("share", Workers::new(3), json!(null));
    assert_eq!(result.unwrap(), json!([false, true]));
}

#[atoll_sdk::job]
fn overreach(job: &Job, how: String) -> Result<()> {
    job.with_locks(|locks| match how.as_str() {
        "nest" => job.with_locks(|_| Ok(())),
        "many" => (0..65).try_for_each(|name| locks.shared([name])),
        "within" => job.transact(Strict, |_| locks.shared("a")),
        name => locks.shared(name),
    })
}

#[test]
fn misuse_is_refused_as_on_a_node() {
    for (how, code) in [
        ("nest", "invalid"),
        ("many", "limit_exceeded"),
        ("within", "guest_trap"),
        ("", "invalid"),
        (&"n".repeat(257), "limit_exceeded"),
    ] {
        let error = Space::new().run_job("overreach", Workers::new(1), json!(how)).unwrap_err();
        assert_eq!(error.code(), code, "{error}");
    }
}
