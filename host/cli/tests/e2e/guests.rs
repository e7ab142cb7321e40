//! What a guest can do, on a space whose regions lie on several nodes.

use crate::harness::{Bed, HttpClient, assert_mentions, eventually, holds};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::time::{SystemTime, UNIX_EPOCH};

/// The probe guest on three nodes. Each call goes through the next one.
struct Probe {
    bed: Bed,
    endpoints: std::iter::Cycle<std::vec::IntoIter<HttpClient>>,
}

impl Probe {
    async fn start() -> Self {
        let bed = Bed::with_regions(3, 8, &[]).await;
        bed.deploy("probe").await;
        let endpoints: Vec<_> = (0..3).map(|index| bed.http(index)).collect();
        Self { bed, endpoints: endpoints.into_iter().cycle() }
    }

    fn http(&mut self) -> HttpClient {
        self.endpoints.next().unwrap()
    }

    async fn call(&mut self, function: &str, argument: Value) -> Value {
        self.http().call(&format!("probe/{function}"), argument).await
    }

    /// All entries of a scan, page by page.
    async fn scan(&mut self, mut argument: Value) -> Vec<(String, String)> {
        let mut entries = Vec::new();
        loop {
            let page = self.call("scan", argument.clone()).await;
            entries.extend(serde_json::from_value::<Vec<_>>(page["entries"].clone()).unwrap());
            let Some(rest) = page["rest"].as_object() else { return entries };
            argument.as_object_mut().unwrap().extend(rest.clone());
        }
    }
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

#[tokio::test]
async fn a_guest_reads_writes_counts_and_scans_keys() {
    let mut probe = Probe::start().await;
    let mut entries: Vec<_> = (0..40).map(|at| (format!("k{at:02}"), format!("v{at}"))).collect();
    for (key, value) in &entries {
        probe.call("set", json!({"key": key, "value": value})).await;
        assert_eq!(probe.call("get", json!({"key": key})).await, *value);
    }
    let many = probe.call("get_many", json!({"keys": ["k39", "none", "k00", "k17", "k39"]})).await;
    assert_eq!(many, json!(["v39", null, "v0", "v17", "v39"]));

    let version = probe.http().write("k05", "v5").await;
    let stat = probe.call("stat", json!({"key": "k05"})).await;
    assert_eq!(stat, json!({"size": 2, "version": version, "expires_at_ms": null}));
    probe.call("delete", json!({"key": entries.remove(5).0})).await;
    assert_eq!(probe.call("stat", json!({"key": "k05"})).await, json!(null));

    assert_eq!(probe.scan(json!({"limit": 7})).await, entries);
    assert_eq!(probe.scan(json!({"start": "k10", "end": "k20", "limit": 3})).await, entries[9..19]);
    let keys: Vec<_> = entries.iter().rev().map(|(key, _)| (key.clone(), String::new())).collect();
    assert_eq!(probe.scan(json!({"limit": 7, "reverse": true, "keys_only": true})).await, keys);

    for delta in [5, -7, 1] {
        probe.call("add", json!({"key": "count", "delta": delta})).await;
    }
    assert_eq!(probe.http().read("count").await.unwrap(), "-1");

    probe.call("set", json!({"key": "lease", "value": "v", "ttl_ms": 3_600_000})).await;
    let expiry = probe.call("stat", json!({"key": "lease"})).await["expires_at_ms"].as_u64();
    assert!(expiry.unwrap().abs_diff(now_ms() + 3_600_000) < 60_000);
    probe.call("set", json!({"key": "lease", "value": "v", "ttl_ms": 100})).await;
    eventually(async || holds(probe.call("get", json!({"key": "lease"})).await.is_null(), "stays"))
        .await;
}

#[tokio::test]
async fn a_guest_allocates_objects_and_reads_and_writes_ranges() {
    let mut probe = Probe::start().await;
    let mut ids = Vec::new();
    for value in ["a", "b", "c", "d", "e", "f"] {
        ids.push(probe.call("allocate", json!({"value": value})).await);
    }
    ids.push(probe.call("allocate", json!({"value": "near", "id": ids[0]})).await);
    assert!(ids.iter().all(Value::is_string), "a JSON reader could round {ids:?}");
    probe.call("set", json!({"id": ids[1], "value": "1"})).await;
    probe.call("add", json!({"id": ids[1], "delta": 2})).await;
    probe.call("delete", json!({"id": ids[2]})).await;
    let values = probe.call("get_many", json!({"ids": ids})).await;
    assert_eq!(values, json!(["a", "3", null, "d", "e", "f", "near"]));
    probe.http().post("call/probe/set", json!({"id": ids[2]})).await.error(422, "not_found");
    assert_eq!(probe.http().keys("").await, [""; 0]);

    let mut model = Vec::new();
    for (offset, length) in [(2, 3), (4090, 20), (20_000, 9000), (100, 8200), (28_999, 2), (0, 1)] {
        let value: String = std::iter::repeat_with(fastrand::alphabetic).take(length).collect();
        model.resize(model.len().max(offset + length), 0);
        model[offset..offset + length].copy_from_slice(value.as_bytes());
        probe.call("write", json!({"key": "file", "offset": offset, "value": value})).await;
        assert!(probe.http().get("objects/file").await.body == model, "{length} at {offset}");
    }
    for (offset, end) in [(0, 10), (4000, 9000), (28_990, 29_001)] {
        let argument = json!({"key": "file", "offset": offset, "length": end - offset});
        let part = probe.call("read", argument).await;
        assert_eq!(part.as_str().unwrap().as_bytes(), &model[offset..end]);
    }
    assert_eq!(probe.call("read", json!({"key": "file", "offset": 99_999, "length": 5})).await, "");
    assert_eq!(probe.call("read", json!({"key": "none", "length": 5})).await, json!(null));
}

#[tokio::test]
async fn conflicts_are_retried_unseen_and_no_increment_is_lost() {
    let probe = Probe::start().await;
    let work = async |client: usize| {
        let (http, mut seen) = (probe.bed.http(client % 3), Vec::new());
        for round in 0..15 {
            let argument = json!({"key": "count", "iterations": round % 3 * 2_000_000});
            seen.push(http.call("probe/busy", argument).await.as_u64().unwrap());
        }
        seen
    };
    let mut seen = join_all((0..12).map(work)).await.concat();
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(1..=180));
}

#[tokio::test]
async fn a_guest_has_a_log_a_clock_and_random_numbers() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let http = bed.http(0);
    http.call("probe/log", json!({"message": "hello\nERROR forged"})).await;
    let log = bed.log(0);
    let line = log.lines().find(|line| line.contains("hello")).unwrap();
    assert_mentions(line, &["acme/shop", "forged"]);

    let (before, now) = (now_ms(), http.call("probe/now", json!({})).await.as_u64().unwrap());
    assert!((before - 1000..=now_ms()).contains(&now));
    let random = async || http.call("probe/random", json!({"length": 16})).await;
    assert_ne!(random().await, random().await);
}

#[tokio::test]
async fn no_global_outlasts_a_call_under_either_isolation() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let http = bed.http(0);
    for isolation in ["pooled", "fresh"] {
        http.put("", json!({"isolation": isolation}).to_string()).await.expect(200);
        for _ in 0..10 {
            assert_eq!(http.call("probe/counter", json!({})).await, 1);
        }
    }
}

#[tokio::test]
async fn an_argument_is_read_as_its_content_type_says() {
    let bed = Bed::single().await;
    bed.deploy("wordcount").await;
    let http = bed.http(0);
    for (content_type, body) in [
        ("text/plain; charset=utf-8", "Thé, thé".as_bytes()),
        ("text/plain", b"\xff\xfet\0h\0\xe9\0 \0T\0H\0\xc9\0"),
        ("application/octet-stream", "thé thé".as_bytes()),
        ("application/x-www-form-urlencoded", "thé thé".as_bytes()),
        ("application/json", br#""th\u00e9\nth\u00e9""#),
    ] {
        let request = http.request("POST", "call/wordcount/add", body);
        let reply = request.header("content-type", content_type).await.expect(200);
        assert_eq!(reply.json(), json!({"words": 2}), "{content_type}");
    }
    let top = http.request("POST", "call/wordcount/top", "").await.expect(200);
    assert_eq!(top.json(), json!([{"word": "thé", "count": 10}]));
    let misspelt = http.post("call/wordcount/count", json!({"wort": "thé"})).await;
    assert_mentions(&misspelt.error(422, "invalid_argument"), &["word"]);
}
