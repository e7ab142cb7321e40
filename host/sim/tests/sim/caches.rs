//! Cache spaces while nodes come, go and are cut off.

use crate::{Stage, lose, play};
use atoll_cluster::Config;
use atoll_cluster::cache::{CacheMessage, Name};
use atoll_cluster::catalog::Command;
use atoll_cluster::message::Message;
use atoll_model::item::{Action, Get, Request};
use atoll_model::{Error, NodeId};
use atoll_sim::{ItemOperation, ItemResult};
use atoll_txn::Pipeline;

const KEYS: u16 = 600;

/// Makes the cache space, and gives the primary and the backup of key 1, and another node.
fn holders(stage: &mut Stage) -> [NodeId; 3] {
    let region = Name::new(stage.sim.add_cache(None).unwrap(), 256, b"1").region;
    stage.sim.settle().unwrap();
    let node = stage.sim.world.cluster(stage.leader).unwrap();
    let [primary, backup] =
        [0, 1].map(|at| node.catalog().chains[usize::from(region)].holders[at].session.node);
    let other = stage.sim.world.nodes().into_iter().find(|it| ![primary, backup].contains(it));
    [primary, backup, other.unwrap()]
}

/// Reads and writes through `nodes` for a while.
fn work(stage: &mut Stage, nodes: &[NodeId], ms: u64) {
    for _ in 0..ms / 10 {
        let rng = &mut stage.sim.world.rng;
        let operations = [ItemOperation::Get, ItemOperation::Get, ItemOperation::Set(None)]
            .map(|operation| (100 + rng.u16(..KEYS), operation));
        let node = nodes[rng.usize(..nodes.len())];
        stage.sim.send_items(node, &operations);
        stage.sim.run_for(10);
    }
}

#[test]
fn no_get_misses_or_fails_across_a_join_a_drain_and_a_death() {
    let config = Config { move_rate: 300_000, down_after_ms: 3_000, ..Config::default() };
    play(config, 4, 0, |stage| {
        stage.sim.add_cache(None).unwrap();
        stage.sim.settle().unwrap();
        let mut nodes = stage.sim.world.nodes();
        stage.sim.world.rng.shuffle(&mut nodes);
        let all: Vec<_> = (100..100 + KEYS).map(|key| (key, ItemOperation::Set(None))).collect();
        stage.sim.send_items(nodes[0], &all);
        stage.sim.run_for(1_000);

        stage.sim.join().unwrap();
        work(stage, &nodes, 5_000);
        stage.sim.command(Command::DrainNode { node: nodes[3] }).unwrap();
        work(stage, &nodes[..3], 5_000);
        stage.sim.settle().unwrap();
        stage.sim.world.destroy(nodes[2]);
        work(stage, &nodes[..2], 8_000);
        stage.sim.settle().unwrap();

        let all: Vec<_> = all.into_iter().map(|(key, _)| (key, ItemOperation::Get)).collect();
        stage.sim.send_items(nodes[0], &all);
        stage.sim.run_for(1_000);
        let calls = stage.sim.item_calls();
        let bad = calls
            .iter()
            .find(|call| !matches!(call.result, ItemResult::Done | ItemResult::Value(_)));
        assert!(bad.is_none(), "{bad:?}");
    });
}

#[test]
fn the_primary_shows_no_value_that_the_backup_lacks() {
    play(Config::default(), 3, 0, |stage| {
        let [primary, backup, _] = holders(stage);
        stage.sim.item(primary, 1, ItemOperation::Set(None)).unwrap();
        lose(stage, |_, it| {
            matches!(it, Message::Cache { message: CacheMessage::Entries { .. }, .. })
        });
        let set = stage.sim.send_items(primary, &[(1, ItemOperation::Set(None))]);
        stage.sim.run_for(50);
        let get = stage.sim.send_items(primary, &[(1, ItemOperation::Get)]);
        stage.sim.run_for(100);
        assert_eq!(stage.sim.item(backup, 1, ItemOperation::Get).unwrap(), ItemResult::Value(0));
        assert_eq!(
            [set, get].map(|id| stage.sim.item_calls()[id].result),
            [ItemResult::Nothing; 2]
        );

        stage.sim.world.untap();
        stage.sim.run_for(1_000);
        assert_eq!(stage.sim.item_calls()[set].result, ItemResult::Done);
    });
}

#[test]
fn a_holder_that_was_paused_or_has_restarted_answers_nothing_from_what_it_had() {
    for (victim, restarts) in [(0, false), (1, false), (0, true), (1, true)] {
        play(Config::default(), 3, 0, |stage| {
            let nodes = holders(stage);
            let (victim, other) = (nodes[victim], nodes[2]);
            stage.sim.item(other, 1, ItemOperation::Set(None)).unwrap();
            if restarts {
                stage.sim.world.crash(victim)
            } else {
                stage.sim.world.pause(victim)
            }
            assert_eq!(
                stage.sim.item(other, 1, ItemOperation::Set(None)).unwrap(),
                ItemResult::Done
            );

            stage.sim.world.isolate(&[victim]);
            stage.sim.world.start(victim);
            stage.sim.world.resume(victim);
            assert_eq!(stage.sim.item(victim, 1, ItemOperation::Get).unwrap(), ItemResult::Refused);
            stage.sim.heal();
            stage.sim.settle().unwrap();
            assert_eq!(
                stage.sim.item(victim, 1, ItemOperation::Get).unwrap(),
                ItemResult::Value(1)
            );
        });
    }
}

#[test]
fn a_write_whose_reply_is_lost_with_its_primary_is_answered_and_not_made_again() {
    play(Config::default(), 3, 0, |stage| {
        let [primary, backup, other] = holders(stage);
        (0..4).for_each(|_| _ = stage.sim.item(other, 1, ItemOperation::Set(None)).unwrap());
        lose(stage, move |to, it| to == other && matches!(it, Message::Cache { .. }));
        let touch = stage.sim.send_items(other, &[(1, ItemOperation::Touch(60_000))]);
        let set = stage.sim.send_items(other, &[(2, ItemOperation::Set(None))]);
        stage.sim.run_for(100);
        assert_eq!(stage.sim.item(backup, 2, ItemOperation::Get).unwrap(), ItemResult::Value(set));
        stage.sim.item(backup, 2, ItemOperation::Delete).unwrap();

        stage.sim.world.crash(primary);
        stage.sim.world.untap();
        stage.sim.run_for(4_500);
        let result = [touch, set].map(|id| stage.sim.item_calls()[id].result);
        assert_eq!(result, [ItemResult::Value(3), ItemResult::Done]);
        assert_eq!(stage.sim.item(other, 2, ItemOperation::Get).unwrap(), ItemResult::Miss);
    });
}

#[test]
fn a_write_is_not_made_again_in_a_region_that_has_lost_all_its_holders() {
    play(Config::default(), 3, 0, |stage| {
        let [primary, backup, other] = holders(stage);
        lose(stage, move |to, it| to == other && matches!(it, Message::Cache { .. }));
        let set = stage.sim.send_items(other, &[(1, ItemOperation::Set(None))]);
        stage.sim.run_for(100);
        assert_eq!(stage.sim.item(backup, 1, ItemOperation::Get).unwrap(), ItemResult::Value(set));
        stage.sim.item(backup, 1, ItemOperation::Delete).unwrap();

        [primary, backup].into_iter().for_each(|node| stage.sim.world.crash(node));
        stage.sim.world.untap();
        stage.sim.heal();
        assert_eq!(stage.sim.item(primary, 2, ItemOperation::Get).unwrap(), ItemResult::Miss);
        stage.sim.run_for(3_000);
        assert_eq!(stage.sim.item(other, 1, ItemOperation::Get).unwrap(), ItemResult::Miss);
    });
}

#[test]
fn a_region_is_filled_over_a_link_on_which_a_page_takes_long() {
    play(Config::default(), 1, 0, |stage| {
        stage.sim.add_cache(None).unwrap();
        stage.sim.item(stage.leader, 1, ItemOperation::Set(None)).unwrap();
        stage.sim.world.weather.delay_us = 170_000..=170_000;
        let node = stage.sim.join().unwrap();
        let has_item = |sim: &mut atoll_sim::Sim| {
            (sim.world.cluster(node)?.vitals().cache_memory > 0).then_some(())
        };
        stage.sim.until("the item is copied", has_item).unwrap();
    });
}

/// A frontend claims memory for them, or else has them dropped.
#[test]
fn values_that_wait_in_a_pipeline_are_counted_until_they_are_taken_or_dropped() {
    play(Config::default(), 3, 0, |stage| {
        let [primary, _, other] = holders(stage);
        let space = stage.sim.add_cache(None).unwrap();
        stage.sim.item(primary, 1, ItemOperation::Set(None)).unwrap();
        let checked = stage.sim.on(other, async move |cluster| {
            let mut pipeline = Pipeline::new(cluster, space, 256);
            for _ in 0..4 {
                let action = Action::Get(Get { with_value: true, ..Get::default() });
                pipeline.push(Request { key: "1".into(), action });
            }
            for waiting in [3, 2] {
                let item = pipeline.next().await.unwrap()?.item.unwrap();
                assert_eq!(pipeline.held_bytes(), waiting * item.value.len());
            }
            pipeline.drop_held(&Error::unavailable("there is no memory"));
            assert_eq!(pipeline.held_bytes(), 0);
            assert!(pipeline.next().await.unwrap().is_err());
            Ok(())
        });
        assert!(checked.is_some());
    });
}

#[test]
fn the_coordinators_messages_grow_no_faster_than_the_members_and_its_crash_loses_no_item() {
    for nodes in [8, 32] {
        let found = atoll_sim::bench::measure_members(nodes).unwrap();
        assert_eq!((found.holders, found.misses), (nodes, 0));
        assert!(found.messages[0] < 50 * nodes as u64, "{:?}", found.messages);
    }
}
