//! Cache spaces, whose items come and go.

use super::socket::{Text, set};
use super::{LISTEN, open, text};
use crate::harness::{Bed, MIB, SPACE, noise};
use futures_util::future::join_all;
use serde_json::json;

/// Stores `bytes` in values of one size, under the keys `PREFIX-0` and up.
async fn flood(client: &mut Text, prefix: &str, size: usize, bytes: usize) {
    let (value, numbers) = (noise(0, size), Vec::from_iter(0..bytes / size));
    for numbers in numbers.chunks((MIB / 4).div_ceil(size)) {
        let sets: Vec<_> =
            numbers.iter().map(|it| set(&format!("{prefix}-{it}"), &value)).collect();
        assert_eq!(client.ask(sets.concat()).await, "STORED\r\n".repeat(sets.len()));
    }
}

/// Writes ten times `memory` through all nodes, none of which may grow by more than `most`. In MiB.
async fn assert_growth(nodes: usize, memory: usize, most: usize) {
    let bed = Bed::with_cache(nodes, &[LISTEN, ("memory", &format!("{memory}MiB"))]).await;
    let idle: Vec<_> = (0..nodes).map(|node| bed.resident(node, "VmRSS")).collect();
    let mut clients = join_all((0..nodes).map(|node| text(&bed, node, SPACE))).await;
    for size in [300, 900, 3_000, 500_000, 10_000, 1_500, 60_000, 600, 200_000, 5_000] {
        join_all(clients.iter_mut().enumerate().map(async |(node, client)| {
            flood(client, &format!("{size}-{node}"), size, memory * MIB / nodes).await
        }))
        .await;
    }
    let held = clients[0].stat("bytes").await as usize * nodes.min(2) / MIB;
    assert!(held > memory * 3 / 4 * nodes.min(2), "only {held} MiB are held");
    for (node, idle) in idle.into_iter().enumerate() {
        let peak = bed.resident(node, "VmHWM");
        println!("node {node} of {nodes}: {idle} MiB when idle, {peak} MiB at most");
        assert!(peak <= idle + most);
    }
}

#[tokio::test]
async fn a_node_that_is_sent_ten_times_its_memory_stays_within_it() {
    assert_growth(1, 128, 128 + 128 / 5).await;
}

/// Messages between nodes take a fixed amount, which is under a fifth only of a far larger `memory`.
#[tokio::test]
async fn nodes_that_back_each_other_up_need_only_their_buffers_besides() {
    assert_growth(3, 24, 24 + 56).await;
}

#[tokio::test]
async fn a_flood_takes_nothing_from_a_tenant_that_is_within_its_quota() {
    let bed = Bed::with_cache(3, &[LISTEN, ("memory", "16MiB")]).await;
    let quota = json!({"max_bytes": 12 * MIB}).to_string();
    bed.http(0).put("/v1/tenants/acme", quota).await.expect(200);
    bed.create_cache("flood/cache").await;
    let (mut own, mut other) = (text(&bed, 0, SPACE).await, text(&bed, 1, "flood/cache").await);
    // The second half comes when memory is full, and makes it the larger tenant on some nodes.
    for half in ["first", "second"] {
        flood(&mut own, half, 1_024, 5 * MIB).await;
        flood(&mut other, half, 2_000, 40 * MIB).await;
    }
    assert_eq!(own.stat("curr_items").await, 10 * 1_024);
    assert_eq!(own.get("first-0").await.unwrap(), noise(0, 1_024));
    assert_eq!(other.get("first-0").await, None);
}

#[tokio::test]
async fn a_multi_get_of_large_values_is_answered_in_full_by_every_node() {
    let bed = Bed::with_cache(3, &[LISTEN]).await;
    flood(&mut text(&bed, 0, SPACE).await, "k", 100_000, 6_000_000).await;
    let keys: String = (0..60).map(|number| format!(" k-{number}")).collect();
    for node in 0..3 {
        let mut client = text(&bed, node, SPACE).await;
        let entries = client.entries(format!("get{keys}\r\n").as_bytes()).await;
        let values = entries.into_iter().filter_map(|(_, value)| value);
        assert!(values.eq(std::iter::repeat_n(noise(0, 100_000), 60)));
    }
}

#[tokio::test]
async fn items_that_are_read_outlast_those_that_are_not() {
    let bed = Bed::with_cache(3, &[LISTEN, ("memory", "8MiB")]).await;
    let mut client = text(&bed, 0, SPACE).await;
    flood(&mut client, "old", 1_000, 100_000).await;
    for round in 0..40 {
        for number in 0..50 {
            assert!(client.get(&format!("old-{number}")).await.is_some(), "{round}, {number}");
        }
        flood(&mut client, &format!("new-{round}"), 1_000, MIB / 2).await;
    }
    assert_eq!(client.get("old-99").await, None);
}

#[tokio::test]
async fn memory_that_is_full_of_small_items_makes_room_for_large_ones() {
    let bed = open("cache", &[("memory", "16MiB")]).await;
    let mut client = Text::connect(bed.nodes[0].memcache()).await;
    let small = noise(0, 3_000);
    for round in 0..20 {
        let sets = (0..500).map(|index| set(&format!("small-{round}-{index}"), &small));
        assert_eq!(client.ask(sets.collect::<Vec<_>>().concat()).await, "STORED\r\n".repeat(500));
    }
    let held = client.stat("curr_items").await;
    assert!((2_000..6_000).contains(&held), "{held}");

    for seed in 0..10 {
        assert_eq!(client.set(&format!("large-{seed}"), noise(seed, 500_000)).await, "STORED\r\n");
    }
    for seed in 0..10 {
        assert!(client.get(&format!("large-{seed}")).await.unwrap() == noise(seed, 500_000));
    }
}

#[tokio::test]
async fn a_meta_get_tells_whether_the_item_had_been_read() {
    let bed = open("cache", &[]).await;
    let mut client = Text::connect(bed.nodes[0].memcache()).await;
    let said = client
        .ask("ms a 1\r\nx\r\nmg a h u\r\nmg a h\r\nmg a h\r\nms a 1\r\ny\r\nmg a h\r\n")
        .await;
    assert_eq!(said, "HD\r\nHD h0\r\nHD h0\r\nHD h1\r\nHD\r\nHD h0\r\n");
}
