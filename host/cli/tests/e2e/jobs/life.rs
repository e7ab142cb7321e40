//! A job from its start to its expiry, as its client sees it.

use super::{await_no_scratch, await_progress, done, ended, run, start};
use crate::harness::{Bed, assert_mentions, eventually, holds};
use atoll_client::job::State;
use futures_util::future::join_all;
use serde_json::{Value, json};

#[tokio::test]
async fn workers_sleep_until_a_change_and_any_node_tells_of_their_job() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let id = start(&bed.space(0), "probe/watch", 5, json!({"key": "go"})).await;
    await_progress(&bed.space(1), &id, 5).await;
    let job = bed.http(2).get(&format!("jobs/{id}?wait=0.6")).await.expect(200).json();
    assert_eq!(job["progress"], json!({"done": 5, "total": 10}));
    assert_eq!([&job["state"], &job["result"]], [&json!("running"), &Value::Null]);
    assert_eq!(bed.http(0).keys("prefix=jobs/").await, [format!("jobs/{id}/note")]);

    for write in 0..50 {
        bed.http(0).write("other", write.to_string()).await;
    }
    bed.http(1).write("go", "now").await;
    let (job, result) = done(&bed.space(2), &id).await;
    assert!(job.seconds >= 0.6 && result["value"] == "now", "{job:?} {result}");
    // A sleeper may be woken for nothing now and then, but not by every commit or tick.
    assert!(result["looks"].as_u64().unwrap() < 10, "{result}");
    let log = bed.space(1).job_log(&id).await.unwrap();
    let has = |line: String| log.lines.iter().any(|logged| logged.message == line);
    assert!((0..5).all(|worker| has(format!("worker {worker} of 5 waits"))), "{log:?}");
    await_no_scratch(&bed.http(0)).await;

    let space = bed.space(0);
    assert_eq!(run(&space, "probe/lockstep", 7, json!(4)).await, json!([7, 14, 21, 28]));
    let late = run(&space, "probe/watch", 2, json!({"key": "never", "timeout_ms": 30})).await;
    assert_eq!(late["value"], Value::Null);
}

#[tokio::test]
async fn a_cancelled_job_commits_nothing_more_and_gives_up_its_instances() {
    // A tenant gets half of the instances, so the last job starts only if the others have stopped.
    let bed = Bed::start(1, &[("max_instances", "4")]).await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    let spin = start(&space, "probe/misbehave", 1, json!("spin")).await;
    let scribble = start(&space, "probe/misbehave", 1, json!("scribble")).await;
    await_progress(&space, &spin, 1).await;
    eventually(async || holds(http.read("scribbles").await.is_some(), "no scribbles")).await;
    assert_eq!(space.cancel_job(&scribble).await.unwrap(), State::Cancelled);
    let scribbles = http.read("scribbles").await;
    assert_eq!(space.cancel_job(&spin).await.unwrap(), State::Cancelled);

    let next = start(&space, "probe/lockstep", 2, json!(1)).await;
    assert_eq!(done(&space, &next).await.1, json!([2]));
    assert_eq!(http.read("scribbles").await, scribbles);
    assert_eq!(space.cancel_job(&next).await.unwrap(), State::Done);
    let listed: Vec<_> = space.jobs().await.unwrap().into_iter().map(|job| job.id).collect();
    assert_eq!(listed, [spin, scribble, next]);
}

#[tokio::test]
async fn one_workers_failure_or_the_deadline_fails_the_job_with_the_cause() {
    let bed = Bed::start(1, &[("job_memory", "64MiB")]).await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    for (how, timeout, code, words) in [
        ("work", None, "refused", &["worker 2", "I will not work"][..]),
        ("panic", None, "guest_trap", &["boom", "probe/src/jobs.rs"]),
        ("hog", None, "guest_memory", &["job_memory"]),
        ("nest", None, "guest_trap", &["within a transaction"]),
        ("spin", Some(0.3), "guest_timeout", &["300ms", "job_time"]),
    ] {
        let body = json!({
            "module": "probe", "function": "misbehave", "workers": 3, "args": how, "timeout": timeout,
        });
        let started = http.post("jobs", body).await.expect(201).json();
        let job = ended(&space, started["id"].as_str().unwrap()).await;
        let error = job.error.unwrap();
        assert_eq!((job.state, &*error.code), (State::Failed, code), "{error:?}");
        assert_mentions(&error.message, words);
    }
    assert_eq!(http.read("misbehaved").await, None);
}

#[tokio::test]
async fn a_log_keeps_its_latest_lines_and_expires_with_its_job() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    let id = start(&space, "probe/misbehave", 1, json!("chatter")).await;
    done(&space, &id).await;
    let log = space.job_log(&id).await.unwrap();
    assert_eq!((log.lines.len(), log.dropped), (1_000, 4_000));
    assert_eq!(log.lines[999].message, "\x1b[2J4999");

    let body = json!({"module": "probe", "function": "lockstep", "args": 1, "keep": 0.1});
    let brief = http.post("jobs", body).await.expect(201).json()["id"].take();
    eventually(async || {
        let reply = http.get(&format!("jobs/{}/logs", brief.as_str().unwrap())).await;
        holds(reply.status == 404, reply)
    })
    .await;
    assert_eq!(space.jobs().await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_repeated_request_starts_one_job_and_a_long_list_comes_in_pages() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (http, mut ids) = (bed.http(0), Vec::new());
    let body = json!({"module": "probe", "function": "lockstep", "args": 0});
    for key in (0..105).chain(0..3) {
        let request = http.request("POST", "jobs", rmp_serde::to_vec_named(&body).unwrap());
        let request = request.header("content-type", "application/msgpack");
        let reply = request.header("idempotency-key", key.to_string()).await.expect(201);
        ids.push(rmp_serde::from_slice::<atoll_client::job::Started>(&reply.body).unwrap().id);
    }
    assert_eq!(ids.split_off(105), ids[..3]);
    ids.sort_unstable();
    let listed: Vec<_> = bed.space(0).jobs().await.unwrap().into_iter().map(|job| job.id).collect();
    assert_eq!(listed, ids);
    let request = http.get(&format!("jobs/{}?wait=60", ids[0]));
    let reply = request.header("accept", "application/msgpack").await.expect(200);
    assert_eq!(rmp_serde::from_slice::<Value>(&reply.body).unwrap()["result"], json!([]));
}

#[tokio::test]
async fn a_job_ends_and_is_cleared_away_while_its_tenant_is_over_its_quota() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    let waiting = start(&space, "probe/watch", 1, json!({"key": "never"})).await;
    await_progress(&space, &waiting, 1).await;
    let writing = start(&space, "probe/misbehave", 1, json!("scribble")).await;
    http.put("/v1/tenants/acme", r#"{"max_bytes": 1}"#).await.expect(200);
    assert_eq!(ended(&space, &writing).await.error.unwrap().code, "full");
    assert_eq!(space.cancel_job(&waiting).await.unwrap(), State::Cancelled);
    await_no_scratch(&http).await;
}

#[tokio::test]
async fn jobs_are_listed_in_the_order_of_their_starts_through_any_node() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let spaces = [0, 1, 2].map(|index| bed.space(index));
    let start_on = |space| start(space, "probe/lockstep", 1, json!(1));
    let mut started = Vec::new();
    for space in spaces.iter().cycle().take(12) {
        started.push(start_on(space).await);
    }
    // These share milliseconds. Whichever order they commit in, each is after the last.
    let burst = join_all(spaces.iter().cycle().take(24).map(start_on)).await;
    let last = start_on(&spaces[0]).await;
    for space in &spaces {
        let jobs = space.jobs().await.unwrap();
        assert!(jobs.is_sorted_by_key(|job| job.started_at_ms), "{jobs:?}");
        let listed: Vec<_> = jobs.into_iter().map(|job| job.id).collect();
        assert_eq!((&listed[..12], &listed[36..]), (&started[..], std::slice::from_ref(&last)));
        assert!(burst.iter().all(|id| listed[12..36].contains(id)), "{listed:?}");
    }
}
