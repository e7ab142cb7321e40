//! Scans at other nodes' holders.

use crate::{Stage, play, set};
use atoll_cluster::Config;
use atoll_cluster::message::{Fetch, Found, Message, Query};
use atoll_sim::{Completion, Operation, Step, Verdict};
use std::cell::Cell;
use std::rc::Rc;

/// Sends eight scans at once to a node that holds nothing, and gives the most that were ever
/// unanswered. With `loses_one`, the first page does not arrive.
fn most_in_flight(stage: &mut Stage, limit: u32, loses_one: bool) -> usize {
    let (reader, most) = (stage.others[2], Rc::new(Cell::new(0)));
    let (seen, mut in_flight, mut must_lose) = (most.clone(), 0, loses_one);
    stage.sim.world.tap(move |_, _, message| {
        match message {
            Message::Fetch(Fetch { query: Query::Scan(_), .. }) => in_flight += 1,
            Message::Fetched { found: Some(Found::Page(_)), .. } => {
                in_flight -= 1;
                if std::mem::take(&mut must_lose) {
                    return Verdict::Drop;
                }
            }
            _ => {}
        }
        seen.set(seen.get().max(in_flight));
        Verdict::Pass
    });
    let scan = || Operation::staying([Step::Scan { keys: 0..300, limit, reverse: false }]);
    for call in [(); 8].map(|()| stage.send(reader, scan())) {
        let completion = stage.sim.completion(call).unwrap();
        assert!(matches!(completion, Completion::Done(..)), "{completion:?}");
    }
    most.get()
}

#[test]
fn a_tenants_large_pages_come_from_a_holder_one_at_a_time_and_outlive_a_lost_one() {
    play(Config::default(), 4, 0, |stage| {
        stage.sim.world.weather.delay_us = 500..=500;
        assert!(most_in_flight(stage, 1_000, false) > 1, "small pages go together");
        let filled = stage.call(stage.leader, Operation::new(Vec::from_iter((0..300).map(set))));
        assert!(matches!(filled, Completion::Done(..)), "{filled:?}");
        assert!(most_in_flight(stage, 8, false) > 1, "short scans go together");
        assert_eq!(most_in_flight(stage, 1_000, false), 1);
        assert!(most_in_flight(stage, 1_000, true) <= 2);
    });
}

#[test]
fn a_page_of_few_long_values_is_large_too() {
    play(Config::default(), 4, 0, |stage| {
        stage.sim.world.weather.delay_us = 500..=500;
        let sets = (0..100).map(|key| Step::Set { key, size: 3_000, ttl_ms: None });
        let filled = stage.call(stage.leader, Operation::new(Vec::from_iter(sets)));
        assert!(matches!(filled, Completion::Done(..)), "{filled:?}");
        assert_eq!(most_in_flight(stage, 100, false), 1);
    });
}
