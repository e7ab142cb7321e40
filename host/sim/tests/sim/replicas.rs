//! Replicas under each policy, and the schedules that could make one stale.

use crate::{Stage, hold_back, let_through, lose, play, set};
use atoll_cluster::Config;
use atoll_cluster::catalog::{Command, Unit};
use atoll_cluster::message::{Answer, Message, Question};
use atoll_model::api::{ReplicaCounts, Replication};
use atoll_model::{Hint, NodeId, Prefix};
use atoll_sim::{Completion, Operation, Sim, Step, Verdict};

const BLOCK: Step = Step::Set { key: 1, size: 4_000, ttl_ms: None };
const PATCH: Step = Step::Patch { key: 1, offset: 100, size: 8 };

fn counts(stage: &Stage, node: NodeId) -> ReplicaCounts {
    stage.sim.world.cluster(node).unwrap().vitals().replicas
}

/// Runs a scenario with a node that holds nothing, and has a replica of key 1.
fn play_under(policy: Replication, config: Config, scenario: impl Fn(&mut Stage, NodeId)) {
    play(config, 4, 0, |stage| {
        stage.sim.insist(Sim::put_space(0, None, Some(policy))).unwrap();
        stage.sim.world.weather.delay_us = 500..=500;
        let reader = stage.others[2];
        stage.read(reader, 0);
        stage.commit(stage.leader, BLOCK);
        stage.read(reader, 1);
        scenario(stage, reader);
    });
}

#[test]
fn a_reader_fetches_after_each_change_only_under_invalidate_and_else_gets_deltas() {
    for (policy, expected) in [
        (Replication::Invalidate, (10, 0)),
        (Replication::Update, (0, 10)),
        (Replication::Adaptive, (0, 10)),
    ] {
        play_under(policy, Config::default(), |stage, reader| {
            let before = counts(stage, reader);
            for _ in 0..10 {
                stage.commit(stage.leader, PATCH);
                assert_eq!(stage.read(reader, 1), stage.read(reader, 1));
            }
            let after = counts(stage, reader);
            assert_eq!((after.misses - before.misses, after.deltas), expected, "{policy:?}");
        });
    }
}

#[test]
fn updates_that_nobody_reads_stop_under_adaptive_unless_a_hint_asks_for_them() {
    for (policy, hint, expected) in [
        // Each commit also writes a receipt.
        (Replication::Update, Hint::Auto, 16..=16),
        (Replication::Adaptive, Hint::Auto, 2..=3),
        (Replication::Adaptive, Hint::Validator, 2..=3),
        (Replication::Adaptive, Hint::Mine, 8..=8),
        (Replication::Adaptive, Hint::Everyone, 8..=8),
        (Replication::Invalidate, Hint::Mine, 0..=0),
    ] {
        play_under(policy, Config::default(), |stage, reader| {
            let mut hinting = Operation::new([Step::Hint(1, hint)]);
            hinting.is_workers = true;
            stage.call(if hint == Hint::Mine { reader } else { stage.others[1] }, hinting);
            let before = counts(stage, reader).updates;
            (0..8).for_each(|_| stage.commit(stage.leader, BLOCK));
            stage.sim.run_for(10);
            let updates = counts(stage, reader).updates - before;
            assert!(expected.contains(&updates), "{updates} under {policy:?} with {hint:?}");
        });
    }
}

#[test]
fn a_reader_is_told_only_of_the_cells_that_it_has_read() {
    for policy in [Replication::Adaptive, Replication::Invalidate] {
        play_under(policy, Config::default(), |stage, reader| {
            let told = |stage: &mut Stage, step: Step| {
                let before = counts(stage, reader);
                stage.commit(stage.leader, step);
                stage.sim.run_for(100);
                let after = counts(stage, reader);
                after.updates + after.invalidations - before.updates - before.invalidations
            };
            assert_eq!((told(stage, set(2)), told(stage, set(1))), (0, 1));
            stage.read(reader, 2);
            assert_eq!(told(stage, set(2)), 1);
        });
    }
}

#[test]
fn a_write_between_a_fetch_and_the_leaders_learning_of_it_is_not_missed() {
    play_under(Replication::Invalidate, Config::default(), |stage, reader| {
        let held = hold_back(stage, |it| matches!(it, Message::Follow(it) if !it.wants.is_empty()));
        let old = stage.read(reader, 2);
        stage.commit(stage.leader, set(2));
        let_through(stage, &held);
        stage.sim.run_for(10);
        assert_ne!(stage.read(reader, 2), old);
    });
}

#[test]
fn a_reader_that_the_leader_has_forgotten_starts_over_though_the_log_has_not_moved() {
    play_under(Replication::Adaptive, Config::default(), |stage, reader| {
        lose(stage, |_, message| matches!(message, Message::Follow(_)));
        for _ in 0..8 {
            stage.sim.run_for(500);
            stage.read(reader, 1);
        }
        stage.sim.world.untap();
        stage.sim.run_for(1_000);
        stage.commit(stage.leader, PATCH);
        assert_eq!(stage.read(reader, 1), stage.read(stage.leader, 1));
    });
}

#[test]
fn a_fetch_that_arrives_after_the_next_invalidation_serves_no_later_snapshot() {
    play_under(Replication::Invalidate, Config::default(), |stage, reader| {
        stage.commit(stage.leader, BLOCK);
        let held = hold_back(stage, |message| matches!(message, Message::Fetched { .. }));
        let slow = stage.send(reader, Operation::new([Step::Get(1)]));
        stage.sim.run_for(10);
        stage.commit(stage.leader, BLOCK);
        stage.sim.run_for(100);
        let_through(stage, &held);

        let old = stage.sim.completion(slow).unwrap().seen().unwrap().reads[0];
        let new = stage.read(reader, 1);
        assert!(new != old && new == stage.read(stage.leader, 1));
    });
}

#[test]
fn a_gap_in_the_notices_empties_the_replicas() {
    play_under(Replication::Update, Config::default(), |stage, reader| {
        lose(stage, |_, message| matches!(message, Message::Notices(_)));
        stage.commit(stage.leader, PATCH);
        stage.sim.world.untap();
        stage.commit(stage.leader, set(2));
        assert_eq!(stage.read(reader, 1), stage.read(stage.leader, 1));
        assert_eq!(counts(stage, reader).gaps, 1);
    });
}

#[test]
fn a_region_that_moves_empties_the_replicas_only_of_the_node_that_it_moves_to() {
    play_under(Replication::Update, Config::default(), |stage, reader| {
        let unit = Unit::Region(stage.space.id, Prefix::ALL);
        for (to, gaps) in [(stage.others[1], 0), (reader, 1)] {
            stage.sim.insist(Command::Migrate { unit, to: Some(to) }).unwrap();
            while stage.sim.table(stage.space).unwrap().regions[0].holders[0].node != to {
                stage.commit(stage.leader, PATCH);
                stage.read(reader, 1);
            }
            stage.commit(stage.leader, PATCH);
            stage.read(reader, 1);
            assert_eq!(counts(stage, reader).gaps, gaps);
        }
    });
}

#[test]
fn a_late_answer_does_not_bring_back_an_old_table() {
    play_under(Replication::Update, Config::default(), |stage, reader| {
        let split = |stage: &mut Stage, depth| {
            stage.sim.insist(Sim::put_space(0, Some(depth), None)).unwrap();
            let space = stage.space;
            let is_split =
                |sim: &mut Sim| sim.table(space).filter(|it| it.regions.len() == 1 << depth);
            stage.sim.until("the regions split", is_split).unwrap().changed_at
        };
        split(stage, 1);
        let held = hold_back(stage, |it| {
            matches!(it, Message::Answer { answer: Ok(Answer::Begun { .. }), .. })
        });
        stage.send(reader, Operation::new([Step::Get(1)]));
        stage.sim.run_for(10);
        stage.sim.world.untap();
        let latest = split(stage, 2);
        stage.read(reader, 1);
        let_through(stage, &held);
        stage.sim.run_for(1);

        stage.sim.world.tap(move |from, _, message| {
            if let Message::Ask { question: Question::Begin(opening), .. } = message {
                assert!(from != reader || opening.table_at >= latest);
            }
            Verdict::Pass
        });
        stage.read(reader, 1);
    });
}

#[test]
fn a_writer_whose_read_has_been_overwritten_starts_over_without_running_to_its_end() {
    for is_workers in [false, true] {
        play_under(Replication::Adaptive, Config::default(), |stage, reader| {
            let mut steps = vec![Step::Get(1), Step::Derive(2)];
            steps.extend((0..20).flat_map(|_| [Step::Think(100), Step::Get(3)]));
            let mut long = Operation::staying(steps);
            long.is_workers = is_workers;
            let (long, start_us) = (stage.send(reader, long), stage.sim.world.now_us());
            stage.sim.run_for(50);
            stage.commit(stage.leader, PATCH);

            assert!(matches!(stage.sim.completion(long).unwrap(), Completion::Done(..)));
            assert!(stage.sim.world.now_us() - start_us < 2_500_000);
            assert_eq!(counts(stage, reader).early_restarts, 1);
        });
    }
}

#[test]
fn replicas_keep_within_their_part_of_the_memory_and_go_when_the_reader_is_idle() {
    let config = Config { memory: 8 << 20, ..Config::default() };
    play_under(Replication::Update, config, |stage, reader| {
        let memory =
            |stage: &Stage| stage.sim.world.cluster(reader).unwrap().vitals().replica_memory;
        for key in 100..250 {
            stage.commit(stage.leader, Step::Set { key, size: 20_000, ttl_ms: None });
            stage.read(reader, 1);
        }
        assert!((1 << 20..=2 << 20).contains(&memory(stage)), "{}", memory(stage));
        stage.sim.run_for(6_000);
        assert_eq!(memory(stage), 0);
    });
}
