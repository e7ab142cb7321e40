//! The short ways to a snapshot: a voter's read in two hops, a worker's unconfirmed snapshot, and what
//! the transactions of a batch take over from each other.

use crate::{Stage, TIMINGS, lose, play, set};
use atoll_cluster::message::{Message, Question};
use atoll_cluster::{Config, RaftKind, ReadSet};
use atoll_model::{CellKey, CellKind, Code, Level, Name, Objects};
use atoll_sim::{Checker, Completion, Operation, Step, Verdict};
use atoll_txn::{Session, body};
use std::cell::Cell;
use std::rc::Rc;

fn workers(steps: impl Into<Vec<Step>>) -> Operation {
    let mut operation = Operation::new(steps);
    operation.is_workers = true;
    operation
}

/// As real links do. A request for a snapshot that overtakes its commit gives one that is of no use.
fn keep_order(stage: &mut Stage) {
    stage.sim.world.weather.delay_us = 500..=500;
}

#[test]
fn a_voter_of_three_reads_without_a_round() {
    play(Config::default(), 3, 0, |stage| {
        stage.commit(stage.leader, set(1));
        lose(
            stage,
            |_, it| matches!(it, Message::Raft { message, .. } if message.kind == RaftKind::Heartbeat),
        );
        let readers = [stage.others[0], stage.others[1], stage.leader];
        let calls = readers.map(|node| stage.send(node, Operation::new([Step::Get(1)])));
        stage.sim.run_for(100);
        let is_answered = calls.map(|call| stage.sim.completions()[call].seen().is_some());
        assert_eq!(is_answered, [true, true, false]);
    });
}

/// A voter helps to elect a new leader, but still takes the old one for it, and reads from there.
fn read_from_deposed_leader(seed: u64, names_old_term: bool) -> Result<(), Checker> {
    let mut stage = Stage::new(seed, Config::default(), 3, 0);
    let (old, lane) = (stage.leader, stage.space.lane);
    stage.commit(old, set(1));
    let old_term = stage.sim.world.cluster(old).unwrap().leader_of(lane).unwrap().1;
    stage.sim.world.pause(old);
    let was_asked = Rc::new(Cell::new(false));
    let asked = was_asked.clone();
    stage.sim.world.tap(move |from, to, message| match message {
        Message::Ask { question: Question::Begin(opening), .. } if to == old => {
            asked.set(true);
            opening.witness.iter_mut().filter(|_| names_old_term).for_each(|it| it.term = old_term);
            Verdict::Pass
        }
        Message::Raft { .. } if from == old || to == old => Verdict::Drop,
        Message::Leads { lane: of, .. } if *of == lane => Verdict::Drop,
        Message::Watermarks(..) => Verdict::Drop,
        _ => Verdict::Pass,
    });
    let new = stage.await_new_leader();
    let reader = *stage.others.iter().find(|&&it| it != new).unwrap();
    stage.commit(new, set(1));
    stage.sim.world.resume(old);
    stage.send(reader, Operation::new([Step::Get(1)]));
    stage.sim.run_for(200);
    assert!(was_asked.get());
    stage.sim.world.untap();
    stage.sim.verify().map_err(|violation| violation.checker)
}

#[test]
fn a_voter_that_has_voted_in_a_later_term_confirms_no_old_leader() {
    for seed in 0..TIMINGS {
        assert_eq!(read_from_deposed_leader(seed, false), Ok(()));
    }
    assert_eq!(read_from_deposed_leader(0, true), Err(Checker::RealTimeOrder));
}

#[test]
fn a_workers_strict_transactions_ask_for_no_snapshot_after_the_first() {
    play(Config::default(), 3, 0, |stage| {
        keep_order(stage);
        let asks = Rc::new(Cell::new(0));
        let counted = asks.clone();
        stage.sim.world.tap(move |_, _, message| {
            let is_ask = matches!(message, Message::Ask { question: Question::Begin(_), .. });
            counted.update(|count| count + u32::from(is_ask));
            Verdict::Pass
        });
        for _ in 0..10 {
            stage.call(stage.others[0], workers([Step::Get(1), Step::Derive(1)]));
        }
        assert_eq!(asks.get(), 1);
    });
}

/// A worker commits, another writes the object 2, and the worker goes on with `steps`.
fn overtake_worker(stage: &mut Stage, steps: &[Step]) -> u64 {
    keep_order(stage);
    let node = stage.others[0];
    stage.call(node, workers([set(1)]));
    stage.commit(stage.leader, set(2));
    let before = stage.sim.world.attempts(node);
    stage.call(node, workers(steps));
    stage.sim.world.attempts(node) - before
}

#[test]
fn every_ending_on_an_unconfirmed_snapshot_is_validated() {
    play(Config::default(), 3, 0, |stage| {
        assert_eq!(overtake_worker(stage, &[Step::Get(2)]), 2);
        assert_eq!(overtake_worker(stage, &[Step::Get(2), Step::Refuse]), 2);
        assert_eq!(overtake_worker(stage, &[Step::Get(2), Step::Derive(3)]), 2);
        assert_eq!(overtake_worker(stage, &[Step::Get(1)]), 1);
    });
}

#[test]
fn a_worker_on_a_leader_that_is_cut_off_may_not_time_out_or_fail_on_what_it_read() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    let space = stage.space;
    let read_and_confirm = async move |cluster| {
        let mut session = Session::new(cluster, space, None);
        let mut transaction = session.begin(Level::Strict).await?;
        assert!(transaction.is_on_leader() && transaction.get(Name::Key(b"k")).await?.is_none());
        Ok(session.confirm(&mut transaction).await.map_err(|error| error.code))
    };
    assert_eq!(stage.sim.on(stage.leader, read_and_confirm), Some(Ok(())));
    lose(&mut stage, |_, it| matches!(it, Message::Raft { .. }));
    assert_eq!(stage.sim.on(stage.leader, read_and_confirm), Some(Err(Code::Retry)));
}

#[test]
fn a_refusal_that_rests_on_an_old_balance_is_caught() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    stage.sim.world.tap(|_, _, message| {
        if let Message::Ask { question: Question::Validate(commit, _), .. } = message {
            commit.reads = ReadSet::default();
        }
        Verdict::Pass
    });
    overtake_worker(&mut stage, &[Step::Get(2), Step::Refuse]);
    stage.sim.world.untap();
    assert_eq!(stage.sim.verify().unwrap_err().checker, Checker::RealTimeOrder);
}

#[test]
fn a_snapshot_that_has_waited_too_long_is_not_used() {
    play(Config::default(), 3, 0, |stage| {
        keep_order(stage);
        let node = stage.others[0];
        stage.call(node, workers([set(1)]));
        stage.sim.run_for(30);
        let now_ms = stage.call(stage.leader, Operation::new([])).seen().unwrap().now_ms;
        assert!(stage.call(node, workers([set(1)])).seen().unwrap().now_ms >= now_ms);
    });
}

#[test]
fn weaker_levels_and_a_sync_see_what_has_committed_since_the_last_strict_commit() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    keep_order(&mut stage);
    let space = stage.space;
    for (value, level) in [Level::Snapshot, Level::Release, Level::Strict].into_iter().enumerate() {
        let seen = stage.sim.on(stage.others[0], async move |cluster| {
            let mut session = Session::new(cluster.clone(), space, None);
            let mut own = session.begin(Level::Strict).await?;
            own.put(b"own", Vec::new())?;
            session.commit(own).await?;
            cluster.transact(space, body!(|it| it.put(b"other", vec![value as u8]))).await?;
            if level == Level::Strict {
                session.sync().await?;
            }
            session.begin(level).await?.get(Name::Key(b"other")).await
        });
        assert_eq!(seen, Some(Some(vec![value as u8])), "{level:?}");
    }
}

#[test]
fn an_add_on_an_unconfirmed_snapshot_brings_back_no_deleted_id() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    keep_order(&mut stage);
    let space = stage.space;
    let code = stage.sim.on(stage.others[0], async move |cluster| {
        let mut session = Session::new(cluster.clone(), space, None);
        let mut first = session.begin(Level::Strict).await?;
        let id = first.allocate(b"0".to_vec(), None).await?;
        session.commit(first).await?;
        let mut second = session.begin(Level::Strict).await?;
        cluster.transact(space, body!(|it| it.delete(Name::Id(id)).await)).await?;
        second.add(Name::Id(id), 1).await?;
        Ok(session.commit(second).await.map_err(|error| error.code))
    });
    assert_eq!(code, Some(Err(Code::Retry)));
}

#[test]
fn an_unconfirmed_snapshot_keeps_its_versions_beside_a_newer_one() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    keep_order(&mut stage);
    let space = stage.space;
    let seen = stage.sim.on(stage.others[0], async move |cluster| {
        let [mut old, mut new] = [(); 2].map(|()| Session::new(cluster.clone(), space, None));
        let mut first = old.begin(Level::Strict).await?;
        first.put(b"k", b"old".to_vec())?;
        old.commit(first).await?;
        cluster.transact(space, body!(|it| it.put(b"k", b"new".to_vec()))).await?;
        let _newer = new.begin(Level::Strict).await?;
        let mut older = old.begin(Level::Strict).await?;
        let until_ms = cluster.now().steady_ms + 1_500;
        while cluster.now().steady_ms < until_ms {
            let pause = cluster.shard(space.lane).pause();
            pause.await?;
        }
        older.get(Name::Key(b"k")).await
    });
    assert_eq!(seen, Some(Some(b"old".to_vec())));
}

#[test]
fn a_batch_calls_no_module_that_has_been_deleted_meanwhile() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    let space = stage.space;
    stage.sim.deploy(space).unwrap();
    let steps = [Step::Get(1), Step::Get(1), Step::Get(1), Step::Think(500), Step::Get(1)];
    let calls = stage.sim.send(stage.leader, space, steps.map(|it| Operation::new([it])).into());
    stage.sim.run_for(200);
    let deleted = stage.sim.on(stage.leader, async move |cluster| {
        let delete = body!(|it| {
            let modules = it.list(CellKind::Module, Default::default(), 1).await?;
            it.remove(CellKey::new(CellKind::Module, &modules.entries[0].0))
        });
        cluster.transact(space, delete).await
    });
    assert!(deleted.is_some());
    let ended: Vec<_> = calls.into_iter().map(|it| stage.sim.completion(it).unwrap()).collect();
    assert!(ended[..4].iter().all(|it| matches!(it, Completion::Done(..))), "{ended:?}");
    assert!(matches!(&ended[4], Completion::Failed(it) if it.code == Code::NotFound), "{ended:?}");
}
