//! What is accepted as a module, and the disk cache.

use crate::handmade::{module, store, wit, with_wit};
use crate::node::{Node, built, owner};
use atoll_model::{Code, Limits};
use serde_json::Value;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

fn cache_files(node: &Node) -> Vec<PathBuf> {
    fs::read_dir(node.cache.path()).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[tokio::test]
async fn what_is_no_guest_is_refused_with_the_reason() {
    let node = Node::new();
    node.deploy(1, "rogue").await;
    let precompiled = fs::read(&cache_files(&node)[0]).unwrap();
    let wat = |text: &str| wat::parse_str(text).unwrap();
    let importing = |name: &str| {
        wat(&format!(r#"(component (import "{name}" (instance (export "get" (func)))))"#))
    };
    let foreign = r#"(import "env" "fetch" (func))"#;
    for (upload, parts) in [
        (Vec::new(), ["is empty", "cargo build"]),
        (b"(module)\n".to_vec(), ["is text", "cargo build"]),
        (vec![1, 2, 3], ["not WebAssembly", "cargo build"]),
        (precompiled, ["precompiled", "cargo build"]),
        (built("bank")[..5000].to_vec(), ["cut off", "again"]),
        (wat("(module)"), ["no WIT", "atoll-sdk"]),
        (with_wit(wat("(module)"), b"junk"), ["does not fit its WIT", "atoll-sdk"]),
        (with_wit(wat("(module)"), &wit()), ["does not fit its WIT", "describe"]),
        (wat("(component)"), ["does not export", "atoll:space/handler"]),
        (module(foreign, ""), ["env", "offers atoll:space/objects@0.1.0"]),
        (importing("acme:mail/send@1.0.0"), ["acme:mail/send@1.0.0", "offers atoll:space/"]),
        (importing("atoll:space/objects@0.2.0"), ["objects@0.2.0", "objects@0.1.0"]),
        (module("(memory 1 1 shared)", ""), ["cannot be compiled", "threads"]),
        (module("", "try catch_all end"), ["cannot be compiled", "legacy"]),
        (
            wat(r#"(component (component $c) (export "atoll-host-save" (component $c)))"#),
            ["atoll-host-save", "rename"],
        ),
        (module("", &"nop ".repeat(3 << 20)), ["bytes of code", "split it"]),
        (
            module("(func $describing (i32.store8 (i32.const 32) (i32.const 47)))", ""),
            ["\"/\"", "cannot name a function"],
        ),
    ] {
        let error = node.upload(owner(1, 1), upload).await.err().expect(parts[0]);
        assert_eq!(error.code, Code::InvalidModule, "{error}");
        assert!(parts.iter().all(|part| error.message.contains(part)), "{parts:?} in {error}");
    }
}

#[tokio::test]
async fn a_module_over_the_limit_is_refused_unread() {
    let node = Node::with(Limits { max_module: 10, ..Limits::default() }, 1);
    let error = node.upload(owner(1, 1), vec![0; 11]).await.err().unwrap();
    assert_eq!(error.code, Code::LimitExceeded);
}

#[tokio::test]
async fn a_ready_component_loads_as_it_is() {
    let mut encoder = wit_component::ComponentEncoder::default();
    let component = encoder.module(&built("probe")).unwrap().encode().unwrap();
    let digest = ring::digest::digest(&ring::digest::SHA256, &component);
    let probe = Node::new().upload(owner(1, 1), component).await.unwrap();
    assert_eq!(probe.module.digest(), digest.as_ref());
    assert_eq!(probe.call("echo", 5.into()).await, Ok(Value::from(5)));
}

#[tokio::test]
async fn a_burst_of_the_same_upload_is_loaded_once() {
    let node = std::sync::Arc::new(Node::new());
    let mut uploads = tokio::task::JoinSet::new();
    for _ in 0..100 {
        let node = node.clone();
        uploads.spawn(async move { node.deploy(1, "rogue").await.module });
    }
    let modules = uploads.join_all().await;
    assert!(modules.iter().all(|module| std::sync::Arc::ptr_eq(module, &modules[0])));
}

#[tokio::test]
async fn compiled_code_survives_a_restart_unless_it_is_damaged() {
    let (node, owner) = (Node::new(), owner(1, 1));
    let digest = node.deploy(1, "rogue").await.module.digest();

    let node = node.restart();
    assert!(node.runtime.loaded(owner.space, &digest).is_none());
    assert_eq!(node.runtime.cached(&owner, &digest).await.unwrap().unwrap().functions().len(), 4);

    let node = node.restart();
    let path = &cache_files(&node)[0];
    let mut bytes = fs::read(path).unwrap();
    bytes[5000] ^= 1;
    fs::write(path, bytes).unwrap();
    assert!(node.runtime.cached(&owner, &digest).await.unwrap().is_none());
    assert_eq!(node.deploy(1, "rogue").await.module.digest(), digest);
}

#[test]
#[cfg(target_os = "linux")]
fn guests_run_with_too_little_address_space_for_a_pool() {
    let script = r#"ulimit -v 3000000 && exec "$0" traps_name_their_cause the_bank_moves_money"#;
    let tests = std::env::current_exe().unwrap();
    let output = Command::new("sh").args(["-c", script]).arg(tests).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 2 passed"), "{report}");
}

#[tokio::test]
async fn a_small_upload_that_compiles_to_a_huge_image_is_refused() {
    let sparse =
        r#"(core module (memory 256) (data (i32.const 0) "a") (data (i32.const 16000000) "z"))"#;
    let wasm = wat::parse_str(format!("(component {})", sparse.repeat(17))).unwrap();
    let node = Node::new();
    let error = node.upload(owner(1, 1), wasm).await.err().unwrap();
    assert!(error.code == Code::InvalidModule && error.message.contains("sparse"), "{error}");
    assert!(cache_files(&node).is_empty());
}

#[tokio::test]
async fn compiled_code_is_shared_between_a_tenants_spaces_but_not_between_tenants() {
    let mut node = Node::new();
    let digest = node.deploy(1, "rogue").await.module.digest();
    for _in_memory_then_on_disk in 0..2 {
        assert!(node.runtime.cached(&owner(2, 2), &digest).await.unwrap().is_none());
        assert!(node.runtime.cached(&owner(1, 3), &digest).await.unwrap().is_some());
        node = node.restart();
    }
}

#[tokio::test]
async fn a_preview_1_module_runs_and_its_last_words_explain_its_exit() {
    let items = r#"
        (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))"#;
    let (text, list) = (store(200, &[u32::from_le_bytes(*b"boom")]), store(208, &[200, 4]));
    let body = format!(
        "{text} {list} (drop (call $write (i32.const 2) (i32.const 208) (i32.const 1) \
         (i32.const 216))) (call $exit (i32.const 1))"
    );
    let guest = Node::new().upload(owner(1, 1), module(items, &body)).await.unwrap();
    let error = guest.call("f", Value::Null).await.unwrap_err();
    assert!(error.message.contains("exited") && error.message.contains("\nboom"), "{error}");
}
