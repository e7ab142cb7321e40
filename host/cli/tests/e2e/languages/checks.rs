//! What the probe of each language must do, as the module `app`.

use super::{formats, pristine, values};
use crate::harness::{Bed, Door, assert_mentions, eventually, holds};
use crate::jobs::{done, start};
use serde_json::json;
use std::collections::HashSet;

/// `trace` is what an uncaught exception must mention.
pub async fn all(bed: &Bed, trace: &[&str]) {
    let door = bed.door(0);
    formats::all(&door).await;
    objects_and_logs(bed, &door).await;
    failures(&door, trace).await;
    schedules(&door).await;
    a_job(bed).await;
    values::an_update_loses_nothing(&door).await;
    pristine::all(bed).await;
    pristine::printing(bed).await;
    chance(&door).await;
}

async fn objects_and_logs(bed: &Bed, door: &Door) {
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
    assert_eq!(door.call("app/tour", json!({})).await, seen);
    assert_eq!(door.read("item/042").await.unwrap(), "42");
    for line in ["logged on tour", "printed on tour"] {
        eventually(async || holds(bed.log(0).contains(line), line)).await;
    }
}

async fn failures(door: &Door, trace: &[&str]) {
    door.write("item/odd", r#""seven""#).await;
    door.write("item/torn", "[7").await;
    for (function, key, code, parts) in [
        ("explode", "", "guest_trap", trace),
        ("refuse", "", "sold_out", &["no tea is left"]),
        ("item", "none", "not_found", &[r#""item/none" does not exist"#]),
        ("item", "odd", "invalid_value", &["item/odd"]),
        ("item", "torn", "invalid_value", &["item/torn"]),
    ] {
        let reply = door.post(&format!("call/app/{function}"), json!({"key": key})).await;
        assert_mentions(&reply.error(422, code), parts);
    }
    assert_eq!(door.read("spoiled").await, None);
    assert_eq!(door.call("app/item", json!({"key": "007"})).await, 7);
}

async fn schedules(door: &Door) {
    assert_eq!(door.call("app/later", json!({})).await, json!(["never", true, false]));
    let count = eventually(async || door.read("count/later").await.ok_or("no call".into())).await;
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
async fn chance(door: &Door) {
    door.put("", r#"{"isolation": "fresh"}"#).await.expect(200);
    let mut drawn = HashSet::new();
    for _ in 0..8 {
        assert!(drawn.insert(door.call("app/chance", json!({})).await), "{drawn:?}");
        assert_eq!(door.call("app/wear", json!({})).await["square"], 999 * 999);
    }
}
