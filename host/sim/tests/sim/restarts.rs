//! Nodes that are stopped on purpose. No request should have to wait for a timeout.

use crate::{Stage, hold_back, play, set};
use atoll_cluster::message::Message;
use atoll_cluster::{Config, RaftKind};
use atoll_model::NodeId;
use atoll_sim::{ItemOperation, ItemResult, Operation, Sim, Step};

/// Half of the least election timeout.
const PROMPT_MS: u64 = 400;

/// Stops `node`, and gives the time until another has written, and read every region.
fn pause_ms(stage: &mut Stage, node: NodeId, other: NodeId) -> u64 {
    let began_us = stage.sim.world.now_us();
    stage.sim.stop_gently(node);
    stage.commit(other, set(1));
    stage.commit(other, Step::Scan { keys: 0..9, limit: 9, reverse: false });
    (stage.sim.world.now_us() - began_us) / 1_000
}

#[test]
fn a_rolling_restart_holds_up_no_request() {
    for seed in 0..40 {
        let mut stage = Stage::new(seed, Config::default(), 3, 2);
        let nodes = stage.sim.world.nodes();
        for turn in 0..6 {
            let node = nodes[turn % 3];
            let pause_ms = pause_ms(&mut stage, node, nodes[(turn + 1) % 3]);
            assert!(pause_ms < PROMPT_MS, "{pause_ms} ms in turn {turn}");
            let away_ms = stage.sim.world.rng.u64(..2_500);
            stage.sim.run_for(away_ms);
            stage.sim.world.start(node);
            let is_ready =
                |sim: &mut Sim| sim.world.cluster(node)?.control().is_ready().then_some(());
            stage.sim.until("it is ready", is_ready).unwrap();
        }
    }
}

#[test]
fn a_handover_to_a_node_that_stops_is_given_up() {
    play(Config::default(), 3, 0, |stage| {
        let first = stage.leader;
        stage.sim.stop_gently(first);
        let take_over = hold_back(
            stage,
            |message| matches!(message, Message::Raft { message, .. } if message.kind == RaftKind::TimeoutNow),
        );
        stage.sim.world.start(first);
        stage.sim.until("the lane is handed back", |_| take_over.take()).unwrap();
        stage.sim.world.untap();
        let pause_ms = pause_ms(stage, first, stage.others[0]);
        assert!(pause_ms < PROMPT_MS, "{pause_ms} ms");
    });
}

#[test]
fn of_two_holders_in_doubt_the_one_that_failed_last_is_not_asked() {
    play(Config::default(), 4, 0, |stage| {
        let (reader, table) = (stage.others[2], stage.sim.table(stage.space).unwrap());
        let [primary, backup] = [0, 1].map(|at| table.regions[0].holders[at].node);
        stage.sim.stop_gently(primary);
        for node in [backup, primary] {
            stage.sim.world.cluster(reader).unwrap().control().handle_unreachable(node);
            stage.sim.run_for(100);
        }
        stage.sim.world.send(backup, reader, false, Message::Unfit.into());
        stage.sim.run_for(10);
        let began_us = stage.sim.world.now_us();
        stage.call(reader, Operation::staying([Step::Get(1)]));
        assert!(stage.sim.world.now_us() - began_us < PROMPT_MS * 1_000);
    });
}

#[test]
fn a_rolling_restart_that_waits_for_filled_caches_loses_no_item() {
    play(Config { move_rate: 100_000, ..Config::default() }, 3, 0, |stage| {
        stage.sim.add_cache(None).unwrap();
        stage.sim.settle().unwrap();
        let nodes = stage.sim.world.nodes();
        let all = |operation| Vec::from_iter((0..600).map(|key| (key, operation)));
        stage.sim.send_items(nodes[0], &all(ItemOperation::Set(None)));
        stage.sim.run_for(1_000);
        for &node in nodes.iter().cycle().take(6) {
            stage.sim.stop_gently(node);
            stage.sim.world.start(node);
            let is_filled = |sim: &mut Sim| {
                sim.world.cluster(node)?.control().has_filled_caches().then_some(())
            };
            stage.sim.until("it has its regions", is_filled).unwrap();
        }
        stage.sim.send_items(nodes[0], &all(ItemOperation::Get));
        stage.sim.run_for(3_000);
        let calls = stage.sim.item_calls();
        let lost = calls
            .iter()
            .find(|call| !matches!(call.result, ItemResult::Done | ItemResult::Value(_)));
        assert!(lost.is_none(), "{lost:?}");
    });
}
