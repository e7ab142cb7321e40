//! Jobs outlive the nodes that they run on.

use super::answers::{check_kmeans, text};
use super::{await_progress, await_scratch, done, result_despite_kill, run, start};
use crate::harness::{Bed, HttpClient, PATIENCE, SPACE, eventually, holds};
use atoll_client::Space;
use serde_json::{Value, json};
use std::time::Duration;

/// So many increments that a job is still at them when its test ends.
const ENDLESS: u64 = 1_000_000_000;

/// The counters of a `maxp` job's three workers, and then their common one, in one snapshot.
async fn counters(http: &HttpClient, id: &str) -> [u64; 4] {
    let get = |name| json!({"op": "get", "key": format!("jobs/{id}/counter{name}")});
    let found = http.post("txn", json!(["/0", "/1", "/2", ""].map(get))).await.expect(200).json();
    let count = |at: usize| found[at]["result"]["value"].as_str().map(|it| it.parse().unwrap());
    [0, 1, 2, 3].map(|at| count(at).unwrap_or(0))
}

/// Waits until the first `workers` have each counted on by `more`, and gives the counters.
async fn await_counting(http: &HttpClient, id: &str, workers: usize, more: u64) -> [u64; 4] {
    let before = counters(http, id).await;
    eventually(async || {
        let now = counters(http, id).await;
        holds((0..workers).all(|at| now[at] >= before[at] + more), now).map(|()| now)
    })
    .await
}

async fn await_restart(space: &Space, id: &str) {
    eventually(async || {
        let job = space.job::<Value>(id, Duration::ZERO).await.unwrap();
        holds(job.restarts > 0, job)
    })
    .await;
}

#[tokio::test]
async fn counters_are_exact_when_the_leader_is_killed() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    let leader = bed.leader().await;
    let (space, http) = (bed.space((leader + 1) % 3), bed.http((leader + 1) % 3));
    // The kill is sure to hit this one, and an increment that applies twice shows in the others.
    let args = json!({"increments": ENDLESS, "shared": true});
    let endless = start(&space, "maxp/run", 3, args).await;
    await_counting(&http, &endless, 3, 1).await;
    let own = start(&space, "maxp/run", 3, json!({"increments": 1_500})).await;
    let shared = start(&space, "maxp/run", 3, json!({"increments": 500, "shared": true})).await;
    await_scratch(&bed, &shared, "counter/0").await;
    bed.nodes[leader].kill();

    await_restart(&space, &endless).await;
    let [first, second, third, common] = await_counting(&http, &endless, 3, 1).await;
    assert_eq!(first + second + third, common);
    space.cancel_job(&endless).await.unwrap();
    for (id, counter) in [(own, 4_500), (shared, 1_500)] {
        assert_eq!(done(&space, &id).await.1["counter"], counter);
    }
}

#[tokio::test]
async fn local_commits_keep_counters_exact_and_progress_behind_the_log_when_the_leader_is_killed() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    let leader = bed.leader().await;
    let (space, http) = (bed.space((leader + 1) % 3), bed.http((leader + 1) % 3));
    for shared in [false, true] {
        let args = json!({"increments": 300, "shared": shared, "local": true});
        let (job, result) = done(&space, &start(&space, "maxp/run", 3, args).await).await;
        assert_eq!(result["counter"], 900, "{job:?}");
    }
    let args = json!({"increments": ENDLESS, "shared": true, "local": true});
    let endless = start(&space, "maxp/run", 3, args).await;
    await_counting(&http, &endless, 3, 100).await;
    bed.nodes[leader].kill();

    await_restart(&space, &endless).await;
    let shown = space.job::<Value>(&endless, Duration::ZERO).await.unwrap().progress.done;
    let [first, second, third, common] = counters(&http, &endless).await;
    assert!(first + second + third == common && shown <= common, "{shown} of {common}");
    await_counting(&http, &endless, 3, 1).await;
    space.cancel_job(&endless).await.unwrap();
}

#[tokio::test]
async fn kmeans_gives_the_same_answer_when_any_node_is_killed_during_it() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("kmeans").await;
    let space = bed.client().unwrap().space(SPACE).unwrap();
    // One cloud has no clusters to find, so the centres creep for many rounds.
    run(&space, "kmeans/generate", 1, json!({"points": 20_000, "centres": 1})).await;
    let args = json!({"input": "points", "k": 12});
    let answer = run(&space, "kmeans/run", 3, args.clone()).await;
    check_kmeans(&text(&space, "points").await, 12, &answer);

    // The leader has worker 0, which reduces.
    for distance in [0, 1] {
        let id = start(&space, "kmeans/run", 3, args.clone()).await;
        assert_eq!(result_despite_kill(&mut bed, &id, "rounds/hand/2", distance).await, answer);
    }
}

#[tokio::test]
async fn a_job_goes_on_after_a_node_is_drained_and_after_all_are_killed() {
    let mut bed = Bed::start(4, &[]).await;
    bed.deploy("probe").await;
    let (space, http) = (bed.space(0), bed.http(0));
    let id = start(&space, "probe/watch", 4, json!({"key": "go"})).await;
    await_progress(&space, &id, 4).await;
    let starts = async |least: u32| {
        eventually(async || {
            let mut sum = 0;
            for worker in 0..4 {
                sum += text(&space, &format!("started/{worker}")).await.parse::<u32>().unwrap();
            }
            holds(sum >= least, sum).map(|()| sum)
        })
        .await
    };

    http.delete(&format!("/v1/cluster/nodes/{}", bed.nodes[3].id())).await.expect(202);
    let before = starts(5).await;
    bed.nodes[3].await_exit(PATIENCE).await.unwrap();
    bed.nodes.truncate(3);
    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    starts(before + 4).await;
    space.set("go", "now").await.unwrap();
    assert_eq!(done(&space, &id).await.1["value"], "now");
}

#[tokio::test]
async fn a_worker_that_was_paused_and_replaced_commits_nothing_more() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    let leader = bed.leader().await;
    let (space, http, victim) = (bed.space(leader), bed.http(leader), (leader + 1) % 3);
    let id = start(&space, "maxp/run", 3, json!({"increments": ENDLESS})).await;
    await_counting(&http, &id, 3, 1).await;
    // A worker reads its counter only as it starts. So these go on, but one that takes the place of
    // either finds nothing left to do.
    for worker in [1, 2] {
        http.write(&format!("jobs/{id}/counter/{worker}"), ENDLESS.to_string()).await;
    }
    bed.nodes[victim].pause();
    await_restart(&space, &id).await;
    let before = counters(&http, &id).await;

    bed.nodes[victim].resume();
    bed.space(victim).set("awake", "").await.unwrap();
    let after = await_counting(&http, &id, 1, 200).await;
    assert!(after[1] == before[1] || after[2] == before[2], "{before:?} became {after:?}");
}
