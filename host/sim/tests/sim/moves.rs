//! Regions on the move, while clients write and nodes fail.

use crate::{Stage, play};
use atoll_cluster::Config;
use atoll_cluster::catalog::Command;
use atoll_model::NodeId;
use atoll_sim::{Fate, Sim, Step};

const BALLAST_BYTES: u64 = 1_500 * 4_000;
const MOVE_RATE: u64 = 1 << 20;

fn slow_moves() -> Config {
    Config { move_rate: MOVE_RATE, checkpoint_interval_ms: 200, ..Config::default() }
}

fn moved_in(sim: &Sim, node: NodeId) -> u64 {
    sim.world.cluster(node).unwrap().lock().vitals().moved_in
}

/// Fills a space of one region, drains its backup, and gives the node that is a part of the way
/// through copying it.
fn begin_move(stage: &mut Stage) -> NodeId {
    for key in 100..1_600 {
        stage.commit(stage.leader, Step::Set { key, size: 4_000, ttl_ms: None });
    }
    stage.sim.traffic_gap_ms = Some(20);
    stage.sim.command(Command::DrainNode { node: stage.others[0] }).unwrap();
    let has_begun = |sim: &mut Sim| {
        sim.world.running().into_iter().find(|&it| moved_in(sim, it) > BALLAST_BYTES / 3)
    };
    let target = stage.sim.until("a copy is under way", has_begun).unwrap();
    stage.sim.run_for(600);
    assert_eq!(stage.sim.table(stage.space).unwrap().regions[0].incoming[0].node, target);
    target
}

#[test]
fn a_move_is_throttled_and_pins_the_log_only_until_it_is_done() {
    play(slow_moves(), 4, 0, |stage| {
        let target = begin_move(stage);
        let (start_us, left) =
            (stage.sim.world.now_us(), BALLAST_BYTES - moved_in(&stage.sim, target));
        let since = stage.sim.table(stage.space).unwrap().regions[0].incoming[0].since;
        stage.sim.settle().unwrap();
        let pages = left.saturating_sub(MOVE_RATE);
        assert!(stage.sim.world.now_us() - start_us > pages * 1_000_000 / MOVE_RATE);

        let lane = stage.space.lane;
        let is_trimmed =
            |sim: &mut Sim| (sim.world.trimmed_to(sim.leader(lane)?, lane)? > since).then_some(());
        stage.sim.until("the log is trimmed", is_trimmed).unwrap();
        let failed = |fate: &Fate| matches!(fate, Fate::Failed(_) | Fate::Unknown);
        assert_eq!(stage.sim.fates().into_iter().find(failed), None);
    });
}

#[test]
fn a_move_resumes_where_it_was_when_its_target_crashed() {
    play(slow_moves(), 4, 0, |stage| {
        let target = begin_move(stage);
        stage.sim.world.crash(target);
        stage.sim.run_for(2_000);
        stage.sim.world.start(target);
        stage.sim.settle().unwrap();
        assert!(moved_in(&stage.sim, target) < BALLAST_BYTES * 3 / 4);
    });
}

#[test]
fn a_move_outlives_either_end_and_either_leader() {
    let victims: [fn(&mut Stage, NodeId) -> NodeId; 4] = [
        |_, target| target,
        |stage, _| stage.others[0],
        |stage, _| stage.sim.leader(stage.space.lane).unwrap(),
        |stage, _| NodeId(stage.sim.status().unwrap().coordinator.unwrap().parse().unwrap()),
    ];
    for victim in victims {
        play(slow_moves(), 5, 0, |stage| {
            let target = begin_move(stage);
            let victim = victim(stage, target);
            stage.sim.world.destroy(victim);
            stage.sim.settle().unwrap();
            let holders: Vec<_> =
                stage.sim.table(stage.space).unwrap().regions[0].holder_nodes().collect();
            assert!(holders.len() == 2 && !holders.contains(&victim), "{holders:?}");
        });
    }
}

#[test]
fn a_holder_that_keeps_the_log_from_being_trimmed_is_rebuilt() {
    let config = Config { max_log: 200_000, down_after_ms: 600_000, ..slow_moves() };
    play(config, 3, 0, |stage| {
        let backup = stage.others[0];
        stage.sim.world.crash(backup);
        stage.sim.traffic_gap_ms = Some(10);
        stage.sim.run_for(10_000);
        stage.commit(stage.leader, crate::set(1));
        stage.sim.world.start(backup);
        stage.sim.settle().unwrap();
        assert!(moved_in(&stage.sim, backup) > 0);
    });
}

#[test]
fn a_cluster_that_is_to_survive_two_failures_loses_two_at_once() {
    play(Config { failures: Some(2), ..Config::default() }, 5, 2, |stage| {
        stage.sim.traffic_gap_ms = Some(10);
        stage.sim.run_for(2_000);
        stage.sim.world.destroy(stage.leader);
        stage.sim.world.destroy(stage.others[0]);
        stage.commit(stage.others[1], crate::set(1));
    });
}
