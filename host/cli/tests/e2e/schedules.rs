//! Scheduled calls, and who a guest's caller is.

use crate::harness::{Bed, HttpClient, Reply, assert_mentions, eventually, guest, holds};
use atoll_client::api;
use serde_json::{Value, json};

async fn await_value(http: &HttpClient, key: &str) -> String {
    eventually(async || http.read(key).await.ok_or_else(|| format!("{key} is missing"))).await
}

async fn schedules(http: &HttpClient) -> Vec<Value> {
    http.get("schedules").await.expect(200).json()["schedules"].as_array().unwrap().clone()
}

#[tokio::test]
async fn a_guest_learns_its_caller_on_any_node_and_in_a_scheduled_call() {
    let bed = Bed::start(3, &[]).await;
    bed.deploy("probe").await;
    let admin = json!({"role": "admin", "token": null, "schedule": null});
    assert_eq!(bed.http(0).call("probe/caller", json!({})).await, admin);
    let token = bed.token("acme", "call").await;
    let id = &bed.http(0).get("/v1/tenants/acme/tokens").await.json()["tokens"][0]["id"];
    let noted = async || serde_json::from_str::<Value>(&await_value(&bed.http(0), "caller").await);
    // A short function that writes is forwarded to the leader from its second call on.
    for index in [0, 0, 1, 1, 2, 2] {
        let call = json!({"op": "call", "module": "probe", "function": "note_caller", "args": {}});
        bed.http(index).with_token(&token).batch([call.clone(), call]).await;
        assert_eq!(noted().await.unwrap(), json!({"role": "call", "token": id, "schedule": null}));
        bed.http(0).delete("objects/caller").await.expect(204);
    }
    let later = json!({"id": "who", "function": "note_caller"});
    bed.http(1).with_token(&token).call("probe/enqueue", later).await;
    assert_eq!(noted().await.unwrap(), json!({"role": "call", "token": id, "schedule": "who"}));
}

#[tokio::test]
async fn a_schedule_commits_with_its_transaction_and_can_be_replaced_cancelled_and_seen_to_fail() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let (http, shell) = (bed.http(0), bed.shell());
    let set = |id: &str, key: &str, delay_ms: u64| json!({"id": id, "function": "set", "args": {"key": key}, "delay_ms": delay_ms});
    let mut refused = set("r", "refused", 0);
    refused["fail"] = true.into();
    http.post("call/probe/enqueue", refused).await.error(422, "guest_error");
    http.call("probe/enqueue", set("a/b c", "replaced", 3_600_000)).await;
    http.call("probe/enqueue", set("gone", "cancelled", 3_600_000)).await;
    assert_eq!(http.get("schedules/a%2Fb%20c").await.json()["args"], json!({"key": "replaced"}));
    assert_eq!(http.call("probe/cancel", json!("gone")).await, true);
    let before_ms = http.call("probe/now", json!({})).await.as_u64().unwrap();
    http.call("probe/enqueue", set("a/b c", "made", 600)).await;
    await_value(&http, "made").await;
    assert!(http.call("probe/now", json!({})).await.as_u64().unwrap() >= before_ms + 600);
    assert_eq!(http.keys("").await, ["made"]);
    assert!(schedules(&http).await.is_empty());

    // One fails in the guest, one would fail only as it commits, and one has lost its module.
    http.write("text", "no counter").await;
    shell.run(r#"schedule add acme/shop probe set {} --id 1"#).await.text();
    shell.run(r#"schedule add acme/shop probe add {"key":"text","delta":1} --id 2"#).await.text();
    http.put("modules/twin", guest("probe")).await.expect(200);
    let repeating = json!({"id": "3", "module": "twin", "function": "now", "every_ms": 250});
    http.post("schedules", repeating).await.expect(201);
    http.delete("modules/twin").await.expect(204);
    let codes = eventually(async || {
        let all = schedules(&http).await;
        holds(all.iter().all(|it| !it["error"].is_null()), &all)?;
        assert!(all[..2].iter().all(|it| it["state"] == "failed"), "{all:?}");
        Ok(Value::from_iter(all.iter().map(|it| it["error"]["code"].clone())))
    });
    assert_eq!(codes.await, json!(["guest_error", "invalid", "not_found"]));
    assert_mentions(&shell.run("schedule list acme/shop").await.text(), &["failed", "give either"]);

    let tick = r#"schedule add acme/shop probe add {"key":"ticks","delta":1} --every 250ms"#;
    let id = shell.run(tick).await.text();
    let ticks = async || await_value(&http, "ticks").await.parse::<u32>().unwrap();
    eventually(async || holds(ticks().await >= 3, "too few ticks")).await;
    let backup = http.get("backup").await.expect(200).body;
    shell.run(&format!("schedule cancel acme/shop {}", id.trim())).await.text();
    let last = ticks().await;

    // A restored space goes on with the schedule, while the first one stands still.
    http.request("POST", "/v1/spaces/acme/copy/restore", backup).await.expect(201);
    eventually(async || {
        let copied = http.get("/v1/spaces/acme/copy/objects/ticks").await.text();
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
        assert_mentions(&http.post("schedules", call).await.error(status, code), &[cause]);
    }
    let caller = http.with_token(&bed.token("acme", "call").await);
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
    let outcomes = bed.http(0).batch((0..CALLS).map(enqueue)).await;
    assert!(outcomes.iter().all(|outcome| outcome["status"] == 200));

    await_value(&bed.http(0), "n/0050").await;
    let leader = bed.leader().await;
    bed.nodes[leader].kill();
    let survivor = bed.space((leader + 1) % 3);
    eventually(async || holds(survivor.get("n/0500").await.unwrap().is_some(), "not yet")).await;
    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    let space = bed.space(0);
    eventually(async || holds(space.schedules().await.unwrap().is_empty(), "some wait")).await;

    let counts = bed.http(0).call("probe/scan", json!({"limit": 4_000})).await;
    let once = (0..CALLS).map(|number| json!([format!("n/{number:04}"), "1"]));
    assert_eq!(counts["entries"], Value::from_iter(once));
}

#[tokio::test]
async fn calls_that_are_stuck_at_a_full_quota_keep_nothing_from_expiring() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let http = bed.http(0);
    let later = json!({"function": "add", "args": {"key": "n", "delta": 1}, "delay_ms": 4_000});
    let enqueue = json!({"op": "call", "module": "probe", "function": "enqueue", "args": later});
    http.batch(vec![enqueue; 300]).await;
    http.put("objects/bulk?ttl=5", vec![1; 2 << 20]).await.expect(200);
    let max_bytes = guest("probe").len() + (1 << 20);
    http.put("/v1/tenants/acme", json!({"max_bytes": max_bytes}).to_string()).await.expect(200);
    eventually(async || holds(http.read("n").await.is_some_and(|n| n == "300"), "some wait")).await;
}

#[tokio::test]
async fn only_a_function_that_exists_can_be_scheduled_by_a_guest_or_a_client() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let http = bed.http(0);
    for (module, function, status, code, cause) in [
        ("probe", "nothing", 404, "not_found", "no function"),
        ("probe", "lockstep", 400, "invalid", "a job"),
        ("absent", "now", 404, "not_found", "no module \"absent\""),
    ] {
        let call = json!({"module": module, "function": function, "delay_ms": 3_600_000});
        let refusal = http.post("schedules", call.clone()).await.error(status, code);
        assert_mentions(&refusal, &[function, cause]);
        let refusal = http.post("call/probe/enqueue", call).await.expect(422).json();
        assert_mentions(refusal["error"]["message"].as_str().unwrap(), &[function, cause]);
    }
    assert!(schedules(&http).await.is_empty());

    http.put("modules/absent", guest("probe")).await.expect(200);
    let call = json!({"module": "absent", "function": "set", "args": {"key": "made"}});
    http.call("probe/enqueue", call).await;
    await_value(&http, "made").await;
}

#[tokio::test]
async fn expired_objects_in_a_lane_without_a_leader_delay_no_other_tenants_calls() {
    const CALLS: usize = 32;
    const TTL_S: u64 = 3;
    // A sweep waits for a leader for longer than the test may take, and nothing is moved.
    let settings = [("request_timeout", "1h"), ("down_after", "1h"), ("migration", "false")];
    let mut bed = Bed::empty(&settings).await;
    bed.grow_to(4).await.unwrap();
    let options = api::SpaceOptions { regions: Some(4), ..Default::default() };
    for tenant in 0..4 {
        bed.create_space(&format!("t{tenant}/main"), &options).await.unwrap();
    }
    let state = bed.settle().await;

    // The last node has no vote in the coordinator, and shares no region with the one opposite it.
    let mut ring = Vec::from_iter(state.nodes.iter().map(|node| (&node.arc, &node.id)));
    ring.sort();
    let last = ring.iter().position(|(_, id)| *id == bed.nodes[3].id()).unwrap();
    let victims = [ring[last].1, ring[(last + 2) % 4].1];
    let [stuck, sound] = [2, 1].map(|lost| {
        let loses = |lane: &&api::Lane| {
            victims.iter().filter(|id| lane.voters.contains(id)).count() == lost
        };
        let space = state.lanes.iter().filter(loses).find_map(|lane| lane.spaces.first());
        format!("/v1/spaces/{}", space.unwrap_or_else(|| panic!("{state:?}")).name)
    });
    let http = bed.http(bed.index_of(ring[(last + 1) % 4].1).unwrap());
    http.put(&format!("{sound}/modules/probe"), guest("probe")).await.expect(200);
    for number in 0..CALLS {
        let (id, args) = (number.to_string(), json!({"key": "ticks", "delta": 1}));
        let call =
            json!({"id": id, "module": "probe", "function": "add", "args": args, "every_ms": 500});
        http.post(&format!("{sound}/schedules"), call).await.expect(201);
    }
    let set = |key: u32| json!({"op": "set", "key": key.to_string(), "value": "v", "ttl": TTL_S});
    let outcomes = http.post(&format!("{stuck}/batch"), (0..64).map(set).collect()).await.json();
    assert!(outcomes.as_array().unwrap().iter().all(|it| it["status"] == 200), "{outcomes}");
    for index in victims.map(|id| bed.index_of(id).unwrap()) {
        bed.nodes[index].kill();
    }

    let number = |reply: Reply| reply.expect(200).json().as_u64().unwrap();
    let now_ms = async || number(http.post(&format!("{sound}/call/probe/now"), json!({})).await);
    let expired_ms = now_ms().await + (TTL_S + 1) * 1_000;
    eventually(async || holds(now_ms().await > expired_ms, "nothing has expired")).await;
    let ticks = async || number(http.get(&format!("{sound}/objects/ticks")).await);
    let wanted = ticks().await + 2 * CALLS as u64;
    eventually(async || holds(ticks().await > wanted, "the calls have stopped")).await;
}
