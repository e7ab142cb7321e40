//! Each limit lets through what fits, and refuses the rest by naming its setting.

use crate::harness::{Bed, MIB, Reply, Wire, assert_mentions, guest, noise};
use serde_json::json;

#[track_caller]
fn assert_names(reply: Reply, setting: &str) {
    assert_mentions(&reply.error(413, "limit_exceeded"), &[setting]);
}

#[tokio::test]
async fn the_default_limits_refuse_before_the_body_is_sent() {
    let bed = Bed::single().await;
    for (method, path, most, setting) in [
        ("PUT", "objects/key", 1024 * MIB, "max_object"),
        ("PUT", "modules/bank", 128 * MIB, "max_module"),
        ("POST", "txn", 16 * MIB, "max_transaction"),
        ("POST", "batch", 16 * MIB, "max_transaction"),
        ("POST", "call/bank/open", 16 * MIB, "max_transaction"),
    ] {
        let length = format!("content-length: {}", most + 1);
        let request = Wire::begin(&bed.http(0), method, path, &[&length]).await;
        assert_mentions(&request.reply().await, &["HTTP/1.1 413", setting]);
    }
}

#[tokio::test]
async fn keys_objects_and_modules_are_bounded() {
    let bed = Bed::start(1, &[("max_object", "2MiB"), ("max_module", "10KiB")]).await;
    let (http, long) = (bed.http(0), "k".repeat(1025));
    http.write(&long[1..], "value").await;
    assert_names(http.put(&format!("objects/{long}"), "value").await, "max_key");
    assert_names(http.get(&format!("objects/{long}")).await, "max_key");
    assert_names(http.post("txn", json!([{"op": "delete", "key": long}])).await, "max_key");

    http.write("fits", noise(1, 2 * MIB)).await;
    let value = "v".repeat(2 * MIB + 1);
    assert_names(http.put("objects/over", value.clone()).await, "max_object");
    let set = json!([{"op": "set", "key": "over", "value": value}]);
    assert_names(http.post("txn", set).await, "max_object");
    let mut chunked =
        Wire::begin(&http, "PUT", "objects/over", &["transfer-encoding: chunked"]).await;
    chunked.send_chunk(value.as_bytes()).await;
    chunked.send_chunk(b"").await;
    assert_mentions(&chunked.reply().await, &["HTTP/1.1 413", "max_object"]);
    assert_eq!(http.read("over").await, None);

    assert_names(http.put("modules/bank", guest("bank")).await, "max_module");
}

#[tokio::test]
async fn a_client_that_sends_all_of_a_refused_body_still_gets_the_refusal() {
    let bed = Bed::start(1, &[("max_object", "1MiB")]).await;
    for _ in 0..5 {
        assert_names(bed.http(0).put("objects/over", noise(1, 16 * MIB)).await, "max_object");
    }
}

#[tokio::test]
async fn transactions_are_bounded_in_writes_reads_and_operations() {
    let settings = [("max_transaction", "64KiB"), ("max_read", "2MiB"), ("max_operations", "40")];
    let bed = Bed::start(1, &settings).await;
    let http = bed.http(0);
    let set = |size| json!([{"op": "set", "key": "key", "value": "v".repeat(size)}]);
    http.post("txn", set(60_000)).await.expect(200);
    assert_names(http.post("txn", set(70_000)).await, "max_transaction");

    let gets = |key, count| json!(vec![json!({"op": "get", "key": key}); count]);
    for route in ["txn", "batch"] {
        http.post(route, gets("missing", 40)).await.expect(200);
        assert_names(http.post(route, gets("missing", 41)).await, "max_operations");
    }

    http.write("large", noise(1, 3 * MIB)).await;
    assert_eq!(http.get("objects/large").await.expect(200).body.len(), 3 * MIB);
    assert_names(http.post("txn", gets("large", 1)).await, "max_read");
    assert_names(http.post("txn", gets("key", 40)).await, "max_read");
}

#[tokio::test]
async fn nesting_is_bounded_in_json_and_in_messagepack() {
    let bed = Bed::start(1, &[("max_nesting", "10")]).await;
    bed.deploy("probe").await;
    let http = bed.http(0);
    let json = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let packed = |depth| [vec![0x91; depth - 1], vec![0x90]].concat();
    let send = |path: &str, depth| {
        let (mut json, mut packed) = (json(depth), packed(depth));
        if !path.starts_with("call") {
            json = format!(r#"[{{"op": "set", "key": "k", "value": {json}}}]"#);
            packed.splice(..0, *b"\x91\x83\xA2op\xA3set\xA3key\xA1k\xA5value");
        }
        let packed = http.request("POST", path, packed);
        [http.request("POST", path, json), packed.header("content-type", "application/msgpack")]
    };
    http.call("probe/echo", json!("[".repeat(100))).await;
    for path in ["call/probe/echo", "txn", "batch"] {
        for request in send(path, 10) {
            request.await.expect(200);
        }
        for request in [11, 1_000_000].into_iter().flat_map(|depth| send(path, depth)) {
            assert_names(request.await, "max_nesting");
        }
    }
}

#[tokio::test]
async fn requests_past_max_requests_are_told_to_come_back() {
    let bed = Bed::start(1, &[("max_requests", "2")]).await;
    let http = bed.http(0);
    let mut held = Vec::new();
    for _ in 0..2 {
        let headers = ["content-length: 1", "expect: 100-continue"];
        let mut request = Wire::begin(&http, "PUT", "objects/key", &headers).await;
        assert_mentions(&request.head().await, &["HTTP/1.1 100"]);
        held.push(request);
    }
    let refusal = http.get("objects/key").await;
    assert_mentions(&refusal.error(429, "overloaded"), &["max_requests"]);
    refusal.header("retry-after").parse::<u32>().unwrap();
    http.get("/healthz").await.expect(200);

    for mut request in held {
        request.send(b"v").await;
        assert_mentions(&request.reply().await, &["HTTP/1.1 200"]);
    }
    assert_eq!(http.read("key").await.unwrap(), "v");
}

#[tokio::test]
async fn requests_whose_short_bodies_come_late_are_still_refused_past_queue_time() {
    let mut bed = Bed::start(1, &[("queue_time", "1ms")]).await;
    let http = bed.http(0);
    let body = json!(vec![json!({"op": "add", "key": "count", "delta": 1}); 1_000]).to_string();
    let (length, mut held) = (format!("content-length: {}", body.len()), Vec::new());
    for _ in 0..100 {
        held.push(Wire::begin(&http, "POST", "txn", &[&length]).await);
        http.get("/healthz").await.expect(200);
    }
    // To the node, all the bodies come at once.
    bed.nodes[0].pause();
    for request in &mut held {
        request.send(body.as_bytes()).await;
    }
    bed.nodes[0].resume();

    let mut served = 0;
    for request in held {
        match request.reply().await {
            reply if reply.starts_with("HTTP/1.1 200") => served += 1,
            reply => assert_mentions(&reply, &["HTTP/1.1 429", "retry-after", "queue_time"]),
        }
    }
    assert!((1..100).contains(&served), "{served}");
    assert_eq!(
        bed.space(0).get("count").await.unwrap().unwrap().value,
        (served * 1_000).to_string()
    );
}

#[tokio::test]
async fn slow_and_silent_connections_give_their_places_to_new_ones() {
    let bed = Bed::start(1, &[("max_connections", "8")]).await;
    let http = bed.http(0);
    let headers = ["content-length: 1", "expect: 100-continue"];
    let mut busy = Wire::begin(&http, "PUT", "objects/key", &headers).await;
    assert_mentions(&busy.head().await, &["HTTP/1.1 100"]);
    let mut held = Vec::new();
    for start in ["", "GET /healthz HTTP/1.1\r\nhost", "PRI * HTTP/2.0\r\n"].repeat(4) {
        let mut connection = Wire::connect(&http).await;
        connection.send(start.as_bytes()).await;
        held.push(connection);
    }

    let request = Wire::begin(&http, "GET", "/metrics", &[]).await;
    let page = request.reply().await;
    let open = page.lines().find_map(|line| line.strip_prefix("atoll_http_connections "));
    assert!(open.unwrap().parse::<u32>().unwrap() <= 8, "{open:?}");
    busy.send(b"v").await;
    assert_mentions(&busy.reply().await, &["HTTP/1.1 200"]);
}
