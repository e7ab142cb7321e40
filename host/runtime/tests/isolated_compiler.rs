//! The compiler in a child process, as a node runs it.

// The fixtures are those of the `runtime` tests, which use the rest of them.
#![allow(dead_code)]

#[path = "runtime/handmade.rs"]
mod handmade;
#[path = "runtime/node.rs"]
mod node;
#[path = "runtime/space.rs"]
mod space;

use atoll_model::Code;
use node::{Node, owner};
use std::process::Command;

fn main() {
    atoll_runtime::isolate_compiler();
    let tokio = tokio::runtime::Runtime::new().unwrap();
    tokio.block_on(a_guest_that_the_child_has_compiled_runs());
    if std::env::args().any(|argument| argument == "--confined") {
        return;
    }
    tokio.block_on(no_damage_to_a_modules_wit_stops_the_node());
    if cfg!(target_os = "linux") {
        the_child_also_compiles_for_a_node_without_a_pool();
    }
    println!("isolated compiler: ok");
}

async fn a_guest_that_the_child_has_compiled_runs() {
    let node = Node::new();
    assert_eq!(node.deploy(1, "probe").await.count().await, 1);
    let error = node.upload(owner(1, 1), Vec::new()).await.err().unwrap();
    assert!(error.message.contains("is empty"), "{error}");
}

/// Some of these flips make the tools panic or overflow their stack.
async fn no_damage_to_a_modules_wit_stops_the_node() {
    let (node, sound) = (Node::new(), handmade::module("", ""));
    let mut deaths = 0;
    for place in sound.len() - handmade::wit().len()..sound.len() {
        let mut upload = sound.clone();
        upload[place] ^= 1;
        match node.upload(owner(1, 1), upload).await {
            Ok(guest) => assert_eq!(guest.module.functions(), ["f"]),
            Err(error) => {
                assert!([Code::InvalidModule, Code::GuestTrap].contains(&error.code), "{error}");
                deaths += usize::from(error.message.contains("the compiler gave up"));
            }
        }
    }
    assert!(deaths > 0, "no flip kills the compiler any more, so this test needs a new input");
}

fn the_child_also_compiles_for_a_node_without_a_pool() {
    let script = r#"ulimit -v 3000000 && exec "$0" --confined"#;
    let this = std::env::current_exe().unwrap();
    assert!(Command::new("sh").args(["-c", script]).arg(this).status().unwrap().success());
}
