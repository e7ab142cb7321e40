//! Nodes that are killed or stopped lose nothing that was acknowledged.

use crate::harness::{Bank, Bed, PATIENCE, SPACE, Writers, eventually, holds, noise};
use atoll_client::api;
use serde_json::{Value, json};
use std::time::Instant;

#[tokio::test]
async fn audits_hold_and_no_transfer_is_lost_as_each_node_is_killed_in_turn() {
    let mut bed = Bed::with_regions(3, 4, &[]).await;
    let mut bank = Bank::open(&bed).await;
    for victim in 0..3 {
        bank.progress().await;
        let role = if bed.leader().await == victim { "the leader" } else { "a follower" };
        let survivor = bed.space((victim + 1) % 3);
        bed.nodes[victim].kill();
        let killed = Instant::now();
        survivor.set("resumed", "yes").await.unwrap();
        println!("writes resumed {:.2?} after SIGKILL of {role}", killed.elapsed());
        bank.progress().await;
        bed.restart(victim).await.unwrap();
        bed.settle().await;
    }
    bank.close(&bed, &[0, 1, 2]).await;
}

#[tokio::test]
async fn no_transfer_is_lost_when_all_nodes_are_killed_at_once() {
    // Frequent checkpoints make a restart use both a checkpoint and the log after it.
    let mut bed = Bed::with_regions(3, 4, &[("checkpoint_interval", "300ms")]).await;
    let mut bank = Bank::open(&bed).await;
    for _ in 0..2 {
        bank.progress().await;
        bed.nodes.iter_mut().for_each(|node| node.pause());
        bed.nodes.iter_mut().for_each(|node| node.kill());
        bed.restart_all().await.unwrap();
    }
    bank.close(&bed, &[0, 1, 2]).await;
}

#[tokio::test]
async fn a_lone_node_keeps_every_transfer_across_kills() {
    let mut bed = Bed::start(1, &[("checkpoint_interval", "100ms")]).await;
    let mut bank = Bank::open(&bed).await;
    for _ in 0..5 {
        bank.progress().await;
        bed.restart(0).await.unwrap();
    }
    bank.close(&bed, &[0]).await;
}

#[tokio::test]
async fn a_read_right_after_the_leader_dies_sees_its_last_write() {
    let mut bed = Bed::start(3, &[]).await;
    let leader = bed.leader().await;
    bed.http(leader).write("key", "old").await;
    bed.http(leader).write("key", "last").await;
    bed.nodes[leader].kill();
    for index in bed.running() {
        assert_eq!(bed.http(index).read("key").await.unwrap(), "last");
    }
}

#[tokio::test]
async fn sigterm_hands_over_and_exits_0_so_a_rolling_restart_fails_no_request() {
    let mut bed = Bed::with_regions(3, 4, &[]).await;
    let mut writers = Writers::start(vec![bed.http(0)]);
    for index in 0..3 {
        writers.steer(vec![bed.http((index + 1) % 3), bed.http((index + 2) % 3)]).await;
        writers.progress().await;
        bed.nodes[index].terminate();
        assert_eq!(bed.nodes[index].await_exit(PATIENCE).await.unwrap().code(), Some(0));
        writers.progress().await;
        bed.restart(index).await.unwrap();
        bed.settle().await;
    }
    writers.stop().await.verify(&bed.space(2)).await;

    bed.nodes.iter_mut().for_each(|node| node.terminate());
    for node in &mut bed.nodes {
        assert_eq!(node.await_exit(PATIENCE).await.unwrap().code(), Some(0));
    }
}

#[tokio::test]
async fn a_node_that_missed_more_than_the_log_keeps_catches_up() {
    let settings = [("max_log", "1MiB"), ("checkpoint_interval", "200ms")];
    let mut bed = Bed::with_regions(3, 4, &settings).await;
    let leader = bed.leader().await;
    let (absent, other) = ((leader + 1) % 3, (leader + 2) % 3);
    bed.nodes[absent].kill();
    let value = |key: u64| noise(key, 500_000);
    for key in 0..30 {
        bed.space(leader).set(key.to_string(), value(key)).await.unwrap();
    }
    bed.restart(absent).await.unwrap();
    bed.settle().await;

    bed.nodes[leader].kill();
    for key in 0..30 {
        assert!(bed.space(absent).get(key.to_string()).await.unwrap().unwrap().value == value(key));
    }
    let http = bed.http(other);
    eventually(async || {
        let reply = http.put("objects/after", "value").await;
        holds(reply.status == 200, reply)
    })
    .await;
}

#[tokio::test]
async fn a_memory_space_loses_no_transfer_to_any_one_kill_and_stays_whole_when_all_are_killed() {
    let mut bed = Bed::empty(&[]).await;
    bed.grow_to(3).await.unwrap();
    let options = api::SpaceOptions { kind: Some(api::SpaceKind::Memory), ..Default::default() };
    bed.create_space(SPACE, &options).await.unwrap();
    bed.settle().await;
    let mut bank = Bank::open(&bed).await;
    for victim in 0..3 {
        bank.progress().await;
        bed.restart(victim).await.unwrap();
        bed.settle().await;
    }
    bank.close(&bed, &[0, 1, 2]).await;

    let (http, audit) = (bed.http(0), async |bed: &Bed| {
        bed.space(0).call::<Value>("bank", "audit", &json!({})).await
    });
    let before = audit(&bed).await.unwrap();
    let transfers = tokio::spawn(async move {
        let transfer = json!({"from": "0", "to": "1", "amount": 1});
        while http.post("call/bank/transfer", transfer.clone()).send().await.is_ok() {}
    });
    let balance = bed.http(1).read("account/1").await;
    eventually(async || holds(bed.http(1).read("account/1").await != balance, "no transfer")).await;
    bed.nodes.iter_mut().for_each(|node| node.kill());
    transfers.await.unwrap();
    bed.restart_all().await.unwrap();
    assert_eq!(audit(&bed).await.unwrap(), before);
}
