//! Compares an instance's whole memory and its globals with the snapshot, after seeded random calls.

use super::*;
use crate::handmade::{module, store};
use crate::node::{Guest, Node, owner};
use atoll_model::{Format, Payload};
use fastrand::Rng;
use serde_json::json;

const ITEMS: &str = r#"
    (import "atoll:space/host@0.1.0" "random" (func $random (param i32 i32)))
    (global $a (mut i32) (i32.const 1)) (global $b (mut i64) (i64.const 2))
    (global $c (mut f32) (f32.const 3)) (global $d (mut f64) (f64.const 4))
    (global $e (mut v128) (v128.const i64x2 5 6))
    (func $start (global.set $a (i32.const 7)) (i32.store (i32.const 500000) (i32.const 8)))
    (start $start)"#;

/// What a step can do, with `$i` for an address and `VALUE` for 64 random bits.
const STEPS: [&str; 12] = [
    "(i64.store8 (local.get $i) VALUE)",
    "(i64.store (i32.or (local.get $i) (i32.const 4093)) VALUE)",
    "(v128.store (local.get $i) (i64x2.splat VALUE))",
    "(memory.fill (local.get $i) (i32.wrap_i64 VALUE) (i32.const 20000))",
    "(memory.copy (local.get $i) (i32.const 0) (i32.const 9000))",
    // The host writes the result there.
    "(call $random (i32.const 0) (i32.and (local.get $i) (i32.const -4)))",
    "(drop (memory.grow (i32.and (i32.wrap_i64 VALUE) (i32.const 3))))",
    "(global.set $a (i32.wrap_i64 VALUE))",
    "(global.set $b VALUE)",
    "(global.set $c (f32.convert_i64_s VALUE))",
    "(global.set $d (f64.convert_i64_s VALUE))",
    "(global.set $e (i64x2.splat VALUE))",
];

/// Replies with its globals and its memory's size as it finds them. Then it takes the steps in its
/// argument: 4 bytes say which, 4 where, and 8 with what.
/// A guest that could change a table has its globals restored by the host, and any other by its call.
fn scribbler(has_table: bool) -> Vec<u8> {
    let step = |(at, step): (usize, &&str)| {
        let step = step.replace("VALUE", "(i64.load offset=8 (local.get 3))");
        format!("(if (i32.eq (i32.load (local.get 3)) (i32.const {at})) (then {step}))")
    };
    let steps: String = STEPS.iter().enumerate().map(step).collect();
    let reply = store(64, &[0, 3, 128, 44]);
    let call = format!(
        "(i32.store (i32.const 128) (global.get $a)) (i64.store (i32.const 132) (global.get $b))
        (f32.store (i32.const 140) (global.get $c)) (f64.store (i32.const 144) (global.get $d))
        (v128.store (i32.const 152) (global.get $e)) (i32.store (i32.const 168) (memory.size))
        {reply}
        (loop (if (local.get 4) (then
            (local.set $i (i32.add (i32.const 40000) (i32.rem_u
                (i32.load offset=4 (local.get 3))
                (i32.sub (i32.shl (memory.size) (i32.const 16)) (i32.const 65536)))))
            {steps}
            (local.set 3 (i32.add (local.get 3) (i32.const 16)))
            (local.set 4 (i32.sub (local.get 4) (i32.const 16)))
            (br 1))))"
    );
    let table = "(table 1 funcref) (func (table.set (i32.const 0) (ref.null func)))";
    module(&[ITEMS, if has_table { table } else { "" }].concat(), &call)
}

async fn scribble(guest: &Guest, steps: Vec<u8>) -> bytes::Bytes {
    let argument = Payload { format: Format::Bytes, body: steps.into() };
    guest.call_raw(Box::default(), "f", &argument).await.1.unwrap().body
}

fn random_steps(random: &mut Rng) -> Vec<u8> {
    let mut steps = vec![0; 16 * random.usize(..12)];
    random.fill(&mut steps);
    for step in steps.chunks_mut(16) {
        step[..4].copy_from_slice(&random.u32(..STEPS.len() as u32).to_le_bytes());
    }
    // Steps that do nothing, for the host to write to pages that the guest only reads.
    steps.resize(steps.len() + 16 * random.usize(..1800), 0xFF);
    steps
}

async fn memory_of(node: &Node, guest: &Guest) -> Vec<u8> {
    node.runtime.inspect(&guest.module, |it| it.snapshot().pages.memory().to_vec()).await
}

/// Whether `now` is `snapshot`, and then zeros that are counted as slack.
fn is_pristine(now: &[u8], snapshot: &[u8]) -> bool {
    let mut expected = snapshot.to_vec();
    expected.resize(now.len(), 0);
    let slack = ((now.len() - snapshot.len()) / WASM_PAGE_BYTES) as u32;
    *expected.last_chunk_mut().unwrap() = slack.to_le_bytes();
    now == expected
}

/// The first of many calls after which the instance was not as it had been.
async fn first_difference(seed: u64, is_tracked: bool) -> Option<usize> {
    let node = Node::new();
    let has_table = seed % 2 == 1;
    let guest = node.upload(owner(1, 1), scribbler(has_table)).await.unwrap();
    let globals = scribble(&guest, Vec::new()).await;
    let has_shortcut = node.runtime.inspect(&guest.module, |it| it.snapshot().call.is_some()).await;
    assert_eq!(has_shortcut, !has_table);
    assert_eq!((&globals[..4], &globals[40..]), (&[7, 0, 0, 0][..], &[32, 0, 0, 0][..]));
    let (snapshot, started) = (memory_of(&node, &guest).await, node.runtime.instances_started());
    assert_eq!((snapshot[500_000], &snapshot[64..172]), (8, &[0; 108][..]));
    if !is_tracked {
        node.runtime.inspect(&guest.module, |it| it.snapshot().pages.miss_writes()).await;
    }
    let random = &mut Rng::with_seed(seed);
    for call in 0..500 {
        let found = scribble(&guest, random_steps(random)).await;
        if found != globals || !is_pristine(&memory_of(&node, &guest).await, &snapshot) {
            return Some(call);
        }
    }
    assert!(memory_of(&node, &guest).await.len() > snapshot.len());
    assert_eq!(node.runtime.instances_started(), started);
    None
}

#[tokio::test]
async fn memory_and_globals_equal_the_snapshot_after_each_random_call() {
    for seed in 0..4 {
        assert_eq!(first_difference(seed, true).await, None, "seed {seed}");
    }
}

#[tokio::test]
async fn that_comparison_fails_when_tracking_is_switched_off() {
    assert_eq!(first_difference(0, false).await, Some(0));
}

#[tokio::test]
async fn a_real_guests_memory_equals_its_snapshot_after_each_random_call() {
    let node = Node::new();
    let (probe, space) = (node.deploy(1, "probe").await, &mut Box::default());
    probe.count().await;
    let (snapshot, random) = (memory_of(&node, &probe).await, &mut Rng::with_seed(1));
    for _ in 0..300 {
        let (key, length) = (random.u8(..8).to_string(), 1 << random.u8(..19));
        let (function, args) = match random.u8(..5) {
            0 => ("set", json!({"key": key, "value": "v".repeat(length)})),
            1 => ("get", json!({"key": key})),
            2 => ("scan", json!({"start": ""})),
            3 => ("random", json!({"length": length.min(4096)})),
            _ => ("counter", json!(null)),
        };
        probe.call_in(space, function, args).await.unwrap();
        assert!(is_pristine(&memory_of(&node, &probe).await, &snapshot), "after {function}");
    }
    assert_eq!(probe.new_instances(), 1);
}

#[tokio::test]
async fn pages_that_calls_no_longer_write_are_no_longer_copied() {
    let node = Node::new();
    let guest = node.upload(owner(1, 1), scribbler(false)).await.unwrap();
    let fill = |at: u32| [3, at * 20_000, 1, 0].map(u32::to_le_bytes).concat();
    let copied =
        async || node.runtime.inspect(&guest.module, |it| it.snapshot().pages.copied_bytes()).await;
    scribble(&guest, (0..50).flat_map(fill).collect()).await;
    assert!(copied().await >= 1_000_000);
    for _ in 0..100 {
        scribble(&guest, Vec::new()).await;
    }
    assert_eq!(copied().await, rustix::param::page_size());
}
