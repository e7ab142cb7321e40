//! Traces and metrics, as a collector gets them.

use super::collector::{Collector, attribute};
use crate::harness::{Bed, eventually, holds, regions_of};
use opentelemetry_proto::tonic::metrics::v1::{metric::Data, number_data_point::Value};
use opentelemetry_proto::tonic::trace::v1::Span;
use serde_json::json;
use std::time::Instant;

const CLIENT_SPAN: &str = "00f067aa0ba902b7";

fn traceparent(trace: u128, flags: &str) -> String {
    format!("00-{trace:032x}-{CLIENT_SPAN}-{flags}")
}

fn spans_of(collector: &Collector, trace: u128) -> Vec<(String, Span)> {
    let received = collector.received();
    received.spans.iter().filter(|it| it.1.trace_id == trace.to_be_bytes()).cloned().collect()
}

/// Each span of a trace as its way down from the client's, with `NAME@NODE` for each step.
fn paths(collector: &Collector, trace: u128) -> Vec<String> {
    fn path(all: &[(String, Span)], (node, span): &(String, Span)) -> String {
        let above = match all.iter().find(|it| it.1.span_id == span.parent_span_id) {
            Some(parent) => path(all, parent),
            None if hex::encode(&span.parent_span_id) == CLIENT_SPAN => String::new(),
            None => " nobody".into(),
        };
        format!("{above} {}@{node}", span.name.rsplit('/').next().unwrap())
    }
    let all = spans_of(collector, trace);
    all.iter().map(|span| path(&all, span).trim().to_owned()).collect()
}

async fn await_paths(collector: &Collector, trace: u128, wanted: &[String]) {
    eventually(async || {
        let found = paths(collector, trace);
        let is_whole = !found.iter().any(|path| path.starts_with("nobody"));
        holds(is_whole && wanted.iter().all(|path| found.contains(path)), found)
    })
    .await;
}

#[tokio::test]
async fn a_trace_follows_its_request_across_nodes_and_holds_no_data() {
    let collector = Collector::start().await;
    let settings = [
        ("otlp_endpoint", &*collector.url),
        ("otlp_headers", "x-api-key=open%20sesame"),
        ("otlp_interval", "200ms"),
        ("trace_ratio", "0"),
        ("migration", "false"),
    ];
    let bed = Bed::start(3, &settings).await;
    bed.deploy("probe").await;
    let state = bed.await_state(|state| state.settled.then(|| state.clone())).await;
    let holders = &regions_of(&state)[0].holders;
    let outsider = bed.nodes.iter().position(|node| !holders.iter().any(|it| it == node.id()));
    let (outsider, leader) = (outsider.unwrap(), bed.leader().await);
    let (here, there) = (bed.nodes[outsider].id(), bed.nodes[leader].id());
    let token = bed.token("acme", "write").await;
    let http = bed.http(outsider).with_token(&token);

    let put = || http.put("objects/private-key", "private-value");
    put().await.expect(200);
    put().header("traceparent", traceparent(7, "00")).await.expect(200);
    put().header("traceparent", "00-nonsense").await.expect(200);
    let stranger = http.with_token("private-guess").put("objects/a", "");
    stranger.header("traceparent", traceparent(8, "01")).await.expect(401);

    let traced = put().header("traceparent", traceparent(1, "01"));
    traced.header("tracestate", "vendor=private-state").await.expect(200);
    let serve = format!("objects@{here} forward@{here} serve@{there}");
    await_paths(&collector, 1, &["attempt", "commit"].map(|it| format!("{serve} {it}@{there}")))
        .await;

    let call = http.post("call/probe/set", json!({"key": "private-key", "value": "private-2"}));
    call.header("traceparent", traceparent(2, "01")).await.expect(200);
    let call = http.post("call/probe/get", json!({"key": "private-other"}));
    call.header("traceparent", traceparent(3, "01")).await.expect(200);
    let call = http.post("call/probe/get", json!({"private-field": 1}));
    call.header("traceparent", traceparent(4, "01")).await.expect(422);
    let on_outsider = |names: &[&str]| names.join(&format!("@{here} ")) + "@" + here;
    let wanted =
        [&["call", "attempt", "snapshot"][..], &["call", "attempt", "guest"], &["call", "commit"]];
    await_paths(&collector, 2, &wanted.map(on_outsider)).await;
    await_paths(&collector, 3, &[on_outsider(&["call", "attempt", "guest", "fetch"])]).await;
    await_paths(&collector, 4, &[on_outsider(&["call", "attempt", "guest"])]).await;

    let failed = spans_of(&collector, 4);
    let span = |name: &str| &failed.iter().find(|it| it.1.name.ends_with(name)).unwrap().1;
    let (root, guest) = (span("call"), span("guest"));
    assert_eq!(root.name, "POST /v1/spaces/{tenant}/{space}/call");
    let of_root = ["atoll.tenant", "atoll.space", "http.response.status_code"];
    assert_eq!(of_root.map(|key| attribute(&root.attributes, key)), ["acme", "shop", "422"]);
    let of_guest = ["atoll.module", "atoll.function", "error.type"];
    assert_eq!(
        of_guest.map(|key| attribute(&guest.attributes, key)),
        ["probe", "get", "guest_error"]
    );
    assert!(root.start_time_unix_nano < guest.start_time_unix_nano);
    assert!(guest.end_time_unix_nano < root.end_time_unix_nano);

    eventually(async || {
        let received = collector.received();
        let latest = |name: &str| {
            let mut metrics = received.metrics.iter().rev();
            metrics.find(|(node, it)| node == here && it.name == name)?.1.data.clone()
        };
        let found =
            ["requests", "request", "stored"].map(|it| latest(&format!("atoll.tenant.{it}")));
        let [Some(Data::Sum(requests)), Some(Data::Histogram(times)), Some(Data::Gauge(stored))] =
            &found
        else {
            return Err(format!("{found:?}"));
        };
        let refused =
            requests.data_points.iter().find(|it| attribute(&it.attributes, "class") == "4xx");
        let (refused, times) = (refused.unwrap(), &times.data_points[0]);
        assert_eq!(attribute(&refused.attributes, "tenant"), "acme");
        assert_eq!(times.bucket_counts.iter().sum::<u64>(), times.count);
        let has_bytes = matches!(stored.data_points[0].value, Some(Value::AsInt(10_000..)));
        holds(refused.value == Some(Value::AsInt(1)) && times.count >= 7 && has_bytes, &found)
    })
    .await;

    let received = collector.received();
    assert!(received.spans.iter().all(|it| it.1.trace_id <= 4_u128.to_be_bytes().to_vec()));
    assert!(received.resources.iter().all(|it| attribute(it, "service.name") == "atoll"));
    for (headers, body) in &received.requests {
        assert_eq!(headers["x-api-key"], "open sesame");
        assert_eq!(headers["content-type"], "application/x-protobuf");
        let text = String::from_utf8_lossy(body);
        assert!(!text.contains("private") && !text.contains(&token), "{text:?}");
    }
}

#[tokio::test]
async fn a_tenant_s_spans_are_bounded_and_a_stalled_collector_holds_up_no_request() {
    let collector = Collector::start().await;
    let settings =
        [("otlp_endpoint", &*collector.url), ("trace_ratio", "1"), ("trace_spans", "20")];
    let mut bed = Bed::start(1, &settings).await;
    bed.create_space(super::OTHER, &Default::default()).await.unwrap();
    let (http, start) = (bed.http(0), Instant::now());
    for _ in 0..200 {
        http.put("objects/a", "").header("traceparent", traceparent(1, "01")).await.expect(200);
    }
    let windows = 1 + start.elapsed().as_secs() as usize;
    http.put(&format!("{}/objects/a", super::OTHER_PATH), "").await.expect(200);
    eventually(async || {
        let received = collector.received();
        let other =
            received.spans.iter().find(|it| attribute(&it.1.attributes, "atoll.tenant") == "bolt");
        holds(other.is_some_and(|it| it.1.parent_span_id.is_empty()), received.spans.len())
    })
    .await;
    assert!((20..=20 * windows).contains(&spans_of(&collector, 1).len()));

    collector.received().is_stalling = true;
    let write = async || bed.space(0).set("a", "b").await.unwrap();
    eventually(async || {
        write().await;
        holds(collector.received().stalled > 0, "nothing is sent")
    })
    .await;
    for _ in 0..100 {
        write().await;
    }
    bed.nodes[0].terminate();
    assert!(bed.nodes[0].await_exit(crate::harness::PATIENCE).await.unwrap().success());
}
