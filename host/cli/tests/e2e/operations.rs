//! Batches and transactions.

use crate::harness::{Bed, HttpClient, assert_mentions, eventually};
use atoll_client::Operation;
use futures_util::future::join_all;
use serde_json::{Value, json};

fn set(key: &str, value: impl Into<Value>) -> Value {
    json!({"op": "set", "key": key, "value": value.into()})
}

fn get(key: &str) -> Value {
    json!({"op": "get", "key": key})
}

fn add(key: &str, delta: i64) -> Value {
    json!({"op": "add", "key": key, "delta": delta})
}

fn bank(function: &str, args: Value) -> Value {
    json!({"op": "call", "module": "bank", "function": function, "args": args})
}

async fn run(http: &HttpClient, route: &str, operations: Value) -> Vec<Value> {
    serde_json::from_value(http.post(route, operations).await.expect(200).json()).unwrap()
}

#[tokio::test]
async fn each_operation_of_a_batch_stands_alone_and_sees_those_before_it() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    bed.deploy("bank").await;
    for index in 0..3 {
        let (http, name) = (bed.http(index), &format!("via-{index}"));
        let operations = json!([
            get(name),
            set(name, "text"),
            get(name),
            add(name, 1),
            {"op": "check", "key": name, "exists": false},
            {"op": "delete", "key": name},
            add(name, -7),
            get(name),
            bank("open", json!({"account": name, "balance": 5})),
            bank("open", json!({"account": name, "balance": 6})),
            bank("balance", json!({"account": name})),
            bank("missing", json!({})),
        ]);
        let outcomes = run(&http, "batch", operations).await;
        let statuses: Vec<_> = outcomes.iter().map(|outcome| &outcome["status"]).collect();
        assert_eq!(statuses, [404, 200, 200, 400, 412, 200, 200, 200, 200, 422, 200, 404]);
        let version = |at: usize| outcomes[at]["result"]["version"].as_str().unwrap();
        assert_eq!(outcomes[2]["result"], json!({"value": "text", "version": version(1)}));
        assert_eq!(outcomes[7]["result"], json!({"value": "-7", "version": version(6)}));
        assert_eq!(outcomes[9]["error"]["code"], "guest_error");
        assert_eq!(outcomes[10], json!({"status": 200, "result": 5}));
        assert!(run(&http, "batch", json!([])).await.is_empty());
    }
}

#[tokio::test]
async fn a_long_batch_keeps_its_order_through_a_follower() {
    let bed = Bed::with_regions(3, 4, &[]).await;
    let http = bed.http((bed.leader().await + 1) % 3);
    let operations: Vec<_> = (0..500).flat_map(|_| [add("count", 1), get("count")]).collect();
    let outcomes = run(&http, "batch", json!(operations)).await;
    assert_eq!(outcomes.len(), 1000);
    for (pair, count) in outcomes.chunks(2).zip(1..) {
        assert_eq!(pair[1]["result"]["value"], count.to_string(), "{pair:?}");
    }
}

#[tokio::test]
async fn a_txn_commits_under_one_version_and_reads_its_own_writes() {
    let bed = Bed::with_regions(1, 4, &[]).await;
    bed.deploy("bank").await;
    let http = bed.http(0);
    let operations = json!([
        get("order"),
        {"op": "check", "key": "order", "exists": false},
        set("order", "two teas"),
        add("orders", 1),
        get("order"),
        set("account/ada", 9),
        bank("balance", json!({"account": "ada"})),
    ]);
    let outcomes = run(&http, "txn", operations).await;
    assert!(outcomes.iter().all(|outcome| outcome["status"] == 200));
    let result = |at: usize| &outcomes[at]["result"];
    assert_eq!([result(0), result(1), result(6)], [&json!(null), &json!(null), &json!(9)]);
    assert_eq!(result(4)["value"], "two teas");
    for object in bed.space(0).list("").all().await.unwrap() {
        assert_eq!(*result(2), json!({"version": object.version}));
    }
    assert_eq!(http.keys("").await, ["account/ada", "order", "orders"]);
}

#[tokio::test]
async fn a_txn_in_which_anything_fails_commits_nothing() {
    let bed = Bed::with_regions(1, 4, &[]).await;
    bed.deploy("bank").await;
    let http = bed.http(0);
    let version = http.write("word", "tea").await;
    http.write("most", i64::MAX.to_string()).await;
    let check = |field: &str, value: Value| json!({"op": "check", "key": "word", field: value});
    for (last, status, code) in [
        (check("version", json!("1")), 412, "precondition_failed"),
        (check("value", json!("coffee")), 412, "precondition_failed"),
        (check("exists", json!(false)), 412, "precondition_failed"),
        (add("word", 1), 400, "invalid"),
        (add("most", 1), 400, "invalid"),
        (bank("balance", json!({"account": "nobody"})), 422, "not_found"),
        (bank("missing", json!({})), 404, "not_found"),
    ] {
        let open = bank("open", json!({"account": "ada", "balance": 1}));
        http.post("txn", json!([set("new", 1), open, last])).await.error(status, code);
        assert_eq!(http.keys("").await, ["most", "word"]);
    }
    let checks = [("version", json!(version)), ("value", json!("tea")), ("exists", json!(true))];
    run(&http, "txn", json!(checks.map(|(field, value)| check(field, value)))).await;
}

#[tokio::test]
async fn values_are_stored_as_text_as_json_or_as_bytes() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let body = r#"[
        {"op": "set", "key": "text", "value": "a \"b\" \u00e9"},
        {"op": "set", "key": "json", "value": {"z":[1,null],"a":true}},
        {"op": "set", "key": "null", "value": null},
        {"op": "set", "key": "wide", "value": 123456789012345678901234567890},
        {"op": "set", "key_base64": "/w==", "value_base64": "AP8="}]"#;
    http.request("POST", "txn", body).await.expect(200);
    assert_eq!(http.read("text").await.unwrap(), "a \"b\" é");
    assert_eq!(http.get("objects/json").await.json(), json!({"z": [1, null], "a": true}));
    assert_eq!(http.read("null").await.unwrap(), "null");
    assert_eq!(http.read("wide").await.unwrap(), "123456789012345678901234567890");
    assert_eq!(http.get("objects/%FF").await.body, &b"\0\xff"[..]);
    let got = run(&http, "batch", json!([{"op": "get", "key_base64": "/w=="}])).await;
    assert_eq!(got[0]["result"]["value_base64"], "AP8=");
}

#[tokio::test]
async fn a_malformed_operation_is_refused_with_the_fault() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for (operation, fault) in [
        (json!({"op": "swap", "key": "k"}), "swap"),
        (json!({"key": "k"}), "op"),
        (json!({"op": "get"}), "key"),
        (json!({"op": "get", "key": ""}), "key"),
        (json!({"op": "get", "key_base64": "!"}), "base64"),
        (json!({"op": "set", "key": "k"}), "value"),
        (json!({"op": "set", "key": "k", "value": 1, "tll": 1}), "tll"),
        (json!({"op": "add", "key": "k"}), "delta"),
        (json!({"op": "check", "key": "k"}), "exists"),
        (json!({"op": "call", "module": "bank"}), "function"),
    ] {
        let reply = http.post("txn", json!([set("new", 1), operation])).await;
        assert_mentions(&reply.error(400, "invalid"), &[fault]);
    }
    for route in ["txn", "batch"] {
        for body in ["", "{}", "[", "[1]", "[] []"] {
            http.request("POST", route, body).await.error(400, "invalid");
        }
    }
    assert_eq!(http.keys("").await, [""; 0]);
}

#[tokio::test]
async fn racing_txns_through_all_nodes_lose_no_update_and_show_no_half() {
    let bed = Bed::with_regions(3, 8, &[]).await;
    let keys = ["a", "b", "c", "d", "e", "f"];
    let work = async |client: usize| {
        let http = bed.http(client % 3);
        for _ in 0..20 {
            run(&http, "txn", json!(keys.map(|key| add(key, 1)))).await;
            let seen = run(&http, "txn", json!(keys.map(get))).await;
            assert!(seen.iter().all(|outcome| *outcome == seen[0]), "{seen:?}");
        }
    };
    join_all((0..9).map(work)).await;
    assert_eq!(bed.http(0).read("f").await.unwrap(), "180");
}

#[tokio::test]
async fn a_batch_with_anything_that_is_not_understood_is_refused_whole() {
    let bed = Bed::single().await;
    let (http, sound) = (bed.http(0), json!([set("new", 1)]));
    http.post("batch", json!([set("new", 1), {"op": "get"}])).await.error(400, "invalid");
    http.post("batch?ttl=5", sound.clone()).await.error(400, "invalid");
    http.post("batch", sound).header("content-encoding", "gzip").await.error(400, "invalid");
    assert_eq!(http.keys("").await, [""; 0]);
}

#[tokio::test]
async fn the_clients_checks_guard_a_txn_and_its_ttl_makes_an_object_expire() {
    let bed = Bed::single().await;
    let space = bed.space(0);
    space.set("a", "1").await.unwrap();
    let old = space.get("a").await.unwrap().unwrap().version;
    space.set("a", "2").await.unwrap();
    let new = space.get("a").await.unwrap().unwrap().version;
    for (holds, fails) in [
        (Operation::check_version("a", &new), Operation::check_version("a", &old)),
        (Operation::check_value("a", "2"), Operation::check_value("a", "1")),
        (Operation::check_exists("a", true), Operation::check_exists("a", false)),
    ] {
        let refusal = space.txn(&[Operation::add("count", 100), fails]).await.unwrap_err();
        assert_eq!(refusal.code(), "precondition_failed");
        space.txn(&[Operation::add("count", 1), holds]).await.unwrap();
    }
    assert_eq!(space.get("count").await.unwrap().unwrap().value, "3");

    let sets = [Operation::set("brief", "").ttl(1), Operation::set("long", "").ttl(900)];
    space.txn(&sets).await.unwrap();
    eventually(async || match space.get("brief").await.unwrap() {
        Some(_) => Err("it has not expired".into()),
        None => Ok(()),
    })
    .await;
    assert!(space.get("long").await.unwrap().is_some());
}
