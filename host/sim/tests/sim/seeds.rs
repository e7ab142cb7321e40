use atoll_sim::{Coverage, FAULT_SECONDS, run_seed};
use std::ops::Range;
use std::panic::catch_unwind;

fn are_clean_and_cover_everything(seeds: Range<u64>) {
    let mut coverage = Coverage::default();
    for seed in seeds {
        match catch_unwind(|| run_seed(seed, FAULT_SECONDS, None)) {
            Ok(Ok(report)) => coverage += report.coverage,
            failure => panic!("{failure:?}\nreplay it with: atoll-sim replay {seed}"),
        }
    }
    assert!(coverage.counts().iter().all(|&(_, count)| count >= 10), "{coverage}");
    assert!(coverage.answered > coverage.failed + coverage.unknown, "{coverage}");
}

#[test]
fn the_first_hundred_seeds_are_clean() {
    are_clean_and_cover_everything(0..100);
}

#[test]
fn the_second_hundred_seeds_are_clean() {
    are_clean_and_cover_everything(100..200);
}

#[test]
fn a_seed_gives_the_same_trace_each_time_and_another_does_not() {
    let [first, again, other] = [7, 7, 8].map(|seed| run_seed(seed, FAULT_SECONDS, None).unwrap());
    assert_eq!(first, again);
    assert_ne!(first.trace, other.trace);
}
