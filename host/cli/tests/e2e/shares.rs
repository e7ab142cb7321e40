//! What one caller can hold of a node, and for how long.

use crate::harness::{Bed, HttpClient, MIB, Wire, assert_mentions, eventually, holds, noise};
use serde_json::json;
use std::time::Duration;

/// A client with a token of `acme`, and one with a token of another tenant that has a space too.
async fn tenants(bed: &Bed) -> (HttpClient, HttpClient) {
    let ours = bed.http(0).with_token(&bed.token("acme", "owner").await);
    let theirs = ours.with_token(&bed.token("rival", "owner").await);
    theirs.put("/v1/spaces/rival/shop", "").await.expect(201);
    (ours, theirs)
}

#[tokio::test]
async fn one_tenants_open_requests_keep_out_neither_another_nor_the_admin() {
    let bed = Bed::start(1, &[("max_requests", "4")]).await;
    let (ours, theirs) = tenants(&bed).await;
    let mut held = Vec::new();
    for _ in 0..2 {
        let headers = ["content-length: 1", "expect: 100-continue"];
        let mut request = Wire::begin(&ours, "PUT", "objects/key", &headers).await;
        assert_mentions(&request.head().await, &["HTTP/1.1 100"]);
        held.push(request);
    }
    assert_mentions(&ours.get("objects").await.error(429, "overloaded"), &["max_requests"]);
    theirs.get("/v1/spaces/rival/shop/objects").await.expect(200);
    bed.http(0).get("objects").await.expect(200);
}

#[tokio::test]
async fn replies_that_are_not_read_use_up_only_their_tenants_memory() {
    let bed = Bed::single().await;
    let (ours, theirs) = tenants(&bed).await;
    ours.write("zeros", vec![0; 48 * MIB]).await;
    let get = json!([{"op": "get", "key": "zeros"}]);
    let (body, mut held) = (get.to_string(), Vec::new());
    // As base64 each takes 64 MiB and a little, of a share of 512 MiB.
    for wanted in [200, 200, 200, 200, 200, 200, 200, 429] {
        let length = format!("content-length: {}", body.len());
        let mut request = Wire::begin(&ours, "POST", "txn", &[&length]).await;
        request.send(body.as_bytes()).await;
        assert_mentions(&request.head().await, &[&format!("HTTP/1.1 {wanted}")]);
        held.push(request);
    }
    let writing = json!([{"op": "add", "key": "count", "delta": 1}, get[0]]);
    ours.post("batch", writing).await.error(504, "outcome_unknown");
    assert_eq!(ours.read("count").await.unwrap(), "1");
    theirs.put("/v1/spaces/rival/shop/objects/key", noise(1, 2 * MIB)).await.expect(200);
    bed.http(0).post("txn", get.clone()).await.expect(200);

    held.clear();
    eventually(async || {
        let reply = ours.post("txn", get.clone()).await;
        holds(reply.status == 200, reply.status)
    })
    .await;
}

#[tokio::test]
async fn a_body_that_trickles_is_cut_off_and_one_that_keeps_up_is_not() {
    let bed = Bed::start(1, &[("body_timeout", "5s")]).await;
    // Each takes longer than that in all.
    let upload = async |piece| {
        let length = format!("content-length: {}", 70 * piece);
        let mut request = Wire::begin(&bed.http(0), "PUT", "objects/key", &[&length]).await;
        for _ in 0..70 {
            request.offer(&vec![0; piece]).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        request.reply().await
    };
    let (trickling, steady) = tokio::join!(upload(1), upload(8192));
    assert_mentions(&trickling, &["HTTP/1.1 408"]);
    assert_mentions(&steady, &["HTTP/1.1 200"]);
}

#[tokio::test]
async fn messagepack_values_may_not_swell_past_max_transaction() {
    let bed = Bed::start(1, &[("max_transaction", "64KiB")]).await;
    let http = bed.http(0).with_token(&bed.token("acme", "read").await);
    // 8,000 nulls take a byte each, and five as JSON.
    let start = b"\x83\xA2op\xA3set\xA3key\xA1k\xA5value\xDC\x1F\x40";
    let set = [&start[..], &[0xC0; 8000]].concat();
    let request = http.request("POST", "batch", [&[0x92], &set[..], &set[..]].concat());
    let reply = request.header("content-type", "application/msgpack").await;
    assert_mentions(&reply.error(413, "limit_exceeded"), &["operation 1", "max_transaction"]);
}
