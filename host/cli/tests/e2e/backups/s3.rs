//! Backups in a bucket of the S3 server that `scripts/s3-server` runs on loopback.

use crate::harness::{
    Bed, HttpClient, MIB, Process, SPACE, assert_mentions, eventually, holds, noise, run, serve,
};
use std::net::TcpListener;
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

struct Server {
    endpoint: String,
    process: Process,
}

impl Server {
    async fn start(folder: &Path) -> Self {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/s3-server"));
        command.arg(folder.join("s3")).arg(port.to_string());
        let process = Process::start(&mut command, folder.join("s3.log"));
        let server = Self { endpoint: format!("http://127.0.0.1:{port}"), process };
        let http = HttpClient::new(&server.endpoint, "");
        eventually(async || {
            let log = server.process.log();
            assert!(!log.contains("scripts/setup"), "{log}");
            let reply = http.get("/backups").send().await;
            holds(reply.as_ref().is_ok_and(|reply| reply.status < 500), (&reply, log))
        })
        .await;
        server
    }

    fn admit(&self, mut command: Command) -> Command {
        admit(&mut command, &self.endpoint);
        command
    }
}

/// Gives a command an endpoint and the keys.
fn admit(command: &mut Command, endpoint: &str) {
    command.env("AWS_ENDPOINT_URL", endpoint);
    command.env("AWS_ACCESS_KEY_ID", "S3RVER").env("AWS_SECRET_ACCESS_KEY", "only-for-tests");
}

/// The URLs of the scheduled backups that a node has logged, the oldest first.
fn made_by(node: &Process) -> Vec<String> {
    let log = node.log();
    let notes = log.split("made the backup ").skip(1);
    notes.filter_map(|note| Some(note.split_once(", of ")?.0.to_owned())).collect()
}

#[tokio::test]
async fn backups_go_to_s3_and_back_on_demand_and_on_a_schedule() {
    let bed = Bed::single().await;
    let server = Server::start(bed.folder()).await;
    let atoll = |line: &str| server.admit(bed.shell().command(line));

    // A cluster of its own makes scheduled backups meanwhile.
    let data = bed.folder().join("scheduled");
    let mut command = server.admit(serve(&data));
    command.env("ATOLL_ADMIN_TOKEN", bed.admin_token());
    command.args(["--backup-url=s3://backups/auto", "--backup-interval=1s", "--backup-keep=2"]);
    let mut node = Process::start(&mut command, bed.folder().join("scheduled.log"));
    let http = node.http(&data).await.with_token(bed.admin_token());
    http.put("/v1/tenants/acme", "").await.expect(201);
    http.put("", "").await.expect(201);
    http.write("key", "value").await;
    let early = made_by(&node).len();

    // More than one part of an upload, and more than one range of a download.
    let large = noise(1, 9 * MIB);
    bed.http(0).write("large", large.clone()).await;
    let line = format!("backup {SPACE} s3://backups/manual/ --json");
    let made = run(&mut atoll(&line), None).await.json();
    assert_mentions(made["url"].as_str().unwrap(), &["s3://backups/manual/acme/shop/"]);
    let restored = run(&mut atoll("restore acme/copy s3://backups/manual --json"), None).await;
    assert_eq!(restored.json()["url"], made["url"]);
    let copied = bed.http(0).get("/v1/spaces/acme/copy/objects/large").await;
    assert!(copied.expect(200).body == large);

    let line = "restore acme/other s3://backups/manual/";
    let refusal = run(atoll(line).env("AWS_ACCESS_KEY_ID", "STRANGER"), None).await.failure(1);
    assert_mentions(&refusal, &["s3://backups/manual", "InvalidAccessKeyId"]);
    let refusal = run(atoll(line).env_remove("AWS_SECRET_ACCESS_KEY"), None).await.failure(1);
    assert_mentions(&refusal, &["S3 needs keys"]);

    // The third has pushed out the first by the time that there is a fourth.
    eventually(async || holds(made_by(&node).len() >= (early + 2).max(4), node.log())).await;
    let line = format!("restore acme/first {}", made_by(&node)[0]);
    assert_mentions(&run(&mut atoll(&line), None).await.failure(1), &["no backup at"]);
    run(&mut atoll("restore acme/newest s3://backups/auto"), None).await.text();
    assert_eq!(bed.http(0).get("/v1/spaces/acme/newest/objects/key").await.text(), "value");
}

#[tokio::test]
async fn a_store_that_is_unavailable_for_some_seconds_is_waited_for() {
    const OUTAGE: Duration = Duration::from_secs(3);
    let bed = Bed::single().await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut command = bed.shell().command("restore acme/copy s3://backups/manual/");
    admit(&mut command, &format!("http://{}", listener.local_addr().unwrap()));
    let store = async {
        let mut first_request = None;
        loop {
            let mut stream = BufReader::new(listener.accept().await.unwrap().0);
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                assert!(stream.read_line(&mut head).await.unwrap() > 0, "{head}");
            }
            let is_back = first_request.get_or_insert_with(Instant::now).elapsed() > OUTAGE;
            let (status, body) = if is_back { (403, "BackAgain") } else { (503, "SlowDown") };
            let reply = format!("HTTP/1.1 {status} No\r\nconnection: close\r\n\r\n{body}");
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    };
    tokio::select! {
        ran = run(&mut command, None) => assert_mentions(&ran.failure(1), &["BackAgain"]),
        () = store => {}
    }
}
