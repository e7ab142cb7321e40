//! What the probe of each language must do, as the module `app`.

use super::{formats, pristine, values};
use crate::harness::{Bed, HttpClient, assert_mentions, eventually, holds};
use crate::jobs::{done, start};
use serde_json::json;
use std::collections::HashSet;

/// `trace` is what an uncaught exception must mention.
pub async fn all(bed: &Bed, trace: &[&str]) {
    let http = bed.http(0);
    formats::all(&http).await;
    objects_and_logs(bed, &http).await;
    failures(&http, trace).await;
    schedules(&http).await;
    a_job(bed).await;
    values::an_update_loses_nothing(&http).await;
    pristine::all(bed).await;
    pristine::printing(bed).await;
    chance(&http).await;
}

async fn objects_and_logs(bed: &Bed, http: &HttpClient) {
    let seen = json!({
        "sum": (0..99).sum::<u32>(),
        "last": "item/098",
        "visits": 5,
        "ttl_ms": 60_000,
        "read": "jell",
        "many": ["7", null],
        "refusal": "invalid",
        "role": "admin",
    });
    assert_eq!(http.call("app/tour", json!({})).await, seen);
    assert_eq!(http.read("item/042").await.unwrap(), "42");
    for line in ["logged on tour", "printed on tour"] {
        eventually(async || holds(bed.log(0).contains(line), line)).await;
    }
}

async fn failures(http: &HttpClient, trace: &[&str]) {
    http.write("item/odd", r#""seven""#).await;
    http.write("item/torn", "[7").await;
    for (function, key, code, parts) in [
        ("explode", "", "guest_trap", trace),
        ("refuse", "", "sold_out", &["no tea is left"]),
        ("item", "none", "not_found", &[r#""item/none" does not exist"#]),
        ("item", "odd", "invalid_value", &["item/odd"]),
        ("item", "torn", "invalid_value", &["item/torn"]),
    ] {
        let reply = http.post(&format!("call/app/{function}"), json!({"key": key})).await;
        assert_mentions(&reply.error(422, code), parts);
    }
    assert_eq!(http.read("spoiled").await, None);
    assert_eq!(http.call("app/item", json!({"key": "007"})).await, 7);
}

async fn schedules(http: &HttpClient) {
    assert_eq!(http.call("app/later", json!({})).await, json!(["never", true, false]));
    let count = eventually(async || http.read("count/later").await.ok_or("no call".into())).await;
    assert_eq!(count, "1");
}

/// Two workers race for one counter, and then take two locks in opposite orders.
async fn a_job(bed: &Bed) {
    let space = bed.space(0);
    let (job, result) =
        done(&space, &start(&space, "app/tally", 2, json!({"rounds": 100})).await).await;
    assert_eq!(result, json!({"strict": 200, "locked": 2, "absent": null}));
    assert_eq!((job.progress.done, job.progress.total), (200, 200));
    println!("the job met {} conflicts", job.conflicts);
}

/// Each of these calls is the first of its instance.
async fn chance(http: &HttpClient) {
    http.put("", r#"{"isolation": "fresh"}"#).await.expect(200);
    let mut drawn = HashSet::new();
    for _ in 0..8 {
        assert!(drawn.insert(http.call("app/chance", json!({})).await), "{drawn:?}");
        assert_eq!(http.call("app/wear", json!({})).await["square"], 999 * 999);
    }
}
