//! Guests that must be stopped.

use crate::handmade::{module, store};
use crate::node::{FOREVER, Node, owner, time_limit};
use crate::space::Space;
use atoll_model::{Code, Error, Format, Limits, Payload};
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
async fn the_memory_limit_covers_a_gc_heap() {
    let grow = "(drop (array.new_default $bytes (i32.const 9000000)))";
    let error = failure_of("(type $bytes (array i8))", grow).await;
    assert_eq!(error.code, Code::GuestMemory, "{error}");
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
    for reply in [[0, 0, u32::MAX - 4, 100], [0, 4, 0, 0]] {
        let error = failure_of("", &store(64, &reply)).await;
        assert_eq!(error.code, Code::GuestTrap, "{error}");
    }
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

#[tokio::test]
async fn the_time_limit_covers_a_straight_run_of_imports() {
    let grow = "(drop (memory.grow (i32.const 256)))";
    for (name, parameters, arguments) in [
        ("log", "i32 i32 i32", "(i32.const 0) (i32.const 4096) (i32.const 16000000)"),
        ("panicking", "i32 i32", "(i32.const 4096) (i32.const 16000000)"),
    ] {
        let import =
            format!(r#"(import "atoll:space/host@0.1.0" "{name}" (func $f (param {parameters})))"#);
        let wasm =
            module(&import, &(grow.to_owned() + &format!("(call $f {arguments})").repeat(5000)));
        let guest = Node::with(time_limit(SHORT), 4).upload(owner(1, 1), wasm).await.unwrap();
        assert_eq!(guest.call("f", Value::Null).await.unwrap_err().code, Code::GuestTimeout);
    }
}

#[tokio::test]
async fn the_time_limit_covers_the_way_back_from_a_recursion() {
    let items = format!(
        "(func $descend (param i32) (result f64)
            (if (result f64) (local.get 0)
                (then (call $descend (i32.sub (local.get 0) (i32.const 1))))
                (else (f64.const 2)))
            {})",
        "f64.sqrt ".repeat(100_000)
    );
    let wasm = module(&items, "(drop (call $descend (i32.const 4000)))");
    let guest = Node::with(time_limit(SHORT), 4).upload(owner(1, 1), wasm).await.unwrap();
    assert_eq!(guest.call("f", Value::Null).await.unwrap_err().code, Code::GuestTimeout);
}

#[tokio::test]
async fn a_name_that_doubles_as_cpp_demangles_it_is_shown_as_it_is() {
    // Each parameter is a template of the one before it, twice.
    let digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ".chars();
    let parameters: String = digits.map(|digit| format!("S_IS{digit}_S{digit}_E")).collect();
    let error = failure_of(&format!("(func $_Z1f1AIiE{parameters} unreachable)"), "(call 0)").await;
    assert!(error.message.contains("at _Z1f1AIiES_IS0_S0_E"), "{error}");
}

#[tokio::test]
async fn a_tenants_calls_together_get_only_its_share_of_memory() {
    // The node has 64 MiB, so the share is 32 MiB. Each call takes 7 MiB, and then waits.
    let node = Node::with(Limits { function_memory: 8 << 20, ..time_limit(FOREVER) }, 32);
    let import =
        r#"(import "atoll:space/objects@0.1.0" "get" (func $get (param i32 i64 i32 i32)))"#;
    let call = "(drop (memory.grow (i32.const 80)))
        (call $get (i32.const 1) (i64.const 1) (i32.const 0) (i32.const 128))";
    let greedy = node.upload(owner(1, 1), module(import, call)).await.unwrap();
    let modest = node.upload(owner(2, 2), module(import, call)).await.unwrap();
    let (_, latch) = Space::latched();
    let held: Vec<_> =
        (0..4).map(|_| greedy.spawn(Space::behind(&latch), "f", Value::Null)).collect();
    latch.arrived.acquire_many(4).await.unwrap().forget();

    let argument = Payload { format: Format::Json, body: "null".into() };
    let error = greedy.call_raw(Box::default(), "f", &argument).await.1.unwrap_err();
    assert!(error.code == Code::Overloaded && error.message.contains("instance_memory"), "{error}");
    modest.call_raw(Box::default(), "f", &argument).await.1.unwrap();

    for call in held {
        call.abort();
        assert!(call.await.unwrap_err().is_cancelled());
    }
    greedy.call_raw(Box::default(), "f", &argument).await.1.unwrap();
}
