//! The figures of `stats`.

use super::socket::{Text, set};
use super::{KINDS, LISTEN, closed, open, text};
use crate::harness::{Bed, MIB, SPACE, assert_mentions, eventually, holds};
use serde_json::json;

#[tokio::test]
async fn items_traffic_and_refusals_are_counted_as_they_happen() {
    for kind in KINDS {
        let bed = open(kind, &[]).await;
        let mut client = Text::connect(bed.nodes[0].memcache()).await;
        let asked = [set("a", b"1"), set("b", b"22"), set("c", &vec![0; 2 * MIB])].concat();
        let said = client.ask(&asked).await;
        let stats = client.ask("stats\r\n").await;
        for (name, figure) in [
            ("curr_items", 2),
            ("total_items", 2),
            ("store_too_large", 1),
            ("evictions", 0),
            ("accepting_conns", 1),
            ("bytes_read", asked.len() + "mn\r\n".len()),
            ("bytes_written", said.len() + "MN\r\n".len()),
        ] {
            assert_mentions(&stats, &[&format!("STAT {name} {figure}\r\n")]);
        }
        // The kernel counts in ticks, of which a node that has just started may have had none.
        eventually(async || {
            let stats = client.ask("stats\r\n").await;
            let seconds = stats.lines().find_map(|line| line.strip_prefix("STAT rusage_user "));
            holds(seconds.unwrap().parse::<f64>().unwrap() > 0.0, &stats)
        })
        .await;
        client.ask("delete a\r\n").await;
        assert_eq!(client.stat("curr_items").await, 1, "{kind}");
    }
}

#[tokio::test]
async fn a_large_durable_space_counts_its_items_and_not_its_files() {
    let bed = Bed::with_regions(3, 4, &[LISTEN]).await;
    bed.shell().pipe(b"tea", "fs cp - acme/shop:menu").await.text();
    let write = |key: u32| json!({"op": "set", "key": key.to_string(), "value": "x"});
    bed.http(0).post("txn", (0..1_500).map(write).collect()).await.expect(200);
    for node in 0..3 {
        let mut client = text(&bed, node, SPACE).await;
        eventually(async || {
            let stats = client.ask("stats\r\n").await;
            holds(stats.contains("STAT curr_items 1500\r\n"), stats)
        })
        .await;
    }
}

#[tokio::test]
async fn a_tenant_sees_its_evictions_an_owner_its_quota_and_neither_the_whole_node() {
    let bed = closed(1, &[]).await;
    let quota = json!({"max_bytes": 100_000}).to_string();
    bed.http(0).put("/v1/tenants/acme", quota).await.expect(200);
    let mut client = Text::connect(bed.nodes[0].memcache()).await;
    client.log_in("acme/cache", "atoll_wrong").await;
    client.log_in("acme/cache", &bed.token("acme", "write").await).await;
    for key in 0..50 {
        assert_eq!(client.set(&key.to_string(), [0; 10_000]).await, "STORED\r\n");
    }
    eventually(async || {
        let figures = [client.stat("curr_items").await, client.stat("evictions").await];
        holds(figures[0] < 10 && figures[0] + figures[1] == 50, figures)
    })
    .await;
    for (role, sees_quota) in [("read", false), ("write", false), ("owner", true)] {
        let mut client = Text::connect(bed.nodes[0].memcache()).await;
        client.log_in("acme/cache", &bed.token("acme", role).await).await;
        for stats in ["stats\r\n", "stats settings\r\n"] {
            assert_eq!(client.ask(stats).await.contains("maxbytes 100000\r"), sees_quota, "{role}");
        }
    }
    let stats = client.ask("stats\r\n").await;
    assert!(!stats.contains("rusage") && !stats.contains("auth_"), "{stats}");

    let mut admin = text(&bed, 0, "acme/durable").await;
    for (name, figure) in [("auth_cmds", 6), ("auth_errors", 1), ("evictions", 0)] {
        assert_eq!(admin.stat(name).await, figure, "{name}");
    }
    client.ask("stats reset\r\n").await;
    assert_eq!(client.stat("evictions").await, 0);
}
