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
    let version = bed.door(follower).write("large", value.clone()).await;
    for index in 0..3 {
        let got = bed.space(index).get("large").await.unwrap().unwrap();
        assert!(got.value == value && got.version == version);
    }
    let head = bed.door(follower).request("HEAD", "objects/large", "").await.expect(200);
    assert_eq!(head.header("content-length"), value.len().to_string());
}

#[tokio::test]
async fn an_upload_is_invisible_until_its_last_byte() {
    let bed = Bed::single().await;
    let (door, value) = (bed.door(0), noise(1, 5 * MIB));
    door.write("key", "old").await;
    let mut upload = Wire::begin(&door, "PUT", "objects/key", &[CHUNKED]).await;
    for chunk in value.chunks(100_003) {
        upload.send_chunk(chunk).await;
    }
    await_staged(&bed, 3 * MIB).await;
    assert_eq!(door.read("key").await.unwrap(), "old");

    upload.send_chunk(b"").await;
    assert_mentions(&upload.reply().await, &["HTTP/1.1 200"]);
    assert!(door.get("objects/key").await.body == value);
}

#[tokio::test]
async fn an_upload_that_is_cut_off_leaves_nothing() {
    let bed = Bed::single().await;
    let door = bed.door(0);
    let version = door.write("kept", "old").await;
    for (key, size) in [("kept", 10), ("kept", 3 * MIB), ("new", 10), ("new", 3 * MIB)] {
        let (path, length) = (format!("objects/{key}"), format!("content-length: {}", size + 1));
        let mut sized = Wire::begin(&door, "PUT", &path, &[&length]).await;
        sized.send(&noise(1, size)).await;
        let mut chunked = Wire::begin(&door, "PUT", &path, &[CHUNKED]).await;
        chunked.send_chunk(&noise(2, size)).await;
        for mut upload in [sized, chunked] {
            upload.cut().await;
            assert!(!upload.reply().await.contains("HTTP/1.1 2"));
        }
    }
    assert_eq!(door.keys("").await, ["kept"]);
    let kept = bed.space(0).get("kept").await.unwrap().unwrap();
    assert_eq!((&kept.value[..], kept.version), (&b"old"[..], version));
}

#[tokio::test]
async fn an_uploads_condition_is_judged_when_it_ends() {
    let bed = Bed::single().await;
    let door = bed.door(0);
    let mut upload = Wire::begin(&door, "PUT", "objects/key", &[CHUNKED, "if-none-match: *"]).await;
    upload.send_chunk(&noise(1, 4 * MIB)).await;
    await_staged(&bed, 2 * MIB).await;
    door.write("key", "first").await;
    upload.send_chunk(b"").await;
    assert_mentions(&upload.reply().await, &["HTTP/1.1 412"]);
    assert_eq!(door.read("key").await.unwrap(), "first");
}

#[tokio::test]
async fn a_download_keeps_its_version_while_the_object_is_replaced() {
    let bed = Bed::single().await;
    // More than the sockets' buffers hold, so that the node has yet to read most of it.
    let (door, old) = (bed.door(0), noise(1, 24 * MIB));
    door.write("key", old.clone()).await;
    let mut download = Wire::begin(&door, "GET", "objects/key", &[]).await;
    assert_mentions(&download.head().await, &["HTTP/1.1 200"]);
    door.write("key", "new").await;
    assert!(download.rest().await == old);
}

#[tokio::test]
async fn a_body_that_stops_arriving_is_a_408() {
    let bed = Bed::start(1, &[("body_timeout", "500ms")]).await;
    let door = bed.door(0);
    let mut stalled = Vec::new();
    for (method, path) in [("PUT", "objects/key"), ("POST", "txn"), ("PUT", "modules/bank")] {
        let mut request = Wire::begin(&door, method, path, &["content-length: 10"]).await;
        request.send(b"[").await;
        stalled.push(request);
    }
    for request in stalled {
        assert_mentions(&request.reply().await, &["HTTP/1.1 408", "request_timeout"]);
    }
    assert_eq!(door.read("key").await, None);
}
