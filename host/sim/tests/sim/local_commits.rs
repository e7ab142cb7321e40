//! Local commits: recalls, lost batches, a failover in mid-chain, and workers that fight for a key.

use crate::{Stage, lose, play, set};
use atoll_cluster::message::{Message, Request};
use atoll_cluster::{Commit, Config, ReadSet};
use atoll_model::{CellKey, Code, KeyRange, Level, Name, NodeId, Objects, Result, ScanOptions};
use atoll_sim::{Checker, JobScript, Operation, Step, Verdict};
use atoll_txn::{Cluster, Fence, Session, Transaction, body};
use futures_util::future::{Either, select};
use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;

const KEY: &[u8] = b"service/counter";
const OTHER: &[u8] = b"service/other";

fn claim_of(message: &mut Message) -> Option<&mut Commit> {
    match message {
        Message::Submit { request: Request::Commit { commit, .. }, .. } => {
            commit.lease.is_some().then_some(commit)
        }
        _ => None,
    }
}

/// The leader then knows of no lease, as if each had ended unnoticed.
fn hide_leases(stage: &mut Stage, skips_validation: bool) {
    stage.sim.world.tap(move |_, _, message| {
        if let Some(commit) = claim_of(message) {
            commit.lease = None;
            if skips_validation {
                commit.reads = ReadSet::default();
            }
        }
        Verdict::Pass
    });
}

/// Starts three workers, with messages in order as on real links.
fn start(stage: &mut Stage) {
    stage.sim.world.weather.delay_us = 500..=500;
    stage.sim.deploy(stage.space).unwrap();
    stage.sim.start_job(stage.leader, JobScript::Appends, 3);
}

fn finish(stage: &mut Stage) {
    stage.sim.until("the job ends", |sim| (sim.finished_lists() > 0).then_some(())).unwrap();
}

fn await_chain(stage: &mut Stage) {
    stage.sim.until("chains form", |sim| (sim.local_commits() > 5).then_some(())).unwrap();
}

#[test]
fn workers_that_fight_for_a_key_take_turns_by_recalls_and_none_is_started_again() {
    play(Config::default(), 3, 0, |stage| {
        let releases = Rc::new(Cell::new(0));
        let counted = releases.clone();
        stage.sim.world.tap(move |_, _, message| {
            counted.update(|it| it + u32::from(matches!(message, Message::ReleaseKeys { .. })));
            Verdict::Pass
        });
        start(stage);
        finish(stage);
        assert!(stage.sim.local_commits() > 60, "{}", stage.sim.local_commits());
        assert!(releases.get() > 3, "{releases:?}");
        assert_eq!(stage.sim.worker_restarts(), 0);
    });
}

#[test]
fn a_lost_batch_is_sent_again_and_none_passes_it() {
    play(Config::default(), 3, 0, |stage| {
        start(stage);
        await_chain(stage);
        let left = Rc::new(Cell::new(2));
        let to_lose = left.clone();
        stage.sim.world.tap(move |_, _, message| match claim_of(message) {
            Some(_) if to_lose.get() > 0 => {
                to_lose.update(|left| left - 1);
                Verdict::Drop
            }
            _ => Verdict::Pass,
        });
        finish(stage);
        assert_eq!(left.get(), 0);
    });
}

#[test]
fn a_failover_in_mid_chain_shows_nothing_that_is_undone() {
    play(Config::default(), 3, 0, |stage| {
        start(stage);
        await_chain(stage);
        lose(stage, |_, it| matches!(it, Message::Outcomes { .. }));
        stage.sim.run_for(5);
        stage.sim.world.crash(stage.leader);
        stage.sim.world.untap();
        finish(stage);
    });
}

#[test]
fn without_leases_workers_are_started_again_and_the_history_is_sound() {
    play(Config::default(), 3, 0, |stage| {
        hide_leases(stage, false);
        start(stage);
        finish(stage);
        assert!(stage.sim.worker_restarts() > 0);
    });
}

#[test]
fn a_chain_that_is_not_validated_is_caught() {
    let mut stage = Stage::new(1, Config::default(), 3, 0);
    hide_leases(&mut stage, true);
    start(&mut stage);
    finish(&mut stage);
    stage.sim.world.untap();
    assert_eq!(stage.sim.verify().unwrap_err().checker, Checker::LocalCommits);
}

async fn count(transaction: &mut Transaction, key: &[u8]) -> Result<u64> {
    let text = transaction.get(Name::Key(key)).await?;
    Ok(text.map_or(0, |text| str::from_utf8(&text).unwrap().parse().unwrap()))
}

/// One transaction that adds 1 to [`KEY`] after it has read [`OTHER`], as often as it takes.
async fn increment(session: &mut Session) -> Result<()> {
    loop {
        let mut transaction = session.begin_local().await?;
        let ended = match count(&mut transaction, OTHER).await {
            Ok(_) => {
                transaction.add(Name::Key(KEY), 1).await?;
                session.commit(transaction).await.map(drop)
            }
            Err(error) => session.abandon(transaction).await.and(Err(error)),
        };
        if !ended.as_ref().is_err_and(|error| error.code == Code::Retry) {
            return ended;
        }
    }
}

/// Runs a worker on `node`, with its publisher. It gives the code of the error if that fails.
fn work<T: 'static>(
    stage: &mut Stage,
    node: NodeId,
    fence: Option<Fence>,
    worker: impl AsyncFnOnce(&Cluster, &mut Session) -> Result<T> + 'static,
) -> Result<T, Code> {
    let space = stage.space;
    stage.sim.world.weather.delay_us = 500..=500;
    let task = async move |cluster: Cluster| {
        let mut session = Session::new(cluster.clone(), space, fence);
        let publisher = session.publisher();
        let publish = async {
            loop {
                publisher.await_commits().await;
                publisher.publish().await?;
            }
        };
        let result = match select(pin!(publish), pin!(worker(&cluster, &mut session))).await {
            Either::Left((undone, _)) => undone,
            Either::Right((result, _)) => result,
        };
        Ok(result.map_err(|error| error.code))
    };
    stage.sim.on(node, task).unwrap()
}

fn stored(stage: &mut Stage) -> u64 {
    let space = stage.space;
    let read = async move |cluster: Cluster| {
        Ok(cluster.transact(space, body!(|it| count(it, KEY).await)).await?.0)
    };
    stage.sim.on(stage.leader, read).unwrap()
}

#[test]
fn a_thousand_commits_on_leased_keys_take_one_batch_on_any_node() {
    play(Config::default(), 3, 0, |stage| {
        stage.commit(stage.leader, set(1));
        let commits = Rc::new(Cell::new(0));
        let counted = commits.clone();
        stage.sim.world.tap(move |_, _, message| {
            counted.update(|it| it + u32::from(claim_of(message).is_some()));
            Verdict::Pass
        });
        for node in [stage.others[1], stage.leader] {
            let worker = async |_: &Cluster, session: &mut Session| {
                for _ in 0..1_000 {
                    increment(session).await?;
                }
                session.sync().await
            };
            assert_eq!(work(stage, node, None, worker), Ok(()));
        }
        assert_eq!((stored(stage), commits.get()), (2_000, 2));
    });
}

#[test]
fn another_writer_recalls_the_lease_and_comes_after_the_local_commits() {
    play(Config::default(), 3, 0, |stage| {
        let space = stage.space;
        let worker = async move |cluster: &Cluster, session: &mut Session| {
            for _ in 0..10 {
                increment(session).await?;
            }
            let began_ms = cluster.now().steady_ms;
            cluster.transact(space, body!(|it| it.put(OTHER, b"7".into()))).await?;
            assert!(cluster.now().steady_ms - began_ms < 100, "it has waited for the lease's end");
            let mut transaction = session.begin_local().await?;
            count(&mut transaction, OTHER).await
        };
        assert_eq!(work(stage, stage.others[0], None, worker), Ok(7));
        assert_eq!(stored(stage), 10);
    });
}

#[test]
fn a_read_on_a_dead_lease_is_validated_though_it_writes_nothing() {
    play(Config::default(), 3, 0, |stage| {
        hide_leases(stage, false);
        let space = stage.space;
        let worker = async move |cluster: &Cluster, session: &mut Session| {
            increment(session).await?;
            cluster.transact(space, body!(|it| it.put(OTHER, b"7".into()))).await?;
            let mut transaction = session.begin_local().await?;
            assert_eq!(count(&mut transaction, OTHER).await?, 0);
            session.commit(transaction).await?;
            session.begin(Level::Strict).await.map(drop)
        };
        assert_eq!(work(stage, stage.others[0], None, worker), Err(Code::Unavailable));
    });
}

#[test]
fn a_transaction_that_outlasts_its_lease_is_still_fenced() {
    play(Config::default(), 3, 0, |stage| {
        let (space, node) = (stage.space, stage.others[0]);
        let put = async move |cluster: &Cluster, value: &[u8]| {
            cluster.transact(space, body!(|it| it.put(b"service/fence", value.into()))).await
        };
        stage.sim.on(node, async move |cluster| put(&cluster, b"1").await).unwrap();
        let fence = Fence { key: CellKey::head(Name::Key(b"service/fence")), bytes: b"1".into() };
        let worker = async move |cluster: &Cluster, session: &mut Session| {
            increment(session).await?;
            let mut transaction = session.begin_local().await?;
            transaction.put(KEY, b"99".into())?;
            put(cluster, b"2").await?;
            session.commit(transaction).await.map(drop)
        };
        assert_eq!(work(stage, node, Some(fence), worker), Err(Code::Retry));
        assert_eq!(stored(stage), 1);
    });
}

#[test]
fn a_worker_that_polls_a_key_on_the_leader_does_not_starve_its_writer() {
    play(Config::default(), 3, 0, |stage| {
        let mut write = Operation::new([Step::Think(30), set(1)]);
        write.is_workers = true;
        let call = stage.send(stage.others[1], write);
        let poll = async |_: &Cluster, session: &mut Session| loop {
            // Enough to make each lease pay, so that the worker never backs off.
            for _ in 0..4 {
                let mut transaction = session.begin_local().await?;
                let found = transaction.stat(Name::Key(b"key/00001")).await;
                match found {
                    Ok(Some(_)) => return Ok(()),
                    Ok(None) => _ = session.commit(transaction).await,
                    Err(_) => _ = session.abandon(transaction).await,
                }
            }
            session.publisher().flush().await;
        };
        assert_eq!(work(stage, stage.leader, None, poll), Ok(()));
        assert!(stage.sim.completion(call).unwrap().seen().is_some());
    });
}

#[test]
fn a_scan_that_only_reads_is_not_validated_or_logged_for_the_sake_of_a_lease() {
    play(Config::default(), 3, 0, |stage| {
        let space = stage.space;
        let worker = async move |cluster: &Cluster, session: &mut Session| {
            let mut transaction = session.begin_local().await?;
            transaction.scan(KeyRange::default(), 10, ScanOptions::default()).await?;
            cluster.transact(space, body!(|it| it.put(OTHER, b"7".into()))).await?;
            session.commit(transaction).await.map(drop)
        };
        assert_eq!(work(stage, stage.others[0], None, worker), Ok(()));
    });
}
