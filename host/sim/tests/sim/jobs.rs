//! Jobs whose node fails at the worst moment.

use crate::play;
use atoll_cluster::Config;
use atoll_cluster::message::{Message, Request};
use atoll_sim::{JobScript, Verdict};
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
