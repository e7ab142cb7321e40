//! Each fault that a checker is there to catch, planted.

use crate::{BURST_SECONDS, Stage, set};
use atoll_cluster::Config;
use atoll_sim::{FAULT_SECONDS, Operation, Plant, Step, run_seed};
use clap::ValueEnum;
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

#[test]
fn skipping_the_validation_is_caught() {
    assert_found(Plant::SkipValidation, |stage| {
        let update = Operation::staying([Step::Get(1), Step::Think(50), Step::Derive(1)]);
        for node in stage.others.clone() {
            stage.send(node, update.clone());
        }
        stage.sim.run_for(1_000);
    });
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

#[test]
fn random_runs_find_every_plant() {
    for plant in Plant::value_variants().iter().copied() {
        // The search ends at the first find. Few seeds have the schedule that shows a stale read,
        // and in others an assertion of the core or another checker ends the run first.
        for (seconds, mut seeds) in [(FAULT_SECONDS, 0..300), (BURST_SECONDS, 0..1_500)] {
            let checker = plant.checker();
            let is_found = seeds.any(|seed| {
                let run = catch_unwind(|| run_seed(seed, seconds, Some(plant)));
                matches!(run, Ok(Err(violation)) if violation.checker == checker)
            });
            assert!(is_found, "{checker:?} does not find {plant:?} in runs of {seconds} s");
        }
    }
}
