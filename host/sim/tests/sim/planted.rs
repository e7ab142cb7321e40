//! Each fault that a checker is there to catch, planted.

use crate::{BURST_SECONDS, Stage, set};
use atoll_cluster::Config;
use atoll_sim::{FAULT_SECONDS, Operation, Plant, Step, run_seed};
use clap::ValueEnum;
use std::ops::Range;
use std::panic::catch_unwind;

/// The scenario must be clean without the plant, and fail the plant's own checker with it.
fn assert_found(plant: Plant, scenario: impl Fn(&mut Stage)) {
    let [sound, planted] = [None, Some(plant)].map(|plant| {
        let mut stage = Stage::new(1, Config::default(), 3, 0);
        plant.into_iter().for_each(|plant| plant.apply(&mut stage.sim.world));
        scenario(&mut stage);
        stage.sim.world.untap();
        stage.sim.verify()
    });
    sound.unwrap();
    let violation = planted.unwrap_err();
    assert_eq!(violation.checker, plant.checker(), "{violation}");
}

/// Two nodes update one object at once.
fn conflict(stage: &mut Stage) {
    let update = Operation::staying([Step::Get(1), Step::Think(50), Step::Derive(1)]);
    for node in stage.others.clone() {
        stage.send(node, update.clone());
    }
    stage.sim.run_for(1_000);
}

#[test]
fn skipping_the_validation_is_caught() {
    assert_found(Plant::SkipValidation, conflict);
}

#[test]
fn an_error_that_no_fault_excuses_is_caught() {
    assert_found(Plant::GarbleConflict, conflict);
}

#[test]
fn a_failure_that_has_taken_effect_is_caught() {
    assert_found(Plant::DenyCommit, |stage| {
        stage.call(stage.others[0], Operation::staying([set(1)]));
    });
}

#[test]
fn an_object_that_comes_back_after_its_expiry_is_caught() {
    assert_found(Plant::AdvanceTime, |stage| {
        stage.commit(stage.leader, Step::Set { key: 1, size: 8, ttl_ms: Some(800) });
        for node in [stage.others[0], stage.leader] {
            stage.call(node, Operation::staying([Step::Get(1)]));
        }
    });
}

#[test]
fn a_lane_that_never_recovers_is_caught() {
    assert_found(Plant::RetireVoters, |stage| stage.sim.run_for(10_000));
}

#[test]
fn acknowledging_before_the_quorum_is_caught() {
    assert_found(Plant::AcknowledgeEarly, |stage| {
        stage.sim.world.isolate(&[stage.leader]);
        stage.call(stage.leader, Operation::new([set(1)]));
        stage.sim.world.destroy(stage.leader);
    });
}

#[test]
fn reading_without_a_quorum_round_is_caught() {
    assert_found(Plant::SkipQuorumRound, |stage| {
        stage.sim.world.isolate(&[stage.leader]);
        let leader = stage.await_new_leader();
        stage.commit(leader, set(1));
        stage.call(stage.leader, Operation::new([Step::Get(1)]));
    });
}

#[test]
fn a_time_that_no_clock_shows_is_caught() {
    assert_found(Plant::MisreadClocks, |stage| {
        stage.sim.run_for(1_000);
        stage.commit(stage.leader, set(1));
    });
}

/// The search ends at the first find. Few seeds have the schedule that shows a stale read, and in
/// others an assertion of the core or another checker ends the run first.
fn assert_runs_find_every_plant(seconds: u8, seeds: Range<u64>) {
    // Under traffic each commit carries the lane a second further, which the clock's checker finds
    // first. So that one has only its scenario.
    for &plant in Plant::value_variants().iter().filter(|it| !matches!(it, Plant::AdvanceTime)) {
        let checker = plant.checker();
        let found = seeds.clone().find(|&seed| {
            let run = catch_unwind(|| run_seed(seed, seconds, Some(plant)));
            matches!(run, Ok(Err(violation)) if violation.checker == checker)
        });
        println!("{plant:?} in runs of {seconds} s: seed {found:?}");
        assert!(found.is_some(), "{checker:?} does not find {plant:?}");
    }
}

#[test]
#[ignore = "it takes many minutes; scripts/bench soak runs it"]
fn short_runs_find_every_plant() {
    assert_runs_find_every_plant(BURST_SECONDS, 0..1_500);
}

#[test]
fn random_runs_find_every_plant() {
    assert_runs_find_every_plant(FAULT_SECONDS, 0..300);
}
