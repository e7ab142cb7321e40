//! Wall clocks that step. Every scenario ends with the checker that no time was ahead of its due.

use crate::{Stage, play, set};
use atoll_cluster::message::{Answer, LogRead, Message, Question, Request, Until};
use atoll_cluster::{Config, ReadSet};
use atoll_model::schedule::Plan;
use atoll_model::{CellKey, CellKind, CellRange, Head, Name, NodeId, Objects, codec};
use atoll_sim::{ItemOperation, ItemResult, Key, Operation, Step, Verdict};
use atoll_txn::Transaction;
use atoll_txn::releases::{Exports, Release, history_key};

const MINUTE_MS: u64 = 60_000;
const HOUR_MS: u64 = 60 * MINUTE_MS;
const YEAR_MS: i64 = 365 * 24 * HOUR_MS as i64;

fn expiring(key: Key, ttl_ms: u64) -> Step {
    Step::Set { key, size: 10, ttl_ms: Some(ttl_ms) }
}

impl Stage {
    /// How far the time that a transaction sees is ahead of the true time.
    fn ahead_ms(&mut self, node: NodeId) -> i64 {
        let completion = self.call(node, Operation::new([Step::Get(0)]));
        let seen = completion.seen().unwrap_or_else(|| panic!("{completion:?}"));
        seen.now_ms as i64 - self.sim.world.true_time_ms() as i64
    }

    #[track_caller]
    fn assert_ahead(&mut self, node: NodeId, expected_ms: i64) {
        let ahead_ms = self.ahead_ms(node);
        assert!(ahead_ms.abs_diff(expected_ms) < 500, "it is {ahead_ms} ms ahead");
    }

    fn set_clocks(&mut self, error_ms: i64) {
        self.sim.world.nodes().into_iter().for_each(|it| self.sim.world.set_clock(it, error_ms));
    }

    fn restart_all(&mut self) {
        self.sim.world.nodes().into_iter().for_each(|node| self.sim.world.crash(node));
        self.sim.heal();
        self.sim.settle().unwrap();
    }

    fn problems_with(&mut self, word: &str) -> Vec<String> {
        let problems = self.sim.settle().unwrap().problems;
        problems.into_iter().filter(|problem| problem.contains(word)).collect()
    }

    fn transact<T: 'static>(
        &mut self,
        body: impl AsyncFn(&mut Transaction) -> atoll_model::Result<T> + 'static,
    ) -> T {
        let space = self.space;
        let done = self.sim.on(self.leader, async move |cluster| {
            let body = &body;
            let attempt = |mut transaction: Transaction| async move {
                let result = body(&mut transaction).await;
                (transaction, result)
            };
            cluster.transact(space, attempt).await
        });
        done.unwrap().0
    }

    /// Carries the lane a year ahead, with clocks that are right again afterwards.
    fn visit_next_year(&mut self, meanwhile: impl FnOnce(&mut Self)) {
        self.sim.agreed_ahead_ms = YEAR_MS as u64;
        self.set_clocks(YEAR_MS);
        self.restart_all();
        meanwhile(self);
        self.set_clocks(0);
        self.restart_all();
    }

    fn reset_time(&mut self) {
        assert!(matches!(self.sim.ask(self.space.lane, Question::ResetTime), Some(Answer::Pong)));
    }
}

#[test]
fn a_clock_that_is_a_year_ahead_for_4_s_lets_nothing_expire() {
    for nodes in [1, 3] {
        play(Config::default(), nodes, 0, |stage| {
            let leader = stage.leader;
            stage.sim.add_cache(None).unwrap();
            stage.sim.settle().unwrap();
            stage.commit(leader, expiring(1, HOUR_MS));
            for key in 0..8 {
                stage.sim.item(leader, key, ItemOperation::Set(Some(HOUR_MS))).unwrap();
            }
            for node in stage.sim.world.nodes() {
                stage.sim.world.set_clock(node, YEAR_MS);
                stage.sim.run_for(4_000);
                stage.commit(node, set(2));
                let [problem] = &stage.problems_with("clock")[..] else {
                    panic!("not one problem")
                };
                assert!(problem.contains(&format!("node {node} is 11months")), "{problem}");
                stage.sim.world.set_clock(node, 0);
                stage.sim.run_for(500);
            }
            assert_eq!(stage.problems_with("time"), [""; 0]);
            for key in 0..8 {
                assert!(matches!(
                    stage.sim.item(leader, key, ItemOperation::Get),
                    Ok(ItemResult::Value(_))
                ));
            }
            stage.restart_all();
            stage.assert_ahead(leader, 0);
            assert_ne!(stage.read(leader, 1), 0);
        });
    }
}

#[test]
fn a_node_that_starts_with_a_wrong_clock_goes_by_the_others_whatever_it_leads() {
    play(Config::default(), 3, 0, |stage| {
        stage.commit(stage.leader, expiring(1, HOUR_MS));
        for (node, error_ms) in
            stage.sim.world.nodes().into_iter().zip([YEAR_MS, -YEAR_MS, YEAR_MS])
        {
            stage.sim.world.set_clock(node, error_ms);
            stage.restart_all();
            stage.assert_ahead(node, 0);
            let coordinator = stage.sim.status().unwrap().coordinator.unwrap();
            let leader = stage.sim.leader(stage.space.lane).unwrap();
            for leader in [NodeId(coordinator.parse().unwrap()), leader] {
                stage.sim.world.crash(leader);
                stage.sim.run_for(3_000);
                stage.commit(stage.sim.world.running()[0], set(2));
                stage.sim.heal();
                stage.sim.settle().unwrap();
            }
            stage.sim.world.set_clock(node, 0);
        }
        assert_ne!(stage.read(stage.leader, 1), 0);
    });
}

#[test]
fn two_voters_whose_clocks_disagree_start_by_the_earlier() {
    play(Config::default(), 3, 0, |stage| {
        stage.commit(stage.leader, expiring(1, HOUR_MS));
        stage.sim.world.nodes().into_iter().for_each(|node| stage.sim.world.crash(node));
        stage.sim.run_for(MINUTE_MS);
        stage.sim.world.set_clock(stage.leader, YEAR_MS);
        stage.sim.world.start(stage.leader);
        stage.sim.world.start(stage.others[0]);
        stage.sim.run_for(6_000);
        stage.assert_ahead(stage.leader, 0);
        assert_ne!(stage.read(stage.leader, 1), 0);
    });
}

#[test]
fn a_step_is_taken_once_a_majority_has_made_it() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.world.set_clock(stage.others[0], HOUR_MS as i64);
        stage.sim.run_for(2 * MINUTE_MS);
        stage.assert_ahead(stage.leader, 0);
        stage.sim.agreed_ahead_ms = HOUR_MS;
        stage.sim.world.set_clock(stage.others[1], HOUR_MS as i64);
        stage.sim.run_for(1_000);
        stage.assert_ahead(stage.leader, HOUR_MS as i64);
        let [problem] = &stage.problems_with("clock")[..] else { panic!("not one problem") };
        assert!(problem.contains(&format!("node {} is 1h behind", stage.leader)), "{problem}");
    });
}

#[test]
fn a_lone_node_takes_a_step_once_it_has_lasted_a_minute() {
    play(Config::default(), 1, 0, |stage| {
        for error_ms in [HOUR_MS as i64, 0, HOUR_MS as i64] {
            stage.set_clocks(error_ms);
            stage.sim.run_for(55_000);
            stage.assert_ahead(stage.leader, 0);
        }
        stage.sim.agreed_ahead_ms = HOUR_MS;
        stage.sim.run_for(6_000);
        stage.assert_ahead(stage.leader, HOUR_MS as i64);
    });
}

#[test]
fn a_lone_node_that_restarts_during_a_step_goes_on_from_its_last_run() {
    for error_ms in [YEAR_MS, -YEAR_MS] {
        play(Config::default(), 1, 0, |stage| {
            let node = stage.leader;
            stage.commit(node, expiring(1, HOUR_MS));
            stage.set_clocks(error_ms);
            stage.sim.world.crash(node);
            stage.sim.run_for(10_000);
            stage.sim.world.start(node);
            let (cluster, time_ms) =
                (stage.sim.world.cluster(node).unwrap(), stage.sim.world.true_time_ms());
            let now = atoll_cluster::Time {
                steady_ms: 0,
                wall_ms: time_ms.saturating_add_signed(error_ms),
            };
            cluster.control().resume_time(now, time_ms);
            stage.sim.settle().unwrap();
            stage.assert_ahead(node, 0);
            assert_ne!(stage.read(node, 1), 0);
            stage.set_clocks(0);
        });
    }
}

#[test]
fn many_small_steps_do_not_add_up() {
    for nodes in [1, 3] {
        play(Config::default(), nodes, 0, |stage| {
            for step in 1..200 {
                stage.sim.world.set_clock(stage.leader, step * 400);
                stage.sim.run_for(500);
            }
            assert!(stage.ahead_ms(stage.leader) <= 3_000);
            stage.set_clocks(0);
        });
    }
}

#[test]
fn the_times_of_commits_do_not_carry_a_lane_ahead() {
    play(Config::default(), 3, 0, |stage| {
        stage.sim.world.tap(|_, _, message| {
            if let Message::Submit { request: Request::Commit { commit, .. }, .. } = message {
                commit.time_ms += 2_000;
            }
            Verdict::Pass
        });
        for _ in 0..20 {
            stage.call(stage.others[0], Operation::staying([set(1)]));
        }
        assert!((2_000..=3_100).contains(&stage.ahead_ms(stage.leader)));
    });
}

#[test]
fn a_lane_that_is_ahead_is_set_back_and_what_has_expired_stays_so() {
    for nodes in [1, 3] {
        play(Config::default(), nodes, 0, |stage| {
            let node = stage.leader;
            // Plain transactions, since the checkers' model knows of no time that is set back.
            let put = |stage: &mut Stage, key: &'static [u8], ttl_ms| {
                stage.transact(async move |it| it.set(Name::Key(key), vec![1], Some(ttl_ms)).await)
            };
            let life_ms = |stage: &mut Stage, key: &'static [u8]| {
                stage.transact(async move |it| {
                    let found = it.metadata(&CellKey::new(CellKind::Key, key)).await?;
                    Ok(found.map(|found| found.expires_at_ms.unwrap() - it.now_ms()))
                })
            };
            put(stage, b"old", HOUR_MS);
            stage.visit_next_year(|stage| put(stage, b"kept", 40_000));
            assert!(stage.ahead_ms(node) > YEAR_MS - MINUTE_MS as i64);
            assert_eq!(stage.problems_with("reset-time").len(), 1);
            let before_ms = life_ms(stage, b"kept").unwrap();

            stage.reset_time();
            stage.reset_time();
            stage.assert_ahead(node, 0);
            assert!(life_ms(stage, b"kept").unwrap().abs_diff(before_ms) < 1_000);
            put(stage, b"new", 30_000);
            stage.sim.run_for(20_000);
            stage.restart_all();
            stage.assert_ahead(node, 0);
            assert_eq!(stage.problems_with("time"), [""; 0]);
            assert_eq!(life_ms(stage, b"old"), None);
            assert!(life_ms(stage, b"new").unwrap() < 10_000);
            stage.sim.run_for(25_000);
            assert_eq!(stage.sim.status().unwrap().nodes.iter().map(|it| it.bytes).max(), Some(0));
        });
    }
}

#[test]
fn schedules_and_watches_go_by_the_time_that_has_been_set_back() {
    play(Config::default(), 1, 0, |stage| {
        stage.visit_next_year(|stage| {
            stage.transact(async |it| {
                let [module, function, argument] = ["reports", "make", "null"].map(String::from);
                let (at_ms, every_ms) = (it.now_ms() + 20_000, Some(MINUTE_MS));
                let (principal, error) = Default::default();
                let release = Release {
                    digest: [0; 32],
                    size: 0,
                    exports: Exports { functions: vec![function.clone()], ..Exports::default() },
                    deployed_at_ms: 0,
                    version: Default::default(),
                    restores: None,
                };
                it.store(history_key(&module), codec::encode(&vec![release]), None)?;
                let plan = Plan { module, function, argument, at_ms, every_ms, principal, error };
                it.enqueue("report", &plan).await
            })
        });
        stage.reset_time();
        let due_ms = |stage: &mut Stage| {
            stage.transact(async |it| {
                Ok(it.plan("report").await?.unwrap().at_ms.saturating_sub(it.now_ms()))
            })
        };
        assert!((10_000..=20_000).contains(&due_ms(stage)));
        // The module has no code, so the call leaves an error in the plan.
        let has_been_called = |stage: &mut Stage| {
            stage.transact(async |it| Ok(it.plan("report").await?.unwrap().error.is_some()))
        };
        assert!(!has_been_called(stage));
        stage.sim.run_for(21_000);
        assert!(has_been_called(stage));
        assert!((50_000..=MINUTE_MS).contains(&due_ms(stage)));

        let changes = |stage: &mut Stage, after| {
            let cells = ReadSet { keys: Vec::new(), ranges: vec![CellRange::all()] }.into();
            let (space, until) = (stage.space.id, Until::End);
            let question = Question::Changes(LogRead { space, cells, after, until, slot: None });
            match stage.sim.ask(stage.space.lane, question) {
                Some(Answer::Changes { to, changes }) => (to, changes),
                other => panic!("{other:?}"),
            }
        };
        let (start, _) = changes(stage, None);
        stage.commit(stage.leader, expiring(1, HOUR_MS));
        let (_, changes) = changes(stage, Some(start));
        let end_ms = changes.iter().find_map(|it| Head::expiry_of(it.bytes.as_ref()?)).unwrap();
        assert!(end_ms.abs_diff(stage.sim.world.true_time_ms() + HOUR_MS) < 1_000);
    });
}
