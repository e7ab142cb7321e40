//! A restored space, or another of the same name, is a new history. Nothing that an earlier one gave
//! means anything in it.

use super::{restore, vacant};
use crate::harness::{Bed, HttpClient, SPACE, Wire, assert_mentions, eventually, holds};
use bytes::Bytes;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use tokio::process::Command;

pub(super) async fn identity(http: &HttpClient) -> String {
    http.get("").await.expect(200).json()["identity"].as_str().unwrap().to_owned()
}

/// What clients of a space may keep.
struct Kept {
    identity: String,
    /// Of a write to `a`.
    version: String,
    watch_position: String,
    snapshot: String,
    /// Paths that go on with a listing.
    next_pages: Vec<String>,
}

impl Kept {
    /// Makes the same requests of every space, so that each lane's log has about the same entries.
    async fn gather(bed: &Bed) -> Self {
        let http = bed.http(0);
        let watch_position = bed.space(0).watch("", None).await.unwrap().position().to_owned();
        http.write("b", "second").await;
        let version = http.write("a", "first").await;
        let read = http.post("read?hold_ms=5000", json!([])).await.expect(200);
        let snapshot = read.header("etag").trim_matches('"').to_owned();
        let page = http.get("objects?limit=1").await.expect(200).json();
        let next_pages = ["objects", "schedules", "jobs"]
            .map(|route| format!("{route}?cursor={}", page["cursor"].as_str().unwrap()));
        let identity = identity(&http).await;
        Self { identity, version, watch_position, snapshot, next_pages: next_pages.into() }
    }

    fn checks(&self) -> [Value; 2] {
        [
            json!([{"op": "check", "key": "a", "version": self.version}]),
            json!([{"op": "check", "start": "a", "end": "c", "count": 2, "version": self.snapshot}]),
        ]
    }

    async fn assert_honoured(&self, bed: &Bed) {
        let http = bed.http(0);
        for after in [&self.watch_position, &self.version, &self.snapshot] {
            assert_eq!(bed.space(0).watch("", Some(after)).await.unwrap().position(), after);
        }
        for check in self.checks() {
            http.post("txn", check).await.expect(200);
        }
        http.get("objects/a").header("if-match", format!("\"{}\"", self.version)).await.expect(200);
        assert_eq!(
            http.get(&self.next_pages[0]).await.expect(200).json()["objects"][0]["key"],
            "b"
        );
    }

    async fn assert_refused(&self, bed: &Bed) {
        let http = bed.http(0);
        assert_ne!(identity(&http).await, self.identity);
        for after in [&self.watch_position, &self.version, &self.snapshot] {
            let resume = format!("last-event-id: {after}");
            let by_query = Wire::begin(&http, "GET", &format!("watch?after={after}"), &[]).await;
            for mut wire in [by_query, Wire::begin(&http, "GET", "watch", &[&resume]).await] {
                assert_mentions(&wire.head().await, &["410 Gone"]);
            }
        }
        let line = format!("watch {SPACE} --after {}", self.version);
        assert_mentions(&bed.shell().run(&line).await.failure(1), &["start a new watch"]);
        http.post(&format!("read?at={}", self.snapshot), json!([]))
            .await
            .error(410, "too_far_behind");
        for path in &self.next_pages {
            assert_mentions(&http.get(path).await.error(410, "too_far_behind"), &["another space"]);
        }
        for check in self.checks() {
            http.post("txn", check).await.error(412, "precondition_failed");
        }
        let put = http.put("objects/a", "lost").header("if-match", format!("\"{}\"", self.version));
        put.await.error(412, "precondition_failed");
    }
}

/// Gathers from the present space, which must honour that and nothing of the earlier ones.
async fn add_history(bed: &Bed, histories: &mut Vec<Kept>) {
    let kept = Kept::gather(bed).await;
    kept.assert_honoured(bed).await;
    for earlier in &*histories {
        earlier.assert_refused(bed).await;
    }
    histories.push(kept);
}

#[tokio::test]
async fn cursors_snapshots_and_versions_of_an_earlier_space_are_refused() {
    let (bed, mut histories) = (Bed::single().await, Vec::new());
    let http = bed.http(0);
    add_history(&bed, &mut histories).await;
    let file: Bytes = http.get("backup").await.expect(200).body;
    let count = || http.post("txn", json!([{"op": "add", "key": "count", "delta": 1}]));
    count().header("idempotency-key", "once").await.expect(200);

    // In the same lane.
    http.delete("").await.expect(204);
    restore(&http, SPACE, file.clone()).await.expect(201);
    add_history(&bed, &mut histories).await;
    count().header("idempotency-key", "once").await.expect(200);
    assert_eq!(http.read("count").await.unwrap(), "1", "an earlier space's reply was repeated");

    // In a new lane, whose log starts over.
    http.delete("").await.expect(204);
    http.put("/v1/spaces/acme/other", "").await.expect(201);
    http.put("", "").await.expect(201);
    add_history(&bed, &mut histories).await;
    drop(bed);

    // In a new cluster, whose ids start over too.
    let bed = vacant(1).await;
    restore(&bed.http(0), SPACE, file).await.expect(201);
    add_history(&bed, &mut histories).await;
}

#[tokio::test]
async fn spaces_that_were_stored_without_an_identity_get_one_and_keep_their_versions() {
    let mut bed = Bed::empty(&[]).await;
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0.tar.xz");
    let unpacked = Command::new("tar").args(["-xf", archive]).current_dir(bed.folder()).status();
    assert!(unpacked.await.unwrap().success());
    let index = bed.define_node(&[]);
    std::fs::rename(bed.folder().join("data"), bed.nodes[index].data()).unwrap();
    let token = std::fs::read_to_string(bed.folder().join("token")).unwrap();

    let mut seen = Vec::new();
    for _ in 0..2 {
        bed.restart(index).await.unwrap();
        bed.settle().await;
        let http = bed.http(index).with_token(token.trim());
        let identities = eventually(async || {
            let listed = http.get("/v1/spaces/acme").await.expect(200).json();
            let spaces = listed["spaces"].as_array().unwrap();
            let known = spaces.iter().filter_map(|it| Some(it["identity"].as_str()?.to_owned()));
            let known = BTreeSet::from_iter(known);
            holds(known.len() == spaces.len() && known.len() > 1, &listed).map(|()| known)
        })
        .await;
        let tag = http.get("objects/early").await.expect(200).header("etag").to_owned();
        let version: u64 = tag.trim_matches('"').parse().unwrap();
        assert!(version < 1_000 << 16, "{version} is no place in the lane's short log");
        seen.push((identities, version));
    }
    assert_eq!(seen[0], seen[1]);
}
