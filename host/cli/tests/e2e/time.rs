//! A node whose wall clock has stepped. The simulator has the cases with several nodes.

use crate::harness::{Bed, HttpClient, SPACE, assert_mentions, eventually};
use serde_json::{Value, json};
use std::fs;
use std::time::UNIX_EPOCH;

const DAY_MS: u64 = 24 * 3_600_000;

async fn expiry_ms(http: &HttpClient, key: &str) -> u64 {
    let reply = http.get(&format!("objects/{key}")).await.expect(200);
    reply.header("atoll-expires-at-ms").parse().unwrap()
}

/// The machine's clock cannot be stepped. So the node is told that its last run was off by `error_ms`.
async fn restart_off_by(bed: &mut Bed, error_ms: i64) {
    let path = bed.nodes[0].data().join("clock.json");
    let read = async || {
        let text = fs::read(&path).unwrap_or_default();
        serde_json::from_slice::<Value>(&text).map_err(|error| error.to_string())
    };
    let mut boot = eventually(read).await;
    bed.nodes[0].kill();
    boot["at_ms"] = (boot["at_ms"].as_i64().unwrap() + error_ms).into();
    fs::write(&path, boot.to_string()).unwrap();
    bed.restart(0).await.unwrap();
}

async fn await_advice_to_reset(bed: &Bed, is_given: bool) {
    let advises = |problem: &String| problem.contains("reset-time");
    bed.await_state(|state| (state.problems.iter().any(advises) == is_given).then_some(())).await;
}

#[tokio::test]
async fn a_wrong_clock_is_named_and_no_space_is_set_back_to_a_time_that_is_behind_it() {
    let mut bed = Bed::single().await;
    bed.http(0).write("key", "now").await;
    restart_off_by(&mut bed, -(DAY_MS as i64)).await;
    await_advice_to_reset(&bed, true).await;
    assert_mentions(&bed.shell().run("status").await.text(), &["the clock of node 1 is "]);
    assert_mentions(&bed.shell().run("node reset-time").await.failure(1), &["behind"]);
}

#[tokio::test]
async fn guests_lines_have_the_clusters_time_and_not_the_machines() {
    let mut bed = Bed::single().await;
    bed.deploy("probe").await;
    restart_off_by(&mut bed, 2 * DAY_MS as i64).await;
    let http = bed.http(0);
    http.call("probe/log", json!({"message": "hello"})).await;
    let at_ms = http.get("logs").await.expect(200).json()["lines"][0]["at_ms"].as_u64().unwrap();
    assert!(at_ms > UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + DAY_MS, "{at_ms}");
}

#[tokio::test]
async fn a_running_job_is_set_back_with_its_space_and_meets_its_deadline() {
    let mut bed = Bed::single().await;
    bed.deploy("probe").await;
    restart_off_by(&mut bed, 2 * DAY_MS as i64).await;
    let job = json!({"module": "probe", "function": "watch", "args": {"key": "no"}, "timeout": 10});
    let started = bed.http(0).post("jobs", job).await.expect(201).json();

    bed.nodes[0].kill();
    fs::remove_file(bed.nodes[0].data().join("clock.json")).unwrap();
    bed.restart(0).await.unwrap();
    await_advice_to_reset(&bed, true).await;
    bed.shell().run("node reset-time").await.text();

    let job = crate::jobs::ended(&bed.space(0), started["id"].as_str().unwrap()).await;
    assert_eq!(job.error.unwrap().code, "guest_timeout");
    let now_ms = UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    assert!(job.started_at_ms.abs_diff(now_ms) < DAY_MS / 100, "{}", job.started_at_ms);
}

#[tokio::test]
async fn a_space_that_is_ahead_is_set_back_with_its_objects_and_locks() {
    let mut bed = Bed::single().await;
    restart_off_by(&mut bed, 2 * DAY_MS as i64).await;
    let set = |key: &str| json!([{"op": "set", "key": key, "value": 1, "ttl": 3_600}]);
    let lock = |owner, mode| json!({"owner": owner, "mode": mode, "ttl_ms": 3_600_000});
    let backups = format!("file://{}/backups/", bed.folder().display());
    bed.http(0).post("txn", set("before")).await.expect(200);
    bed.http(0).post("locks/shared", lock("before", "shared")).await.expect(200);
    bed.shell().run(&format!("backup {SPACE} {backups}")).await.text();

    // As after a reboot, the node goes by the machine's clock.
    bed.nodes[0].kill();
    fs::remove_file(bed.nodes[0].data().join("clock.json")).unwrap();
    bed.restart(0).await.unwrap();
    await_advice_to_reset(&bed, true).await;
    bed.shell().run("node reset-time").await.text();
    await_advice_to_reset(&bed, false).await;

    let http = bed.http(0);
    http.post("txn", set("after")).await.expect(200);
    let refused = http.post("locks/shared", lock("after", "exclusive")).await.json();
    let lock_ms = refused["blocker"]["expires_at_ms"].as_u64().unwrap();
    let in_an_hour_ms = UNIX_EPOCH.elapsed().unwrap().as_millis() as u64 + 3_600_000;
    for time_ms in [expiry_ms(&http, "before").await, expiry_ms(&http, "after").await, lock_ms] {
        assert!(time_ms.abs_diff(in_an_hour_ms) < DAY_MS / 100, "{time_ms} for {in_an_hour_ms}");
    }

    bed.shell().run(&format!("backup {SPACE} {backups}")).await.text();
    let restore = bed.shell().run(&format!("restore acme/copy {backups}")).await;
    assert_mentions(&restore.failure(1), &["a clock has been wrong"]);
}
