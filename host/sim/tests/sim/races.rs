//! Schedules that would break a plain reading of the design.

use crate::{Stage, lose, play, set};
use atoll_cluster::Config;
use atoll_cluster::message::Message;
use atoll_model::{Code, NodeId};
use atoll_sim::{Completion, Operation, Step};

fn bytes_of(stage: &Stage, node: NodeId) -> u64 {
    stage.sim.world.cluster(node).unwrap().vitals().bytes
}

fn memory_of(stage: &Stage, node: NodeId) -> u64 {
    stage.sim.world.cluster(node).unwrap().vitals().memory_used
}

#[test]
fn a_paused_leader_answers_neither_a_read_nor_an_error_from_its_own_state() {
    play(Config::default(), 3, 0, |stage| {
        stage.commit(stage.leader, set(1));
        stage.sim.world.pause(stage.leader);
        stage.sim.run_for(10_000);
        stage.commit(stage.others[0], set(1));

        stage.sim.world.isolate(&[stage.leader]);
        let calls = [vec![Step::Get(1)], vec![Step::Get(1), Step::Refuse]];
        let calls = calls.map(|steps| stage.send(stage.leader, Operation::new(steps)));
        stage.sim.world.resume(stage.leader);
        for call in calls {
            let completion = stage.sim.completion(call).unwrap();
            assert!(
                matches!(&completion, Completion::Failed(it) if it.code == Code::Unavailable),
                "{completion:?}"
            );
        }
    });
}

#[test]
fn an_attempt_that_read_an_uncommitted_version_dies_with_its_term() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.world.isolate(&[stage.leader]);
        stage.send(stage.leader, Operation::new([set(1)]));
        let slow = Operation::new([Step::Get(1), Step::Think(8_000), Step::Derive(2)]);
        let slow = stage.send(stage.leader, slow);

        let usurper = stage.await_new_leader();
        stage.commit(usurper, set(1));
        stage.sim.world.reconnect();
        stage.sim.run_for(5_000);
        assert_eq!(stage.sim.leader(stage.space.lane), Some(stage.leader));

        let completion = stage.sim.completion(slow).unwrap();
        assert_eq!(completion.seen().unwrap().reads, [stage.read(usurper, 1)]);
    });
}

#[test]
fn a_new_leader_rejects_a_snapshot_from_before_its_window() {
    play(Config::default(), 3, 0, |stage| {
        let slow = Operation::staying([Step::Get(1), Step::Think(4_000), Step::Derive(2)]);
        let slow = stage.send(stage.others[0], slow);
        stage.sim.run_for(100);
        stage.commit(stage.leader, set(1));
        stage.sim.world.crash(stage.leader);

        let completion = stage.sim.completion(slow).unwrap();
        assert_eq!(completion.seen().unwrap().reads, [stage.read(stage.others[0], 1)]);
    });
}

#[test]
fn a_holder_that_is_behind_does_not_answer_from_what_it_has() {
    play(Config::default(), 3, 0, |stage| {
        let backup = stage.others[0];
        stage.commit(stage.leader, set(1));
        lose(stage, move |to, it| {
            to == backup && matches!(it, Message::Raft { .. } | Message::Feed(_))
        });
        stage.commit(stage.leader, set(1));
        assert_eq!(stage.read(backup, 1), stage.read(stage.leader, 1));
    });
}

#[test]
fn a_snapshot_that_is_collected_before_its_report_arrives_starts_over() {
    play(Config::default(), 3, 0, |stage| {
        let reader = stage.others[0];
        stage.call(stage.leader, Operation::new([set(1), set(2)]));
        lose(stage, |_, message| matches!(message, Message::Pinned { .. }));
        let before = stage.sim.world.attempts(reader);
        let slow = stage
            .send(reader, Operation::staying([Step::Get(1), Step::Think(2_000), Step::Get(2)]));
        stage.sim.run_for(100);
        stage.call(stage.leader, Operation::new([set(1), set(2)]));

        assert!(matches!(stage.sim.completion(slow).unwrap(), Completion::Done(..)));
        assert_eq!(stage.sim.world.attempts(reader) - before, 2);
    });
}

#[test]
fn a_paused_reader_pins_no_old_versions() {
    play(Config::default(), 3, 0, |stage| {
        stage.send(stage.others[1], Operation::staying([Step::Get(1), Step::Think(60_000)]));
        stage.sim.run_for(200);
        for _ in 0..1_000 {
            stage.commit(stage.leader, Step::Set { key: 1, size: 4_000, ttl_ms: None });
        }
        let pinned = memory_of(stage, stage.leader);
        stage.sim.world.pause(stage.others[1]);
        stage.sim.run_for(2_500);
        assert!(memory_of(stage, stage.leader) + 3_000_000 < pinned);
    });
}

#[test]
fn an_add_that_was_flushed_is_not_applied_again_from_the_log() {
    let config = Config { checkpoint_interval_ms: 50, flush_bytes: 1, ..Config::default() };
    play(config, 3, 0, |stage| {
        // With no watermarks nobody trims, so each start replays the whole log over the checkpoint.
        lose(stage, |_, message| matches!(message, Message::Watermarks(..)));
        for _ in 0..10 {
            (12..15).for_each(|key| stage.commit(stage.leader, Step::Add(key, 1)));
            stage.sim.run_for(80);
            stage.sim.world.crash(stage.others[0]);
            stage.sim.world.start(stage.others[0]);
        }
        assert_eq!(stage.read(stage.others[0], 12), stage.read(stage.leader, 12));
    });
}

#[test]
fn a_commit_is_recalled_after_a_trim_a_restart_and_a_new_leader() {
    let config =
        Config { checkpoint_interval_ms: 100, request_timeout_ms: 20_000, ..Config::default() };
    play(config, 3, 0, |stage| {
        let (asker, lane) = (stage.others[1], stage.space.lane);
        lose(stage, move |to, message| to == asker && matches!(message, Message::Outcomes { .. }));
        let add = stage.send(asker, Operation::new([Step::Add(12, 1)]));
        stage.sim.run_for(4_000);
        let trimmed_to = stage.sim.world.trimmed_to(stage.others[0], lane).unwrap();

        stage.sim.world.crash(stage.leader);
        stage.sim.world.crash(stage.others[0]);
        stage.sim.world.start(stage.others[0]);
        stage.sim.world.untap();
        let completion = stage.sim.completion(add).unwrap();
        assert!(
            matches!(completion, Completion::Done(version, _) if stage.index_of(version) <= trimmed_to),
            "{completion:?}"
        );
    });
}

#[test]
fn a_commit_whose_completion_never_comes_is_unknown_and_its_key_recalls_it() {
    play(Config::default(), 3, 0, |stage| {
        let asker = stage.others[1];
        lose(stage, move |to, message| to == asker && matches!(message, Message::Outcomes { .. }));
        assert_eq!(stage.call(asker, Operation::new([Step::Add(12, 1)])), Completion::Unknown);

        let mut once = Operation::new([Step::Add(13, 1)]);
        once.once = true;
        let add = stage.send(asker, once);
        stage.sim.run_for(1_000);
        stage.sim.world.crash(asker);
        stage.sim.run_for(10);
        assert!(matches!(stage.sim.completion(add).unwrap(), Completion::Done(..)));
        assert_eq!(stage.read(stage.leader, 13), stage.read(stage.leader, 12));
    });
}

#[test]
fn an_object_expires_in_an_idle_lane_and_a_slow_clock_does_not_bring_it_back() {
    play(Config::default(), 3, 0, |stage| {
        stage.others.iter().for_each(|&node| stage.sim.world.set_clock(node, -2_500));
        stage.commit(stage.leader, Step::Set { key: 1, size: 10, ttl_ms: Some(1_000) });
        assert_ne!(stage.read(stage.others[0], 1), 0);
        stage.sim.world.set_clock(stage.leader, 2_500);
        stage.sim.run_for(55);
        assert_eq!(stage.read(stage.others[0], 1), 0);

        stage.sim.world.crash(stage.leader);
        assert_eq!(stage.read(stage.others[0], 1), 0);
    });
}

#[test]
fn a_leader_whose_disk_is_stuck_hands_over() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.world.stall_disk(stage.leader, 60_000);
        stage.commit(stage.others[0], set(1));
        stage.sim.run_for(5_000);
        let start_us = stage.sim.world.now_us();
        (0..200).for_each(|_| stage.commit(stage.others[0], set(1)));
        assert!(stage.sim.world.now_us() - start_us < 200 * 20_000);
    });
}

#[test]
fn a_long_reader_and_writer_is_not_starved_by_short_writers() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.traffic_gap_ms = Some(3);
        let all = Step::Scan { keys: 0..20, limit: 20, reverse: false };
        let completion = stage
            .call(stage.others[0], Operation::staying([all, Step::Think(300), Step::Derive(1)]));
        assert!(matches!(completion, Completion::Done(..)), "{completion:?}");
    });
}

#[test]
fn time_goes_on_after_all_clocks_have_jumped_a_year_ahead_and_back() {
    play(Config::default(), 3, 0, |stage| {
        let nodes = stage.sim.world.nodes();
        stage.sim.agreed_ahead_ms = 365 * 86_400_000;
        nodes.iter().for_each(|&node| stage.sim.world.set_clock(node, 365 * 86_400_000));
        stage.sim.run_for(1_000);
        stage.commit(stage.leader, set(2));
        for &node in &nodes {
            stage.sim.world.set_clock(node, 0);
            stage.sim.world.crash(node);
        }
        stage.sim.heal();
        stage.sim.settle().unwrap();

        let (node, before) = (stage.others[0], bytes_of(stage, stage.others[0]));
        stage.commit(node, Step::Set { key: 1, size: 100_000, ttl_ms: Some(20_000) });
        stage.sim.run_for(40_000);
        assert!(bytes_of(stage, node) < before + 50_000, "it was not swept");
        assert_eq!(stage.read(node, 1), 0);
    });
}

#[test]
fn a_read_is_not_run_again_after_a_later_write_of_its_batch() {
    play(Config::default(), 3, 0, |stage| {
        let asker = stage.others[0];
        lose(stage, move |to, message| to == asker && matches!(message, Message::Outcomes { .. }));
        let batch = vec![Operation::new([Step::Get(1)]), Operation::new([set(1)])];
        let calls = stage.sim.send(asker, stage.space, batch);
        stage.sim.run_for(100);
        stage.sim.world.untap();
        assert!(matches!(stage.sim.completion(calls[0]).unwrap(), Completion::Failed(_)));
        assert!(matches!(stage.sim.completion(calls[1]).unwrap(), Completion::Done(..)));
    });
}

#[test]
fn sweeping_a_sparse_object_costs_by_its_blocks_and_not_by_its_size() {
    play(Config::default(), 3, 0, |stage| {
        let sparse = Step::Patch { key: 1, offset: 20 << 20, size: 10 };
        let Completion::Done(first, _) =
            stage.call(stage.leader, Operation::new([sparse, Step::Delete(1)]))
        else {
            panic!("it failed")
        };
        stage.sim.run_for(10_000);
        assert!(bytes_of(stage, stage.leader) < 50, "it was not swept");
        // One commit gives downloads their time, and one deletes.
        let Completion::Done(last, _) = stage.call(stage.leader, Operation::new([set(1)])) else {
            panic!("it failed")
        };
        assert_eq!(last.index(), first.index() + 3);
    });
}
