//! Jobs whose nodes fail, or whose workers move, at the worst moment.

use crate::{Stage, hold_back, let_through, play};
use atoll_cluster::Config;
use atoll_cluster::message::{Answer, Message, Request};
use atoll_model::{CellKey, CellKind, KeyRange, NodeId, Result, codec};
use atoll_sim::{JobScript, Verdict};
use atoll_txn::{Cluster, body};
use std::cell::Cell;
use std::rc::Rc;

#[test]
fn a_job_runs_though_its_node_dies_before_it_can_tell_the_leader() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.deploy(stage.space).unwrap();
        // By then the leader has looked for jobs, as it does once in each term.
        stage.sim.run_for(2_000);
        let (node, has_committed) = (stage.others[1], Rc::new(Cell::new(false)));
        let seen = has_committed.clone();
        stage.sim.world.tap(move |_, to, message| {
            if matches!(message, Message::Submit { request: Request::Commit { .. }, .. }) {
                seen.set(true);
            }
            if seen.get() && to == node { Verdict::Drop } else { Verdict::Pass }
        });
        stage.sim.start_job(node, JobScript::Barriers, 3);
        stage.sim.until("the job is submitted", |_| has_committed.get().then_some(())).unwrap();
        stage.sim.world.crash(node);
        stage.sim.world.untap();
        stage.sim.until("workers meet", |sim| (sim.barrier_crossings() > 0).then_some(())).unwrap();
        assert_eq!(stage.sim.leader(stage.space.lane), Some(stage.leader));
    });
}

/// A worker's assignment as the supervisor stores it: its node, its starts and its outcome.
type Assignment = (NodeId, u32, Option<Result<()>>);

/// The assignments of all jobs, by the keys of their cells.
fn assignments(stage: &mut Stage) -> Vec<(CellKey, Assignment)> {
    let (space, range) = (stage.space, KeyRange::with_prefix(b"post/"));
    let read = async move |cluster: Cluster| {
        let body = body!(|transaction| {
            let mut found = Vec::new();
            for (name, _) in transaction.list(CellKind::Job, range.clone(), 10).await?.entries {
                let key = CellKey::new(CellKind::Job, &name);
                let bytes = transaction.load(&key).await?.unwrap();
                found.push((key, codec::decode(&bytes).unwrap()));
            }
            Ok(found)
        });
        Ok(cluster.transact(space, body).await?.0)
    };
    stage.sim.on(stage.leader, read).unwrap()
}

/// Moves a worker that has started once, as the supervisor does when its node is silent.
fn assign(stage: &mut Stage, key: &CellKey, node: NodeId) {
    let (space, key, assignment): (_, _, Assignment) = (stage.space, key.clone(), (node, 1, None));
    let write = async move |cluster: Cluster| {
        let body = body!(|it| it.store(key.clone(), codec::encode(&assignment), None));
        cluster.transact(space, body).await
    };
    stage.sim.on(stage.leader, write).unwrap();
}

#[test]
fn a_worker_that_is_moved_and_moved_back_starts_again_and_does_not_fail_its_job() {
    let restarts = Cell::new(0);
    play(Config::default(), 3, 0, |stage| {
        stage.sim.deploy(stage.space).unwrap();
        let node = stage.others[0];
        stage.sim.start_job(stage.leader, JobScript::Barriers, 3);
        let has_started = |(_, it): &(CellKey, Assignment)| (it.0, it.1) == (node, 1);
        let started = (0..1_000).find_map(|_| assignments(stage).into_iter().find(has_started));
        let (key, _) = started.expect("a worker starts on each node");

        // The worker takes a snapshot while it is away, and gets that once it is back. So it is
        // fenced, and then finds its assignment just as it was.
        assign(stage, &key, stage.others[1]);
        let held = hold_back(stage, |message| {
            matches!(message, Message::Answer { answer: Ok(Answer::Begun { .. }), .. })
        });
        let is_held = || held.borrow().as_ref().is_some_and(|(_, to, _)| *to == node);
        stage.sim.until("the worker takes a snapshot", |_| is_held().then_some(())).unwrap();
        assign(stage, &key, node);
        let_through(stage, &held);

        stage.sim.until("all cross", |sim| (sim.barrier_crossings() >= 6).then_some(())).unwrap();
        assert!(stage.sim.worker_restarts() <= 1);
        restarts.update(|count| count + stage.sim.worker_restarts());
    });
    // A worker that goes on from the snapshot of its last commit may never see that it was away.
    assert!(restarts.get() > 0);
}
