//! Uploading, replacing, rolling back and deleting modules.

use crate::harness::{Bed, assert_mentions, eventually, guest, holds};
use futures_util::future::join_all;
use serde_json::json;
use std::cell::Cell;

#[tokio::test]
async fn a_module_is_uploaded_described_and_deleted() {
    let bed = Bed::single().await;
    let (http, wasm) = (bed.http(0), guest("bank"));
    let module = http.put("modules/bank", wasm.clone()).await.expect(200).json();
    let expected = json!({
        "name": "bank",
        "version": module["version"].as_str().unwrap(),
        "size": wasm.len(),
        "sha256": hex::encode(ring::digest::digest(&ring::digest::SHA256, &wasm)),
        "functions": ["audit", "balance", "open", "sum", "transfer"],
        "jobs": [],
        "http": false,
        "deployed_at_ms": module["deployed_at_ms"].as_u64().unwrap(),
        "restores": null,
    });
    assert_eq!(module, expected);
    assert_eq!(http.get("modules/bank").await.expect(200).json(), expected);
    assert_eq!(http.get("modules").await.expect(200).json(), json!({"modules": [expected]}));
    http.call("bank/open", json!({"account": "ada", "balance": 1})).await;
    let unknown = http.post("call/bank/close", json!({})).await.error(404, "not_found");
    assert_mentions(&unknown, &["close", "transfer"]);
    http.put("modules/a%20b", wasm).await.error(400, "invalid");

    http.delete("modules/bank").await.expect(204);
    http.get("modules/bank").await.error(404, "not_found");
    assert_mentions(
        &http.post("call/bank/audit", json!({})).await.error(404, "not_found"),
        &["bank"],
    );
    assert_eq!(http.keys("").await, ["account/ada"]);
}

#[tokio::test]
async fn what_is_no_guest_is_refused_with_the_reason_and_the_old_version_keeps_running() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let http = bed.http(0);
    let before = http.get("modules").await.json();
    let importing = |name: &str| {
        let text = format!(r#"(component (import "{name}" (instance (export "get" (func)))))"#);
        wat::parse_str(text).unwrap()
    };
    for (upload, parts) in [
        (b"fn main() {}\n".to_vec(), ["is text", "cargo build"]),
        (Vec::new(), ["is empty", "cargo build"]),
        (guest("bank")[..5000].to_vec(), ["cut off", "again"]),
        (wat::parse_str("(module)").unwrap(), ["no WIT", "cargo build"]),
        (importing("acme:mail/send@1.0.0"), ["acme:mail/send@1.0.0", "atoll:space/objects@0.1.0"]),
        (importing("atoll:space/objects@0.2.0"), ["objects@0.2.0", "objects@0.1.0"]),
    ] {
        assert_mentions(
            &http.put("modules/bank", upload).await.error(400, "invalid_module"),
            &parts,
        );
        assert_eq!(http.call("bank/audit", json!({})).await["accounts"], 0);
    }
    assert_eq!(http.get("modules").await.json(), before);
}

#[tokio::test]
async fn a_replacement_is_atomic_and_every_node_runs_it_after_the_reply() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    // Both have a function `add`, and only wordcount's gives a result.
    let add = json!({"key": "count", "delta": 1}).to_string();
    let running = async |index: usize| {
        let reply = bed.http(index).request("POST", "call/app/add", add.clone()).await.expect(200);
        if reply.json().is_null() { "probe" } else { "wordcount" }
    };
    bed.http(0).put("modules/app", guest("probe")).await.expect(200);

    let (is_done, probe_calls) = (Cell::new(false), Cell::new(0));
    let call = async |index| {
        let name = running(index).await;
        probe_calls.set(probe_calls.get() + u64::from(name == "probe"));
        name
    };
    let keep_calling = async |index| {
        while !is_done.get() {
            call(index).await;
        }
    };
    let replace = async {
        for round in 0..6 {
            let name = ["wordcount", "probe"][round % 2];
            bed.http(round % 3).put("modules/app", guest(name)).await.expect(200);
            assert_eq!(join_all((0..3).map(&call)).await, [name; 3]);
        }
        is_done.set(true);
    };
    tokio::join!(join_all((0..3).map(keep_calling)), replace);
    assert_eq!(bed.http(0).read("count").await.unwrap(), probe_calls.get().to_string());

    bed.http(0).delete("modules/app").await.expect(204);
    for index in 0..3 {
        bed.http(index).post("call/app/add", json!({})).await.error(404, "not_found");
    }
}

#[tokio::test]
async fn requests_are_served_while_an_upload_compiles() {
    let bed = Bed::single().await;
    bed.deploy("bank").await;
    let (http, mut served) = (bed.http(0), 0);
    let upload = tokio::spawn(http.put("modules/probe", guest("probe")).into_future());
    while !upload.is_finished() {
        http.call("bank/audit", json!({})).await;
        served += 1;
    }
    upload.await.unwrap().expect(200);
    assert!(served > 20, "only {served} calls were served meanwhile");
}

#[tokio::test]
async fn each_rollback_goes_one_upload_further_back_and_ten_versions_are_kept() {
    let mut bed = Bed::single().await;
    let (http, shell) = (bed.http(0), bed.shell());
    let mut versions = Vec::new();
    for name in ["bank", "wordcount", "rogue", "rogue"] {
        versions.push(http.put("modules/app", guest(name)).await.expect(200).json());
    }
    assert_eq!(versions.pop().unwrap(), versions[2], "the same code is no new version");
    versions.reverse();
    assert_eq!(http.get("modules/app/history").await.json(), json!({"modules": versions}));

    for _ in 0..2 {
        let back = shell.run("rollback acme/shop app --json --idempotency-key k").await.json();
        assert_eq!(back["restores"], versions[1]["version"]);
    }
    assert_eq!(http.call("app/count", json!({"word": "tea"})).await, 0);
    // The code must come from the space, not from the node's cache.
    bed.nodes[0].kill();
    std::fs::remove_dir_all(bed.nodes[0].data().join("compiled")).unwrap();
    bed.restart(0).await.unwrap();
    let (http, shell) = (bed.http(0), bed.shell());
    shell.run("rollback acme/shop app").await.text();
    assert_eq!(http.call("app/audit", json!({})).await["accounts"], 0);
    assert_mentions(&shell.run("rollback acme/shop app").await.failure(1), &["no earlier version"]);
    let writer = http.with_token(&bed.token("acme", "write").await);
    writer.post("modules/app/rollback", json!({})).await.error(403, "forbidden");

    let rogue = versions[0]["version"].as_str().unwrap();
    let mut wanted = json!({"version": rogue});
    for _ in 0..10 {
        let back = http.post("modules/app/rollback", wanted).await.expect(200).json();
        assert_eq!(back["restores"], rogue);
        wanted = json!({"version": back["version"]});
    }
    assert_eq!(shell.run("module history acme/shop app").await.text().lines().count(), 11);
    let first = json!({"version": versions[2]["version"]});
    http.post("modules/app/rollback", first).await.error(404, "not_found");
    let only_code = guest("rogue").len() as u64;
    eventually(async || {
        let bytes = http.get("/v1/tenants/acme").await.json()["bytes"].as_u64().unwrap();
        holds((only_code..only_code + 10_000).contains(&bytes), bytes)
    })
    .await;
}
