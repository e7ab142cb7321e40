//! The autoscaler, with each of its providers.

use crate::harness::{
    Bed, HttpClient, assert_mentions, assert_no_panic, eventually, holds, is_running,
};
use atoll_client::api::NodeState;
use futures_util::future::join_all;
use serde_json::json;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::time::{MissedTickBehavior, interval};

const KEYS: usize = 2_000;
/// Longer than the autoscaler takes to make a step, which only time can show that it does not.
const STILL_TIME: Duration = Duration::from_secs(5);

/// The processes of the nodes that the process provider has folders for.
fn pids(bed: &Bed) -> Vec<String> {
    let folders = fs::read_dir(bed.nodes[0].data().join("nodes")).unwrap().flatten();
    folders.map(|it| fs::read_to_string(it.path().join("pid")).unwrap_or_default()).collect()
}

/// The provider's nodes share the first one's standard input, which closes with the bed too.
async fn assert_all_stop(bed: &mut Bed, pids: &[String]) {
    bed.nodes[0].kill();
    eventually(async || holds(!pids.iter().any(is_running), pids)).await;
    for folder in fs::read_dir(bed.nodes[0].data().join("nodes")).unwrap().flatten() {
        assert_no_panic(&fs::read_to_string(folder.path().join("log")).unwrap_or_default());
    }
}

fn set(key: usize) -> serde_json::Value {
    json!({"op": "set", "key": key.to_string(), "value": "x".repeat(300)})
}

/// Sends up to 50 requests a second for each client until it is dropped. None may fail or miss.
async fn load(http: HttpClient, clients: usize, sets_in_ten: usize) {
    let operation = |at| match fastrand::usize(..KEYS) {
        key if at < sets_in_ten => set(key),
        key => json!({"op": "get", "key": key.to_string()}),
    };
    let client = async |_| {
        let mut pace = interval(Duration::from_millis(200));
        pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            pace.tick().await;
            let outcomes = http.batch((0..10).map(operation)).await;
            assert!(outcomes.iter().all(|it| it["status"] == 200), "{outcomes:?}");
        }
    };
    join_all((0..clients).map(client)).await;
}

/// Waits for the cluster to have each of these sizes in turn and no other, and to stay at the last.
async fn assert_steps(bed: &Bed, sizes: &[usize], still_time: Duration) {
    let (client, start) = (bed.client().unwrap(), Instant::now());
    let (mut seen, mut stepped) = (vec![sizes[0]], start);
    eventually(async || {
        let state = client.cluster().await.unwrap();
        if seen.last() != Some(&state.nodes.len()) {
            println!("{} nodes after {:.1?}", state.nodes.len(), start.elapsed());
            seen.push(state.nodes.len());
            stepped = Instant::now();
        }
        assert!(sizes.starts_with(&seen), "{seen:?} is not the way of {sizes:?}");
        holds(seen == sizes && state.settled && stepped.elapsed() >= still_time, state)
    })
    .await;
}

/// A node is for 100 requests a second. The load is to take the cluster from `min` nodes to three.
async fn assert_follows_a_step(sets_in_ten: usize, clients: usize, min: usize, max: usize) {
    let (least, most) = (min.to_string(), max.to_string());
    let settings = [
        ("scale_provider", "process"),
        ("scale_min", &least),
        ("scale_max", &most),
        ("scale_load", "100"),
        ("scale_cooldown", "1s"),
        ("request_timeout", "30s"),
    ];
    let mut bed = Bed::with_cache(1, &settings).await;
    assert_steps(&bed, &Vec::from_iter(1..=min), Duration::ZERO).await;
    // A burst is no reason to grow.
    bed.http(0).batch((0..KEYS).map(set)).await;

    let mut sizes = Vec::from_iter(min..=3);
    tokio::select! {
        () = load(bed.http(0), clients, sets_in_ten) => unreachable!(),
        () = assert_steps(&bed, &sizes, STILL_TIME) => sizes.reverse(),
    }
    let started = pids(&bed);
    tokio::select! {
        () = load(bed.http(0), 1, sets_in_ten) => unreachable!(),
        () = assert_steps(&bed, &sizes, STILL_TIME) => {}
    }
    eventually(async || holds(pids(&bed).len() == min - 1, pids(&bed))).await;
    let gets = (0..KEYS).map(|key| json!({"op": "get", "key": key.to_string()}));
    assert!(bed.http(0).batch(gets).await.iter().all(|it| it["status"] == 200));
    assert_all_stop(&mut bed, &started).await;
}

#[tokio::test]
async fn a_step_of_nine_gets_to_a_set_adds_nodes_up_to_the_maximum_and_its_end_removes_them() {
    assert_follows_a_step(1, 12, 2, 3).await;
}

/// If copies to backups or to new nodes counted as load, this would call for a fourth node.
#[tokio::test]
async fn a_step_of_five_gets_to_five_sets_adds_only_the_nodes_that_it_needs() {
    assert_follows_a_step(5, 5, 1, 5).await;
}

#[tokio::test]
async fn a_full_cache_adds_nodes_only_if_its_items_are_within_a_quota() {
    let settings = [
        ("scale_provider", "process"),
        ("scale_min", "1"),
        ("scale_cooldown", "1s"),
        ("memory", "8MiB"),
    ];
    let mut bed = Bed::with_cache(1, &settings).await;
    for keys in [0..8_000, 8_000..16_000] {
        bed.http(0).batch(keys.map(set)).await;
    }
    assert_steps(&bed, &[1], STILL_TIME).await;
    bed.http(0).put("/v1/tenants/acme", r#"{"max_bytes": 20000000}"#).await.expect(200);
    // Each of two nodes has every item.
    assert_steps(&bed, &[1, 2, 3], STILL_TIME).await;
    let started = pids(&bed);
    assert_all_stop(&mut bed, &started).await;
}

/// Writes a shell script, in which `$here` is its folder.
fn script(path: &Path, lines: &str) -> String {
    fs::write(path, format!("#!/bin/sh\nhere=${{0%/*}}\n{lines}\n")).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o700)).unwrap();
    path.to_str().unwrap().into()
}

#[tokio::test]
async fn programs_that_fail_or_hang_are_reported_and_tried_again_ever_later() {
    let settings = [("scale_min", "2"), ("scale_timeout", "2s"), ("scale_cooldown", "1s")];
    let mut bed = Bed::empty(&settings).await;
    let here = bed.folder().to_owned();
    // A shell would make several commands of these names.
    let start = script(
        &here.join("start; $(false) 'a' *"),
        r#"echo "$(date +%s%3N) $# $1 $ATOLL_SCALE_NAME $ATOLL_JOIN $ATOLL_CLUSTER_KEY $ATOLL_ADMIN_TOKEN" >>"$here/starts"
           case $(wc -l <"$here/starts") in
           1 | 2) echo "out of machines" >&2; exit 3 ;;
           3) sleep 60 & echo $! >"$here/hung"; wait ;;
           esac"#,
    );
    let stop = script(
        &here.join("stop && exit 1"),
        r#"[ -e "$here/may-stop" ] || { echo "not now"; exit 1; }
           echo "$1 $ATOLL_SCALE_PEER" >>"$here/stops""#,
    );
    bed.set("scale_provider", "command").set("scale_start", start).set("scale_stop", stop);
    bed.add_node(&[]).await.unwrap();
    let await_problem = async |bed: &Bed, part: &str| {
        bed.await_state(|state| state.problems.iter().find(|it| it.contains(part)).cloned()).await
    };
    let lines = |name| {
        let text = fs::read_to_string(here.join(name)).unwrap_or_default();
        Vec::from_iter(
            text.lines().map(|line| Vec::from_iter(line.split_whitespace().map(String::from))),
        )
    };

    assert_mentions(
        &await_problem(&bed, "could not start").await,
        &["status: 3", "out of machines"],
    );
    assert_mentions(&await_problem(&bed, "could not stop").await, &["scale_stop", "not now"]);
    fs::write(here.join("may-stop"), "").unwrap();
    assert_mentions(&await_problem(&bed, "longer than `scale_timeout`").await, &["failure 3"]);
    eventually(async || holds(!is_running(&lines("hung")[0][0]), "its child runs")).await;

    // The test starts the node that the fourth run has promised.
    eventually(async || holds(lines("starts").len() == 4, lines("starts"))).await;
    let starts = lines("starts");
    bed.add_node(&[("scale_name", &starts[3][2])]).await.unwrap();
    // The third run's timeout begins before its own stamp, so it is measured from the second's.
    let stamp = |run: &[String]| run[0].parse::<u64>().unwrap();
    assert!(stamp(&starts[3]) - stamp(&starts[1]) >= 2_000 + 2_000 + 4_000 - 500, "{starts:?}");
    for (run, wait_ms) in starts.windows(2).zip([1_000, 2_000, 4_000]) {
        assert!(stamp(&run[1]) - stamp(&run[0]) >= wait_ms - 500, "{starts:?}");
        let name = &run[0][2];
        assert_eq!(run[0][1..], ["1", name, name, bed.nodes[0].peer(), bed.cluster_key()]);
    }
    let is_well = |problems: &[String]| !problems.iter().any(|it| it.contains("autoscaler"));
    bed.await_state(|it| {
        (is_well(&it.problems) && it.nodes[1].state == NodeState::Up).then_some(())
    })
    .await;

    // Whatever has been ordered is stopped in the end, whether or not it came.
    bed.http(0).delete(&format!("/v1/cluster/nodes/{}", bed.nodes[1].id())).await.expect(202);
    let mut expected = Vec::from_iter(starts.iter().map(|run| vec![run[2].clone()]));
    expected[3].push(bed.nodes[1].peer().into());
    eventually(async || {
        holds(expected.iter().all(|it| lines("stops").contains(it)), lines("stops"))
    })
    .await;
}
