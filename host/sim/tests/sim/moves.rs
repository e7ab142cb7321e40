//! Regions on the move, while clients write and nodes fail.

use crate::{Stage, hold_back, let_through, play};
use atoll_cluster::Config;
use atoll_cluster::catalog::{Command, Unit};
use atoll_cluster::message::{Found, Message};
use atoll_model::{NodeId, Prefix};
use atoll_sim::{Completion, Key, Operation, Sim, Step, Verdict};
use std::cell::Cell;
use std::rc::Rc;

const BALLAST_BYTES: u64 = 1_500 * 4_000;
const PAGE_BYTES: u64 = 1 << 20;
const MOVE_RATE: u64 = 1 << 20;

fn slow_moves() -> Config {
    Config { move_rate: MOVE_RATE, checkpoint_interval_ms: 200, ..Config::default() }
}

fn moved_in(sim: &Sim, node: NodeId) -> u64 {
    sim.world.cluster(node).unwrap().vitals().moved_in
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
        let failed = |completion: &Completion| {
            matches!(completion, Completion::Failed(_) | Completion::Unknown)
        };
        assert_eq!(stage.sim.completions().into_iter().find(failed), None);
    });
}

#[test]
fn a_move_resumes_where_it_was_when_its_target_crashed() {
    // A page is saved once no snapshot from before it is in use, and those have leases. At this
    // rate they end before the next page comes, so a crash loses the last page at most.
    play(Config { move_rate: PAGE_BYTES / 5, ..slow_moves() }, 4, 0, |stage| {
        let target = begin_move(stage);
        let before = moved_in(&stage.sim, target);
        assert!(before > PAGE_BYTES * 3 / 2);
        stage.sim.world.crash(target);
        stage.sim.run_for(2_000);
        stage.sim.world.start(target);
        stage.sim.settle().unwrap();
        let twice = (before + moved_in(&stage.sim, target)).saturating_sub(BALLAST_BYTES);
        assert!(twice < PAGE_BYTES * 3 / 2, "{twice} bytes were copied twice");
    });
}

#[test]
fn a_copy_that_the_feed_overtook_serves_no_snapshot_from_between_the_two() {
    play(slow_moves(), 4, 0, |stage| {
        stage.commit(stage.leader, crate::set(1));
        let old = stage.read(stage.leader, 1);
        let held = hold_back(stage, |it| {
            matches!(it, Message::Fetched { found: Some(Found::Copy(..)), .. })
        });
        drop(
            stage
                .sim
                .world
                .cluster(stage.leader)
                .unwrap()
                .control()
                .command(Command::DrainNode { node: stage.others[0] }),
        );
        let target =
            stage.sim.until("a page is sent", |_| Some(held.borrow().as_ref()?.1)).unwrap();
        let slow = stage.send(target, Operation::staying([Step::Think(4_000), Step::Get(1)]));
        stage.sim.run_for(20);
        stage.commit(stage.leader, crate::set(1));
        stage.sim.run_for(20);
        let_through(stage, &held);
        assert_eq!(stage.sim.completion(slow).unwrap().seen().unwrap().reads, [old]);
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

/// The backup of the third of four regions, which is no voter and so has to be fed.
fn fed_holder(stage: &mut Stage) -> NodeId {
    let table = stage.sim.table(stage.space).unwrap();
    let fed = table.regions[2].holders[1].node;
    assert_eq!(stage.sim.world.trimmed_to(fed, stage.space.lane), None);
    fed
}

/// Writes keys in every region, and gives the log index of the commit.
fn write_all(stage: &mut Stage, step: fn(Key) -> Step) -> u64 {
    let all = Operation::new((0..40).map(step).collect::<Vec<_>>());
    let Completion::Done(version, _) = stage.call(stage.leader, all) else { panic!("it failed") };
    stage.index_of(version)
}

/// Lets the feed of `fed` bring new tables, but only the commits up to `last`, as it does while a
/// node works through a long backlog.
fn hold_feed(stage: &mut Stage, fed: NodeId, last: u64) {
    stage.sim.world.tap(move |_, to, message| {
        if let Message::Feed(feed) = message
            && to == fed
        {
            feed.changes.retain(|change| change.version.index() <= last);
            (feed.from, feed.to) = (feed.from.min(last), feed.to.min(last));
        }
        Verdict::Pass
    });
}

#[test]
fn a_merge_waits_for_a_holder_whose_feed_is_behind() {
    play(Config { merge_after_ms: 100, ..Config::default() }, 8, 2, |stage| {
        let (fed, last) = (fed_holder(stage), write_all(stage, crate::set));
        hold_feed(stage, fed, last);
        write_all(stage, crate::set);
        stage.sim.command(Sim::put_space(0, Some(1), None)).unwrap();
        stage.sim.run_for(8_000);
    });
}

#[test]
fn a_backlog_brings_no_deleted_key_to_a_region_that_is_being_copied() {
    play(Config::default(), 8, 2, |stage| {
        let fed = fed_holder(stage);
        let regions: Vec<_> =
            stage.sim.table(stage.space).unwrap().regions.iter().map(|it| it.prefix).collect();
        let migrate = |stage: &mut Stage, at: usize, to| {
            let unit = Unit::Region(stage.space.id, regions[at]);
            stage.sim.command(Command::Migrate { unit, to: Some(to) }).unwrap();
        };
        stage.sim.world.tap(move |_, to, message| match message {
            Message::Feed(_) if to == fed => Verdict::Drop,
            _ => Verdict::Pass,
        });
        let last = write_all(stage, crate::set);
        write_all(stage, Step::Delete);
        migrate(stage, 3, fed);
        stage.sim.run_for(500);
        hold_feed(stage, fed, last);
        stage.sim.run_for(2_000);

        // It loses the region that it had, and so may skip the rest of its backlog.
        migrate(stage, 2, stage.leader);
        stage.sim.run_for(3_000);
        let table = stage.sim.table(stage.space).unwrap();
        assert!(table.regions[2].holder_nodes().all(|node| node != fed));
    });
}

#[test]
fn a_leader_that_commits_its_own_removal_steps_down() {
    play(Config::default(), 3, 0, |stage| {
        // Only the node that leaves gets the entry that removes it, so only it can lead next.
        let (leaver, other, lane) = (stage.others[1], stage.others[0], stage.space.lane);
        let has_entry = Rc::new(Cell::new(false));
        let (noted, old) = (has_entry.clone(), stage.leader);
        stage.sim.world.tap(move |from, to, message| match message {
            Message::Raft { lane: it, message } if *it == lane && from == old => {
                let removes = message.entries.iter().any(|entry| entry.changes_members);
                let is_lost = noted.get() || (removes && to == other);
                noted.set(noted.get() || (removes && to == leaver));
                if is_lost { Verdict::Drop } else { Verdict::Pass }
            }
            Message::Raft { lane: it, .. } if *it == lane && to == old && noted.get() => {
                Verdict::Drop
            }
            _ => Verdict::Pass,
        });
        stage.sim.traffic_gap_ms = Some(10);
        stage.sim.command(Command::DrainNode { node: leaver }).unwrap();
        stage.sim.until("the removal is sent", |_| has_entry.get().then_some(())).unwrap();
        stage.sim.run_for(5_000);
    });
}

#[test]
fn a_holder_that_is_only_slow_keeps_its_regions() {
    play(Config { max_log: 20_000, migration: false, ..Config::default() }, 3, 0, |stage| {
        let before = stage.sim.table(stage.space);
        stage.sim.traffic_gap_ms = Some(10);
        stage.sim.world.stall_disk(stage.others[0], 5_000);
        stage.sim.run_for(10_000);
        assert_eq!(stage.sim.table(stage.space), before);
    });
}

#[test]
fn a_region_that_comes_back_before_its_cells_are_purged_starts_from_nothing() {
    play(Config { purge_steps: 1, ..Config::default() }, 8, 2, |stage| {
        let unit =
            Unit::Region(stage.space.id, stage.sim.table(stage.space).unwrap().regions[2].prefix);
        let (fed, first) =
            (fed_holder(stage), Unit::Region(stage.space.id, Prefix::around(1 << 62, 2)));
        // With another region, it does not simply drop the whole space.
        let moves = [(first, Some(fed)), (unit, Some(stage.leader)), (unit, None)];
        for ((unit, to), step) in moves.into_iter().zip([crate::set, crate::set, Step::Delete]) {
            write_all(stage, step);
            stage.sim.command(Command::Migrate { unit, to }).unwrap();
            stage.sim.settle().unwrap();
        }
    });
}

#[test]
fn the_memory_of_a_region_that_has_moved_is_freed() {
    play(Config { purge_steps: 100, ..Config::default() }, 2, 3, |stage| {
        for key in 100..1_100 {
            stage.commit(stage.leader, Step::Set { key, size: 4_000, ttl_ms: None });
        }
        (0..6).for_each(|_| _ = stage.sim.join().unwrap());
        stage.sim.settle().unwrap();
        stage.sim.run_for(5_000);
        let memory = stage.sim.world.cluster(stage.leader).unwrap().vitals().memory_used;
        assert!(memory < 2_000_000, "{memory}");
    });
}

#[test]
fn one_of_two_survivors_can_be_drained() {
    play(Config::default(), 3, 1, |stage| {
        stage.sim.traffic_gap_ms = Some(20);
        stage.sim.world.destroy(stage.leader);
        stage.sim.settle().unwrap();
        stage.sim.command(Command::DrainNode { node: stage.others[0] }).unwrap();
        stage.sim.settle().unwrap();
        assert_eq!(stage.sim.world.running(), [stage.others[1]]);
    });
}

#[test]
fn a_node_that_is_removed_before_it_has_the_catalog_finds_out() {
    play(Config::default(), 3, 0, |Stage { sim, leader, .. }| {
        let node = NodeId(4);
        sim.world.tap(move |_, to, _| if to == node { Verdict::Drop } else { Verdict::Pass });
        assert_eq!(sim.join().unwrap(), node);
        sim.insist(Command::DrainNode { node }).unwrap();
        sim.until("it is removed", |sim| {
            sim.world.cluster(*leader)?.catalog().is_removed(node).then_some(())
        })
        .unwrap();
        sim.run_for(2_000);
        sim.world.untap();
        sim.until("it exits", |sim| sim.world.cluster(node).is_none().then_some(())).unwrap();
    });
}
