//! Jobs, their queue and MapReduce, with workers that lose commits and are started again.

use atoll_sdk::Consistency::Strict;
use atoll_sdk::mapreduce::{self, MapReduce};
use atoll_sdk::testing::{Space, Value, Workers, json};
use atoll_sdk::{Job, Result, Tx, WorkQueue, ensure};
use std::collections::BTreeMap;

fn count(space: &Space, key: &str) -> Value {
    serde_json::from_slice(&space.run(|tx| tx.get(key)).unwrap().unwrap()).unwrap()
}

#[atoll_sdk::job]
fn tally(job: &Job, tasks: u32) -> Result<()> {
    WorkQueue::new(job, "queue", tasks).work(Strict, |tx, task| tx.add(&format!("ran/{task}"), 1))
}

#[test]
fn each_task_takes_effect_once_however_many_workers_there_are() {
    for (workers, tasks) in [(1, 9), (3, 2), (4, 4), (4, 40)] {
        let space = Space::new();
        space.run_job("tally", Workers::unlucky(workers), json!(tasks)).unwrap();
        (0..tasks).for_each(|task| assert_eq!(count(&space, &format!("ran/{task}")), 1));
        assert_eq!(space.run(|tx| tx.get(&format!("ran/{tasks}"))).unwrap(), None);
    }
}

#[atoll_sdk::job]
fn careless(job: &Job) -> Result<()> {
    job.transact(Strict, |tx| tx.add("ran", 1))
}

#[test]
fn unlucky_workers_expose_a_job_that_keeps_no_record_of_its_work() {
    let space = Space::new();
    space.run_job("careless", Workers::unlucky(1), json!(null)).unwrap();
    assert_eq!(count(&space, "ran"), 2);
}

/// Lists the tasks by their remainder, in rounds of fewer and fewer tasks.
struct Lists(u32);

impl MapReduce for Lists {
    type State = Vec<BTreeMap<u32, String>>;
    type Key = u32;
    type Value = String;

    fn tasks(&self, rounds: &Self::State) -> u32 {
        [7, 2, 0][rounds.len()]
    }

    fn partitions(&self) -> u32 {
        self.0
    }

    fn map(&mut self, tx: &Tx, _: &Self::State, task: u32) -> Result<Vec<(u32, String)>> {
        tx.add("mapped", 1)?;
        Ok(vec![(task % 3, task.to_string()), (task % 3, ",".into())])
    }

    fn reduce(&self, _: &u32, earlier: String, later: String) -> String {
        earlier + &later
    }

    fn conclude(
        &mut self,
        tx: &Tx,
        rounds: &Self::State,
        lists: BTreeMap<u32, String>,
    ) -> Result<Self::State> {
        tx.add("concluded", 1)?;
        Ok([&rounds[..], &[lists]].concat())
    }
}

#[atoll_sdk::job]
fn lists(job: &Job, partitions: u32) -> Result<Vec<BTreeMap<u32, String>>> {
    mapreduce::run(job, "lists", &mut Lists(partitions), || Ok(Vec::new()))
}

#[test]
fn rounds_reduce_in_task_order_and_each_step_takes_effect_once() {
    let expected = json!([{"0": "0,3,6,", "1": "1,4,", "2": "2,5,"}, {"0": "0,", "1": "1,"}]);
    for (workers, partitions) in [(1, 1), (3, 1), (3, 2), (2, 5), (9, 3)] {
        let space = Space::new();
        let result = space.run_job("lists", Workers::unlucky(workers), json!(partitions));
        assert_eq!(result.unwrap(), expected);
        assert_eq!([count(&space, "mapped"), count(&space, "concluded")], [9, 2]);
    }
}

#[atoll_sdk::job]
fn stuck(job: &Job, failing: Option<u32>) -> Result<Vec<u8>> {
    job.transact(Strict, |tx| {
        tx.set(&format!("wrote/{}", job.index()), "")?;
        ensure!(failing != Some(job.index()), code = "refused", "not me");
        Ok(())
    })?;
    job.wait_for(|tx| tx.get("never"))
}

#[test]
fn one_workers_error_rolls_back_its_transaction_and_fails_the_job() {
    let space = Space::new();
    assert_eq!(space.run_job("stuck", Workers::new(3), json!(2)).unwrap_err().code(), "refused");
    assert_eq!(space.run(|tx| tx.get("wrote/2")).unwrap(), None);
}

#[test]
fn workers_that_all_wait_fail_the_test_rather_than_hang_it() {
    let failure = Space::new().run_job("stuck", Workers::new(3), json!(null)).unwrap_err();
    assert_eq!(failure.code(), "deadlock");
}

#[test]
fn a_job_cannot_be_called_as_a_function() {
    assert!(Space::new().call("careless", json!(null)).unwrap_err().message().contains("is a job"));
}
