//! Clients that are many, slow, silent or wrong.

use super::socket::{Text, set};
use super::{closed, open, text};
use crate::harness::{MIB, PATIENCE, SPACE, assert_mentions, eventually, holds, noise};

#[tokio::test]
async fn bad_input_gets_an_error_and_harms_nothing() {
    let bed = open("durable", &[]).await;
    let connect = async || Text::connect(bed.nodes[0].memcache()).await;
    let mut client = connect().await;
    client.set("kept", "x").await;
    let long = "k".repeat(251);
    for command in [
        &format!("set {long} 0 0 9\r\nflush_all"),
        &format!("get kept {long}"),
        "set a flags 0 9\r\nflush_all",
        "ms a 9 Y\r\nflush_all",
        "shutdown",
        "cache_memlimit 8",
        "lru_crawler metadump all",
        "stats cachedump 1 0",
        "watch",
    ] {
        let said = client.ask(format!("{command}\r\n")).await;
        assert!(said.starts_with("CLIENT_ERROR") && said.lines().count() == 1, "{command}: {said}");
    }
    for (input, words) in [
        ("POST / HTTP/1.1\r\n\r\nflush_all\r\n".into(), "not HTTP"),
        ("x".repeat(100_000), "line too long"),
    ] {
        let mut client = connect().await;
        client.send(input).await;
        assert_mentions(&client.rest().await, &[words]);
    }
    for seed in 0..20 {
        let mut client = connect().await;
        client.send([&[0x80][..seed % 2], &noise(seed as u64, 20_000)].concat()).await;
        client.cut().await;
        client.rest().await;
    }

    let mut halfway = connect().await;
    halfway.send("set whole 0 0 1\r\nx\r\nset kept 0 0 5\r\nab").await;
    halfway.cut().await;
    assert_eq!(halfway.rest().await, "STORED\r\n");
    assert_eq!(client.get("kept").await.unwrap(), b"x");
}

#[tokio::test]
async fn a_client_that_stalls_is_dropped_and_one_that_is_idle_is_kept() {
    let bed = closed(1, &[("body_timeout", "1s")]).await;
    let mut idle = text(&bed, 0, SPACE).await;
    idle.set("large", noise(1, MIB)).await;
    let nameless = Text::connect(bed.nodes[0].memcache()).await;
    let [mut halfway, mut trickling, mut deaf] =
        [text(&bed, 0, SPACE).await, text(&bed, 0, SPACE).await, text(&bed, 0, SPACE).await];
    halfway.send("set a 0 0 5\r\nab").await;
    trickling.send("set a 0 0 500000\r\n").await;
    deaf.send("get large\r\n".repeat(100)).await;

    eventually(async || holds(trickling.try_send("x").await.is_err(), "it is still read")).await;
    assert_eq!((nameless.rest().await, halfway.rest().await), (String::new(), String::new()));
    eventually(async || {
        let connections = idle.stat("curr_connections").await;
        holds(connections == 1, connections)
    })
    .await;
    assert_eq!(idle.get("a").await, None);
}

#[tokio::test]
async fn past_max_connections_a_client_takes_the_place_of_one_that_has_long_been_idle() {
    let bed = open("durable", &[("max_connections", "8"), ("body_timeout", "100ms")]).await;
    let mut clients = Vec::new();
    for _ in 0..9 {
        clients.push(Text::connect(bed.nodes[0].memcache()).await);
        assert_eq!(clients.last_mut().unwrap().get("a").await, None);
    }
    assert!(clients.pop().unwrap().stat("curr_connections").await <= 8);
    let mut closed = 0;
    for mut client in clients {
        client.send("version\r\nquit\r\n").await;
        closed += usize::from(client.rest().await.is_empty());
    }
    assert!((1..8).contains(&closed), "{closed}");
}

#[tokio::test]
async fn a_node_that_stops_finishes_the_request_in_progress() {
    let mut bed = open("durable", &[]).await;
    let address = bed.nodes[0].memcache().to_owned();
    let (mut idle, mut busy) = (Text::connect(&address).await, Text::connect(&address).await);
    assert_eq!(idle.get("a").await, None);
    let write = set("a", b"value");
    let (first, last) = write.split_at(write.len() - 4);
    busy.send([b"mn\r\n", first].concat()).await;
    assert_eq!(busy.entry().await.0, "MN");

    bed.nodes[0].terminate();
    assert_eq!(idle.rest().await, "");
    busy.send(last).await;
    assert_eq!(busy.rest().await, "STORED\r\n");
    assert!(bed.nodes[0].await_exit(PATIENCE).await.unwrap().success());
}
