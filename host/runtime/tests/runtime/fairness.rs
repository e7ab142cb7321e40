//! Tenants that compete for one core and a few instances. Each test runs on a single thread.

use crate::node::{FOREVER, Node, time_limit};
use crate::space::Space;
use atoll_model::Code;
use serde_json::{Value, json};
use std::time::Duration;

#[tokio::test]
async fn a_thousand_spinning_calls_stop_neither_short_nor_long_calls_of_others() {
    let node = Node::with(time_limit(FOREVER), 64);
    let (rogue, probe) = (node.deploy(1, "rogue").await, node.deploy(2, "probe").await);
    let spins: Vec<_> =
        (0..1000).map(|_| rogue.spawn(Box::default(), "spin", Value::Null)).collect();
    for _ in 0..100 {
        assert_eq!(
            probe.spawn(Box::default(), "counter", Value::Null).await.unwrap(),
            Ok(1.into())
        );
    }
    assert_eq!(
        probe.call("busy", json!({"key": "n", "iterations": 50_000_000})).await,
        Ok(json!(1))
    );
    assert!(spins.iter().all(|spin| !spin.is_finished()));
}

#[tokio::test]
async fn turns_go_round_tenants_rather_than_calls() {
    let node = Node::with(time_limit(FOREVER), 64);
    let (greedy, modest) = (node.deploy(1, "probe").await, node.deploy(2, "probe").await);
    let work = |iterations: u64| json!({"key": "n", "iterations": iterations});
    // Shared by call, the smaller jobs would all end first. Shared by tenant, none does.
    let many: Vec<_> =
        (0..30).map(|_| greedy.spawn(Box::default(), "busy", work(100_000_000))).collect();
    modest.call("busy", work(200_000_000)).await.unwrap();
    assert!(many.iter().all(|call| !call.is_finished()));
}

#[tokio::test]
async fn a_long_call_holds_no_turn_while_it_waits_for_the_host() {
    let node = Node::new();
    let (rogue, probe) = (node.deploy(1, "rogue").await, node.deploy(2, "probe").await);
    // This much JSON takes many ticks to parse, so the call is long by the time it reads.
    let args = json!({"key": "k", "keys": vec!["x"; 500_000]});
    let (space, latch) = Space::latched();
    let waiting = probe.spawn(space, "get", args);
    latch.arrived.acquire().await.unwrap().forget();
    let spin = rogue.spawn(Box::default(), "spin", Value::Null);
    assert_eq!(
        probe.call("busy", json!({"key": "n", "iterations": 50_000_000})).await,
        Ok(json!(1))
    );
    latch.open.add_permits(1);
    assert_eq!(waiting.await.unwrap(), Ok(Value::Null));
    assert!(!spin.is_finished());
}

#[tokio::test]
async fn a_tenant_takes_half_the_slots_and_its_other_calls_wait_for_those() {
    let node = Node::with(time_limit(FOREVER), 4);
    let (greedy, modest) = (node.deploy(1, "probe").await, node.deploy(2, "probe").await);
    let (_, latch) = Space::latched();
    let calls: Vec<_> =
        (0..10).map(|_| greedy.spawn(Space::behind(&latch), "get", json!({"key": "k"}))).collect();
    latch.arrived.acquire_many(2).await.unwrap().forget();
    assert_eq!(modest.count().await, 1);
    assert_eq!(latch.arrived.available_permits(), 0);
    latch.open.add_permits(calls.len());
    for call in calls {
        assert_eq!(call.await.unwrap(), Ok(Value::Null));
    }
}

#[tokio::test]
async fn the_wait_for_a_slot_is_bounded() {
    let probe = Node::with(time_limit(Duration::from_millis(300)), 1).deploy(1, "probe").await;
    let calls: Vec<_> =
        (0..10).map(|_| probe.spawn(Space::latched().0, "get", json!({"key": "k"}))).collect();
    let mut codes = Vec::new();
    for call in calls {
        codes.push(call.await.unwrap().unwrap_err().code);
    }
    assert!(codes.contains(&Code::GuestTimeout) && codes.contains(&Code::Overloaded), "{codes:?}");
    assert_eq!(probe.count().await, 1);
}

#[tokio::test]
async fn idle_instances_make_way_for_other_spaces() {
    let node = Node::with(time_limit(FOREVER), 2);
    for tenant in 1..20 {
        assert_eq!(node.deploy(tenant, "probe").await.count().await, 1);
    }
}
