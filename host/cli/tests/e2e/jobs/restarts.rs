//! Jobs outlive the nodes that they run on.

use super::answers::{check_kmeans, text};
use super::{await_progress, await_scratch, done, kill_during, run, start};
use crate::harness::{Bed, PATIENCE, SPACE, eventually, holds};
use atoll_client::job::State;
use serde_json::json;

#[tokio::test]
async fn counters_are_exact_when_the_leader_is_killed() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    let space = bed.client().unwrap().space(SPACE).unwrap();
    kill_during(&mut bed, 0, async |bed, victim| {
        let own = start(&space, "maxp/run", 3, json!({"increments": 1_500})).await;
        let shared = start(&space, "maxp/run", 3, json!({"increments": 500, "shared": true})).await;
        await_scratch(bed, &shared, "counter/0").await;
        bed.nodes[victim].kill();
        let mut restarts = 0;
        for (id, counter) in [(own, 4_500), (shared, 1_500)] {
            let (job, result) = done(&space, &id).await;
            assert_eq!(result["counter"], counter);
            restarts += job.restarts;
        }
        restarts
    })
    .await;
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
        kill_during(&mut bed, distance, async |bed, victim| {
            let id = start(&space, "kmeans/run", 3, args.clone()).await;
            await_scratch(bed, &id, "rounds/hand/2").await;
            bed.nodes[victim].kill();
            let (job, result) = done(&space, &id).await;
            assert_eq!(result, answer);
            job.restarts
        })
        .await;
    }
}

#[tokio::test]
async fn a_job_goes_on_after_a_node_is_drained_and_after_all_are_killed() {
    let mut bed = Bed::start(4, &[]).await;
    bed.deploy("probe").await;
    let (space, door) = (bed.space(0), bed.door(0));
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

    door.delete(&format!("/v1/cluster/nodes/{}", bed.nodes[3].id())).await.expect(202);
    let before = starts(5).await;
    bed.nodes[3].await_exit(PATIENCE).await.unwrap();
    bed.nodes.truncate(3);
    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    // Nobody asks after the job meanwhile, which would remind the leader of it.
    starts(before + 4).await;
    space.set("go", "now").await.unwrap();
    assert_eq!(done(&space, &id).await.1["value"], "now");
}

#[tokio::test]
async fn a_worker_that_was_paused_and_replaced_commits_nothing_more() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("maxp").await;
    // A run that ends before the pause proves nothing, and is repeated.
    eventually(async || {
        let leader = bed.leader().await;
        let (space, victim) = (bed.space(leader), (leader + 1) % 3);
        let id = start(&space, "maxp/run", 3, json!({"increments": 3_000})).await;
        await_scratch(&bed, &id, "counter/1").await;
        bed.nodes[victim].pause();
        eventually(async || {
            let job = space.job::<serde_json::Value>(&id, Default::default()).await.unwrap();
            holds(job.restarts > 0 || job.state != State::Running, job)
        })
        .await;
        bed.nodes[victim].resume();
        let (job, result) = done(&space, &id).await;
        assert_eq!(result["counter"], 9_000);
        holds(job.restarts > 0, job)
    })
    .await;
}
