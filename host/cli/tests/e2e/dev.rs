//! `atoll dev`: a local cluster that is ready for use, and leaves nothing behind.

use crate::harness::{
    ATOLL, Bed, Process, Shell, assert_mentions, atoll, eventually, holds, is_running,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::path::Path;
use tokio::process::Command;

async fn start(bed: &Bed, arguments: &[&str]) -> (Process, Value) {
    let mut command = atoll(&["dev", "--port=0", "--json"]);
    let mut dev = Process::start(command.args(arguments), bed.folder().join("dev.log"));
    let line = dev.lines(1).await.pop().unwrap_or_else(|| panic!("{}", dev.log()));
    (dev, serde_json::from_str(&line).unwrap())
}

fn shell(announced: &Value) -> Shell {
    Shell::new(announced["url"].as_str().unwrap(), announced["token"].as_str().unwrap())
}

#[tokio::test]
async fn its_export_lines_are_all_that_a_client_needs() {
    let bed = Bed::empty(&[]).await;
    let mut command = atoll(&["dev", "--port=0"]);
    command.env("ATOLL_MEMORY", "256MiB").env("TMPDIR", bed.folder());
    let mut dev = Process::start(&mut command, bed.folder().join("dev.log"));
    let lines = dev.lines(2).await;
    let url = lines[0].strip_prefix("export ATOLL_URL=").unwrap();
    let shell = Shell::new(url, lines[1].strip_prefix("export ATOLL_TOKEN=").unwrap());
    shell.run("set dev/main greeting hello").await.text();
    assert_eq!(shell.run("get dev/main greeting").await.text(), "hello");
    assert_mentions(&shell.run("status").await.text(), &["256.0 MiB"]);
    assert_eq!(dev.stop(Signal::INT).await.code(), Some(0));
}

#[tokio::test]
async fn it_outlives_a_node_and_deletes_its_folder_when_it_stops() {
    let bed = Bed::empty(&[]).await;
    let (mut dev, announced) = start(&bed, &["--nodes=3"]).await;
    let nodes = announced["nodes"].as_array().unwrap();
    let first = Pid::from_raw(nodes[0]["pid"].as_i64().unwrap() as i32).unwrap();
    kill_process(first, Signal::KILL).unwrap();
    shell(&announced).run("set dev/main key value").await.text();
    eventually(async || holds(dev.log().contains("node 1 ended"), dev.log())).await;

    assert_eq!(dev.stop(Signal::TERM).await.code(), Some(0));
    assert!(!nodes.iter().any(|it| is_running(&it["pid"])));
    assert!(!Path::new(nodes[1]["data"].as_str().unwrap()).exists());
}

#[tokio::test]
async fn it_reports_a_node_that_ends_while_the_cluster_is_being_announced() {
    let bed = Bed::empty(&[]).await;
    // The spaces fill the pipe, which holds the command up in its announcement until that is read.
    let script = r#"printf %65536s; exec "$0" dev --port=0 --json --nodes=3"#;
    let mut command = Command::new("sh");
    command.args(["-c", script, ATOLL]).env_clear().env("TMPDIR", bed.folder());
    let mut dev = Process::start(&mut command, bed.folder().join("dev.log"));
    let pid: i32 = eventually(async || {
        let log = dev.log();
        let pid = log.split_once(", pid ").and_then(|(_, rest)| rest.split_once('\n'));
        pid.map(|(pid, _)| pid.parse().unwrap()).ok_or(log.clone())
    })
    .await;
    kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL).unwrap();
    eventually(async || holds(!is_running(pid), pid)).await;

    dev.lines(1).await;
    eventually(async || holds(dev.log().contains("node 1 ended"), dev.log())).await;
    assert_eq!(dev.stop(Signal::TERM).await.code(), Some(0));
}

#[tokio::test]
async fn the_wait_for_a_cluster_to_settle_ends_with_the_log_of_a_node_that_has_died() {
    let mut bed = Bed::single().await;
    let pid = Pid::from_raw(bed.nodes[0].pid().unwrap() as i32).unwrap();
    kill_process(pid, Signal::KILL).unwrap();
    let error = bed.await_settled(1).await.unwrap_err().to_string();
    assert_mentions(&error, &["a node ended", "SIGKILL", bed.nodes[0].log().to_str().unwrap()]);
}

#[tokio::test]
async fn its_nodes_end_if_it_is_killed_and_resume_from_a_named_folder() {
    let bed = Bed::empty(&[]).await;
    let data = format!("--data={}", bed.folder().join("kept").display());
    let (mut dev, first) = start(&bed, &[&data, "--nodes=2"]).await;
    shell(&first).run("set dev/main key value").await.text();
    dev.stop(Signal::KILL).await;
    eventually(async || {
        holds(!first["nodes"].as_array().unwrap().iter().any(|it| is_running(&it["pid"])), &first)
    })
    .await;

    let (mut dev, second) = start(&bed, &[&data, "--nodes=3"]).await;
    assert_eq!(second["token"], first["token"]);
    assert_eq!(shell(&second).run("get dev/main key").await.text(), "value");
    assert_mentions(&shell(&second).run("status").await.text(), &["3 of 3"]);
    assert_eq!(dev.stop(Signal::TERM).await.code(), Some(0));
}
