//! A batch runs as one run, whose transactions share a snapshot's buffers, their modules and a quorum
//! round. None of that may show: it gives what the same operations give one by one.

use crate::harness::{Bed, HttpClient, guest};
use serde_json::{Value, json};

const SPACES: [&str; 2] = ["/v1/spaces/acme/together", "/v1/spaces/acme/alone"];
const KEYS: u32 = 1_500;
/// With these, the objects are several times what memory holds.
const VALUE_BYTES: usize = 3_000;
const MEMORY: &str = "4MiB";
/// A time that has passed, and a count of steps that outlasts a call's grace.
const PAST_MS: u64 = 1_000_000_000_000;
const LONG_ITERATIONS: u64 = 30_000_000;

fn call(module: &str, function: &str, args: Value) -> Value {
    json!({"op": "call", "module": module, "function": function, "args": args})
}

fn random_operation(rng: &mut fastrand::Rng) -> Value {
    let key = format!("{:04}", if rng.bool() { rng.u32(..8) } else { rng.u32(..KEYS) });
    let [from, to] = [(); 2].map(|()| rng.u8(..5).to_string());
    let length = [0, 3, 40, 5_000][rng.usize(..4)];
    let value = rng.digit(10).to_string().repeat(length);
    match rng.u8(..40) {
        0..8 => json!({"op": "get", "key": key}),
        8..12 => json!({"op": "set", "key": key, "value": value}),
        12 => json!({"op": "set", "key": key, "value": value, "expires_at_ms": PAST_MS}),
        13 => json!({"op": "set", "key": key, "value": value, "ttl": 3_600}),
        14 => json!({"op": "delete", "key": key}),
        15..17 => json!({"op": "add", "key": key, "delta": rng.i64(-5..5)}),
        17 => json!({"op": "check", "key": key, "exists": rng.bool()}),
        18 => json!({"op": "get", "key": key.repeat(300)}),
        19..21 => call("bank", "open", json!({"account": from, "balance": 50})),
        21..27 => call("bank", "transfer", json!({"from": from, "to": to, "amount": rng.u8(..40)})),
        27..29 => call("bank", "balance", json!({"account": from})),
        29..32 => call("probe", "get", json!({"key": key})),
        32..34 => call("probe", "set", json!({"key": key, "value": value})),
        34 => call("probe", "write", json!({"key": key, "offset": 5_000_000, "value": value})),
        35 => call("probe", "scan", json!({"start": &key[..3], "end": key, "keys_only": true})),
        36 => call("probe", "busy", json!({"key": "busy", "iterations": LONG_ITERATIONS})),
        37 => call("probe", "panic", Value::Null),
        38 => call("probe", "absent", Value::Null),
        _ => call("absent", "get", Value::Null),
    }
}

/// The outcomes, without the versions, in which the spaces differ.
async fn run(http: &HttpClient, space: &str, operations: &[Value]) -> Vec<Value> {
    let reply = http.post(&format!("{space}/batch"), operations.into()).await;
    let mut outcomes: Vec<Value> = serde_json::from_value(reply.expect(200).json()).unwrap();
    for result in outcomes.iter_mut().filter_map(|it| it.get_mut("result")?.as_object_mut()) {
        result.remove("version");
    }
    outcomes
}

#[tokio::test]
async fn random_batches_give_the_replies_and_the_state_of_their_operations_one_by_one() {
    let bed = Bed::start(1, &[("memory", MEMORY), ("max_object", "4MiB")]).await;
    let (http, [together, alone]) = (bed.http(0), SPACES);
    let keys = Vec::from_iter((0..KEYS).map(|key| format!("{key:04}")));
    for space in SPACES {
        http.put(space, "").await.expect(201);
        for module in ["bank", "probe"] {
            http.put(&format!("{space}/modules/{module}"), guest(module)).await.expect(200);
        }
        for keys in keys.chunks(50) {
            let set = |key| json!({"op": "set", "key": key, "value": "-".repeat(VALUE_BYTES)});
            run(&http, space, &Vec::from_iter(keys.iter().map(set))).await;
        }
    }
    let loaded = async || bed.await_state(|state| Some(state.nodes[0].cells.loaded)).await;
    let (before, mut statuses) = (loaded().await, std::collections::BTreeSet::new());

    for seed in 0..12 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let operations = Vec::from_iter((0..rng.u8(2..80)).map(|_| random_operation(rng)));
        let outcomes = run(&http, together, &operations).await;
        assert_eq!(outcomes.len(), operations.len());
        for (operation, outcome) in operations.chunks(1).zip(outcomes.chunks(1)) {
            assert_eq!(run(&http, alone, operation).await, outcome, "seed {seed}: {operation:?}");
            statuses.insert(outcome[0]["status"].as_u64().unwrap());
        }
    }
    assert!(statuses.is_superset(&[200, 400, 404, 412, 413].into()), "{statuses:?}");
    bed.await_state(|state| (state.nodes[0].cells.loaded > before).then_some(())).await;

    let others = (0..5).map(|it| format!("account/{it}")).chain(["busy".into()]);
    let gets = keys.into_iter().chain(others).map(|key| json!({"op": "get", "key": key}));
    for gets in Vec::from_iter(gets).chunks(100) {
        assert!(run(&http, together, gets).await == run(&http, alone, gets).await, "{gets:?}");
    }
}
