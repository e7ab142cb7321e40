//! `atoll run` and `atoll job`.

use super::await_progress;
use crate::harness::{Bed, Process, assert_mentions, eventually};
use atoll_client::job::State;
use rustix::process::Signal;
use serde_json::{Value, json};

#[tokio::test]
async fn run_prints_the_result_or_fails_with_the_cause_and_job_shows_the_rest() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let shell = bed.shell();
    assert_eq!(shell.run("run acme/shop probe lockstep 2 --workers 3").await.json(), json!([3, 6]));
    let complaint = shell.run(r#"run acme/shop probe misbehave "work" --json"#).await.failure(1);
    assert_eq!(serde_json::from_str::<Value>(&complaint).unwrap()["error"]["code"], "refused");
    let late = shell.run(r#"run acme/shop probe misbehave "spin" --deadline 100ms"#).await;
    assert_mentions(&late.failure(1), &["failed", "100ms"]);

    let id = shell.run(r#"run acme/shop probe misbehave "chatter" --detach"#).await.text();
    let id = id.trim();
    assert_mentions(&shell.run(&format!("job show acme/shop {id} --wait")).await.text(), &["done"]);
    assert_mentions(&shell.run("job ls acme/shop").await.text(), &[id, "probe/lockstep", "failed"]);
    let log = shell.run(&format!("job logs acme/shop {id}")).await.text();
    assert!(log.contains("[2J4999") && !log.contains('\x1b'));
    let cancelled = shell.run(&format!("job cancel acme/shop {id}")).await.text();
    assert_mentions(&cancelled, &["ended already"]);
}

#[tokio::test]
async fn ctrl_c_cancels_the_job() {
    let bed = Bed::single().await;
    bed.deploy("probe").await;
    let mut command = bed.shell().command(r#"run acme/shop probe misbehave "spin""#);
    let (mut run, space) = (Process::start(&mut command, bed.folder().join("run")), bed.space(0));
    let job = eventually(async || space.jobs().await.unwrap().pop().ok_or("no job".into())).await;
    await_progress(&space, &job.id, 1).await;
    assert_eq!(run.stop(Signal::INT).await.code(), Some(1));
    assert_mentions(&run.log(), &["was cancelled"]);
    assert_eq!(space.jobs().await.unwrap()[0].state, State::Cancelled);
}
