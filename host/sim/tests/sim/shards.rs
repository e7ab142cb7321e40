//! What a node's shards have in common: the log's sync, the checkpoint and the memory.

use crate::{Stage, TIMINGS, set};
use atoll_cluster::catalog::Command;
use atoll_cluster::message::Message;
use atoll_cluster::{Config, SpaceRef};
use atoll_sim::{Checker, Completion, Key, Operation, Sim, Step, Violation};

const SYNC_MS: u64 = 40;
const MEMORY: u64 = 2 << 20;

/// One node, with two spaces on different shards.
fn two_spaces(seed: u64, config: Config) -> (Stage, [SpaceRef; 2]) {
    let mut stage = Stage::new(seed, config, 1, 0);
    let spaces = [stage.space, stage.sim.add_space(0).unwrap()];
    stage.sim.settle().unwrap();
    let node = stage.sim.world.cluster(stage.leader).unwrap();
    assert_ne!(node.part_of(spaces[0].lane), node.part_of(spaces[1].lane));
    (stage, spaces)
}

/// One shard's write misses the frame that has the other's, and the power fails as that is synced.
fn miss_a_frame(seed: u64, is_planted: bool) -> Result<(), Violation> {
    let (Stage { mut sim, leader, .. }, spaces) =
        two_spaces(seed, Config { shards: 2, ..Config::default() });
    sim.run_for(5_000);
    sim.world.weather.sync_us = SYNC_MS * 1_000..=SYNC_MS * 1_000;
    sim.world.acknowledges_queued_writes = is_planted;
    let [first, second] = spaces.map(|space| {
        let call = sim.send(leader, space, vec![Operation::new([set(1)])])[0];
        sim.run_for(SYNC_MS / 4);
        call
    });
    sim.run_for(SYNC_MS);
    let completions = sim.completions();
    assert!(matches!(completions[first], Completion::Done(..)), "{completions:?}");
    assert_eq!(completions[second] == Completion::Pending, !is_planted, "{completions:?}");

    sim.world.crash(leader);
    sim.world.acknowledges_queued_writes = false;
    sim.verify()
}

#[test]
fn a_write_that_misses_a_frame_is_not_acknowledged_with_it() {
    // The frame that is on its way survives half of the crashes.
    let seeds = || 0..4 * TIMINGS;
    seeds().for_each(|seed| miss_a_frame(seed, false).unwrap());
    let violation = seeds().find_map(|seed| miss_a_frame(seed, true).err()).unwrap();
    assert_eq!(violation.checker, Checker::Durability, "{violation}");
}

/// Writes so many bytes, in objects of 4 KB.
fn fill(stage: &mut Stage, space: SpaceRef, bytes: u64) {
    for keys in Vec::from_iter(100..100 + (bytes / 4_400) as Key).chunks(10) {
        let steps: Vec<_> =
            keys.iter().map(|&key| Step::Set { key, size: 4_000, ttl_ms: None }).collect();
        let completion = stage.sim.call(stage.leader, space, Operation::new(steps)).unwrap();
        assert!(matches!(completion, Completion::Done(..)), "{completion:?}");
        stage.sim.run_for(200);
    }
    stage.sim.run_for(2_000);
}

fn small_memory() -> Config {
    Config { shards: 8, cell_memory: MEMORY, checkpoint_interval_ms: 500, ..Config::default() }
}

#[test]
fn one_shard_may_use_the_memory_that_the_others_do_not() {
    let (mut stage, [busy, other]) = two_spaces(0, small_memory());
    let vitals = |stage: &Stage| stage.sim.world.cluster(stage.leader).unwrap().vitals();
    fill(&mut stage, busy, MEMORY / 2);
    assert_eq!(vitals(&stage).cells.evicted, 0);

    fill(&mut stage, other, MEMORY);
    assert!(vitals(&stage).cells.evicted > 0);
    assert!(
        (MEMORY / 4 * 3..=MEMORY).contains(&vitals(&stage).cell_memory),
        "{:?}",
        vitals(&stage)
    );
    stage.sim.verify().unwrap();
}

#[test]
fn a_disk_opens_with_any_number_of_shards() {
    let (mut stage, spaces) = two_spaces(0, small_memory());
    for (space, shards) in spaces.into_iter().cycle().zip([1, 3, 2, 8]) {
        fill(&mut stage, space, MEMORY / 8);
        // This one is only in the log.
        stage.sim.call(stage.leader, space, Operation::new([set(1)])).unwrap();
        stage.sim.world.crash(stage.leader);
        stage.sim.world.set_shards(shards);
        stage.sim.verify().unwrap();
    }
}

#[test]
fn a_removed_node_that_seeks_a_leader_among_voters_that_include_itself_goes_on() {
    let Stage { mut sim, space, others, .. } = Stage::new(0, Config::default(), 4, 0);
    let node = others[0];
    sim.command(Command::DrainNode { node }).unwrap();
    let knows = |sim: &mut Sim| sim.world.cluster(node)?.catalog().is_removed(node).then_some(());
    sim.until("the node knows that it is removed", knows).unwrap();
    sim.world.send(node, node, false, Message::WhoLeads { lane: space.lane }.into());
    sim.verify().unwrap();
}
