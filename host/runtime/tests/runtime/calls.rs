//! Calls that go well, and the reuse of instances.

use crate::node::{Node, built, owner};
use crate::space::{NOW_MS, Space};
use atoll_model::api::Isolation;
use atoll_model::{Code, Error, Format, Payload};
use serde_json::{Value, json};

#[tokio::test]
async fn the_bank_moves_money_and_refuses_an_overdraft() {
    let bank = Node::new().deploy(1, "bank").await;
    assert_eq!(bank.module.functions(), ["audit", "balance", "open", "sum", "transfer"]);
    let space = &mut Box::default();
    for account in 0..100 {
        let args = json!({"account": account.to_string(), "balance": 10});
        bank.call_in(space, "open", args).await.unwrap();
    }
    let transfer = json!({"from": "0", "to": "1", "amount": 6});
    bank.call_in(space, "transfer", transfer.clone()).await.unwrap();
    let refusal = bank.call_in(space, "transfer", transfer).await.unwrap_err();
    assert_eq!(refusal.code, Code::Guest("guest_error".into()));
    assert_eq!(space.text("account/1"), Some("16"));
    let audit = bank.call_in(space, "audit", json!({})).await;
    assert_eq!(audit, Ok(json!({"accounts": 100, "total": 1000})));
    let sum = bank.call_in(space, "sum", json!({"accounts": ["0", "1", "99"]})).await;
    assert_eq!(sum, Ok(json!(30)));
    let missing = bank.call_in(space, "sum", json!({"accounts": ["0", "eve", "1"]})).await;
    assert!(missing.unwrap_err().message.contains("eve"));
}

#[tokio::test]
async fn values_come_back_whole_whether_they_cross_as_numbers_or_as_a_list() {
    let (probe, space) = (Node::new().deploy(1, "probe").await, &mut Box::default());
    for length in 0..=34 {
        let value: String = ('A'..).take(length).collect();
        probe.call_in(space, "set", json!({"key": "k", "value": value})).await.unwrap();
        assert_eq!(probe.call_in(space, "get", json!({"key": "k"})).await, Ok(json!(value)));
    }
}

#[tokio::test]
async fn every_operation_reaches_the_transaction_and_comes_back() {
    let probe = Node::new().deploy(1, "probe").await;
    let (space, id) = (&mut Box::default(), u64::MAX.to_string());
    let stat = json!({"size": 3, "version": "7", "expires_at_ms": NOW_MS + 5});
    let forwards = json!({"entries": [["a", "oNE"]], "rest": {"start": "b", "end": null}});
    let backwards = json!({"entries": [["b", ""], ["a", ""]], "rest": null});
    for (function, args, expected) in [
        ("allocate", json!({"value": "new"}), json!(id)),
        ("set", json!({"key": "a", "value": "one", "ttl_ms": 5}), Value::Null),
        ("stat", json!({"key": "a"}), stat),
        ("add", json!({"key": "b", "delta": -2}), Value::Null),
        ("write", json!({"key": "a", "offset": 1, "value": "NE"}), Value::Null),
        ("read", json!({"key": "a", "offset": 0, "length": 2}), json!("oN")),
        ("get_many", json!({"keys": ["b", "z"], "ids": [id]}), json!(["-2", null, "new"])),
        ("scan", json!({"start": "a", "limit": 1}), forwards),
        ("scan", json!({"start": "a", "end": "c", "reverse": true, "keys_only": true}), backwards),
        ("delete", json!({"id": id}), Value::Null),
        ("get", json!({"id": id}), Value::Null),
        ("now", Value::Null, json!(NOW_MS)),
    ] {
        assert_eq!(probe.call_in(space, function, args).await, Ok(expected), "{function}");
    }
    let random = async || probe.call("random", json!({"length": 70_000})).await.unwrap();
    assert_ne!(random().await, random().await);
}

#[tokio::test]
async fn a_reply_is_in_the_format_of_its_request() {
    let probe = Node::new().deploy(1, "probe").await;
    let argument = Payload { format: Format::MessagePack, body: vec![0x92, 1, 0xc3].into() };
    assert_eq!(probe.call_raw(Box::default(), "echo", &argument).await.1, Ok(argument));
}

#[tokio::test]
async fn an_unknown_function_is_answered_with_those_that_exist() {
    let error = Node::new().deploy(1, "rogue").await.call("spni", Value::Null).await.unwrap_err();
    assert_eq!(error.code, Code::NotFound);
    assert!(error.message.ends_with("hog, panic, recurse, spin"), "{error}");
}

#[tokio::test]
async fn an_instance_is_reused_only_within_its_space_and_only_if_pooled() {
    let node = Node::new();
    let mut probe = node.deploy(1, "probe").await;
    assert_eq!([probe.is_warm().await, probe.is_warm().await], [false, true]);
    let neighbour = node.upload(owner(1, 2), built("probe")).await.unwrap();
    assert!(!neighbour.is_warm().await);
    probe.isolation = Isolation::Fresh;
    assert_eq!([probe.is_warm().await, probe.is_warm().await], [false, false]);
}

#[tokio::test]
async fn a_refused_operation_goes_to_the_guest_but_a_lost_attempt_stops_it() {
    let probe = Node::new().deploy(1, "probe").await;
    probe.count().await;
    let refused = probe.call("get", json!({"key": "k".repeat(2000)})).await.unwrap_err();
    assert_eq!(refused.code, Code::Guest("limit_exceeded".into()));
    assert!(probe.is_warm().await);

    let mut space = Box::<Space>::default();
    space.failure = Some(Error::retry());
    assert_eq!(probe.call_in(&mut space, "get", json!({"key": "k"})).await, Err(Error::retry()));
    assert!(!probe.is_warm().await);
}

#[tokio::test]
async fn the_instance_of_an_abandoned_call_is_dropped() {
    let probe = Node::new().deploy(1, "probe").await;
    probe.count().await;
    let (space, latch) = Space::latched();
    let call = probe.spawn(space, "get", json!({"key": "k"}));
    latch.arrived.acquire().await.unwrap().forget();
    call.abort();
    assert!(call.await.unwrap_err().is_cancelled());
    assert!(!probe.is_warm().await);
}

#[tokio::test]
async fn trims_drop_idle_instances_and_then_unused_modules() {
    let node = Node::new();
    let probe = node.deploy(1, "probe").await;
    let (owner, digest) = (owner(1, 1), probe.module.digest());
    probe.count().await;
    node.runtime.trim();
    assert!(probe.is_warm().await);
    (0..60).for_each(|_| node.runtime.trim());
    assert!(!probe.is_warm().await);
    assert!(node.runtime.loaded(owner.space, &digest).is_some());
    (0..3600).for_each(|_| node.runtime.trim());
    assert!(node.runtime.loaded(owner.space, &digest).is_none());
    assert!(node.runtime.cached(&owner, &digest).await.unwrap().is_some());
}
