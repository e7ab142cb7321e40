//! Workers' locks: who waits for whom, deadlocks, and what a node's death does to them.

use crate::harness::{Bed, SPACE, assert_mentions, eventually, holds};
use crate::jobs::{done, ended, start};
use atoll_client::Space;
use serde_json::{Value, json};

/// Starts a worker that takes these steps of the guest `probe`.
async fn script(space: &Space, steps: Value) -> String {
    start(space, "probe/locking", 1, steps).await
}

/// Whether a new job gets a lock within `patience_ms`.
async fn gets(space: &Space, step: &str, name: &str, patience_ms: u64) -> bool {
    let id = script(space, json!([{step: [name, patience_ms]}])).await;
    done(space, &id).await.1["tries"] == json!([true])
}

async fn is_set(space: &Space, key: &str) -> bool {
    space.get(key).await.unwrap().is_some()
}

async fn await_key(space: &Space, key: &str) {
    eventually(async || holds(is_set(space, key).await, key)).await;
}

/// Waits until a counter has reached `least`, and gives it.
async fn await_count(space: &Space, key: &str, least: u64) -> u64 {
    eventually(async || {
        let object = space.get(key).await.unwrap();
        let count = object.map_or(0, |object| serde_json::from_slice(&object.value).unwrap());
        holds(count >= least, count).map(|()| count)
    })
    .await
}

/// Starts a worker that has a lock alone until the key `end` is set, and waits until it has.
async fn hold(space: &Space, name: &str) -> String {
    let id = script(space, json!([{"exclusive": name}, {"mark": name}, {"await": "end"}])).await;
    await_key(space, name).await;
    id
}

/// Starts workers that raise a counter in two transactions, and waits until they are at it.
async fn turns(space: &Space, key: &str, level: &str, locked: bool, workers: u32) -> String {
    let args = json!({"key": key, "level": level, "locked": locked});
    let id = start(space, "probe/turns", workers, args).await;
    await_count(space, key, 20).await;
    id
}

/// Stops a job `turns`, and gives how many of its updates were lost.
async fn lost_updates(space: &Space, id: &str, key: &str) -> u64 {
    space.set(format!("{key}/stop"), "").await.unwrap();
    let [counter, raised]: [u64; 2] = serde_json::from_value(done(space, id).await.1).unwrap();
    raised - counter
}

#[tokio::test]
async fn jobs_that_deadlock_all_finish_and_just_one_of_them_is_told() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let space = bed.space(0);
    let cycles: [&[(&str, &str, &str)]; 3] = [
        &[("exclusive", "a", "b"), ("exclusive", "b", "a")],
        &[("shared", "a", "b"), ("exclusive", "b", "c"), ("shared", "c", "a")],
        &[("shared", "a", "a"), ("shared", "a", "a")],
    ];
    for (round, cycle) in cycles.into_iter().enumerate() {
        let (go, mut ids) = (format!("go/{round}"), Vec::new());
        for (job, &(mode, first, second)) in cycle.iter().enumerate() {
            let ready = format!("ready/{round}/{job}");
            let steps =
                json!([{mode: first}, {"mark": ready}, {"await": go}, {"exclusive": second}]);
            ids.push(script(&space, steps).await);
            await_key(&space, &ready).await;
        }
        space.set(&go, "").await.unwrap();
        let mut deadlocks = Vec::new();
        for id in &ids {
            deadlocks.append(done(&space, id).await.1["deadlocks"].as_array_mut().unwrap());
        }
        assert_eq!(deadlocks.len(), 1, "{cycle:?}: {deadlocks:?}");
        let message = deadlocks[0].as_str().unwrap();
        assert!(message.contains("never end") && ids.iter().any(|id| message.contains(id)));
    }
}

#[tokio::test]
async fn readers_overlap_a_writer_is_alone_and_no_reader_passes_a_writer_that_waits() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let space = bed.space(0);
    for reader in ["one", "two"] {
        script(&space, json!([{"shared": "a"}, {"mark": reader}, {"await": "read"}])).await;
        await_key(&space, reader).await;
    }
    assert!(!gets(&space, "try_exclusive", "a", 100).await);
    // A writer that has given up holds nobody back, though its worker lives on.
    let steps = json!([{"try_exclusive": ["a", 100]}, {"mark": "gave up"}, {"await": "end"}]);
    script(&space, steps).await;
    await_key(&space, "gave up").await;
    assert!(gets(&space, "try_shared", "a", 0).await);

    let steps = json!([
        {"exclusive": "a"}, {"mark": "writing"}, {"await": "written"}, {"release": "a"},
        {"await": "end"},
    ]);
    script(&space, steps).await;
    eventually(async || holds(!gets(&space, "try_shared", "a", 0).await, "a reader passes")).await;
    let late = script(&space, json!([{"shared": "a"}, {"mark": "late"}])).await;
    assert!(!is_set(&space, "writing").await);
    space.set("read", "").await.unwrap();
    await_key(&space, "writing").await;
    assert!(!gets(&space, "try_exclusive", "a", 100).await && !is_set(&space, "late").await);
    space.set("written", "").await.unwrap();
    done(&space, &late).await;
}

#[tokio::test]
async fn a_job_that_is_cancelled_or_fails_leaves_no_lock_and_no_place_in_a_queue() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let space = bed.space(0);
    let holder = script(&space, json!([{"shared": "a"}, {"mark": "held"}, {"await": "end"}])).await;
    await_key(&space, "held").await;
    let waiter = script(&space, json!([{"exclusive": "a"}])).await;
    eventually(async || holds(!gets(&space, "try_shared", "a", 0).await, "nobody waits")).await;
    space.cancel_job(&waiter).await.unwrap();
    assert!(gets(&space, "try_shared", "a", 30_000).await);
    space.cancel_job(&holder).await.unwrap();

    let many = Vec::from_iter((0..65).map(|name| json!({"shared": format!("{name:0256}")})));
    for (steps, words) in [
        (json!([{"exclusive": "a"}, "panic"]), "boom"),
        (json!([{"exclusive": "a"}, {"shared": ""}]), "at least one byte"),
        (json!([{"shared": "n".repeat(257)}]), "the longest name of a lock is 256"),
        (json!(many), "the most locks of a worker is 64"),
    ] {
        let job = ended(&space, &script(&space, steps).await).await;
        assert_mentions(&job.error.unwrap().message, &[words]);
        assert!(gets(&space, "try_exclusive", "a", 0).await);
    }
}

#[tokio::test]
async fn the_leaders_death_frees_the_locks_of_its_own_workers_and_no_others() {
    let mut bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let (leader, space) = (bed.leader().await, bed.client().unwrap().space(SPACE).unwrap());
    // One worker may take all of a round's turns before the others have started.
    for round in 0.. {
        assert!(round < 50, "the check sees no fault");
        let key = format!("unlocked-{round}");
        let unlocked = turns(&space, &key, "release", false, 6).await;
        if lost_updates(&space, &unlocked, &key).await > 0 {
            break;
        }
    }

    // Workers go round the nodes, so the first and the fourth are on the leader.
    let doomed = hold(&space, "freed").await;
    let survivor = hold(&space, "kept").await;
    let heir = script(&space, json!([{"exclusive": "freed"}, {"mark": "inherited"}])).await;
    let rival = script(&space, json!([{"exclusive": "kept"}, {"mark": "taken"}])).await;
    let strict = turns(&space, "strict", "strict", true, 3).await;
    let release = turns(&space, "release", "release", true, 3).await;
    assert!(!is_set(&space, "inherited").await);

    bed.nodes[leader].kill();
    await_key(&space, "inherited").await;
    for key in ["strict", "release"] {
        let before = await_count(&space, key, 0).await;
        await_count(&space, key, before + 20).await;
    }
    assert!(!is_set(&space, "taken").await);
    for key in ["end", "strict/stop", "release/stop"] {
        space.set(key, "").await.unwrap();
    }
    for (id, key) in [(strict, "strict"), (release, "release")] {
        assert_eq!(lost_updates(&space, &id, key).await, 0, "{key}");
    }
    assert!(done(&space, &doomed).await.0.restarts > 0);
    for id in [survivor, heir, rival] {
        done(&space, &id).await;
    }
}
