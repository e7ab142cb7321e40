//! Guests that must be stopped.

use crate::handmade::{module, store};
use crate::node::{FOREVER, Node, owner, time_limit};
use crate::space::Space;
use atoll_model::{Code, Error, Limits};
use serde_json::{Value, json};
use std::time::Duration;

const SHORT: Duration = Duration::from_millis(300);

fn tight() -> Node {
    let limits =
        Limits { function_memory: 8 << 20, max_transaction: 1 << 20, ..time_limit(FOREVER) };
    Node::with(limits, 4)
}

async fn failure_of(items: &str, call: &str) -> Error {
    let guest = tight().upload(owner(1, 1), module(items, call)).await.unwrap();
    guest.call("f", Value::Null).await.unwrap_err()
}

#[tokio::test]
async fn an_endless_loop_times_out_and_the_transaction_comes_back() {
    let rogue = Node::with(time_limit(SHORT), 4).deploy(1, "rogue").await;
    let space = &mut Box::default();
    let error = rogue.call_in(space, "spin", Value::Null).await.unwrap_err();
    assert_eq!(error.code, Code::GuestTimeout);
    assert_eq!(space.text("rogue"), Some("spin"));
}

#[tokio::test]
async fn the_time_limit_covers_a_host_call_that_waits() {
    let probe = Node::with(time_limit(SHORT), 4).deploy(1, "probe").await;
    let error = probe.call_in(&mut Space::latched().0, "get", json!({"key": "k"})).await;
    assert_eq!(error.unwrap_err().code, Code::GuestTimeout);
}

#[tokio::test]
async fn the_time_limit_covers_a_start_function() {
    let wasm = module("(func $start (loop (br 0))) (start $start)", "");
    let error = Node::with(time_limit(SHORT), 4).upload(owner(1, 1), wasm).await.err().unwrap();
    assert_eq!(error.code, Code::GuestTimeout);
}

#[tokio::test]
async fn traps_name_their_cause_and_their_frames() {
    let rogue = tight().deploy(1, "rogue").await;
    for (function, code, parts) in [
        ("panic", Code::GuestTrap, ["boom (at rogue/src/lib.rs:", "at rogue::explode\n"]),
        ("recurse", Code::GuestTrap, ["overflowed its stack", "at rogue::descend\n"]),
        ("hog", Code::GuestMemory, ["function_memory", "8388608"]),
    ] {
        let error = rogue.call(function, Value::Null).await.unwrap_err();
        assert_eq!(error.code, code);
        assert!(parts.iter().all(|part| error.message.contains(part)), "{error}");
        assert!(error.message.len() < 4096, "{error}");
    }
}

#[tokio::test]
async fn the_memory_limit_counts_memories_and_tables_together() {
    // 2 MiB, 5.75 MiB and 0.5 MiB: any two fit in 8 MiB.
    let items = "(memory $second 92) (table $table 0 funcref)";
    let grow = "(drop (table.grow $table (ref.null func) (i32.const 65536)))";
    assert_eq!(failure_of(items, grow).await.code, Code::GuestMemory);
}

#[tokio::test]
async fn lists_that_alias_one_buffer_cannot_multiply_it() {
    let import = r#"(import "atoll:space/objects@0.1.0" "get-many"
        (func $get_many (param i32 i32 i32)))"#;
    // 20,000 keys, each the same 512 KiB.
    let call = "(loop
            (i32.store offset=65548 (i32.shl (local.get $i) (i32.const 4)) (i32.const 524288))
            (local.tee $i (i32.add (local.get $i) (i32.const 1)))
            (br_if 0 (i32.lt_u (i32.const 20000))))
        (call $get_many (i32.const 65536) (i32.const 20000) (i32.const 128))";
    let error = failure_of(import, call).await;
    assert_eq!(error.code, Code::LimitExceeded, "{error}");
}

#[tokio::test]
async fn a_result_is_bounded_and_must_lie_in_memory() {
    let error = failure_of("", &store(64, &[0, 0, 0, (1 << 20) + 1])).await;
    assert_eq!(error.code, Code::LimitExceeded, "{error}");
    let error = failure_of("", &store(64, &[0, 0, u32::MAX - 4, 100])).await;
    assert_eq!(error.code, Code::GuestTrap, "{error}");
}

#[tokio::test]
async fn a_refusal_is_cut_short_and_its_word_made_plain() {
    let error = failure_of("", &store(64, &[1, 4096, 1000, 4096, 100_000])).await;
    assert_eq!(error.code.word(), "_".repeat(64));
    assert!(error.message.len() < 5000);
}

#[tokio::test]
async fn a_request_for_endless_randomness_is_refused() {
    let import = r#"(import "atoll:space/host@0.1.0" "random" (func $random (param i32 i32)))"#;
    let error = failure_of(import, "(call $random (i32.const -1) (i32.const 128))").await;
    assert_eq!(error.code, Code::LimitExceeded);
}

#[tokio::test]
async fn objects_are_out_of_reach_outside_a_transaction() {
    let items = r#"(import "atoll:space/objects@0.1.0" "get" (func $get (param i32 i64 i32 i32)))
        (func (export "_initialize")
            (call $get (i32.const 1) (i64.const 1) (i32.const 0) (i32.const 128)))"#;
    let error = tight().upload(owner(1, 1), module(items, "")).await.err().unwrap();
    assert!(error.message.contains("outside a transaction"), "{error}");
}
