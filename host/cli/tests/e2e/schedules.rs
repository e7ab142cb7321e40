//! Scheduled calls, and who a guest's caller is.

use crate::harness::{Bed, Door, assert_mentions, eventually, holds};
use serde_json::{Value, json};

async fn await_value(door: &Door, key: &str) -> String {
    eventually(async || door.read(key).await.ok_or_else(|| format!("{key} is missing"))).await
}

async fn schedules(door: &Door) -> Vec<Value> {
    door.get("schedules").await.expect(200).json()["schedules"].as_array().unwrap().clone()
}

#[tokio::test]
async fn a_guest_learns_its_caller_on_any_node_and_in_a_scheduled_call() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let admin = json!({"role": "admin", "token": null, "schedule": null});
    assert_eq!(bed.door(0).call("probe/caller", json!({})).await, admin);
    let token = bed.token("acme", "call").await;
    let id = &bed.door(0).get("/v1/tenants/acme/tokens").await.json()["tokens"][0]["id"];
    let noted = async || serde_json::from_str::<Value>(&await_value(&bed.door(0), "caller").await);
    // A short function that writes is forwarded to the leader from its second call on.
    for index in [0, 0, 1, 1, 2, 2] {
        let call = json!({"op": "call", "module": "probe", "function": "note_caller", "args": {}});
        bed.door(index).with_token(&token).batch([call.clone(), call]).await;
        assert_eq!(noted().await.unwrap(), json!({"role": "call", "token": id, "schedule": null}));
        bed.door(0).delete("objects/caller").await.expect(204);
    }
    let later = json!({"id": "who", "function": "note_caller"});
    bed.door(1).with_token(&token).call("probe/enqueue", later).await;
    assert_eq!(noted().await.unwrap(), json!({"role": "call", "token": id, "schedule": "who"}));
}

#[tokio::test]
async fn a_schedule_commits_with_its_transaction_and_can_be_replaced_cancelled_and_seen_to_fail() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (door, shell) = (bed.door(0), bed.shell());
    let set = |id: &str, key: &str, delay_ms: u64| json!({"id": id, "function": "set", "args": {"key": key}, "delay_ms": delay_ms});
    let mut refused = set("r", "refused", 0);
    refused["fail"] = true.into();
    door.post("call/probe/enqueue", refused).await.error(422, "guest_error");
    door.call("probe/enqueue", set("a/b c", "replaced", 3_600_000)).await;
    door.call("probe/enqueue", set("gone", "cancelled", 3_600_000)).await;
    assert_eq!(door.get("schedules/a%2Fb%20c").await.json()["args"], json!({"key": "replaced"}));
    assert_eq!(door.call("probe/cancel", json!("gone")).await, true);
    let before_ms = door.call("probe/now", json!({})).await.as_u64().unwrap();
    door.call("probe/enqueue", set("a/b c", "made", 600)).await;
    await_value(&door, "made").await;
    assert!(door.call("probe/now", json!({})).await.as_u64().unwrap() >= before_ms + 600);
    assert_eq!(door.keys("").await, ["made"]);
    assert!(schedules(&door).await.is_empty());

    // One fails in the guest, one would fail only as it commits, and one has no function.
    door.write("text", "no counter").await;
    shell.run(r#"schedule add acme/shop probe set {} --id 1"#).await.text();
    shell.run(r#"schedule add acme/shop probe add {"key":"text","delta":1} --id 2"#).await.text();
    door.call("probe/enqueue", json!({"id": "3", "function": "nothing"})).await;
    let codes = eventually(async || {
        let all = schedules(&door).await;
        holds(all.iter().all(|it| it["state"] == "failed"), &all)?;
        Ok(Value::from_iter(all.iter().map(|it| it["error"]["code"].clone())))
    });
    assert_eq!(codes.await, json!(["guest_error", "invalid", "not_found"]));
    assert_mentions(&shell.run("schedule list acme/shop").await.text(), &["failed", "give either"]);

    let tick = r#"schedule add acme/shop probe add {"key":"ticks","delta":1} --every 250ms"#;
    let id = shell.run(tick).await.text();
    let ticks = async || await_value(&door, "ticks").await.parse::<u32>().unwrap();
    eventually(async || holds(ticks().await >= 3, "too few ticks")).await;
    let backup = door.get("backup").await.expect(200).body;
    shell.run(&format!("schedule cancel acme/shop {}", id.trim())).await.text();
    let last = ticks().await;

    // A restored space goes on with the schedule, while the first one stands still.
    door.request("POST", "/v1/spaces/acme/copy/restore", backup).await.expect(201);
    eventually(async || {
        let copied = door.get("/v1/spaces/acme/copy/objects/ticks").await.text();
        holds(copied.parse::<u32>().unwrap() > last + 2, copied)
    })
    .await;
    assert_eq!(ticks().await, last);

    for (body, status, code, cause) in [
        (json!({"function": "nothing"}), 404, "not_found", "no function"),
        (json!({"every_ms": 1}), 400, "invalid", "the least is 250"),
        (json!({"at_ms": 1, "delay_ms": 1}), 400, "invalid", "not both"),
        (json!({"delay_ms": u64::MAX}), 400, "invalid", "year 9999"),
        (json!({"id": "a\nb"}), 400, "invalid", "control"),
        (json!({"args": "x".repeat(70_000)}), 413, "limit_exceeded", "65536"),
    ] {
        let mut call = json!({"module": "probe", "function": "now"});
        call.as_object_mut().unwrap().extend(body.as_object().unwrap().clone());
        assert_mentions(&door.post("schedules", call).await.error(status, code), &[cause]);
    }
    let caller = door.with_token(&bed.token("acme", "call").await);
    caller.delete("schedules/1").await.error(403, "forbidden");
}

#[tokio::test]
async fn each_call_is_applied_once_as_leaders_are_killed_and_all_nodes_restart() {
    const CALLS: u64 = 1_200;
    let mut bed = Bed::with_regions(3, 4, &[("checkpoint_interval", "300ms")]).await;
    bed.deploy("probe").await;
    let enqueue = |number: u64| {
        let add = json!({"key": format!("n/{number:04}"), "delta": 1});
        let later = json!({"function": "add", "args": add, "delay_ms": number * 5});
        json!({"op": "call", "module": "probe", "function": "enqueue", "args": later})
    };
    let outcomes = bed.door(0).batch((0..CALLS).map(enqueue)).await;
    assert!(outcomes.iter().all(|outcome| outcome["status"] == 200));

    await_value(&bed.door(0), "n/0050").await;
    let leader = bed.leader().await;
    bed.nodes[leader].kill();
    let survivor = bed.space((leader + 1) % 3);
    eventually(async || holds(survivor.get("n/0500").await.unwrap().is_some(), "not yet")).await;
    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    let space = bed.space(0);
    eventually(async || holds(space.schedules().await.unwrap().is_empty(), "some wait")).await;

    let counts = bed.door(0).call("probe/scan", json!({"limit": 4_000})).await;
    let once = (0..CALLS).map(|number| json!([format!("n/{number:04}"), "1"]));
    assert_eq!(counts["entries"], Value::from_iter(once));
}

#[tokio::test]
async fn calls_that_are_stuck_at_a_full_quota_keep_nothing_from_expiring() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let door = bed.door(0);
    let later = json!({"function": "add", "args": {"key": "n", "delta": 1}, "delay_ms": 4_000});
    let enqueue = json!({"op": "call", "module": "probe", "function": "enqueue", "args": later});
    door.batch(vec![enqueue; 300]).await;
    door.put("objects/bulk?ttl=5", vec![1; 1 << 20]).await.expect(200);
    door.put("/v1/tenants/acme", json!({"max_bytes": 1 << 20}).to_string()).await.expect(200);
    eventually(async || holds(door.read("n").await.is_some_and(|n| n == "300"), "some wait")).await;
}
