//! What a tenant may store and spend, and what it is told of that.

use crate::harness::{Bed, HttpClient, Reply, assert_mentions, eventually, guest, holds, noise};
use futures_util::future::join_all;
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const TENANT: &str = "/v1/tenants/acme";

async fn limit(http: &HttpClient, quotas: Value) {
    http.put(TENANT, quotas.to_string()).await.expect(200);
}

/// Sends a request until it gets this status.
async fn until(status: u16, send: impl AsyncFn() -> Reply) -> Reply {
    eventually(async || {
        let reply = send().await;
        holds(reply.status == status, &reply).map(|()| reply)
    })
    .await
}

async fn await_usage(http: &HttpClient, is_it: impl Fn(&dyn Fn(&str) -> u64) -> bool) {
    eventually(async || {
        let tenant = http.get(TENANT).await.expect(200).json();
        holds(is_it(&|field| tenant[field].as_u64().unwrap()), &tenant)
    })
    .await;
}

#[tokio::test]
async fn a_durable_space_over_a_quota_is_read_and_deleted_from_but_not_written() {
    for (quota, most) in [("max_bytes", 100_000), ("max_objects", 2)] {
        let bed = Bed::start(3, &[]).await;
        let http = bed.http(1);
        limit(&http, json!({quota: most})).await;
        let sets = [("first", 60_000), ("second", 60_000), ("small", 1)]
            .map(|(key, size)| json!({"op": "set", "key": key, "value": "x".repeat(size)}));
        http.post("txn", json!(sets)).await.expect(200);
        let write = async || http.put("objects/small", "y").await;
        assert_mentions(&until(507, write).await.error(507, "full"), &[quota]);
        assert_eq!(http.read("first").await.unwrap().len(), 60_000);

        http.delete("objects/first").await.expect(204);
        until(200, write).await;
    }
}

#[tokio::test]
async fn spaces_of_both_kinds_count_toward_the_quota_of_spaces() {
    let bed = Bed::with_cache(1, &[]).await;
    let http = bed.http(0);
    limit(&http, json!({"max_spaces": 2})).await;
    http.put("/v1/spaces/acme/two", "").await.expect(201);
    let third = || http.put("/v1/spaces/acme/three", r#"{"kind": "cache"}"#);
    assert_mentions(&third().await.error(507, "full"), &["max_spaces"]);
    http.delete("").await.expect(204);
    third().await.expect(201);
}

#[tokio::test]
async fn a_cache_space_evicts_down_to_what_durable_spaces_leave_of_a_quota() {
    let bed = Bed::with_cache(3, &[]).await;
    let http = bed.http(0);
    limit(&http, json!({"max_bytes": 1_000_000})).await;
    let set = |key| json!({"op": "set", "key": format!("{key:06}"), "value": "x".repeat(950)});
    assert!(http.batch((0..3_000).map(set)).await.iter().all(|it| it["status"] == 200));
    await_usage(&http, |used| {
        (800..=1_000).contains(&used("objects")) && used("bytes") == 1_000 * used("objects")
    })
    .await;
    assert!(http.read("000000").await.is_none() && http.read("002999").await.is_some());

    limit(&http, json!({"max_objects": 600})).await;
    await_usage(&http, |used| (450..=600).contains(&used("cache_objects"))).await;

    http.put("/v1/spaces/acme/kept", "").await.expect(201);
    http.put("/v1/spaces/acme/kept/objects/a", noise(0, 700_000)).await.expect(200);
    await_usage(&http, |used| {
        used("bytes") <= 1_000_000 && (200_000..300_000).contains(&used("cache_bytes"))
    })
    .await;
    let large = http.put("objects/large", noise(0, 400_000)).await;
    assert_mentions(&large.error(507, "full"), &["max_bytes"]);
}

#[tokio::test]
async fn the_quota_of_requests_is_for_all_nodes_together_and_spares_other_tenants() {
    const QUOTA: f64 = 50.0;
    let bed = Bed::with_cache(3, &[]).await;
    bed.create_cache("beta/cache").await;
    limit(&bed.http(0), json!({"max_requests_per_second": QUOTA as u64})).await;
    let served = async |http: HttpClient| {
        let (start, mut served) = (Instant::now(), 0.0);
        while start.elapsed() < Duration::from_secs(2) {
            let reply = http.get("objects/a").await;
            if reply.status == 404 {
                served += 1.0;
                continue;
            }
            assert_mentions(&reply.error(429, "overloaded"), &["max_requests_per_second"]);
            assert_ne!(reply.header("retry-after"), "");
            http.get("/v1/spaces/beta/cache/objects/a").await.expect(404);
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        served / start.elapsed().as_secs_f64()
    };
    // Each node allows it all, until it hears of the others.
    eventually(async || {
        let rates = join_all((0..3).map(|node| served(bed.http(node)))).await;
        println!("{rates:.0?} requests a second");
        holds((0.8 * QUOTA..1.2 * QUOTA).contains(&rates.iter().sum()), rates)
    })
    .await;
    // The rate is that of the last second, so the load has to go on.
    let http = bed.http(0);
    tokio::select! {
        () = await_usage(&http, |used| used("requests_per_second") > 0) => {}
        () = async { loop { served(bed.http(0)).await; } } => {}
    }
}

#[tokio::test]
async fn guests_that_have_used_up_their_time_are_refused_until_it_is_made_up() {
    let bed = Bed::start(1, &[("function_time", "300ms")]).await;
    let http = bed.http(0);
    bed.deploy("rogue").await;
    limit(&http, json!({"max_cpu_ms_per_second": 1})).await;
    let spin = async || http.post("call/rogue/spin", json!({})).await;
    assert_mentions(&until(429, spin).await.error(429, "overloaded"), &["max_cpu_ms_per_second"]);
    await_usage(&http, |used| used("cpu_ms_per_second") > 0).await;
    http.write("plain", "needs no guest").await;

    bed.create_space("beta/shop", &Default::default()).await.unwrap();
    http.put("/v1/spaces/beta/shop/modules/rogue", guest("rogue")).await.expect(200);
    http.post("/v1/spaces/beta/shop/call/rogue/panic", json!({})).await.error(422, "guest_trap");

    limit(&http, json!({"max_cpu_ms_per_second": 200})).await;
    until(422, spin).await.error(422, "guest_timeout");
}

#[tokio::test]
async fn a_tenant_reads_its_own_usage_and_no_other() {
    let bed = Bed::start(3, &[]).await;
    bed.create_cache("acme/cache").await;
    let (own, other) = (bed.token("acme", "owner").await, bed.token("beta", "owner").await);
    let http = bed.http(2).with_token(&own);
    http.write("kept", noise(0, 50_000)).await;
    http.put("/v1/spaces/acme/cache/objects/cached", noise(0, 950)).await.expect(200);
    await_usage(&http, |used| {
        ["spaces", "objects", "cache_objects", "cache_bytes"].map(used) == [2, 2, 1, 1_000]
            && (51_000..52_000).contains(&used("bytes"))
    })
    .await;
    let shown = bed.shell().with_token(&own).run("tenant show acme").await.text();
    assert_mentions(&shown, &["OBJECTS", "acme"]);

    http.put(TENANT, r#"{"max_bytes": 1}"#).await.error(403, "forbidden");
    http.get("/v1/tenants").await.error(403, "forbidden");
    http.get("/v1/tenants/beta").await.error(404, "not_found");
    let beta = http.with_token(&other).get("/v1/tenants/beta").await.expect(200).json();
    assert_eq!((&beta["bytes"], &beta["objects"]), (&json!(0), &json!(0)));
}
