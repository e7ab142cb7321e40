//! Spaces of the memory kind, whose voters may forget what they have acknowledged.

use crate::{Stage, TIMINGS, set};
use atoll_cluster::Config;
use atoll_model::api::SpaceKind;
use atoll_model::{NodeId, Version};
use atoll_sim::{Completion, Operation};

fn play(scenario: impl Fn(&mut Stage)) {
    for seed in 0..TIMINGS {
        let config = Config { migration: false, down_after_ms: 60_000, ..Config::default() };
        let mut stage = Stage::of_kind(SpaceKind::Memory, seed, config, 3, 0);
        stage.commit(stage.leader, set(0));
        stage.sim.run_for(500);
        scenario(&mut stage);
        stage.sim.verify().unwrap();
    }
}

/// Commits while no disk finishes anything, so that a crash is sure to forget it.
fn commit_unsynced(stage: &mut Stage) -> Version {
    for node in stage.sim.world.nodes() {
        stage.sim.world.stall_disk(node, 1_000);
    }
    // The write that is under way may yet survive.
    stage.commit(stage.leader, set(0));
    match stage.call(stage.leader, Operation::new([set(1)])) {
        Completion::Done(version, _) => version,
        completion => panic!("{completion:?}"),
    }
}

fn restart(stage: &mut Stage, node: NodeId) {
    stage.sim.world.crash(node);
    stage.sim.world.stall_disk(node, 0);
    stage.sim.world.start(node);
}

#[test]
fn a_commit_is_acknowledged_before_any_disk_has_it_and_then_read_everywhere() {
    play(|stage| {
        let start_us = stage.sim.world.now_us();
        commit_unsynced(stage);
        assert!(stage.sim.world.now_us() - start_us < 100_000);
        assert_ne!(stage.read(stage.others[1], 1), 0);
    });
}

#[test]
fn a_voter_that_has_forgotten_a_commit_elects_nobody_who_lacks_it() {
    for leader_forgets in [false, true] {
        play(|stage| {
            let (leader, follower, ignorant) = (stage.leader, stage.others[0], stage.others[1]);
            let (forgetful, knowing) =
                if leader_forgets { (leader, follower) } else { (follower, leader) };
            stage.sim.world.isolate(&[ignorant]);
            commit_unsynced(stage);
            stage.sim.world.reconnect();
            stage.sim.world.isolate(&[knowing]);
            restart(stage, forgetful);
            stage.sim.run_for(6_000);
            assert_eq!(stage.sim.leader(stage.space.lane), None);
            stage.sim.heal();
            stage.sim.settle().unwrap();
            assert_ne!(stage.read(ignorant, 1), 0);
        });
    }
}

#[test]
fn a_loss_of_power_everywhere_loses_the_last_commit_and_never_gives_its_version_again() {
    play(|stage| {
        let lost = commit_unsynced(stage);
        stage.sim.world.nodes().into_iter().for_each(|node| stage.sim.world.crash(node));
        stage.sim.heal();
        stage.sim.settle().unwrap();
        assert_eq!(stage.read(stage.leader, 1), 0);
        assert_ne!(stage.read(stage.leader, 0), 0);
        let next = stage.call(stage.leader, Operation::new([set(2)]));
        assert!(matches!(next, Completion::Done(version, _) if version > lost), "{next:?}");
    });
}

#[test]
fn a_voter_that_has_a_commit_is_waited_for_while_its_disk_is_stuck() {
    play(|stage| {
        stage.sim.world.isolate(&[stage.others[1]]);
        commit_unsynced(stage);
        stage.sim.world.stall_disk(stage.others[0], 20_000);
        restart(stage, stage.leader);
        stage.sim.world.reconnect();
        stage.sim.run_for(21_000);
        stage.sim.settle().unwrap();
        assert_ne!(stage.read(stage.leader, 1), 0);
    });
}

#[test]
fn a_worker_is_told_of_its_commit_only_once_that_is_synced() {
    play(|stage| {
        stage.sim.world.nodes().into_iter().for_each(|node| stage.sim.world.stall_disk(node, 600));
        let mut operation = Operation::new([set(1)]);
        operation.is_workers = true;
        let call = stage.send(stage.leader, operation);
        stage.sim.run_for(500);
        assert_eq!(stage.sim.completions()[call], Completion::Pending);
        assert!(matches!(stage.sim.completion(call).unwrap(), Completion::Done(..)));
    });
}

#[test]
fn a_majority_goes_on_without_a_voter_that_never_returns() {
    play(|stage| {
        stage.sim.world.destroy(stage.leader);
        restart(stage, stage.others[0]);
        stage.await_new_leader();
        assert_ne!(stage.read(stage.others[0], 0), 0);
    });
}
