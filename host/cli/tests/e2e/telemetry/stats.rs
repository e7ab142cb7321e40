//! The counts of each tenant, at `/v1/stats` and `/metrics`.

use super::{OTHER_PATH, furnish};
use crate::harness::{Bed, HttpClient, assert_mentions, eventually, holds};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn rows<'a>(stats: &'a Value, tenant: &str) -> Vec<&'a Value> {
    let sources = stats["sources"].as_array().unwrap().iter();
    let rows = sources.flat_map(|source| source["tenants"].as_array().unwrap());
    rows.filter(|row| row["name"] == tenant).collect()
}

fn total(stats: &Value, tenant: &str, figure: &str) -> u64 {
    rows(stats, tenant).iter().map(|row| row[figure].as_u64().unwrap()).sum()
}

async fn await_stats(http: &HttpClient, is_wanted: impl Fn(&Value) -> bool) -> Value {
    eventually(async || {
        let stats = http.get("/v1/stats").await.json();
        holds(stats["sources"].is_array() && is_wanted(&stats), &stats).map(|()| stats)
    })
    .await
}

async fn await_metrics(http: &HttpClient, is_wanted: impl Fn(&str) -> bool) -> String {
    eventually(async || {
        let page = http.get("/metrics").await.expect(200).text();
        holds(is_wanted(&page), &page).map(|()| page)
    })
    .await
}

#[tokio::test]
async fn both_frontends_count_for_the_tenant_who_alone_sees_it() {
    let settings = [("memcache_listen", "127.0.0.1:0"), ("migration", "false")];
    let mut bed = Bed::start(3, &settings).await;
    furnish(&mut bed).await;
    let (acme, bolt) = (bed.token("acme", "write").await, bed.token("bolt", "call").await);
    let endpoints = [0, 1, 2].map(|index| bed.http(index).with_token(&acme));
    for http in &endpoints {
        http.write("a", "1").await;
        http.call("probe/get", json!({"key": "a"})).await;
        http.get("objects/missing").await.expect(404);
        http.get(&format!("{OTHER_PATH}/objects/a")).await.expect(404);
        http.batch((0..4).map(|key| json!({"op": "set", "key": key.to_string(), "value": ""})))
            .await;
    }
    let mut memcache = tokio::net::TcpStream::connect(bed.nodes[1].memcache()).await.unwrap();
    let login = format!("acme/shop {acme}");
    let commands =
        format!("set in 0 0 {}\r\n{login}\r\nset m 0 0 1\r\nx\r\nget m\r\nquit\r\n", login.len());
    memcache.write_all(commands.as_bytes()).await.unwrap();
    let mut replies = String::new();
    memcache.read_to_string(&mut replies).await.unwrap();
    assert!(replies.ends_with("x\r\nEND\r\n"), "{replies}");

    // One request is the deployment's, and four are memcached's.
    let own = await_stats(&endpoints[2], |stats| {
        let figures = ["requests", "errors", "calls", "commits"].map(|it| total(stats, "acme", it));
        figures == [20, 6, 3, 16] && total(stats, "acme", "cpu_us") > 0
    })
    .await;
    for row in rows(&own, "acme") {
        let latency: Vec<u64> = serde_json::from_value(row["latency"].clone()).unwrap();
        assert_eq!(latency.len(), own["latency_bounds_us"].as_array().unwrap().len() + 1);
        assert_eq!(row["requests"], latency.iter().sum::<u64>());
    }
    assert!(!own.to_string().contains("bolt") && !own.to_string().contains("node"), "{own}");

    let leader = bed.http(bed.leader().await);
    eventually(async || {
        let body = || json!([{"op": "get", "key": "hits"}, {"op": "call", "module": "probe", "function": "set", "args": {"key": "hits", "value": "0"}}]);
        let racers = endpoints.iter().cycle().take(12).map(|http| http.post("txn", body()).into_future());
        join_all(racers).await.into_iter().for_each(|reply| drop(reply.expect(200)));
        leader.batch((0..500).map(|_| json!({"op": "add", "key": "hits", "delta": 1}))).await;
        let stats = endpoints[0].get("/v1/stats").await.json();
        let is_hot = stats["hot_keys"][0]["key"] == "hits" && stats["hot_keys"][0]["space"] == "acme/shop";
        holds(is_hot && total(&stats, "acme", "conflicts") > 0, stats)
    })
    .await;
    let foreign =
        await_stats(&bed.http(0).with_token(&bolt), |it| rows(it, "bolt").len() == 3).await;
    assert!(!foreign.to_string().contains("acme"), "{foreign}");
    assert_eq!(total(&foreign, "bolt", "requests"), 1);
    endpoints[0].with_token("").get("/v1/stats").await.error(401, "unauthorized");
    endpoints[0].get("/metrics").await.error(403, "forbidden");

    let admin = bed.http(0);
    let page = await_metrics(&admin, |page| {
        let stored = page
            .lines()
            .find_map(|it| it.strip_prefix("atoll_tenant_stored_bytes{tenant=\"bolt\"} "));
        stored.is_some_and(|bytes| bytes.parse::<u64>().unwrap() > 10_000)
    })
    .await;
    let wanted = [
        "atoll_tenant_requests_total{tenant=\"acme\",class=\"4xx\"} 2\n",
        "atoll_tenant_calls_total{tenant=\"bolt\"} 0\n",
        "atoll_tenant_request_seconds_bucket{tenant=\"bolt\",le=\"+Inf\"} 1\n",
        "atoll_tenant_request_seconds_count{tenant=\"bolt\"} 1\n",
    ];
    assert_mentions(&page, &wanted);
    admin.delete(OTHER_PATH).await.expect(204);
    admin.delete("/v1/tenants/bolt").await.expect(204);
    await_metrics(&admin, |page| !page.contains("bolt")).await;

    let source = |stats: &Value, node: &str| {
        let mut sources = stats["sources"].as_array().unwrap().iter();
        sources.find(|source| source["node"] == node).map(|source| source["id"].clone())
    };
    let (first, last) = (bed.nodes[0].id().to_owned(), bed.nodes[2].id().to_owned());
    let before = await_stats(&admin, |stats| rows(stats, "acme").len() == 3).await;
    bed.nodes[2].kill();
    await_stats(&admin, |stats| source(stats, &last).is_none()).await;
    bed.restart(2).await.unwrap();
    let after = await_stats(&admin, |stats| source(stats, &last).is_some()).await;
    assert_ne!(source(&after, &last), source(&before, &last));
    assert_eq!(source(&after, &first), source(&before, &first));
}
