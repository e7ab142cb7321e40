//! Guests that misbehave are stopped and rolled back while others go on.

use crate::harness::{Bed, Process, assert_mentions, eventually, guest, holds, serve};
use futures_util::future::select_all;
use serde_json::json;
use std::time::{Duration, Instant};

#[tokio::test]
async fn a_rogue_is_stopped_with_its_cause_and_rolled_back_on_any_node() {
    // With so much time, no stall of a node can be the cause.
    let bed = Bed::start(3, &[("function_time", "50s"), ("function_memory", "8MiB")]).await;
    bed.deploy("rogue").await;
    for http in (0..3).map(|index| bed.http(index)) {
        for (function, code, parts) in [
            ("panic", "guest_trap", &["boom", "rogue::explode"][..]),
            ("recurse", "guest_trap", &["stack", "rogue::descend"]),
            ("hog", "guest_memory", &["function_memory"]),
        ] {
            let reply = http.post(&format!("call/rogue/{function}"), json!({})).await;
            assert_mentions(&reply.error(422, code), parts);
        }
        assert_eq!(http.keys("").await, [""; 0]);
    }
}

#[tokio::test]
async fn an_endless_loop_is_stopped_and_rolled_back_with_its_txn_on_any_node() {
    let bed = Bed::start(3, &[("function_time", "300ms")]).await;
    bed.deploy("rogue").await;
    let spin = json!({"op": "call", "module": "rogue", "function": "spin"});
    let txn = json!([{"op": "set", "key": "beside", "value": 1}, spin]);
    for http in (0..3).map(|index| bed.http(index)) {
        for (path, body) in [("call/rogue/spin", json!({})), ("txn", txn.clone())] {
            let started = Instant::now();
            let message = http.post(path, body).await.error(422, "guest_timeout");
            assert_mentions(&message, &["function_time is 300ms"]);
            assert!(started.elapsed() >= Duration::from_millis(300), "it was stopped early");
        }
        assert_eq!(http.keys("").await, [""; 0]);
    }
}

#[tokio::test]
async fn other_tenants_and_the_rogues_own_space_are_served_while_it_spins() {
    // The loops outlast the test, so whatever has to wait for one is never served.
    let settings = [("function_time", "1h"), ("queue_time", "1h"), ("max_instances", "16")];
    let bed = Bed::start(1, &settings).await;
    bed.deploy("rogue").await;
    let http = bed.http(0);
    bed.create_space("calm/shop", &Default::default()).await.unwrap();
    http.put("/v1/spaces/calm/shop/modules/bank", guest("bank")).await.expect(200);

    let loops = select_all((0..24).map(|_| http.post("call/rogue/spin", json!({})).into_future()));
    let others = async {
        // Nothing but the loops can use this much.
        let spinning = bed.processor_time(0) + Duration::from_secs(1);
        eventually(async || holds(bed.processor_time(0) > spinning, "nothing spins")).await;
        for account in 0..10 {
            let open = json!({"account": account.to_string(), "balance": 1});
            http.post("/v1/spaces/calm/shop/call/bank/open", open).await.expect(200);
            http.write("plain", "value").await;
        }
        assert_eq!(http.keys("").await, ["plain"]);
    };
    tokio::select! {
        (reply, ..) = loops => panic!("an endless loop has ended: {reply:?}"),
        () = others => {}
    }
}

#[tokio::test]
async fn with_little_address_space_guests_run_without_the_pool() {
    let bed = Bed::empty(&[]).await;
    let data = bed.folder().join("small");
    let node = serve(&data);
    let mut limited = tokio::process::Command::new("sh");
    limited.args(["-c", r#"ulimit -v 3000000 && exec "$0" "$@""#]);
    limited.arg(node.as_std().get_program()).args(node.as_std().get_args());
    limited.env_clear().env("ATOLL_ADMIN_TOKEN", bed.admin_token());
    // Growing is slow without a pool, and on a busy machine time must not run out before memory.
    limited.env("ATOLL_FUNCTION_TIME", "50s");
    let mut node = Process::start(&mut limited, data.with_extension("log"));
    let http = node.http(&data).await.with_token(bed.admin_token());

    http.put("/v1/tenants/acme", "").await.expect(201);
    http.put("", "").await.expect(201);
    for name in ["bank", "rogue"] {
        http.put(&format!("modules/{name}"), guest(name)).await.expect(200);
    }
    http.post("call/rogue/hog", json!({})).await.error(422, "guest_memory");
    http.call("bank/open", json!({"account": "ada", "balance": 3})).await;
    assert_eq!(http.call("bank/audit", json!({})).await["total"], 3);
    assert_eq!(node.log().matches("address space").count(), 1, "{}", node.log());
}
