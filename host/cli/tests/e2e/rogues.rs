//! Guests that misbehave are stopped and rolled back while others go on.

use crate::harness::{Bed, Process, assert_mentions, eventually, guest, holds, serve};
use futures_util::future::join_all;
use serde_json::json;
use std::cell::Cell;
use std::time::{Duration, Instant};

#[tokio::test]
async fn a_rogue_is_stopped_with_its_cause_and_rolled_back_on_any_node() {
    let bed = Bed::start(3, &[("function_time", "300ms"), ("function_memory", "8MiB")]).await;
    bed.deploy("rogue").await;
    for door in (0..3).map(|index| bed.door(index)) {
        for (function, code, parts) in [
            ("panic", "guest_trap", &["boom", "rogue::explode"][..]),
            ("recurse", "guest_trap", &["stack", "rogue::descend"]),
            ("hog", "guest_memory", &["function_memory"]),
            ("spin", "guest_timeout", &["function_time"]),
        ] {
            // A stall of the node makes any call run out of time.
            let reply = eventually(async || {
                let reply = door.post(&format!("call/rogue/{function}"), json!({})).await;
                let is_late = reply.json()["error"]["code"] == "guest_timeout";
                holds(function == "spin" || !is_late, &reply).map(|()| reply)
            })
            .await;
            assert_mentions(&reply.error(422, code), parts);
        }
        let started = Instant::now();
        let spin = json!({"op": "call", "module": "rogue", "function": "spin"});
        let set = json!({"op": "set", "key": "beside", "value": 1});
        door.post("txn", json!([set, spin])).await.error(422, "guest_timeout");
        let bounds = Duration::from_millis(300)..Duration::from_secs(4);
        assert!(bounds.contains(&started.elapsed()), "it took {:?}", started.elapsed());
        assert_eq!(door.keys("").await, [""; 0]);
    }
}

#[tokio::test]
async fn other_tenants_and_the_rogues_own_space_are_served_while_it_spins() {
    let bed = Bed::start(1, &[("function_time", "2s"), ("max_instances", "16")]).await;
    bed.deploy("rogue").await;
    let door = bed.door(0);
    bed.create_space("calm/shop", &Default::default()).await.unwrap();
    door.put("/v1/spaces/calm/shop/modules/bank", guest("bank")).await.expect(200);

    let (has_stopped_one, mut accounts) = (Cell::new(false), 0..);
    let spin = async |_| {
        let reply = door.post("call/rogue/spin", json!({})).await;
        has_stopped_one.set(true);
        assert!(matches!(reply.status, 422 | 429), "{reply:?}");
    };
    // One stall of the disk can take all of the time that the loops have.
    eventually(async || {
        has_stopped_one.set(false);
        let others = async {
            let mut served = 0;
            while !has_stopped_one.get() {
                let open = json!({"account": accounts.next().unwrap().to_string(), "balance": 1});
                door.post("/v1/spaces/calm/shop/call/bank/open", open).await.expect(200);
                door.write("plain", "value").await;
                served += 1;
            }
            served
        };
        let (_, served) = tokio::join!(join_all((0..24).map(spin)), others);
        println!("{served} calls of another tenant were served beside 24 endless loops");
        holds(served >= 10, served)
    })
    .await;
    assert_eq!(door.keys("").await, ["plain"]);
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
    let door = node.door(&data).await.with_token(bed.admin_token());

    door.put("/v1/tenants/acme", "").await.expect(201);
    door.put("", "").await.expect(201);
    for name in ["bank", "rogue"] {
        door.put(&format!("modules/{name}"), guest(name)).await.expect(200);
    }
    door.post("call/rogue/hog", json!({})).await.error(422, "guest_memory");
    door.call("bank/open", json!({"account": "ada", "balance": 3})).await;
    assert_eq!(door.call("bank/audit", json!({})).await["total"], 3);
    assert_eq!(node.log().matches("address space").count(), 1, "{}", node.log());
}
