//! Each fault that a checker is there to catch, planted.

use crate::{BURST_SECONDS, Stage, set};
use atoll_cluster::Config;
use atoll_sim::{FAULT_SECONDS, Flaw, Operation, Plant, Step, run_seed};
use clap::ValueEnum;
use std::panic::catch_unwind;

/// What the checkers say of a scenario. Without the plant they must find nothing.
fn flaw_with(plant: Plant, scenario: impl Fn(&mut Stage)) -> Flaw {
    let [sound, planted] = [None, Some(plant)].map(|plant| {
        let mut stage = Stage::new(1, Config::default(), 3, 0);
        plant.into_iter().for_each(|plant| plant.sow(&mut stage.sim.world));
        scenario(&mut stage);
        stage.sim.world.untap();
        stage.sim.verify()
    });
    sound.unwrap();
    planted.unwrap_err().flaw
}

#[test]
fn skipping_the_validation_is_caught() {
    let flaw = flaw_with(Plant::SkipValidation, |stage| {
        let update = Operation::staying([Step::Get(1), Step::Think(50), Step::Derive(1)]);
        for node in stage.others.clone() {
            stage.send(node, update.clone());
        }
        stage.sim.run_for(1_000);
    });
    assert_eq!(flaw, Flaw::Unserializable);
}

#[test]
fn acknowledging_before_the_quorum_is_caught() {
    let flaw = flaw_with(Plant::AcknowledgeEarly, |stage| {
        stage.sim.world.isolate(&[stage.leader]);
        stage.call(stage.leader, Operation::new([set(1)]));
        stage.sim.world.destroy(stage.leader);
    });
    assert_eq!(flaw, Flaw::Lost);
}

#[test]
fn reading_without_a_quorum_round_is_caught() {
    let flaw = flaw_with(Plant::SkipQuorumRound, |stage| {
        stage.sim.world.isolate(&[stage.leader]);
        let leader = stage.await_new_leader();
        stage.commit(leader, set(1));
        stage.call(stage.leader, Operation::new([Step::Get(1)]));
    });
    assert_eq!(flaw, Flaw::Stale);
}

#[test]
fn a_time_that_no_clock_shows_is_caught() {
    let flaw = flaw_with(Plant::MisreadClocks, |stage| {
        stage.sim.run_for(1_000);
        stage.commit(stage.leader, set(1));
    });
    assert_eq!(flaw, Flaw::Early);
}

#[test]
fn random_runs_find_every_plant() {
    for plant in Plant::value_variants().iter().copied() {
        // The search ends at the first catch. Few seeds have the schedule that shows a stale read.
        // Raft's own assertions may notice a forged acknowledgement before the checkers do.
        for (seconds, mut seeds) in [(FAULT_SECONDS, 0..300), (BURST_SECONDS, 0..1_500)] {
            let run = |seed| catch_unwind(|| run_seed(seed, seconds, Some(plant)));
            let is_caught = seeds.any(|seed| !matches!(run(seed), Ok(Ok(_))));
            assert!(is_caught, "{plant:?} goes unnoticed in runs of {seconds} s");
        }
    }
}
