//! The routes for the cluster, tenants, tokens and spaces.

use crate::harness::{Bed, MIB, assert_mentions, eventually, noise, regions_of};
use serde_json::json;

#[tokio::test]
async fn a_lone_node_describes_itself() {
    let bed = Bed::single().await;
    let (http, node) = (bed.http(0), &bed.nodes[0]);
    let state = http.get("/v1/cluster").await.expect(200).json();
    assert_eq!((&state["settled"], &state["failures"]), (&json!(true), &json!(1)));
    assert_eq!((&state["answered_by"], &state["coordinator"]), (&json!("1"), &json!("1")));
    assert_mentions(&state["problems"].to_string(), &["takes 3"]);
    for (field, value) in [
        ("id", json!(node.id())),
        ("url", json!(node.url())),
        ("peer", json!(node.peer())),
        ("state", json!("up")),
        ("share", json!(1.0)),
        ("responsive", json!(true)),
        ("memory_limit", json!(1 << 30)),
    ] {
        assert_eq!(state["nodes"][0][field], value, "{field}");
    }
    let lane = &state["lanes"][0];
    assert_eq!((&lane["leader"], &lane["voters"]), (&json!("1"), &json!(["1"])));
    assert_eq!(lane["spaces"][0]["name"], "acme/shop");
    assert_eq!(lane["spaces"][0]["regions"][0]["holders"], json!(["1"]));

    http.delete("/v1/cluster/nodes/1").await.error(409, "conflict");
    http.delete("/v1/cluster/nodes/9").await.error(404, "not_found");
}

#[tokio::test]
async fn a_key_that_takes_the_writes_is_shown_as_hot() {
    let bed = Bed::single().await;
    let (http, adds) = (bed.http(0), vec![json!({"op": "add", "key": "hits", "delta": 1}); 200]);
    let hot = eventually(async || {
        http.post("batch", json!(adds)).await.expect(200);
        let state = http.get("/v1/cluster").await.expect(200).json();
        state["hot_keys"].get(0).cloned().ok_or(state.to_string())
    })
    .await;
    assert_eq!((&hot["space"], &hot["key"]), (&json!("acme/shop"), &json!("hits")));
}

#[tokio::test]
async fn metrics_are_prometheus_text_and_count_requests() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    let requests = async || {
        let reply = http.get("/metrics").await.expect(200);
        assert!(reply.header("content-type").starts_with("text/plain"));
        let (text, mut requests) = (reply.text(), 0.0);
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, value) = (series.split('{').next().unwrap(), value.parse::<f64>().unwrap());
            let family = ["_bucket", "_sum", "_count"].iter().find_map(|it| name.strip_suffix(it));
            let is_typed = |name| text.contains(&format!("# TYPE {name} "));
            assert!(name.starts_with("atoll_"), "{line}");
            assert!(is_typed(name) || family.is_some_and(is_typed), "{line} has no type");
            requests += if name == "atoll_http_responses_total" { value } else { 0.0 };
        }
        requests
    };
    let before = requests().await;
    for _ in 0..20 {
        http.write("key", "value").await;
    }
    assert!(requests().await >= before + 20.0);
}

#[tokio::test]
async fn unknown_routes_and_methods_are_told_apart() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for path in ["/v2/cluster", "/v1", "/v1/cluster/more", "nothing", "call/bank"] {
        http.get(path).await.error(404, "not_found");
    }
    for (method, path) in [
        ("POST", "/v1/cluster"),
        ("DELETE", "/v1/tenants"),
        ("PUT", "/v1/tenants/acme/tokens"),
        ("POST", ""),
        ("POST", "objects/key"),
        ("PUT", "objects"),
        ("POST", "modules/bank"),
        ("GET", "call/bank/audit"),
        ("GET", "batch"),
        ("GET", "txn"),
    ] {
        http.request(method, path, "").await.error(405, "method_not_allowed");
    }
}

#[tokio::test]
async fn a_tenant_is_created_changed_and_deleted() {
    let bed = Bed::single().await;
    let (http, path) = (bed.http(0), "/v1/tenants/beta");
    http.get(path).await.error(404, "not_found");
    http.put(path, r#"{"max_bytes": 5000000}"#).await.expect(201);
    let expected = json!({
        "name": "beta", "max_bytes": 5000000, "max_spaces": 2, "max_objects": null,
        "max_requests_per_second": null, "max_cpu_ms_per_second": null,
        "bytes": 0, "spaces": 0, "objects": 0, "requests_per_second": 0, "cpu_ms_per_second": 0,
        "cache_bytes": 0, "cache_objects": 0,
    });
    assert_eq!(http.put(path, r#"{"max_spaces": 2}"#).await.expect(200).json(), expected);
    assert_eq!(http.put(path, "").await.expect(200).json(), expected);
    assert_eq!(http.get(path).await.expect(200).json(), expected);
    let tenants = &http.get("/v1/tenants").await.expect(200).json()["tenants"];
    assert_eq!((&tenants[0]["name"], &tenants[1]), (&json!("acme"), &expected));

    http.put("/v1/spaces/beta/one", "").await.expect(201);
    assert_eq!(http.get(path).await.json()["spaces"], 1);
    http.delete(path).await.error(409, "conflict");
    http.delete("/v1/spaces/beta/one").await.expect(204);
    http.delete(path).await.expect(204);
    http.get(path).await.error(404, "not_found");
    http.put("/v1/spaces/beta/one", "").await.error(404, "not_found");
}

#[tokio::test]
async fn bad_names_and_options_are_refused_with_the_fault() {
    let bed = Bed::single().await;
    let http = bed.http(0);
    for (path, body, fault) in [
        ("/v1/tenants/a%20b", "", "cannot name"),
        (&format!("/v1/tenants/{}", "a".repeat(65)), "", "64"),
        ("/v1/tenants/beta", r#"{"max_byte": 1}"#, "max_byte"),
        ("/v1/tenants/beta", r#"{"max_bytes": -1}"#, "-1"),
        ("/v1/tenants/beta", "{", "line 1"),
        ("/v1/spaces/acme/%C3%A9", "", "cannot name"),
        ("/v1/spaces/acme/new", r#"{"regions": 0}"#, "1024"),
        ("/v1/spaces/acme/new", r#"{"regions": 1025}"#, "1024"),
        ("/v1/spaces/acme/new", r#"{"kind": "eternal"}"#, "durable"),
        ("/v1/spaces/acme/new", r#"{"isolation": "none"}"#, "fresh"),
    ] {
        assert_mentions(&http.put(path, body).await.error(400, "invalid"), &[fault]);
    }
    let made = http.post("/v1/tenants/acme/tokens", json!({"role": "root"})).await;
    assert_mentions(&made.error(400, "invalid"), &["root", "owner"]);
    http.get("/v1/tenants/beta").await.expect(404);
    http.get("/v1/spaces/acme/new").await.expect(404);
}

#[tokio::test]
async fn a_space_is_created_changed_and_listed() {
    let bed = Bed::single().await;
    let (http, path) = (bed.http(0), "/v1/spaces/acme/Two_2.x-y");
    let options = r#"{"kind": "durable", "replication": "adaptive", "isolation": "fresh"}"#;
    let made = http.put(path, options).await.expect(201).json();
    let space = |name, isolation, shown: &serde_json::Value| json!({"name": name, "kind": "durable", "isolation": isolation, "replication": "adaptive", "identity": shown["identity"]});
    assert_eq!(made, space("Two_2.x-y", "fresh", &made));
    assert_eq!(http.put(path, "").await.expect(200).json(), made);
    assert_eq!(http.get(path).await.expect(200).json(), made);
    let shop = space("shop", "pooled", &http.get("").await.json());
    assert_eq!(http.get("/v1/spaces/acme").await.json(), json!({"spaces": [made, shop]}));

    http.put("", r#"{"regions": 5}"#).await.expect(200);
    bed.await_state(|state| (regions_of(state).len() == 8).then_some(())).await;
}

#[tokio::test]
async fn a_deleted_space_takes_its_objects_and_modules_with_it() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("rogue").await;
    bed.http(0).write("large", noise(1, 2 * MIB)).await;
    let held = |state: &atoll_client::api::Cluster| state.nodes.iter().map(|it| it.bytes).sum();
    bed.await_state(|state| (2 * MIB as u64..).contains(&held(state)).then_some(())).await;

    bed.http(1).delete("").await.expect(204);
    for http in (0..3).map(|index| bed.http(index)) {
        http.get("").await.error(404, "not_found");
        http.put("objects/key", "value").await.error(404, "not_found");
    }
    bed.http(2).put("", "").await.expect(201);
    for http in (0..3).map(|index| bed.http(index)) {
        assert_eq!(http.keys("").await, [""; 0]);
        assert_eq!(http.get("modules").await.json(), json!({"modules": []}));
        http.post("call/rogue/panic", json!({})).await.error(404, "not_found");
    }
    bed.await_state(|state| (0 == held(state)).then_some(())).await;
}
