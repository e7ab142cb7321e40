//! A node that cannot reach a majority refuses clearly, and never answers stale.

use crate::harness::{Bed, HttpClient, Reply, assert_mentions, eventually, holds};
use futures_util::future::join_all;
use serde_json::json;

/// A read of the key `key` by each route.
async fn reads(http: &HttpClient) -> Vec<Reply> {
    let requests = [
        http.get("objects/key"),
        http.get("objects"),
        http.post("txn", json!([{"op": "get", "key": "key"}])),
        http.post("call/probe/get", json!({"key": "key"})),
    ];
    join_all(requests.map(IntoFuture::into_future)).await
}

async fn await_unready(http: &HttpClient) {
    eventually(async || holds(http.get("/readyz").await.status == 503, "it is ready")).await;
}

#[tokio::test]
async fn a_minority_with_the_old_leader_refuses_and_rejoins_when_the_partition_ends() {
    let mut bed = Bed::behind_proxies(3, 1, &[("request_timeout", "1s")]).await;
    bed.deploy("probe").await;
    let leader = bed.leader().await;
    let (minority, majority) = (bed.http(leader), bed.space((leader + 1) % 3));
    minority.write("key", "old").await;
    assert!(reads(&minority).await.iter().all(|reply| reply.status == 200));

    bed.partition(&[leader]);
    let keyed = || {
        let add = json!([{"op": "add", "key": "count", "delta": 1}]);
        minority.post("txn", add).header("idempotency-key", "once")
    };
    let (doubtful, written) = tokio::join!(keyed().into_future(), majority.set("key", "new"));
    written.unwrap();
    doubtful.error(504, "outcome_unknown");
    for reply in reads(&minority).await {
        assert_mentions(&reply.error(503, "unavailable"), &["majority"]);
        reply.header("retry-after").parse::<u32>().unwrap();
    }

    await_unready(&minority).await;
    minority.get("/healthz").await.expect(200);
    minority.put("objects/refused", "value").await.error(503, "unavailable");
    let state = minority.get("/v1/cluster").await.expect(200).json();
    assert_eq!(state["settled"], false);
    assert_mentions(&state["problems"].to_string(), &["majority"]);

    bed.heal();
    bed.settle().await;
    keyed().await.expect(200);
    assert_eq!(minority.read("key").await.unwrap(), "new");
    assert_eq!(minority.read("count").await.unwrap(), "1");
    assert_eq!(minority.read("refused").await, None);
}

#[tokio::test]
async fn a_leader_that_was_paused_past_down_after_serves_nothing_stale() {
    let mut bed = Bed::start(3, &[("down_after", "2s")]).await;
    bed.deploy("probe").await;
    let leader = bed.leader().await;
    let (paused, other) = (bed.http(leader), (leader + 1) % 3);
    paused.write("key", "old").await;
    let token = bed.token("acme", "read").await;
    let id = bed.client().unwrap().tokens("acme").await.unwrap().remove(0).id;

    bed.nodes[leader].pause();
    bed.await_settled(2).await.unwrap();
    bed.http(other).write("key", "newer").await;
    bed.http(other).delete(&format!("/v1/tenants/acme/tokens/{id}")).await.expect(204);

    // The requests wait in the paused node's sockets, and are the first thing that it sees.
    let resume = async {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        bed.nodes[leader].resume();
    };
    let revoked = paused.with_token(&token).get("objects/key").into_future();
    let (replies, revoked, ()) = tokio::join!(reads(&paused), revoked, resume);
    for reply in replies {
        let is_fresh = reply.text().contains("newer") || reply.text().contains(r#""size":5"#);
        assert!(reply.status == 503 || is_fresh, "{reply:?}");
    }
    assert!(matches!(revoked.status, 401 | 503), "{revoked:?}");
    bed.settle().await;
    assert_eq!(paused.read("key").await.unwrap(), "newer");
}

#[tokio::test]
async fn the_last_of_three_nodes_refuses_until_a_second_is_back() {
    let mut bed = Bed::start(3, &[("request_timeout", "1s")]).await;
    let last = bed.http(2);
    last.write("key", "value").await;
    bed.nodes[0].kill();
    bed.nodes[1].kill();
    await_unready(&last).await;
    for request in
        [last.get("objects/key"), last.put("objects/key", ""), last.put("/v1/tenants/b", "")]
    {
        assert_mentions(&request.await.error(503, "unavailable"), &["majority"]);
    }
    bed.restart(0).await.unwrap();
    assert_eq!(bed.space(2).get("key").await.unwrap().unwrap().value, "value");
}

#[tokio::test]
async fn a_node_that_is_cut_off_soon_stops_believing_its_tokens() {
    let bed = Bed::behind_proxies(3, 1, &[("request_timeout", "1s")]).await;
    let http = bed.http(2).with_token(&bed.token("acme", "read").await);
    // The node refuses this from its catalog alone, as long as it believes that.
    http.put("objects/key", "").await.error(403, "forbidden");
    bed.partition(&[2]);
    let refusal = eventually(async || {
        let reply = http.put("objects/key", "").await;
        holds(reply.status != 403, &reply).map(|()| reply)
    });
    refusal.await.error(503, "unavailable");
    bed.http(2).get("/v1/cluster").await.expect(200);
}
