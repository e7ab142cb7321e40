//! Watches: ordered, whole transactions, with no gap.

use crate::harness::{Bed, Process, Wire, assert_mentions, eventually, holds, noise};
use atoll_client::{Operation, Watch};
use serde_json::{Value, json};

/// The changes of the next commit.
async fn next(watch: &mut Watch) -> Value {
    json!(watch.next().await.unwrap().changes)
}

#[tokio::test]
async fn a_watch_reports_whole_commits_under_its_prefix() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (http, space) = (bed.http(0), bed.space(0));
    http.write("a/before", "unseen").await;
    let mut watch = space.watch("a/", None).await.unwrap();
    let start = watch.position().to_owned();

    http.write("b", "elsewhere").await;
    let operations = [
        Operation::set("a/2", "two\nlines"),
        Operation::set(b"a/\xff", [0, 1]),
        Operation::set("b", "elsewhere"),
        Operation::add("a/1", 5),
        Operation::delete("a/before"),
    ];
    space.txn(&operations).await.unwrap();
    let first = json!([
        {"key": "a/1", "deleted": false, "size": 1, "value": "5"},
        {"key": "a/2", "deleted": false, "size": 9, "value": "two\nlines"},
        {"key": "a/before", "deleted": true},
        {"key": "a/\u{fffd}", "key_base64": "YS//", "deleted": false, "size": 2, "value_base64": "AAE="},
    ]);
    assert_eq!(next(&mut watch).await, first);

    let version = http.write("a/large", noise(1, 3 << 20)).await;
    http.call("probe/write", json!({"key": "a/large", "offset": 9, "value": "x"})).await;
    for _ in 0..2 {
        let large = json!([{"key": "a/large", "deleted": false, "size": 3 << 20}]);
        assert_eq!(next(&mut watch).await, large);
    }
    http.call("probe/set", json!({"key": "a/brief", "ttl_ms": 50})).await;
    assert!(next(&mut watch).await[0]["expires_at_ms"].is_u64());
    assert_eq!(next(&mut watch).await, json!([{"key": "a/brief", "deleted": true}]));

    // The command, and a bare reader of server-sent events, resume where they are told to.
    let printed = bed.shell().run(&format!("watch acme/shop a/ --after {start} -n 2")).await.text();
    assert_mentions(&printed, &[" set a/2 two\\nlines\n", " del a/before\n", &version, "3.0 MiB"]);
    let token = bed.token("acme", "read").await;
    let (reader, resume) = (http.with_token(&token), format!("last-event-id: {start}"));
    let mut wire = Wire::begin(&reader, "GET", "watch?prefix=a/large", &[&resume]).await;
    assert_mentions(&wire.head().await, &["200 OK", "text/event-stream", "x-accel-buffering: no"]);
    wire.until(&format!("id: {version}\ndata: {{")).await;
    let id = http.get("/v1/tenants/acme/tokens").await.json()["tokens"][0]["id"].clone();
    http.delete(&format!("/v1/tenants/acme/tokens/{}", id.as_str().unwrap())).await.expect(204);
    http.write("a/large-secret", "after the token was revoked").await;
    let stream = wire.reply().await;
    assert_mentions(&stream, &["event: error", "unauthorized"]);
    assert!(!stream.contains("secret"), "{stream}");

    http.get("watch?after=soon").await.error(400, "invalid");
    http.get(&format!("watch?after={}", u64::MAX)).await.error(410, "too_far_behind");
    http.with_token(&bed.token("acme", "call").await).get("watch").await.error(403, "forbidden");
    http.with_token(&bed.token("rival", "owner").await).get("watch").await.error(404, "not_found");
    http.delete("").await.expect(204);
    let mut ended = watch.next().await;
    while ended.is_ok() {
        ended = watch.next().await;
    }
    assert_eq!(ended.unwrap_err().code(), "not_found");
}

#[tokio::test]
async fn no_commit_is_skipped_or_repeated_as_the_leader_and_the_readers_node_are_killed() {
    // With frequent checkpoints the log would soon be trimmed, were it not watched.
    let mut bed = Bed::with_regions(3, 4, &[("checkpoint_interval", "100ms")]).await;
    let leader = bed.leader().await;
    let mut near = bed.space(leader).watch("", None).await.unwrap();
    let mut far = bed.space((leader + 1) % 3).watch("", None).await.unwrap();
    let (start, space) = (near.position().to_owned(), bed.space((leader + 2) % 3));
    let write = async |count| {
        for _ in 0..count {
            space.txn(&[Operation::add("left", 1), Operation::add("right", -1)]).await.unwrap();
        }
    };
    for _ in 0..2 {
        let victim = bed.leader().await;
        tokio::join!(write(60), async {
            write(20).await;
            bed.nodes[victim].kill();
        });
        bed.restart(victim).await.unwrap();
        bed.settle().await;
    }
    space.set("end", "").await.unwrap();

    let mut late = bed.space(leader).watch("", Some(&start)).await.unwrap();
    for watch in [&mut near, &mut far, &mut late] {
        for count in 1..=160 {
            let changes = watch.next().await.unwrap().changes;
            let values: Vec<_> = changes.into_iter().map(|change| change.value.unwrap()).collect();
            assert_eq!(values, [count.to_string(), (-count).to_string()]);
        }
        assert_eq!(next(watch).await[0]["key"], "end");
    }
}

#[tokio::test]
async fn a_reader_that_is_too_far_behind_is_told_so_and_holds_up_no_writer() {
    let bed = Bed::start(1, &[("max_log", "4MiB")]).await;
    let (http, space) = (bed.http(0), bed.space(0));
    let mut stalled = space.watch("", None).await.unwrap();
    let start = stalled.position().to_owned();
    // More than the sockets and the node hold for a reader.
    for round in 0..100 {
        let set = |index| Operation::set(format!("{round}/{index}"), "x".repeat(4_000));
        space.txn(&Vec::from_iter((0..100).map(set))).await.unwrap();
    }
    let mut round = 0;
    let error = loop {
        match stalled.next().await {
            Ok(event) => assert_eq!(event.changes[0].key, format!("{round}/0")),
            Err(error) => break error,
        }
        round += 1;
        assert!(round < 100, "the reader was never behind");
    };
    assert_eq!(error.code(), "too_far_behind");
    http.get(&format!("watch?after={start}")).await.error(410, "too_far_behind");

    let command = &mut bed.shell().command("watch acme/shop fresh --json");
    let mut watching = Process::start(command, bed.folder().join("watch.log"));
    eventually(async || holds(watching.log().contains("watching"), watching.log())).await;
    let version = http.write("fresh", "start").await;
    let event: Value = serde_json::from_str(&watching.lines(1).await[0]).unwrap();
    assert_eq!(event["version"], version);
}
