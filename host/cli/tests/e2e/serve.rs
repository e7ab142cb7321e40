//! `atoll serve`: settings, secrets, and starting and stopping.

use crate::harness::{
    Bed, PATIENCE, Process, Wire, assert_mentions, atoll, eventually, holds, run, serve,
};
use rustix::process::Signal;
use std::fs;
use std::os::unix::fs::PermissionsExt;

#[tokio::test]
async fn a_founder_makes_private_secrets_and_keeps_them_across_restarts() {
    let bed = Bed::empty(&[]).await;
    let data = bed.folder().join("new/folder");
    let start = || Process::start(&mut serve(&data), bed.folder().join("log"));
    let mut node = start();
    let http = node.http(&data).await;
    http.put("/v1/tenants/acme", "").await.expect(401);
    let [token, key] = ["admin-token", "cluster-key"].map(|name| {
        assert_eq!(fs::metadata(data.join(name)).unwrap().permissions().mode() & 0o777, 0o600);
        fs::read_to_string(data.join(name)).unwrap().trim().to_owned()
    });
    assert!(token.len() >= 32 && key.len() >= 32 && token != key);
    assert!(!node.log().contains(&token) && !node.log().contains(&key));
    http.with_token(&token).put("/v1/tenants/acme", "").await.expect(201);

    for signal in [Signal::TERM, Signal::INT] {
        assert_eq!(node.stop(signal).await.code(), Some(0), "{}", node.log());
        node = start();
        node.http(&data).await.with_token(&token).get("/v1/tenants/acme").await.expect(200);
    }
    assert_eq!(node.close_stdin().await.code(), Some(0), "{}", node.log());
}

#[tokio::test]
async fn a_flag_overrides_a_variable_which_overrides_the_file() {
    let bed = Bed::empty(&[]).await;
    let (data, file) = (bed.folder().join("data"), bed.folder().join("atoll.toml"));
    let token = bed.admin_token();
    let text = format!(
        "\u{feff}admin_token = '{token}'\r\nmemory = '100MiB'\r\nfailures = 1\r\n\
         advertise_url = 'http://file.example'\r\n"
    );
    fs::write(&file, text).unwrap();
    let mut command = serve(&data);
    command.arg("--config").arg(&file).arg("--advertise-url=http://flag.example");
    command.env("ATOLL_FAILURES", "2").env("ATOLL_ADVERTISE_URL", "http://variable.example");
    let mut node = Process::start(&mut command, bed.folder().join("log"));
    let http = node.http(&data).await.with_token(token);
    eventually(async || {
        let state = http.get("/v1/cluster").await.expect(200).json();
        assert_eq!(state["nodes"][0]["url"], "http://flag.example");
        holds(state["failures"] == 2 && state["nodes"][0]["memory_limit"] == 100 << 20, state)
    })
    .await;
}

#[tokio::test]
async fn a_bad_setting_stops_the_start_and_says_what_to_write() {
    let bed = Bed::empty(&[]).await;
    let (data, file) = (bed.folder().join("data"), bed.folder().join("atoll.toml"));
    for (text, parts) in [
        ("memroy = '1GiB'", ["memroy", "memory"]),
        ("memory = 'plenty'", ["memory", "plenty"]),
        ("down_after = '3 parsecs'", ["down_after", "parsecs"]),
        ("migration = 'perhaps'", ["migration", "perhaps"]),
        ("max_requests = 0", ["max_requests", "0"]),
        ("failures = 1\nmemory = ", ["atoll.toml", "line 2"]),
    ] {
        fs::write(&file, text).unwrap();
        assert_mentions(
            &run(serve(&data).arg("--config").arg(&file), None).await.failure(1),
            &parts,
        );
    }
    let variable = run(serve(&data).env("ATOLL_MEMORY", "plenty"), None).await;
    assert_mentions(&variable.failure(1), &["ATOLL_MEMORY", "plenty"]);
    let missing = run(serve(&data).args(["--config", "missing.toml"]), None).await;
    assert_mentions(&missing.failure(1), &["missing.toml"]);
    assert_mentions(&run(serve(&data).arg("--memroy=1GiB"), None).await.failure(2), &["--memory"]);
    assert!(!data.exists());
}

#[tokio::test]
async fn a_folder_or_a_port_that_is_in_use_is_refused_with_the_cause() {
    let bed = Bed::single().await;
    let second = run(&mut serve(bed.nodes[0].data()), None).await;
    assert_mentions(&second.failure(1), &["node-1", "another"]);

    let address = bed.nodes[0].url().trim_start_matches("http://");
    let mut command = atoll(&["serve", "--listen", address, "--peer-listen=127.0.0.1:0", "--data"]);
    let refusal = run(command.arg(bed.folder().join("other")), None).await.failure(1);
    assert_mentions(&refusal, &[address, "in use"]);
    bed.http(0).write("key", "unharmed").await;
}

#[tokio::test]
async fn sigterm_lets_a_request_that_is_under_way_finish() {
    let mut bed = Bed::single().await;
    let http = bed.http(0);
    let headers = ["content-length: 5", "expect: 100-continue"];
    let mut request = Wire::begin(&http, "PUT", "objects/key", &headers).await;
    assert_mentions(&request.head().await, &["HTTP/1.1 100"]);
    bed.nodes[0].terminate();
    eventually(async || {
        let ready = http.get("/readyz").send().await;
        holds(!ready.is_ok_and(|reply| reply.status == 200), "it is still ready")
    })
    .await;
    request.send(b"value").await;
    assert_mentions(&request.reply().await, &["HTTP/1.1 200"]);
    assert!(bed.nodes[0].await_exit(PATIENCE).await.unwrap().success());

    bed.restart(0).await.unwrap();
    assert_eq!(bed.http(0).read("key").await.unwrap(), "value");
}
