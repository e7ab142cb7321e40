//! A node whose machine is suspended, during which the steady clock stands still.

use crate::harness::{Bed, Process, SPACE, eventually, holds, run, serve};
use crate::memcache::socket::Text;
use atoll_testkit::{Block, Proxy};
use rustix::process::Signal;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::process::Command;
use tokio::time::{Instant, sleep_until};

/// Longer than what a node takes for a pause.
const SUSPENSION: Duration = Duration::from_millis(1_500);

#[tokio::test]
async fn a_token_that_is_revoked_during_a_suspension_is_refused_on_waking() {
    let mut bed = Bed::empty(&[]).await;
    bed.grow_to(3).await.unwrap();
    bed.furnish(1).await;
    let (library, data) = (bed.folder().join("clock.so"), bed.folder().join("sleeper"));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/suspension/steady_clock.c");
    run(Command::new("cc").args(["-shared", "-fPIC", source, "-o"]).arg(&library), None)
        .await
        .text();

    let proxy = Proxy::bind().await.unwrap();
    let mut command = serve(&data);
    command.args(["--join", bed.nodes[0].peer(), "--advertise-peer", &proxy.address.to_string()]);
    command.args(["--memcache-listen=127.0.0.1:0", "--request-timeout=1s"]);
    command.env("ATOLL_CLUSTER_KEY", bed.cluster_key()).env("LD_PRELOAD", library);
    let mut node = Process::start(&mut command, bed.folder().join("sleeper.log"));
    let read = async || std::fs::read(data.join("addresses.json")).map_err(|it| it.to_string());
    let addresses: Value = serde_json::from_slice(&eventually(read).await).unwrap();
    proxy.point_at(addresses["peer"].as_str());
    let http = node.http(&data).await;

    let made = bed.http(0).post("/v1/tenants/acme/tokens", json!({"role": "write"})).await.json();
    let http = http.with_token(made["token"].as_str().unwrap());
    let mut client = Text::connect(addresses["memcache"].as_str().unwrap()).await;
    eventually(async || holds(http.get("/v1/me").await.status == 200, "it is refused")).await;
    eventually(async || {
        let said = client.log_in(SPACE, &http.token).await;
        holds(said == "STORED\r\n", said)
    })
    .await;

    node.signal(Signal::STOP);
    let waking = Instant::now() + SUSPENSION;
    // No news may wait in its sockets, or that would race with the requests.
    bed.nodes.iter().for_each(|node| proxy.block(node.id().parse().unwrap(), Block::Stall));
    let path = format!("/v1/tenants/acme/tokens/{}", made["id"].as_str().unwrap());
    eventually(async || {
        let reply = bed.http(0).delete(&path).await;
        holds(matches!(reply.status, 204 | 404), reply)
    })
    .await;
    sleep_until(waking).await;
    node.signal(Signal::CONT);

    let (reply, said) =
        tokio::join!(http.get("/v1/me").into_future(), client.ask("stats reset\r\n"));
    reply.error(503, "unavailable");
    assert!(said.starts_with("SERVER_ERROR"), "{said}");
    proxy.heal();
    eventually(async || holds(http.get("/v1/me").await.status == 401, "it is not known yet")).await;
}
