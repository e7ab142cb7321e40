//! Cache spaces, whose items come and go.

use super::open;
use super::socket::{Text, set};
use crate::harness::noise;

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
