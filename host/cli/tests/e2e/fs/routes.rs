//! The public routes that the mount is built on.

use crate::harness::{Bed, assert_mentions, eventually, holds};
use serde_json::{Value, json};

#[tokio::test]
async fn a_client_reads_at_a_snapshot_on_any_node_and_commits_only_if_that_still_holds() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    let http = bed.http(0);
    let write = json!([
        {"op": "set", "key": "a/1", "value": "one"},
        {"op": "set", "key_base64": "YS//", "value_base64": "AA=="},
        {"op": "write", "key": "wide", "offset": 9_000, "value": "end"},
    ]);
    http.post("txn", write).await.expect(200);
    let reads = json!([
        {"op": "scan", "start": "a/", "end": "a0"},
        {"op": "scan", "start": "a/", "limit": 1, "keys_only": true},
        {"op": "read", "key": "wide", "offset": 9_001, "length": 50},
        {"op": "read", "key": "none", "length": 1},
    ]);
    let first = http.post("read?hold_ms=5000", reads.clone()).await.expect(200);
    let results =
        Vec::from_iter(first.json().as_array().unwrap().iter().map(|it| it["result"].clone()));
    let scanned =
        json!([{"key": "a/1", "value": "one"}, {"key_base64": "YS//", "value_base64": "AA=="}]);
    let paged = json!({"objects": [{"key": "a/1"}], "next_base64": "YS8xAA=="});
    assert_eq!(results, [json!({"objects": scanned}), paged, json!({"value": "nd"}), Value::Null]);

    let version = first.header("etag").trim_matches('"');
    let check =
        json!([{"op": "check", "start": "a/", "end": "a0", "count": 2, "version": version}]);
    http.write("b", "outside the range").await;
    http.post("txn", check.clone()).await.expect(200);
    // One more, one fewer, and as many as before.
    for (method, key) in [("PUT", "a/2"), ("DELETE", "a/2"), ("DELETE", "a/1"), ("PUT", "a/1")] {
        http.request(method, &format!("objects/{key}"), "").await;
        let status = if (method, key) == ("DELETE", "a/2") { 200 } else { 412 };
        http.post("txn", check.clone()).await.expect(status);
    }
    let again = format!("read?at={version}");
    for node in 0..3 {
        assert_eq!(
            bed.http(node).post(&again, reads.clone()).await.expect(200).json(),
            first.json()
        );
    }
    eventually(async || {
        let late = http.post(&again, reads.clone()).await;
        holds(late.status == 410 || late.json() != first.json(), "it is still kept")?;
        Ok(late.error(410, "too_far_behind"))
    })
    .await;

    let many = json!({"op": "check", "count": 60_000});
    http.post("read", json!([many, many])).await.error(413, "limit_exceeded");
    let delete = json!([{"op": "delete", "key": "b"}]);
    assert_mentions(&http.post("read", delete).await.error(400, "invalid"), &["only get"]);
    http.post("read?at=99999999999", json!([])).await.error(410, "too_far_behind");
    for query in ["hold_ms=5001", "at=x"] {
        http.post(&format!("read?{query}"), json!([])).await.error(400, "invalid");
    }
    http.with_token(&bed.token("acme", "call").await)
        .post("read", reads)
        .await
        .error(403, "forbidden");
}

#[tokio::test]
async fn a_lock_excludes_by_range_outlives_its_leader_and_fences_whoever_has_lost_it() {
    let mut bed = Bed::start(3, &[]).await;
    let leader = bed.leader().await;
    let http = bed.http((leader + 1) % 3);
    let ask = async |body: Value| http.post("locks/a%2Fb", body).await.expect(200).json();
    let fenced =
        |owner: &str| http.post("txn", json!([{"op": "check", "lock": "a/b", "owner": owner}]));
    assert_eq!(
        ask(json!({"owner": "ada", "mode": "exclusive", "end": 10, "ttl_ms": 600_000})).await["granted"],
        true
    );
    assert_eq!(
        ask(json!({"owner": "bob", "mode": "exclusive", "start": 10})).await["granted"],
        true
    );
    bed.nodes[leader].kill();
    bed.space((leader + 1) % 3).set("resumed", "").await.unwrap();
    let refused = ask(json!({"owner": "bob", "mode": "shared", "start": 9})).await;
    assert_eq!((&refused["granted"], &refused["blocker"]["owner"]), (&json!(false), &json!("ada")));
    fenced("ada").await.expect(200);

    let (waited, _) = tokio::join!(
        ask(json!({"owner": "bob", "mode": "exclusive", "wait_ms": 50_000})),
        ask(json!({"owner": "ada", "mode": "renew", "ttl_ms": 300})),
    );
    assert_eq!(waited["granted"], true);
    fenced("ada").await.error(412, "precondition_failed");
    assert_eq!(ask(json!({"owner": "ada", "mode": "renew"})).await["granted"], false);
    assert_eq!(ask(json!({"owner": "bob", "mode": "unlock"})).await["held"], false);

    let late =
        |serial| json!({"owner": "ada", "mode": "shared", "serial": serial, "if_held": true});
    http.post("locks/a%2Fb", late(1)).await.error(412, "precondition_failed");
    ask(json!({"owner": "ada", "mode": "exclusive", "serial": 2})).await;
    http.post("locks/a%2Fb", late(1)).await.error(409, "conflict");
    assert_eq!(ask(late(3)).await["granted"], true);

    let empty = json!({"owner": "ada", "mode": "shared", "start": 5, "end": 5});
    http.post("locks/a", empty.clone()).await.error(400, "invalid");
    let reader = bed.client_of((leader + 1) % 3).unwrap();
    let token =
        reader.create_token("acme", atoll_client::api::Role::Read).await.unwrap().token.unwrap();
    http.with_token(&token).post("locks/a", empty).await.error(403, "forbidden");
}

#[tokio::test]
async fn a_lease_may_last_a_day_and_no_longer() {
    const DAY_MS: u64 = 86_400_000;
    let bed = Bed::single().await;
    let lease = |ttl_ms: u64| {
        bed.http(0).post("locks/a", json!({"owner": "ada", "mode": "shared", "ttl_ms": ttl_ms}))
    };
    assert_eq!(lease(DAY_MS).await.expect(200).json()["granted"], true);
    assert!(lease(DAY_MS + 1).await.error(400, "invalid").contains("ttl_ms"));
}
