//! Listings: order, prefixes, pages and cursors, across regions and nodes.

use crate::harness::{Bed, Writers, assert_mentions};
use atoll_client::Operation;
use serde_json::json;

async fn fill(bed: &Bed, keys: &[String]) {
    let sets: Vec<_> = keys.iter().map(|key| Operation::set(key, "value")).collect();
    bed.space(0).txn(&sets).await.unwrap();
}

#[tokio::test]
async fn a_listing_comes_in_pages_of_a_thousand_and_the_command_prints_them_all() {
    let bed = Bed::with_regions(1, 8, &[]).await;
    let http = bed.http(0);
    assert_eq!(http.get("objects").await.json(), json!({"objects": [], "cursor": null}));
    let keys: Vec<_> = (0..1001).map(|number| format!("key/{number:04}")).collect();
    fill(&bed, &keys).await;

    assert_eq!(http.keys("").await, keys[..1000]);
    let first = http.get("objects").await.json();
    let rest = format!("cursor={}", first["cursor"].as_str().unwrap());
    assert_eq!(http.keys(&rest).await, keys[1000..]);
    assert_eq!(http.get(&format!("objects?{rest}")).await.json()["cursor"], json!(null));
    assert_eq!(http.keys("limit=10000").await, keys);
    assert_eq!(http.keys("limit=2&prefix=key/05").await, ["key/0500", "key/0501"]);
    assert_eq!(bed.shell().run("ls acme/shop").await.text(), keys.join("\n") + "\n");

    for (query, fault) in [("limit=0", "limit"), ("limit=many", "limit"), ("cursor=*", "cursor")] {
        let message = http.get(&format!("objects?{query}")).await.error(400, "invalid");
        assert_mentions(&message, &[fault]);
    }
}

#[tokio::test]
async fn a_prefix_is_exact_bytes_and_a_key_that_is_not_text_comes_in_base64() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for key in ["a", "a%20b", "a+b", "a/b", "a%FF", "a%FF%FF", "b", "%FF%FF"] {
        http.write(key, "").await;
    }
    for (prefix, count) in
        [("", 8), ("a", 6), ("a%20", 1), ("a%2B", 1), ("a%FF", 2), ("%FF", 1), ("c", 0)]
    {
        assert_eq!(http.keys(&format!("prefix={prefix}")).await.len(), count, "{prefix}");
    }
    let listed = bed.space(0).list("a").page_size(1).all().await.unwrap();
    let encoded: Vec<_> = listed.iter().map(|object| object.key_base64.as_deref()).collect();
    assert_eq!(encoded, [None, None, None, None, Some("Yf8="), Some("Yf//")]);
}

#[tokio::test]
async fn a_listing_neither_skips_nor_repeats_a_key_while_others_write() {
    let bed = Bed::with_regions(3, 8, &[]).await;
    // They sort between the keys that the writers add.
    let stay = |writer| (0..100).map(move |number| format!("written/{writer}/{number:08}-stays"));
    let staying: Vec<_> = (0..4).flat_map(stay).collect();
    fill(&bed, &staying).await;
    let mut writers = Writers::start((0..3).map(|index| bed.http(index)).collect());
    for index in 0..3 {
        writers.progress().await;
        let listed = bed.space(index).list("").page_size(7).all().await.unwrap();
        let keys: Vec<_> = listed.into_iter().map(|object| object.key).collect();
        assert!(keys.is_sorted_by(|a, b| a < b));
        assert!(keys.iter().filter(|key| key.ends_with("stays")).eq(&staying));
    }
    writers.stop().await;
}
