//! Regions split, merge and move, and spread a space's bytes.

use crate::harness::{Bed, MIB, Writers, eventually, holds, noise, regions_of};
use atoll_client::{Operation, api};
use serde_json::{Value, json};

const VALUE_BYTES: usize = 2048;

fn value(key: usize) -> String {
    hex::encode(noise(key as u64, VALUE_BYTES / 2))
}

/// Runs an operation on each of the keys that [`fill`] makes for `bytes`, and gives the results.
async fn each_key(
    bed: &Bed,
    node: usize,
    bytes: usize,
    on: fn(String, usize) -> Operation,
) -> Vec<Value> {
    let keys = 0..bytes / VALUE_BYTES;
    let operations: Vec<_> = keys.map(|key| on(format!("bulk/{key}"), key)).collect();
    let mut results = Vec::new();
    for operations in operations.chunks(256) {
        let outcomes = bed.space(node).txn(operations).await.unwrap();
        results.extend(outcomes.iter().map(|outcome| outcome.json::<Value>().unwrap()));
    }
    results
}

async fn fill(bed: &Bed, bytes: usize) {
    each_key(bed, 0, bytes, |name, key| Operation::set(name, value(key))).await;
}

async fn verify(bed: &Bed, node: usize, bytes: usize) {
    let results = each_key(bed, node, bytes, |name, _| Operation::get(name)).await;
    for (key, result) in results.iter().enumerate() {
        assert!(result["value"] == value(key), "bulk/{key} is {result}");
    }
}

/// Waits until no region is over `most` bytes, and the nodes hold two copies of each and no more.
async fn await_spread(bed: &Bed, total: usize, most: usize) -> api::Cluster {
    bed.await_state(|state| {
        let sizes = || regions_of(state).iter().map(|region| region.bytes as usize);
        let held: u64 = state.nodes.iter().map(|node| node.bytes).sum();
        // A node's own figure trails the tables by a heartbeat.
        let is_current = |node: &api::Node| {
            let own = regions_of(state).iter().filter(|region| region.holders.contains(&node.id));
            node.bytes == own.map(|region| region.bytes).sum::<u64>()
        };
        let is_split = sizes().sum::<usize>() >= total && sizes().all(|size| size <= most);
        let is_spread =
            held as usize == 2 * sizes().sum::<usize>() && state.nodes.iter().all(is_current);
        (state.settled && is_split && is_spread).then(|| state.clone())
    })
    .await
}

#[tokio::test]
async fn six_nodes_hold_a_third_each_and_a_join_moves_data_among_three() {
    let total = 12 * MIB;
    let mut bed = Bed::start(6, &[("region_split", "512KiB"), ("migration", "false")]).await;
    fill(&bed, total).await;
    let before = await_spread(&bed, total, MIB / 2).await;
    let parts: Vec<_> = before.nodes.iter().map(|node| node.bytes as f64 / total as f64).collect();
    println!("six nodes hold these parts of {} regions: {parts:.2?}", regions_of(&before).len());
    assert!((parts.iter().sum::<f64>() / 6.0 - 1.0 / 3.0).abs() < 0.02);
    assert!(parts.iter().all(|part| (0.15..0.55).contains(part)));

    bed.grow_to(7).await.unwrap();
    let after = await_spread(&bed, total, MIB / 2).await;
    let activity = |node: &api::Node| (node.bytes, node.moved_in, node.moved_out);
    let unchanged =
        before.nodes.iter().zip(&after.nodes).filter(|(a, b)| activity(a) == activity(b));
    assert!(unchanged.count() >= 4, "{:?} became {:?}", before.nodes, after.nodes);
    let newcomer = &after.nodes[6];
    assert!(newcomer.bytes as usize > total / 10, "{newcomer:?}");
    assert!(newcomer.moved_in >= newcomer.bytes, "{newcomer:?}");
    verify(&bed, 6, total).await;
}

#[tokio::test]
async fn regions_split_as_they_fill_and_merge_as_they_empty_while_no_request_fails() {
    let settings = [("region_split", "1MiB"), ("merge_after", "300ms")];
    let bed = Bed::with_regions(3, 2, &settings).await;
    let writers = Writers::start((0..3).map(|index| bed.http(index)).collect());
    fill(&bed, 6 * MIB).await;
    let is_split = |state: &api::Cluster| state.settled && regions_of(state).len() >= 8;
    bed.await_state(|state| is_split(state).then_some(())).await;
    verify(&bed, 2, 6 * MIB).await;

    each_key(&bed, 1, 6 * MIB, |name, _| Operation::delete(name)).await;
    let is_merged = |state: &api::Cluster| state.settled && regions_of(state).len() == 2;
    bed.await_state(|state| is_merged(state).then_some(())).await;
    writers.stop().await.verify(&bed.space(1)).await;
    assert_eq!(bed.http(0).keys("prefix=bulk").await, [""; 0]);
}

#[tokio::test]
async fn a_region_that_is_read_hard_splits() {
    let bed = Bed::start(3, &[("region_hot", "50"), ("migration", "false")]).await;
    // Reads that run on the leader count as its lane's load, which no split would spread.
    let (http, client) = (bed.http((bed.leader().await + 1) % 3), bed.client().unwrap());
    eventually(async || {
        for key in 0..100 {
            assert_eq!(http.read(&key.to_string()).await, None);
        }
        let state = client.cluster().await.unwrap();
        holds(regions_of(&state).len() > 1, state.lanes)
    })
    .await;
}

#[tokio::test]
async fn a_throttled_move_survives_the_death_of_either_end() {
    let total = 4 * MIB;
    let mut bed = Bed::with_regions(3, 4, &[("move_rate", "1MiB")]).await;
    fill(&bed, total).await;
    // The first page comes at once, and the rate decides how long the move is then under way.
    let newcomer = bed.add_node(&[("move_rate", "16KiB")]).await.unwrap();
    let source_of_move = |state: &api::Cluster| {
        let moving = regions_of(state).iter().find(|region| !region.incoming.is_empty())?;
        (state.nodes[newcomer].moved_in > 0).then(|| moving.holders[0].clone())
    };
    bed.await_state(source_of_move).await;
    bed.nodes[newcomer].settings.insert("move_rate".into(), "200KiB".into());
    bed.restart(newcomer).await.unwrap();
    let source = bed.index_of(&bed.await_state(source_of_move).await).unwrap();
    bed.restart(source).await.unwrap();

    bed.settle().await;
    await_spread(&bed, total, total).await;
    bed.nodes[source].kill();
    verify(&bed, newcomer, total).await;
}

#[tokio::test]
async fn a_lane_moves_to_the_node_that_uses_it() {
    let bed = Bed::start(3, &[]).await;
    let user = (bed.leader().await + 1) % 3;
    let (http, mut count) = (bed.http(user), 0);
    let adds = json!(vec![json!({"op": "add", "key": "count", "delta": 1}); 100]);
    eventually(async || {
        let outcomes = http.post("batch", adds.clone()).await.expect(200).json();
        assert!(outcomes.as_array().unwrap().iter().all(|it| it["status"] == 200), "{outcomes}");
        count += 100;
        holds(bed.leader().await == user, "the lane has not moved")
    })
    .await;
    assert_eq!(http.read("count").await.unwrap(), count.to_string());
}
