//! A node whose wall clock has stepped. The simulator has the cases with several nodes.

use crate::harness::{Bed, Door, eventually};
use serde_json::{Value, json};
use std::fs;

const DAY_MS: u64 = 24 * 3_600_000;

async fn expiry_ms(door: &Door, key: &str) -> u64 {
    let reply = door.get(&format!("objects/{key}")).await.expect(200);
    reply.header("atoll-expires-at-ms").parse().unwrap()
}

#[tokio::test]
async fn a_wrong_clock_is_named_and_a_space_that_is_ahead_is_set_back() {
    let mut bed = Bed::single().await;
    let set = |key: &str| json!([{"op": "set", "key": key, "value": 1, "ttl": 3_600}]);
    bed.door(0).post("txn", set("before")).await.expect(200);
    let before_ms = expiry_ms(&bed.door(0), "before").await;

    // The machine's clock cannot be stepped, so the node is told that its last run was a day behind.
    let path = bed.nodes[0].data().join("clock.json");
    let read = async || {
        let text = fs::read(&path).unwrap_or_default();
        serde_json::from_slice::<Value>(&text).map_err(|error| error.to_string())
    };
    let mut boot = eventually(read).await;
    bed.nodes[0].kill();
    boot["at_ms"] = (boot["at_ms"].as_u64().unwrap() - DAY_MS).into();
    fs::write(&path, boot.to_string()).unwrap();
    bed.restart(0).await.unwrap();

    let is_named = |problems: &[String], part: &str| problems.iter().any(|it| it.contains(part));
    bed.await_state(|state| is_named(&state.problems, "reset-time").then_some(())).await;
    let status = bed.shell().run("status").await.text();
    assert!(status.contains("the clock of node 1 is "), "{status}");
    bed.shell().run("node reset-time").await.text();
    bed.await_state(|state| (!is_named(&state.problems, "reset-time")).then_some(())).await;

    let door = bed.door(0);
    door.post("txn", set("after")).await.expect(200);
    for key in ["before", "after"] {
        let moved_ms = before_ms - expiry_ms(&door, key).await;
        assert!(moved_ms.abs_diff(DAY_MS) < DAY_MS / 100, "{key} has moved by {moved_ms} ms");
    }
}
