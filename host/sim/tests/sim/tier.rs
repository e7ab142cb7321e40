//! Spaces that are larger than their holders' memory.

use crate::{Stage, lose, play, set};
use atoll_cluster::Config;
use atoll_cluster::message::{Found, LoanMessage, Message};
use atoll_model::NodeId;
use atoll_model::api::CellCounts;
use atoll_sim::{Completion, Key, Operation, Sim, Spindle, Step};
use std::collections::BTreeSet;
use std::ops::Range;

const KEYS: Range<Key> = 100..700;

fn small_memory() -> Config {
    Config {
        cell_memory: 1 << 20,
        migration: false,
        checkpoint_interval_ms: 500,
        ..Config::default()
    }
}

fn page(key: Key, ttl_ms: Option<u64>) -> Step {
    Step::Set { key, size: 4_000, ttl_ms }
}

/// Writes over twice what a holder has room for.
fn fill(stage: &mut Stage, ttl_ms: Option<u64>) {
    fill_with(stage, |key| page(key, ttl_ms));
}

fn fill_with(stage: &mut Stage, write: impl Fn(Key) -> Step) {
    for keys in Vec::from_iter(KEYS).chunks(20) {
        let steps: Vec<_> = keys.iter().map(|&key| write(key)).collect();
        assert!(matches!(stage.call(stage.leader, Operation::new(steps)), Completion::Done(..)));
    }
    stage.sim.run_for(3_000);
}

fn read_all(stage: &mut Stage, node: NodeId) {
    for keys in Vec::from_iter(KEYS).chunks(20) {
        let completion = stage.call(node, Operation::staying([Step::GetMany(keys.into())]));
        assert!(completion.seen().is_some_and(|seen| !seen.reads.contains(&0)), "{completion:?}");
    }
}

fn total(stage: &Stage, count: fn(CellCounts) -> u64) -> u64 {
    let world = &stage.sim.world;
    let clusters = world.running().into_iter().filter_map(|node| world.cluster(node));
    clusters.map(|cluster| count(cluster.vitals().cells)).sum()
}

#[test]
fn a_read_of_memory_does_not_wait_for_a_read_of_the_disk() {
    play(small_memory(), 1, 0, |stage| {
        fill(stage, None);
        stage.commit(stage.leader, set(1));
        stage.sim.world.weather.spindle = Some(Spindle { read_us: 2_000_000, cell_us: 0 });
        let slow = stage.send(stage.leader, Operation::new([Step::Get(KEYS.start)]));
        assert_ne!(stage.read(stage.leader, 1), 0);
        assert_eq!(stage.sim.completions()[slow], Completion::Pending);
        assert!(matches!(stage.sim.completion(slow).unwrap(), Completion::Done(..)));
    });
}

#[test]
fn a_checkpoint_beside_a_read_from_the_middle_of_an_entry_loses_none_of_that_entry() {
    play(Config { pin_ms: 50, ..small_memory() }, 1, 0, |stage| {
        fill(stage, None);
        // The next checkpoint is then due after the leader has given up the read's snapshot.
        let rows = stage.sim.world.stored_rows(stage.leader);
        stage.commit(stage.leader, set(3));
        let (sim, leader) = (&mut stage.sim, stage.leader);
        sim.until("a checkpoint", |sim| (sim.world.stored_rows(leader) > rows).then_some(()))
            .unwrap();
        stage.sim.world.weather.spindle = Some(Spindle { read_us: 2_000_000, cell_us: 0 });
        // The last three gather while the first is being logged.
        let slow = vec![Step::Think(20), Step::Get(KEYS.start)];
        let [_, before, slow, after] = [vec![set(0)], vec![set(1)], slow, vec![set(2)]]
            .map(|steps| stage.send(stage.leader, Operation::new(steps)));
        let [before, after] =
            [before, after].map(|call| match stage.sim.completion(call).unwrap() {
                Completion::Done(version, _) => version,
                completion => panic!("{completion:?}"),
            });
        assert_eq!(stage.index_of(before), stage.index_of(after));
        stage.sim.completion(slow).unwrap();
        stage.sim.world.crash(stage.leader);
        stage.sim.heal();
        assert_ne!(stage.read(stage.leader, 2), 0);
    });
}

#[test]
fn what_the_disk_gives_late_does_not_replace_a_later_write() {
    play(small_memory(), 1, 0, |stage| {
        fill(stage, None);
        stage.sim.world.weather.spindle = Some(Spindle { read_us: 2_000_000, cell_us: 0 });
        let slow = stage.send(stage.leader, Operation::new([Step::Get(KEYS.start)]));
        stage.sim.run_for(10);
        stage.commit(stage.leader, Step::Delete(KEYS.start));
        assert_ne!(stage.sim.completion(slow).unwrap().seen().unwrap().reads, [0]);
        stage.sim.world.weather.spindle = None;
        assert_eq!(stage.read(stage.leader, KEYS.start), 0);
    });
}

#[test]
fn evicted_cells_come_from_other_nodes_memory_until_they_are_overwritten() {
    play(small_memory(), 7, 0, |stage| {
        fill(stage, None);
        (0..3).for_each(|_| read_all(stage, stage.leader));
        let loaded = total(stage, |it| it.loaded);
        read_all(stage, stage.leader);
        assert!(total(stage, |it| it.loaded) - loaded < 30);
        assert!(total(stage, |it| it.recalled) > 100);
        // The checkers see whether any of these is stale.
        fill(stage, None);
        stage.others.clone().into_iter().for_each(|node| read_all(stage, node));
    });
}

#[test]
fn a_cell_that_is_no_larger_than_the_record_of_a_loan_is_not_lent() {
    play(Config { cell_memory: 100_000, ..small_memory() }, 5, 0, |stage| {
        fill_with(stage, |key| Step::Set { key, size: 300, ttl_ms: None });
        (0..2).for_each(|_| read_all(stage, stage.leader));
        assert!(total(stage, |it| it.loaded) > 100);
        assert_eq!(total(stage, |it| it.lent), 0);
    });
}

#[test]
fn a_host_that_is_silent_costs_only_a_read_of_the_disk() {
    play(small_memory(), 5, 0, |stage| {
        fill(stage, None);
        (0..2).for_each(|_| read_all(stage, stage.leader));
        assert!(total(stage, |it| it.lent) > 100);
        lose(stage, |_, message| {
            matches!(message, Message::Loan { message: LoanMessage::Recalled { .. }, .. })
        });
        read_all(stage, stage.leader);
    });
}

#[test]
fn a_page_of_a_copy_that_comes_late_does_not_bring_back_what_was_deleted_and_flushed() {
    play(Config { checkpoint_interval_ms: 50, ..small_memory() }, 1, 0, |stage| {
        stage.commit(stage.leader, set(1));
        let is_page =
            |it: &Message| matches!(it, Message::Fetched { found: Some(Found::Copy(..)), .. });
        let held = crate::hold_back(stage, is_page);
        stage.sim.join().unwrap();
        stage.sim.until("a page is sent", |_| held.borrow().as_ref().map(drop)).unwrap();
        stage.commit(stage.leader, Step::Delete(1));
        stage.sim.run_for(1_000);
        crate::let_through(stage, &held);
    });
}

#[test]
fn a_damaged_checkpoint_is_found_unasked_and_rebuilt_from_the_other_holder() {
    play(Config { scrub_interval_ms: 1_000, ..small_memory() }, 3, 1, |stage| {
        fill(stage, None);
        for node in stage.sim.world.nodes() {
            stage.sim.world.damage_disk(node);
            stage
                .sim
                .until("it is rebuilt", |sim| (!sim.world.has_damage()).then_some(()))
                .unwrap();
            stage.sim.run_for(1_000);
            stage.sim.settle().unwrap();
        }
        read_all(stage, stage.leader);
    });
}

#[test]
fn objects_that_expire_on_disk_are_swept_from_it() {
    play(small_memory(), 1, 0, |stage| {
        fill(stage, Some(10_000));
        let node = stage.leader;
        assert!(stage.sim.world.stored_rows(node) > 2 * KEYS.len());
        stage
            .sim
            .until("they are swept", |sim| (sim.world.stored_rows(node) < 100).then_some(()))
            .unwrap();
    });
}

#[test]
fn a_space_that_fits_is_read_into_memory_after_a_restart() {
    play(Config { checkpoint_interval_ms: 500, ..Config::default() }, 1, 0, |stage| {
        fill(stage, None);
        stage.sim.world.crash(stage.leader);
        stage.sim.heal();
        stage.sim.run_for(3_000);
        read_all(stage, stage.leader);
        assert_eq!((stage.read(stage.leader, 1), total(stage, |it| it.loaded)), (0, 0));
    });
}

#[test]
fn a_node_that_stops_does_not_wait_for_what_others_go_on_writing() {
    play(Config::default(), 3, 0, |stage| {
        let node = stage.others[0];
        stage.commit(stage.leader, set(1));
        assert_eq!(stage.sim.world.cluster(node).map(|it| it.control().checkpoint()), Some(true));
        let waits = (0..100).take_while(|_| {
            stage.commit(stage.leader, set(1));
            stage.sim.world.cluster(node).unwrap().control().checkpoint()
        });
        assert!(waits.count() < 100);
    });
}

#[test]
fn writers_wait_while_what_a_holder_has_accepted_may_not_fit_on_its_disk() {
    play(Config::default(), 3, 0, |stage| {
        let backup = stage.others[0];
        stage.sim.world.limit_disk(backup, 1 << 20, 20_000);
        stage.commit(stage.leader, set(0));
        stage.sim.world.stall_disk(backup, 2_000);
        let mut calls = Vec::new();
        for key in 1..12 {
            let set = Step::Set { key, size: 2_000, ttl_ms: None };
            calls.push(stage.send(stage.leader, Operation::new([set])));
            stage.sim.run_for(150);
        }
        let completions = stage.sim.completions();
        let accepted =
            calls.iter().filter(|&&call| matches!(completions[call], Completion::Done(..))).count();
        assert!((1..6).contains(&accepted), "{accepted} were accepted");
        for call in calls {
            assert!(matches!(stage.sim.completion(call).unwrap(), Completion::Done(..)));
        }
    });
}

#[test]
fn a_slow_disk_slows_its_writers_without_stopping_them_and_the_status_says_so() {
    let config = Config { max_log: 1 << 20, flush_bytes: 100_000, ..Config::default() };
    play(config, 3, 0, |stage| {
        // That is 800 kB a second, and a second for each checkpoint.
        stage.sim.world.weather.spindle = Some(Spindle { read_us: 0, cell_us: 5_000 });
        let (mut longest_ms, mut bases) = (0, BTreeSet::new());
        for keys in Vec::from_iter(100..2_100).chunks(10) {
            let start_ms = stage.sim.world.now_us() / 1_000;
            let steps: Vec<_> = keys.iter().map(|&key| page(key, None)).collect();
            assert!(matches!(
                stage.call(stage.leader, Operation::new(steps)),
                Completion::Done(..)
            ));
            longest_ms = longest_ms.max(stage.sim.world.now_us() / 1_000 - start_ms);
            bases.insert(stage.sim.world.trimmed_to(stage.leader, stage.space.lane));
        }
        assert!((20..400).contains(&longest_ms), "{longest_ms} ms");
        assert!(bases.len() > 25, "the log was trimmed only {} times", bases.len());
        let is_behind = |sim: &mut Sim| {
            sim.status().unwrap().problems.iter().any(|it| it.contains("is behind by"))
        };
        assert!(is_behind(&mut stage.sim));
        stage.sim.run_for(6_000);
        assert!(!is_behind(&mut stage.sim));
        stage.sim.world.weather.spindle = None;
    });
}

#[test]
fn the_head_of_a_queue_is_read_ahead_in_a_space_that_has_spilled() {
    play(small_memory(), 1, 0, |stage| {
        let queue = 1_000..1_200;
        stage.call(stage.leader, Operation::new(Vec::from_iter(queue.clone().map(set))));
        fill(stage, None);
        for key in queue.clone() {
            let head = Step::Scan { keys: queue.clone(), limit: 1, reverse: false };
            let completion = stage.call(stage.leader, Operation::new([head, Step::Delete(key)]));
            assert!(matches!(completion, Completion::Done(..)), "{completion:?}");
        }
        assert!((1..20).contains(&total(stage, |it| it.loaded)));
    });
}
