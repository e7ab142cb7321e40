//! What one attempt leaves in its instance never reaches the next.

use crate::handmade::{module, store};
use crate::node::{Guest, Node, owner};
use atoll_model::api::Isolation;
use atoll_model::{Format, Payload};

/// A guest whose function replies with the 32 bits of `value`, and then runs `then`.
async fn replying(node: &Node, items: &str, value: &str, then: &str) -> Guest {
    let reply = store(64, &[0, 3, 128, 4]);
    let call = format!("(i32.store $memory (i32.const 128) {value}) {then} {reply}");
    node.upload(owner(1, 1), module(items, &call)).await.unwrap()
}

async fn replies<const N: usize>(guest: &Guest) -> [u32; N] {
    let (argument, mut replies) = (Payload { format: Format::Json, body: "".into() }, [0; N]);
    for reply in &mut replies {
        let body = guest.call_raw(Box::default(), "f", &argument).await.1.unwrap().body;
        *reply = u32::from_le_bytes(body[..].try_into().unwrap());
    }
    replies
}

#[tokio::test]
async fn state_that_cannot_be_restored_costs_its_instance() {
    let is_null = "(ref.is_null (table.get $t (i32.const 0)))";
    let table = "(table $t 1 funcref) (func $f) (elem declare func $f)";
    let write = r#"(import "wasi_snapshot_preview1" "fd_write"
        (func $write (param i32 i32 i32 i32) (result i32)))"#;
    for (items, value, then, expected) in [
        (table, is_null, "(table.set $t (i32.const 0) (ref.func $f))", 1),
        (table, "(table.size $t)", "(drop (table.grow $t (ref.null func) (i32.const 1)))", 1),
        (
            r#"(data $d "\07")"#,
            "(memory.init $d (i32.const 200) (i32.const 0) (i32.const 1)) (i32.load (i32.const 200))",
            "(data.drop $d)",
            7,
        ),
        (
            "(global $g (mut funcref) (ref.null func)) (func $f) (elem declare func $f)",
            "(ref.is_null (global.get $g))",
            "(global.set $g (ref.func $f))",
            1,
        ),
        (
            "(memory $second 1)",
            "(i32.load $second (i32.const 0))",
            "(i32.store $second (i32.const 0) (i32.const 1))",
            0,
        ),
        (
            "(type $s (struct (field (mut i32)))) (global $g (ref $s) (struct.new $s (i32.const 5)))",
            "(struct.get $s 0 (global.get $g))",
            "(struct.set $s 0 (global.get $g) (i32.const 6))",
            5,
        ),
        (write, "(call $write (i32.const 1) (i32.const 8) (i32.const 1) (i32.const 216))", "", 0),
        (
            "",
            "(i32.load (i32.const 4096))",
            "(drop (memory.grow (i32.const 1100))) (memory.fill (i32.const 4096) (i32.const 1) (i32.const 9))",
            0,
        ),
    ] {
        let guest = replying(&Node::new(), items, value, then).await;
        assert_eq!(replies(&guest).await, [expected; 3], "{then}");
        assert_eq!(guest.new_instances(), 3, "{then}");
    }
}

#[tokio::test]
async fn memory_that_was_grown_is_handed_out_again_as_zeros() {
    // The size, the old size that growth gives, and what lies in the new pages and at their end.
    let value = "(i32.add (i32.add (memory.size) (memory.grow (i32.const 3)))
        (i32.add (i32.load (i32.const 2162684)) (i32.load (i32.const 2293756))))";
    let fill = "(memory.fill (i32.const 2097152) (i32.const 9) (i32.const 196608))";
    let guest = replying(&Node::new(), "", value, fill).await;
    assert_eq!(replies(&guest).await, [64; 200]);
    assert_eq!(guest.new_instances(), 1);
}

#[tokio::test]
async fn an_attempt_that_writes_too_much_costs_its_instance() {
    let items = "(func $start (drop (memory.grow (i32.const 300)))) (start $start)";
    let fill = "(memory.fill (i32.const 4096) (i32.const 1) (i32.const 20000000))";
    let guest = replying(&Node::new(), items, "(i32.load (i32.const 19000000))", fill).await;
    assert_eq!(replies(&guest).await, [0; 2]);
    assert_eq!(guest.new_instances(), 2);
}

#[tokio::test]
async fn a_seed_that_start_up_draws_is_not_shared_by_attempts() {
    let items = r#"(import "atoll:space/host@0.1.0" "random" (func $random (param i32 i32)))
        (global $seed (mut i32) (i32.const 0))
        (func $seed (call $random (i32.const 4) (i32.const 256))
            (global.set $seed (i32.load (i32.const 1024))))"#;
    let at_instantiation = format!(r#"{items} (export "_initialize" (func $seed))"#);
    let in_describe = format!("{items} (func $describing (call $seed))");
    for (items, instances) in [(at_instantiation, 3), (in_describe, 1)] {
        let guest = replying(&Node::new(), &items, "(global.get $seed)", "").await;
        let [one, two, three] = replies(&guest).await;
        assert!(one != two && two != three, "{items}");
        assert_eq!(guest.new_instances(), instances);
    }
}

#[tokio::test]
async fn the_rand_of_wasi_libc_differs_in_each_attempt_unless_it_is_seeded() {
    let items = "
        (func $srand (param i32) (i64.store (i32.const 512) (i64.extend_i32_u (local.get 0))))
        (func $rand (result i32)
            (i64.store (i32.const 512) (i64.add (i64.const 1)
                (i64.mul (i64.load (i32.const 512)) (i64.const 6364136223846793005))))
            (i32.load (i32.const 516)))";
    for isolation in [Isolation::Pooled, Isolation::Fresh] {
        let mut guest = replying(&Node::new(), items, "(call $rand)", "").await;
        guest.isolation = isolation;
        let [one, two, three] = replies(&guest).await;
        assert!(one != two && two != three);
    }
    let seeded =
        replying(&Node::new(), items, "(call $srand (i32.const 1)) (call $rand)", "").await;
    assert_eq!(replies(&seeded).await, [(6_364_136_223_846_793_006_u64 >> 32) as u32; 3]);
}

#[tokio::test]
async fn a_guest_may_throw_and_catch_exceptions() {
    let items = "(tag $t (param i32)) (func $throw (throw $t (i32.const 42)))";
    let catch = "(block (result i32) (try_table (catch $t 0) (call $throw)) (i32.const 0))";
    assert_eq!(replies(&replying(&Node::new(), items, catch, "").await).await, [42; 3]);

    let guest = Node::new().upload(owner(1, 1), module(items, "(call $throw)")).await.unwrap();
    let error = guest.call("f", ().into()).await.unwrap_err();
    assert!(error.code.word() == "guest_trap" && error.message.contains("exception"), "{error}");
}

#[test]
#[cfg(target_os = "linux")]
fn tracking_gives_back_the_mappings_that_it_took() {
    // Other tests' mappings would be counted, so it runs in a process of its own.
    const NAME: &str = "pristine::tracking_gives_back_the_mappings_that_it_took";
    if std::env::var_os("ALONE").is_none() {
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.args(["--exact", NAME]).env("ALONE", "1").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    // The function writes to every other page, and start-up to none in the image of the initial data.
    let items = r#"(data (i32.const 0) "\00") (data (i32.const 200000) "a") (data (i32.const 1000000) "z")"#;
    let scatter = "(loop (i32.store8 offset=8192 (local.get $i) (i32.const 1))
        (br_if 0 (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 8192))) (i32.const 2000000))))";
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let node = Node::new();
        let guest = replying(&node, items, "(i32.const 0)", scatter).await;
        let before = mappings();
        replies::<1>(&guest).await;
        assert!(mappings() > before + 400);
        (0..60).for_each(|_| node.runtime.trim());
        assert!(mappings() < before + 20, "{} from {before}", mappings());
    });
}

#[tokio::test]
async fn a_name_of_any_length_reaches_the_guest_whole() {
    for length in [1, 7, 8, 9, 24, 31, 32, 33, 64] {
        let name: String = ('a'..='z').cycle().take(length).collect();
        let items = format!(
            r#"(data (i32.const 4096) "{name}") (func $describing {})"#,
            store(8, &[4096, length as u32])
        );
        let echo = "(i32.store (i32.const 68) (i32.const 3))
            (i32.store (i32.const 72) (local.get 0)) (i32.store (i32.const 76) (local.get 1))";
        let guest = Node::new().upload(owner(1, 1), module(&items, echo)).await.unwrap();
        let argument = Payload { format: Format::Json, body: "".into() };
        assert_eq!(guest.call_raw(Box::default(), &name, &argument).await.1.unwrap().body, name);
    }
}
