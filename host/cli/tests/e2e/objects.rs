//! Single objects: keys, values, conditions, ranges and expiry.

use crate::harness::{Bed, Reply, assert_mentions, eventually, holds, noise};
use futures_util::future::join_all;
use serde_json::json;
use std::time::{Duration, Instant};

fn quoted(version: &str) -> String {
    format!("\"{version}\"")
}

#[tokio::test]
async fn an_object_is_written_read_replaced_and_deleted() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    http.get("objects/key").await.error(404, "not_found");
    let put = http.put("objects/key", "first").await.expect(200);
    let first = put.json()["version"].as_str().unwrap().to_owned();
    assert_eq!(put.header("etag"), quoted(&first));

    let got = http.get("objects/key").await.expect(200);
    assert_eq!((got.text().as_str(), got.header("etag")), ("first", put.header("etag")));
    let head = http.request("HEAD", "objects/key", "").await.expect(200);
    assert_eq!((head.header("content-length"), head.header("etag")), ("5", put.header("etag")));

    let second = http.write("key", "second").await;
    assert!(second.parse::<u64>().unwrap() > first.parse().unwrap());
    assert_eq!(http.read("key").await.unwrap(), "second");
    for _ in 0..2 {
        http.delete("objects/key").await.expect(204);
        http.request("HEAD", "objects/key", "").await.expect(404);
    }
}

#[tokio::test]
async fn values_of_every_size_come_back_exactly_and_empty_is_not_missing() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for size in [0, 1, 4095, 4096, 4097, 8192, (1 << 20) - 1, 1 << 20, (1 << 20) + 1, 2 << 20, 0] {
        let value = noise(size as u64, size);
        let version = http.write("key", value.clone()).await;
        let got = http.get("objects/key").await.expect(200);
        assert!(got.body == value, "{size} bytes came back changed");
        assert_eq!(got.header("etag"), quoted(&version));
        let listed = &http.get("objects").await.json()["objects"];
        assert_eq!(*listed, json!([{"key": "key", "size": size, "version": version}]));
    }
}

#[tokio::test]
async fn a_key_is_exact_with_no_clean_up_of_its_path() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let mut keys = [
        ("a//b", "a//b"),
        ("a/b", "a/b"),
        ("a/../b", "a/../b"),
        ("b", "b"),
        ("B", "B"),
        ("..", ".."),
        ("/b", "/b"),
        ("dir/", "dir/"),
        ("dir", "dir"),
        ("a+b", "a+b"),
        ("a%20b", "a b"),
        ("a%2520b", "a%20b"),
        ("a%3Fb%23", "a?b#"),
        ("a%00", "a\0"),
        ("%C3%A9", "é"),
        ("e%CC%81", "e\u{301}"),
    ];
    for (path, key) in keys {
        http.write(path, key).await;
    }
    for (path, key) in keys {
        assert_eq!(http.read(path).await.unwrap(), key);
        assert_eq!(bed.space(0).get(key).await.unwrap().unwrap().value, key);
    }
    keys.sort_by_key(|(_, key)| *key);
    assert_eq!(http.keys("").await, keys.map(|(_, key)| key));
    http.put("objects/", "value").await.error(400, "invalid");
}

#[tokio::test]
async fn writes_and_deletes_go_ahead_only_if_their_condition_holds() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let put = |value: &'static str| http.put("objects/key", value);
    let refused = |reply: Reply| reply.error(412, "precondition_failed");
    refused(put("no").header("if-match", "*").await);
    refused(http.delete("objects/key").header("if-match", "\"1\"").await);
    let first = put("first").header("if-none-match", "*").await.expect(200);
    refused(put("no").header("if-none-match", "*").await);

    let second = put("second").header("if-match", first.header("etag")).await.expect(200);
    refused(put("no").header("if-match", first.header("etag")).await);
    refused(put("no").header("if-match", "\"nonsense\"").await);
    refused(http.delete("objects/key").header("if-match", first.header("etag")).await);
    assert_eq!(http.read("key").await.unwrap(), "second");

    let either = format!("{}, {}", first.header("etag"), second.header("etag"));
    put("third").header("if-match", either).await.expect(200);
    let last = put("fourth").header("if-match", "*").await.expect(200);
    http.delete("objects/key").header("if-match", last.header("etag")).await.expect(204);
    assert_eq!(http.read("key").await, None);
}

#[tokio::test]
async fn reads_honour_their_conditions() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let old = quoted(&http.write("key", "old").await);
    let new = quoted(&http.write("key", "new").await);
    let unchanged = http.get("objects/key").header("if-none-match", &new).await.expect(304);
    assert_eq!((unchanged.header("etag"), unchanged.body.len()), (new.as_str(), 0));
    http.get("objects/key").header("if-none-match", "*").await.expect(304);
    assert_eq!(http.get("objects/key").header("if-none-match", &old).await.text(), "new");
    assert_eq!(http.get("objects/key").header("if-match", &new).await.text(), "new");
    http.get("objects/key").header("if-match", &old).await.error(412, "precondition_failed");
}

#[tokio::test]
async fn of_racing_conditional_writes_through_all_nodes_exactly_one_wins() {
    let bed = Bed::start(3, &[]).await;
    let endpoints: Vec<_> = (0..3).map(|index| bed.http(index)).collect();
    let mut condition = ("if-none-match", "*".to_owned());
    for _ in 0..10 {
        let put = |racer: usize| {
            let request = endpoints[racer % 3].put("objects/lock", racer.to_string());
            request.header(condition.0, &condition.1).into_future()
        };
        let replies = join_all((0..12).map(put)).await;
        let winner = replies.iter().position(|reply| reply.status == 200).unwrap();
        assert_eq!(replies.iter().filter(|reply| reply.status == 412).count(), 11, "{replies:?}");
        for http in &endpoints {
            assert_eq!(http.read("lock").await.unwrap(), winner.to_string());
        }
        condition = ("if-match", replies[winner].header("etag").to_owned());
    }
}

#[tokio::test]
async fn a_range_gives_just_its_bytes() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for size in [100, 10_000, 3_000_000] {
        let value = noise(7, size);
        http.write("key", value.clone()).await;
        let get = |range: &str| http.get("objects/key").header("range", format!("bytes={range}"));
        for (range, start, end) in [
            ("0-0".to_owned(), 0, 1),
            ("10-".to_owned(), 10, size),
            ("-10".to_owned(), size - 10, size),
            (format!("-{}", size + 1), 0, size),
            (format!("{}-{}", size / 3, size - 2), size / 3, size - 1),
            (format!("90-{}", u64::MAX), 90, size),
        ] {
            let reply = get(&range).await.expect(206);
            assert!(reply.body == value[start..end], "{range} of {size} bytes");
            assert_eq!(reply.header("content-range"), format!("bytes {start}-{}/{size}", end - 1));
        }
        let past = get(&format!("{size}-")).await;
        past.error(416, "range_not_satisfiable");
        assert_eq!(past.header("content-range"), format!("bytes */{size}"));
        for ignored in ["0-1,5-6", "9-3", "x"] {
            assert!(get(ignored).await.expect(200).body == value);
        }
    }
}

#[tokio::test]
async fn an_object_expires_unless_it_is_written_again_without_a_ttl() {
    let bed = Bed::single().await;
    let (http, started) = (bed.http(0), Instant::now());
    http.write("kept?ttl=1", "first").await;
    http.write("kept", "second").await;
    http.write("long?ttl=3600", "value").await;
    http.write("large?ttl=1", noise(1, 1_500_000)).await;
    http.post("txn", json!([{"op": "set", "key": "set", "value": 1, "ttl": 1}])).await.expect(200);
    http.write("brief?ttl=1", "value").await;

    eventually(async || holds(http.read("brief").await.is_none(), "it has not expired")).await;
    assert!(started.elapsed() >= Duration::from_millis(900));
    assert_eq!(http.keys("").await, ["kept", "long"]);
    http.put("objects/brief", "again").header("if-none-match", "*").await.expect(200);
    for ttl in ["0", "-1", "soon", ""] {
        let message = http.put(&format!("objects/key?ttl={ttl}"), "").await.error(400, "invalid");
        assert!(message.contains("ttl") || message.contains("time to live"), "{message}");
    }
    assert_mentions(&http.put("objects/key?tll=1", "").await.error(400, "invalid"), &["tll"]);
}
