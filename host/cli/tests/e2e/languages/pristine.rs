//! Every attempt starts from the state after start-up, in each language.

use super::{build, values};
use crate::harness::{Bed, HttpClient, assert_mentions, eventually, guest, holds};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::fs;

const WEARING_CALLS: usize = 200;

/// What the probe of each language must do, as the module `app`.
pub async fn all(bed: &Bed) {
    let http = bed.http(0);
    a_global_is_reset_after_a_conflict(bed, &http).await;
    a_global_is_reset_after_any_call(&http).await;
    start_up_lasts_and_numbers_differ(&http).await;
}

/// For the languages that have a standard output.
pub async fn printing(bed: &Bed) {
    for (level, text) in [
        ("INFO", "the hook ran"),
        ("INFO", "\"a line of wear\""),
        ("INFO", "\"half a line of wear"),
        ("WARN", "\"a warning of wear\""),
    ] {
        let is_it = |line: &str| line.contains(level) && line.contains(text);
        eventually(async || holds(bed.log(0).lines().any(is_it), text)).await;
    }
}

/// A seed of the call's own gives the same numbers every time.
pub async fn seeding(http: &HttpClient) -> Value {
    let first = http.call("app/seeded", json!({})).await;
    assert_eq!(http.call("app/seeded", json!({})).await, first);
    first
}

async fn batch_of(http: &HttpClient, function: &str, count: usize) -> Vec<Value> {
    let call = json!({"op": "call", "module": "app", "function": function});
    let outcomes = http.batch(vec![call; count]).await;
    assert_eq!(outcomes.len(), count);
    outcomes.iter().map(|it| it.get("result").unwrap_or_else(|| panic!("{it}")).clone()).collect()
}

async fn a_global_is_reset_after_a_conflict(bed: &Bed, http: &HttpClient) {
    let open_the_gate = async {
        eventually(async || holds(bed.log(0).contains("waiting at the gate"), "no attempt")).await;
        http.write("gate", "open").await;
    };
    let (count, ()) = tokio::join!(http.call("app/count_and_collide", json!({})), open_the_gate);
    assert_eq!(count, 1);
}

async fn a_global_is_reset_after_any_call(http: &HttpClient) {
    for _ in 0..3 {
        assert_eq!(http.call("app/counter", json!({})).await, 1);
        assert_eq!(
            http.post("call/app/count_and_fail", json!({})).await.error(422, "counted"),
            "1"
        );
        assert_eq!(http.call("app/counter", json!({})).await, 1);
        assert_eq!(http.call("app/count_and_grow", json!({})).await, 1);
    }
    assert_eq!(batch_of(http, "counter", 1_500).await, vec![json!(1); 1_500]);
}

async fn start_up_lasts_and_numbers_differ(http: &HttpClient) {
    let mut reports = Vec::new();
    for _ in 0..WEARING_CALLS {
        reports.push(http.call("app/wear", json!({})).await);
    }
    let distinct = |path: &str| {
        HashSet::<_>::from_iter(reports.iter().map(|it| it.pointer(path).unwrap())).len()
    };
    assert!(reports.iter().all(|report| report["square"] == 999 * 999));
    // An instance that was made for one call would have a time of its own.
    assert!(distinct("/started_ms") <= WEARING_CALLS / 20, "{}", distinct("/started_ms"));
    for at in 0..reports[0]["draws"].as_array().unwrap().len() {
        // Some draws have only 31 bits, so two may meet.
        assert!(distinct(&format!("/draws/{at}")) >= WEARING_CALLS - 2, "draw {at} repeats");
    }
}

#[tokio::test]
async fn a_rust_guest_is_pristine_and_its_update_loses_nothing() {
    let bed = Bed::single().await;
    bed.space(0).deploy("app", guest("probe")).await.unwrap();
    all(&bed).await;
    values::an_update_loses_nothing(&bed.http(0)).await;
}

#[tokio::test]
async fn a_hook_that_fails_or_uses_objects_refuses_the_deploy() {
    let rust = r#"#[atoll_sdk::startup]
        fn load(_: &atoll_sdk::Startup) -> atoll_sdk::Result<()> { atoll_sdk::bail!("torn") }"#;
    let failed = "the start-up hook `load` failed: torn";
    for (language, file, hook, cause) in [
        ("rust", "src/lib.rs", rust, failed),
        ("c", "app.c", r#"ATOLL_STARTUP(load) { atoll_fail(NULL, "torn"); }"#, failed),
        ("c", "app.c", r#"ATOLL_STARTUP(load) { atoll_get(atoll_key("k")); }"#, "used objects"),
    ] {
        let bed = Bed::single().await;
        let module = fs::read(build(&bed, language, &[(file, hook)]).await).unwrap();
        let http = bed.http(0);
        let reply = http.put("modules/app", module).await;
        assert_mentions(&reply.text(), &["does not start", cause]);
        http.get("modules/app").await.expect(404);
    }
}
