//! Cache spaces over HTTP, and while nodes come and go.

use crate::harness::{
    Bed, HttpClient, MIB, PATIENCE, assert_mentions, eventually, guest, holds, noise,
};
use futures_util::future::join_all;
use serde_json::json;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use tokio::sync::RwLock;

#[tokio::test]
async fn an_item_is_written_read_and_deleted_through_any_node() {
    let bed = Bed::with_cache(3, &[]).await;
    let endpoints = [0, 1, 2].map(|index| bed.http(index));
    for (key, value) in [("a//b", noise(1, 10)), ("empty", noise(2, 0)), ("large", noise(3, MIB))] {
        let (path, version) =
            (format!("objects/{key}"), endpoints[0].write(key, value.clone()).await);
        for http in &endpoints {
            let got = http.get(&path).await.expect(200);
            assert!(got.body == value && got.header("etag") == format!("\"{version}\""), "{key}");
            let head = http.request("HEAD", &path, "").await.expect(200);
            assert_eq!(head.header("content-length"), value.len().to_string());
        }
        endpoints[1].delete(&path).await.expect(204);
        endpoints[1].delete(&path).await.expect(204);
        for http in &endpoints {
            http.get(&path).await.error(404, "not_found");
        }
    }
    endpoints[0].write("digits", "0123456789").await;
    let part = endpoints[1].get("objects/digits").header("range", "bytes=2-4").await;
    assert_eq!(part.expect(206).text(), "234");

    endpoints[0].put("objects/long?ttl=3600", "x").await.expect(200);
    endpoints[0].put("objects/short?ttl=1", "x").await.expect(200);
    eventually(async || holds(endpoints[1].read("short").await.is_none(), "it is there")).await;
    for http in &endpoints {
        assert_eq!((http.read("short").await, http.read("long").await), (None, Some("x".into())));
    }

    endpoints[0].delete("").await.expect(204);
    endpoints[1].put("", r#"{"kind": "cache"}"#).await.expect(201);
    assert_eq!(endpoints[2].read("long").await, None);
}

#[tokio::test]
async fn adds_with_an_idempotency_key_count_once_through_any_node_and_after_a_failover() {
    let mut bed = Bed::with_cache(3, &[]).await;
    let send = async |bed: &Bed, node: usize, delta: i64| {
        let add = |index| json!({"op": "add", "key": format!("n{}", index % 20), "delta": delta});
        let (http, adds) = (bed.http(node), (0..40).map(add).collect());
        http.post("batch", adds).header("idempotency-key", "once").await.text()
    };
    let first = send(&bed, 0, 1).await;
    assert_eq!(send(&bed, 1, 1).await, first);
    assert_mentions(&send(&bed, 2, 5).await, &["used for another request"]);
    bed.nodes[0].kill();
    eventually(async || {
        let repeated = send(&bed, 1, 1).await;
        holds(repeated == first, repeated)
    })
    .await;
    for index in 0..20 {
        assert_eq!(bed.http(2).read(&format!("n{index}")).await, Some("2".into()));
    }
}

#[tokio::test]
async fn conditions_and_counters_hold_among_rivals() {
    let bed = Bed::with_cache(3, &[]).await;
    let endpoints = [0, 1, 2, 0, 1, 2].map(|index| bed.http(index));
    let race = async |header, value: &str| {
        let puts = endpoints
            .iter()
            .map(async |http| http.put("objects/k", "x").header(header, value).await);
        let mut replies = join_all(puts).await;
        replies.sort_by_key(|reply| reply.status);
        replies[1..].iter().for_each(|reply| _ = reply.error(412, "precondition_failed"));
        replies.remove(0).expect(200).header("etag").to_owned()
    };
    let first = race("if-none-match", "*").await;
    let second = race("if-match", &first).await;
    endpoints[1].get("objects/k").header("if-none-match", &second).await.expect(304);
    endpoints[1]
        .delete("objects/k")
        .header("if-match", &first)
        .await
        .error(412, "precondition_failed");
    endpoints[1].delete("objects/k").header("if-match", &second).await.expect(204);
    endpoints[2].put("objects/k", "x").header("if-match", &second).await.expect(412);

    let adds = vec![json!({"op": "add", "key": "count", "delta": -2}); 300];
    join_all(endpoints.iter().map(|http| http.batch(adds.clone()))).await;
    assert_eq!(endpoints[0].read("count").await.unwrap(), "-3600");
}

#[tokio::test]
async fn what_a_cache_space_lacks_is_refused_by_name() {
    let bed = Bed::with_cache(1, &[]).await;
    let http = bed.http(0);
    for (request, lacked) in [
        (http.get("objects"), "list"),
        (http.post("txn", json!([{"op": "get", "key": "a"}])), "transactions"),
        (http.put("modules/rogue", guest("rogue")), "guests"),
        (http.post("call/rogue/spin", json!({})), "guests"),
        (http.post("jobs", json!({"module": "maxp", "function": "run"})), "guests"),
    ] {
        assert_mentions(&request.await.error(400, "invalid"), &["cache space", lacked, "durable"]);
    }
    let large = http.put("objects/large", noise(0, MIB + 1)).await;
    assert_mentions(&large.error(413, "limit_exceeded"), &["max_item"]);
    http.put("", r#"{"kind": "durable"}"#).await.error(409, "conflict");

    let operations = [
        (json!({"op": "set", "key": "a", "value": "text"}), 200),
        (json!({"op": "check", "key": "a", "exists": true}), 400),
        (json!({"op": "call", "module": "rogue", "function": "spin"}), 400),
        (json!({"op": "add", "key": "a", "delta": 1}), 400),
        (json!({"op": "get", "key": "a"}), 200),
        (json!({"op": "delete", "key": "a"}), 200),
        (json!({"op": "get", "key": "a"}), 404),
    ];
    let outcomes = http.batch(operations.iter().map(|it| it.0.clone())).await;
    assert!(
        outcomes.iter().map(|it| &it["status"]).eq(operations.iter().map(|it| &it.1)),
        "{outcomes:?}"
    );

    let shell = bed.shell();
    shell.run("set acme/shop b tea").await.text();
    assert_eq!(shell.run("get acme/shop b").await.text(), "tea");
    assert_mentions(&shell.run("ls acme/shop").await.failure(1), &["cache space"]);
}

const KEYS: usize = 4_096;
/// Half of all requests are for these first keys, so that reads race with writes.
const HOT_KEYS: usize = 16;
const CLIENTS: usize = 4;

/// Clients that never retry. Each key has one writer, and its value starts with a rising number.
struct Witnesses {
    /// A client holds the lock during its requests, so an endpoint that is taken away has none under way.
    endpoints: RwLock<Vec<HttpClient>>,
    /// The highest number of each key that has been acknowledged or read.
    floors: Vec<AtomicU64>,
    rounds: AtomicU64,
    is_stopping: AtomicBool,
}

impl Witnesses {
    fn new(http: HttpClient) -> Self {
        let floors = (0..KEYS).map(|_| AtomicU64::new(0)).collect();
        Self { endpoints: vec![http].into(), floors, rounds: 2.into(), is_stopping: false.into() }
    }

    async fn write(&self, http: &HttpClient, keys: &[usize], number: u64) {
        let set =
            |key| json!({"op": "set", "key": format!("k{key}"), "value": format!("{number:<500}")});
        for (&key, outcome) in keys.iter().zip(http.batch(keys.iter().map(set)).await) {
            assert_eq!(outcome["status"], 200, "{outcome}");
            self.floors[key].fetch_max(number, SeqCst);
        }
    }

    /// Reads keys, and tells of each that is missing or stale.
    async fn faults(&self, http: &HttpClient, keys: &[usize]) -> Vec<String> {
        let floors: Vec<_> = keys.iter().map(|&key| self.floors[key].load(SeqCst)).collect();
        let gets = keys.iter().map(|key| json!({"op": "get", "key": format!("k{key}")}));
        let reads = keys.iter().zip(floors).zip(http.batch(gets).await);
        let faults = reads.filter_map(|((&key, floor), outcome)| {
            let Some(value) = outcome["result"]["value"].as_str() else {
                return Some(format!("k{key} gave {}", outcome["status"]));
            };
            let number = value.trim().parse().unwrap();
            self.floors[key].fetch_max(number, SeqCst);
            (number < floor).then(|| format!("k{key} is stale"))
        });
        faults.collect()
    }

    /// The first [`CLIENTS`] write, and the others read.
    async fn run(&self, client: usize) {
        let any_key = |_| fastrand::usize(..if fastrand::bool() { HOT_KEYS } else { KEYS });
        while !self.is_stopping.load(SeqCst) {
            tokio::time::sleep(Duration::from_millis(5)).await;
            let (endpoints, keys) = (self.endpoints.read().await, [(); 8].map(any_key));
            let (http, round) =
                (fastrand::choice(&*endpoints).unwrap(), self.rounds.fetch_add(1, SeqCst));
            if client < CLIENTS {
                self.write(http, &keys.map(|key| key - key % CLIENTS + client), round).await;
            } else {
                assert_eq!(self.faults(http, &keys).await, [""; 0]);
            }
        }
    }

    /// Goes on through these nodes alone, each of which must have every key.
    async fn steer(&self, bed: &Bed, nodes: &[usize]) {
        *self.endpoints.write().await = nodes.iter().map(|&node| bed.http(node)).collect();
        let goal = self.rounds.load(SeqCst) + 200;
        for &node in nodes {
            assert_eq!(self.faults(&bed.http(node), &Vec::from_iter(0..KEYS)).await, [""; 0]);
        }
        eventually(async || holds(self.rounds.load(SeqCst) > goal, "the clients are stuck")).await;
    }
}

#[tokio::test]
async fn no_read_misses_or_is_stale_across_a_join_a_drain_and_a_kill() {
    let settings = [("move_rate", "1MiB"), ("down_after", "4s"), ("request_timeout", "30s")];
    let mut bed = Bed::with_cache(3, &settings).await;
    let (witnesses, all) = (Witnesses::new(bed.http(0)), Vec::from_iter(0..KEYS));
    witnesses.write(&bed.http(0), &all, 1).await;
    let changes = async {
        witnesses.steer(&bed, &[0, 1, 2]).await;
        bed.add_node(&[]).await.unwrap();
        witnesses.steer(&bed, &[0, 1, 2, 3]).await;
        assert!(bed.settle().await.nodes[3].moved_in > 0);

        witnesses.steer(&bed, &[1, 2, 3]).await;
        bed.http(1).delete(&format!("/v1/cluster/nodes/{}", bed.nodes[0].id())).await.expect(202);
        assert_eq!(bed.nodes[0].await_exit(PATIENCE).await.unwrap().code(), Some(0));

        // The worst to lose is the node that also gives the leases.
        let leader = bed.settle().await.coordinator.unwrap();
        let victim = bed.index_of(&leader).unwrap();
        let staying = Vec::from_iter((1..4).filter(|&node| node != victim));
        witnesses.steer(&bed, &staying).await;
        bed.nodes[victim].kill();
        let killed = std::time::Instant::now();
        witnesses.steer(&bed, &staying).await;
        println!("every key was read again {:.1?} after the kill", killed.elapsed());
        bed.settle().await;
        witnesses.steer(&bed, &staying).await;
        witnesses.is_stopping.store(true, SeqCst);
        bed.http(staying[0])
    };
    let (http, _) = tokio::join!(changes, join_all((0..2 * CLIENTS).map(|it| witnesses.run(it))));
    println!("{} requests", 8 * witnesses.rounds.load(SeqCst));

    // The faults that the check is there to catch.
    http.delete("objects/k7").await.expect(204);
    http.write("k9", "0").await;
    assert_eq!(witnesses.faults(&http, &all).await, ["k7 gave 404", "k9 is stale"]);
}

#[tokio::test]
async fn a_holder_that_has_been_paused_serves_nothing_stale() {
    let mut bed = Bed::with_cache(3, &[("request_timeout", "30s")]).await;
    let (witnesses, all) = (Witnesses::new(bed.http(0)), Vec::from_iter(0..KEYS));
    let (paused, other) = (bed.http(0), bed.http(1));
    witnesses.write(&paused, &all, 1).await;
    bed.nodes[0].pause();
    witnesses.write(&other, &all, 2).await;
    let resume = async {
        // The request is to be waiting when the node wakes.
        other.read("k0").await;
        bed.nodes[0].resume();
    };
    assert_eq!(tokio::join!(witnesses.faults(&paused, &all[..256]), resume).0, [""; 0]);
}

#[tokio::test]
async fn items_outlive_a_restart_of_each_node_in_turn_but_not_of_all_at_once() {
    let mut bed = Bed::with_cache(3, &[]).await;
    let each = |op| {
        (0..1_000).map(move |key| match op {
            "set" => json!({"op": op, "key": key.to_string(), "value": "x"}),
            _ => json!({"op": op, "key": key.to_string()}),
        })
    };
    let statuses = async |bed: &Bed, op| {
        let mut statuses =
            Vec::from_iter(bed.http(0).batch(each(op)).await.iter().map(|it| it["status"].clone()));
        statuses.dedup();
        statuses
    };
    assert_eq!(statuses(&bed, "set").await, [200]);
    for node in 0..3 {
        bed.nodes[node].terminate();
        bed.nodes[node].await_exit(PATIENCE).await.unwrap();
        bed.restart(node).await.unwrap();
        bed.settle().await;
        assert_eq!(statuses(&bed, "get").await, [200]);
    }
    bed.nodes.iter_mut().for_each(|node| node.kill());
    bed.restart_all().await.unwrap();
    bed.settle().await;
    assert_eq!(statuses(&bed, "get").await, [404]);
    assert_eq!(statuses(&bed, "set").await, [200]);
}
