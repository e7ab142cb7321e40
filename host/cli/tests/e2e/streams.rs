//! Large objects, which are streamed and appear at once or not at all.

use crate::harness::{Bed, MIB, Wire, assert_mentions, noise};

const CHUNKED: &str = "transfer-encoding: chunked";

async fn await_staged(bed: &Bed, bytes: usize) {
    bed.await_state(|state| (state.nodes[0].bytes >= bytes as u64).then_some(())).await;
}

#[tokio::test]
async fn an_object_larger_than_a_transaction_is_read_whole_through_every_node() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    let value = noise(1, 40 * MIB + 123);
    let follower = (bed.leader().await + 1) % 3;
    let version = bed.http(follower).write("large", value.clone()).await;
    for index in 0..3 {
        let got = bed.space(index).get("large").await.unwrap().unwrap();
        assert!(got.value == value && got.version == version);
    }
    let head = bed.http(follower).request("HEAD", "objects/large", "").await.expect(200);
    assert_eq!(head.header("content-length"), value.len().to_string());
}

#[tokio::test]
async fn an_upload_is_invisible_until_its_last_byte() {
    let bed = Bed::single().await;
    let (http, value) = (bed.http(0), noise(1, 5 * MIB));
    http.write("key", "old").await;
    let mut upload = Wire::begin(&http, "PUT", "objects/key", &[CHUNKED]).await;
    for chunk in value.chunks(100_003) {
        upload.send_chunk(chunk).await;
    }
    await_staged(&bed, 3 * MIB).await;
    assert_eq!(http.read("key").await.unwrap(), "old");

    upload.send_chunk(b"").await;
    assert_mentions(&upload.reply().await, &["HTTP/1.1 200"]);
    assert!(http.get("objects/key").await.body == value);
}

#[tokio::test]
async fn an_upload_that_is_cut_off_leaves_nothing() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let version = http.write("kept", "old").await;
    for (key, size) in [("kept", 10), ("kept", 3 * MIB), ("new", 10), ("new", 3 * MIB)] {
        let (path, length) = (format!("objects/{key}"), format!("content-length: {}", size + 1));
        let mut sized = Wire::begin(&http, "PUT", &path, &[&length]).await;
        sized.send(&noise(1, size)).await;
        let mut chunked = Wire::begin(&http, "PUT", &path, &[CHUNKED]).await;
        chunked.send_chunk(&noise(2, size)).await;
        for mut upload in [sized, chunked] {
            upload.cut().await;
            assert!(!upload.reply().await.contains("HTTP/1.1 2"));
        }
    }
    assert_eq!(http.keys("").await, ["kept"]);
    let kept = bed.space(0).get("kept").await.unwrap().unwrap();
    assert_eq!((&kept.value[..], kept.version), (&b"old"[..], version));
}

#[tokio::test]
async fn an_uploads_condition_is_judged_when_it_ends() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let mut upload = Wire::begin(&http, "PUT", "objects/key", &[CHUNKED, "if-none-match: *"]).await;
    upload.send_chunk(&noise(1, 4 * MIB)).await;
    await_staged(&bed, 2 * MIB).await;
    http.write("key", "first").await;
    upload.send_chunk(b"").await;
    assert_mentions(&upload.reply().await, &["HTTP/1.1 412"]);
    assert_eq!(http.read("key").await.unwrap(), "first");
}

#[tokio::test]
async fn a_download_keeps_its_version_while_the_object_is_replaced() {
    let bed = Bed::single().await;
    // More than the sockets' buffers hold, so that the node has yet to read most of it.
    let (http, old) = (bed.http(0), noise(1, 24 * MIB));
    http.write("key", old.clone()).await;
    let mut download = Wire::begin(&http, "GET", "objects/key", &[]).await;
    assert_mentions(&download.head().await, &["HTTP/1.1 200"]);
    http.write("key", "new").await;
    assert!(download.rest().await == old);
}

#[tokio::test]
async fn a_body_that_stops_arriving_is_a_408() {
    let bed = Bed::start(1, &[("body_timeout", "500ms")]).await;
    let http = bed.http(0);
    let mut stalled = Vec::new();
    for (method, path) in [("PUT", "objects/key"), ("POST", "txn"), ("PUT", "modules/bank")] {
        let mut request = Wire::begin(&http, method, path, &["content-length: 10"]).await;
        request.send(b"[").await;
        stalled.push(request);
    }
    for request in stalled {
        assert_mentions(&request.reply().await, &["HTTP/1.1 408", "request_timeout"]);
    }
    assert_eq!(http.read("key").await, None);
}
