//! Durable spaces, whose items are objects.

use super::socket::Text;
use super::{LISTEN, open, text};
use crate::harness::{Bed, MIB, SPACE, assert_mentions, eventually, holds, noise};
use serde_json::json;

#[tokio::test]
async fn flags_versions_and_marks_outlast_a_failover_and_a_restart() {
    let mut bed = Bed::start(3, &[LISTEN]).await;
    let (mut client, large) = (text(&bed, 0, SPACE).await, "x".repeat(10_000));
    let writes = format!(
        "set small 4 0 1\r\na\r\nset large 4 0 10000\r\n{large}\r\ntouch large 1000\r\n\
         ms stale 1 F4\r\nb\r\nmd stale I\r\nmg stale\r\n"
    );
    assert_eq!(client.ask(writes).await, "STORED\r\nSTORED\r\nTOUCHED\r\nHD\r\nHD\r\nHD X W\r\n");
    let reads = "gets small large\r\nmg stale f c\r\n";
    let before = client.ask(reads).await;
    assert_mentions(&before, &["VALUE small 4 1 ", "VALUE large 4 10000 ", "HD f4 ", " Z X\r\n"]);
    let await_same = async |mut client: Text| {
        eventually(async || {
            let said = client.ask(reads).await;
            holds(!said.contains("SERVER_ERROR"), &said).map(|()| assert!(said == before, "{said}"))
        })
        .await;
    };
    // Logging in needs the coordinator, which may be on the same node.
    let connect = async |bed: &Bed, node: usize| {
        let mut client = Text::connect(bed.nodes[node].memcache()).await;
        eventually(async || {
            let said = client.log_in(SPACE, bed.admin_token()).await;
            holds(said == "STORED\r\n", said)
        })
        .await;
        client
    };

    let leader = bed.leader().await;
    bed.nodes[leader].kill();
    await_same(connect(&bed, (leader + 1) % 3).await).await;

    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    await_same(connect(&bed, leader).await).await;
}

#[tokio::test]
async fn items_and_objects_are_the_same_and_a_flush_keeps_modules() {
    let bed = open("durable", &[]).await;
    let (http, mut client) = (bed.http(0), Text::connect(bed.nodes[0].memcache()).await);
    let version = http.write("a", "1").await;
    assert_eq!(client.ask("gets a\r\n").await, format!("VALUE a 0 1 {version}\r\n1\r\nEND\r\n"));
    let said = client.ask(format!("ms a 1 C{version} F4 c\r\n2\r\n")).await;
    let read = http.get("objects/a").await;
    assert_eq!(
        (read.text(), said),
        ("2".into(), format!("HD c{}\r\n", read.header("etag").trim_matches('"')))
    );

    // A touch keeps the CAS value, and a write by anyone ends it.
    let cas = client.ask("mg a c T100\r\n").await;
    assert_eq!(client.ask("mg a c\r\n").await, cas);
    http.post("txn", json!([{"op": "add", "key": "a", "delta": 5}])).await.expect(200);
    assert_ne!(client.ask("mg a c\r\n").await, cas);
    assert_eq!(client.ask("mg a f v\r\n").await, "VA 1 f4\r\n7\r\n");

    http.write("film", noise(1, MIB + 1)).await;
    let said = client.ask("get a film a\r\nmg film s\r\n").await;
    let [_, "7", error, "HD s1048577"] = said.lines().collect::<Vec<_>>()[..] else {
        panic!("{said}")
    };
    assert_mentions(error, &["SERVER_ERROR", "max_item"]);

    bed.deploy("bank").await;
    assert_eq!(client.ask("flush_all\r\n").await, "OK\r\n");
    assert_eq!(http.keys("").await, [""; 0]);
    http.call("bank/open", json!({"account": "ann", "balance": 1})).await;
}

#[tokio::test]
async fn a_delayed_flush_also_takes_what_is_written_until_its_moment() {
    let bed = open("durable", &[]).await;
    let mut client = Text::connect(bed.nodes[0].memcache()).await;
    let writes = "set old 0 0 1\r\na\r\nflush_all 1000\r\nset new 0 0 1\r\nb\r\ntouch old 0\r\n";
    assert_eq!(client.ask(writes).await, "STORED\r\nOK\r\nSTORED\r\nTOUCHED\r\n");
    for key in ["old", "new"] {
        let said = client.ask(format!("mg {key} t\r\n")).await;
        let life_s: i64 = said.trim().strip_prefix("HD t").unwrap().parse().unwrap();
        assert!((1..=1_000).contains(&life_s), "{key}: {said}");
    }

    let lasting = "ms later 1\r\nc\r\nmg later t\r\n";
    assert_eq!(client.ask(format!("flush_all\r\n{lasting}")).await, "OK\r\nHD\r\nHD t-1\r\n");
    client.ask("flush_all 1\r\nset between 0 0 1\r\nd\r\n").await;
    eventually(async || {
        let said = client.ask("get later between\r\n").await;
        holds(said == "END\r\n", said)
    })
    .await;
    assert_eq!(client.ask(lasting).await, "HD\r\nHD t-1\r\n");
}

#[tokio::test]
async fn neither_a_flush_nor_a_key_reaches_the_files() {
    let bed = open("durable", &[]).await;
    let (http, mut client) = (bed.http(0), Text::connect(bed.nodes[0].memcache()).await);
    bed.shell().pipe(b"tea", "fs cp - acme/shop:menu").await.text();
    let files = async || {
        let mut page = http.get("objects?prefix=.fs/i/&values=true").await.expect(200).json();
        page["objects"].take()
    };
    let before = files().await;
    let key = before[0]["key"].as_str().unwrap();
    for command in ["get K", "delete K", "touch K -1", "append K 0 0 1\r\nx", "md K", "mg K T1"] {
        let said = client.ask(command.replace('K', key) + "\r\n").await;
        assert_mentions(&said, &["CLIENT_ERROR keys under .fs/"]);
    }

    // More than one transaction of a flush covers, on both sides of the files.
    let keys = (0..600).flat_map(|it| [format!(".fs.{it}"), format!(".fs0{it}")]);
    let writes = keys.map(|key| json!({"op": "set", "key": key, "value": ""}));
    http.post("txn", writes.collect()).await.expect(200);
    assert_eq!(client.ask("flush_all 1000\r\nflush_all\r\n").await, "OK\r\nOK\r\n");
    assert!(http.keys("").await.iter().all(|key| key.starts_with(".fs/")));
    assert_eq!((files().await, client.stat("curr_items").await), (before, 0));
    assert_eq!(bed.shell().run("fs cp acme/shop:menu -").await.text(), "tea");
}

#[tokio::test]
async fn a_backup_of_a_memory_space_restores_its_kind_and_its_items_flags() {
    let bed = open("memory", &[]).await;
    let (http, mut client) = (bed.http(0), Text::connect(bed.nodes[0].memcache()).await);
    let writes = format!("set small 4 0 1\r\na\r\nset large 5 0 10000\r\n{:10000}\r\n", "b");
    assert_eq!(client.ask(writes).await, "STORED\r\nSTORED\r\n");
    let before = client.ask("get small large\r\n").await;
    assert_mentions(&before, &["VALUE small 4 1\r\n", "VALUE large 5 10000\r\n"]);

    let file = http.get("backup").await.expect(200).body;
    http.delete("").await.expect(204);
    let restored = http.request("POST", "restore", file).await.expect(201).json();
    assert_eq!(restored["space"]["kind"], "memory");
    let mut client = Text::connect(bed.nodes[0].memcache()).await;
    assert!(client.ask("get small large\r\n").await == before);
}

#[tokio::test]
async fn counts_through_every_node_at_once_lose_nothing() {
    let bed = Bed::start(3, &[LISTEN]).await;
    text(&bed, 0, SPACE).await.set("count", "0").await;
    let count =
        async |node| text(&bed, node, SPACE).await.ask("incr count 1\r\n".repeat(100)).await;
    let said = futures_util::future::join_all([0, 1, 2, 0, 1, 2].map(count)).await.concat();
    let mut counts: Vec<u32> = said.lines().map(|line| line.parse().expect(line)).collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=600).collect::<Vec<_>>());
}
