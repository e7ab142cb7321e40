//! `Idempotency-Key`: a request applies once, whichever nodes it is sent to.

use crate::harness::{Bed, HttpClient, MIB, Reply, eventually, holds, noise};
use futures_util::future::join_all;
use serde_json::json;

const KEY: &str = "idempotency-key";

async fn count(http: &HttpClient, key: &str) -> Reply {
    http.post("txn", json!([{"op": "add", "key": "count", "delta": 1}])).header(KEY, key).await
}

#[tokio::test]
async fn every_node_gives_the_first_reply_of_every_kind_of_write() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    bed.deploy("probe").await;
    let add = |key| json!({"op": "add", "key": key, "delta": 1});
    for (method, path, body) in [
        ("POST", "call/probe/busy", json!({"key": "called"}).to_string().into()),
        ("POST", "batch", json!([add("batched"), add("batched")]).to_string().into()),
        ("POST", "txn", json!([add("joined"), add("joined")]).to_string().into()),
        ("PUT", "objects/small", noise(1, 10)),
        ("PUT", "objects/large", noise(2, 3 * MIB)),
    ] {
        let send = |index: usize| {
            bed.http(index % 3).request(method, path, body.clone()).header(KEY, path).into_future()
        };
        let mut replies = join_all((0..6).map(send)).await;
        for index in 0..3 {
            replies.push(send(index).await);
        }
        let first = &replies[0].body;
        assert!(replies.iter().all(|it| it.status == 200 && it.body == first), "{replies:?}");
    }
    for (key, value) in [("called", "1"), ("batched", "2"), ("joined", "2")] {
        assert_eq!(bed.http(0).read(key).await.unwrap(), value);
    }

    bed.http(0).delete("objects/small").header(KEY, "delete").await.expect(204);
    bed.http(1).write("small", "again").await;
    bed.http(2).delete("objects/small").header(KEY, "delete").await.expect(204);
    assert_eq!(bed.http(0).read("small").await.unwrap(), "again");
    assert_eq!(bed.http(0).keys("").await, ["batched", "called", "joined", "large", "small"]);
}

#[tokio::test]
async fn the_same_key_with_another_request_is_a_conflict() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    http.put("objects/key", "first").header(KEY, "small").await.expect(200);
    for request in [
        http.put("objects/key", "second"),
        http.put("objects/other", "first"),
        http.put("objects/key?ttl=5", "first"),
        http.delete("objects/key"),
    ] {
        request.header(KEY, "small").await.error(409, "conflict");
    }
    count(&http, "small").await.error(409, "conflict");
    http.put("objects/large", noise(1, 2 * MIB)).header(KEY, "large").await.expect(200);
    http.put("objects/large", noise(2, 2 * MIB)).header(KEY, "large").await.error(409, "conflict");
    assert_eq!(http.read("key").await.unwrap(), "first");

    count(&http, &"k".repeat(255)).await.expect(200);
    count(&http, &"k".repeat(256)).await.error(400, "invalid");
}

#[tokio::test]
async fn a_request_that_failed_or_wrote_nothing_leaves_no_trace() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    http.write("count", "not a number").await;
    count(&http, "key").await.expect(400);
    http.post("txn", json!([{"op": "get", "key": "count"}])).header(KEY, "key").await.expect(200);
    http.write("count", "0").await;
    count(&http, "key").await.expect(200);
    assert_eq!(http.read("count").await.unwrap(), "1");
}

#[tokio::test]
async fn a_key_is_remembered_across_a_crash() {
    let mut bed = Bed::single().await;
    let first = count(&bed.http(0), "key").await.expect(200);
    bed.restart(0).await.unwrap();
    assert_eq!(count(&bed.http(0), "key").await.expect(200).body, first.body);
    assert_eq!(bed.http(0).read("count").await.unwrap(), "1");
}

#[tokio::test]
async fn a_key_is_forgotten_after_idempotency_time() {
    let bed = Bed::start(1, &[("idempotency_time", "500ms")]).await;
    let http = bed.http(0);
    let first = count(&http, "key").await.expect(200);
    eventually(async || {
        holds(count(&http, "key").await.expect(200).body != first.body, "it is remembered")
    })
    .await;
    assert_eq!(http.read("count").await.unwrap(), "2");
}
