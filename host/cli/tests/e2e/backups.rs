//! Backups: what they keep, who may make them, and the schedule.
//!
//! A test drops one bed before it starts the next, as only a few may exist at once.

mod folders;
mod histories;
mod refusals;
mod s3;

use crate::harness::{
    Bed, HttpClient, MIB, Reply, SPACE, assert_mentions, eventually, holds, noise,
};
use atoll_backup::format::{Cells, Frame, Reader};
use atoll_client::Operation;
use bytes::Bytes;
use futures_util::future::join_all;
use serde_json::json;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

fn url_of(path: &Path) -> String {
    format!("file://{}", path.display())
}

/// The frames of cells in a sound backup.
fn frames_of(file: &[u8]) -> Vec<Cells> {
    let (mut reader, mut frames) = (Reader::default(), Vec::new());
    reader.push(file);
    while let Some(frame) = reader.poll().unwrap() {
        if let Frame::Cells(cells) = frame {
            frames.push(cells);
        }
    }
    reader.finish().unwrap();
    frames
}

async fn restore(http: &HttpClient, space: &str, file: impl Into<Bytes>) -> Reply {
    http.request("POST", &format!("/v1/spaces/{space}/restore"), file).await
}

/// A settled cluster with the tenant of [`SPACE`], but no space.
async fn vacant(nodes: usize) -> Bed {
    let mut bed = Bed::empty(&[]).await;
    bed.grow_to(nodes).await.unwrap();
    bed.http(0).put("/v1/tenants/acme", "").await.expect(201);
    bed
}

#[tokio::test]
async fn a_backup_taken_during_transfers_restores_to_the_right_total_on_fewer_nodes() {
    // So many that they fill three pages, each of which is read at another moment.
    const ACCOUNTS: usize = 9_000;
    const OPENING: usize = 100_000;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("bank.atoll");
    let bed = Bed::with_regions(3, 4, &[]).await;
    bed.deploy("bank").await;
    let open = |account: usize| json!({"account": account.to_string(), "balance": OPENING});
    let opens: Vec<_> = (0..ACCOUNTS).map(|at| Operation::call("bank", "open", open(at))).collect();
    for opens in opens.chunks(1_000) {
        bed.space(0).txn(opens).await.unwrap();
    }

    let is_done = Cell::new(false);
    let keep_transferring = async |teller: usize| {
        let space = bed.space(teller % 3);
        while !is_done.get() {
            let [from, to] = [(); 2].map(|()| fastrand::usize(..ACCOUNTS).to_string());
            let argument = json!({"from": from, "to": to, "amount": fastrand::u32(1..100)});
            space.call::<()>("bank", "transfer", &argument).await.unwrap();
        }
    };
    let back_up = async {
        let line = format!("backup {SPACE} {}", url_of(&file));
        eventually(async || {
            bed.shell().run(&line).await.text();
            let cells = frames_of(&fs::read(&file).unwrap()).concat();
            let keys: BTreeSet<_> = cells.iter().map(|(key, _)| key).collect();
            holds(keys.len() + 3 < cells.len(), "too few accounts changed after they were read")
        })
        .await;
        is_done.set(true);
    };
    tokio::join!(join_all((0..12).map(keep_transferring)), back_up);
    drop(bed);

    let bed = vacant(1).await;
    let line = format!("restore {SPACE} {} --json", url_of(&file));
    let restored = bed.shell().run(&line).await.json();
    assert_eq!((&restored["objects"], &restored["modules"]), (&json!(ACCOUNTS), &json!(["bank"])));
    let audit = bed.http(0).call("bank/audit", json!({})).await;
    assert_eq!(audit, json!({"accounts": ACCOUNTS, "total": ACCOUNTS * OPENING}));
}

#[tokio::test]
async fn a_backup_goes_on_through_the_leaders_death_and_shows_one_moment() {
    // With no checkpoint, the next leader still has the log that the backup needs.
    let mut bed = Bed::start(3, &[("checkpoint_interval", "1h")]).await;
    let leader = bed.leader().await;
    let (space, http) = (bed.space((leader + 1) % 3), bed.http((leader + 1) % 3));
    // Between the two ends lies more than the sockets can hold, so the backup waits for its reader.
    let set_ends = |value| ["a", "z"].map(|key| Operation::set(key, value));
    space.txn(&set_ends("old")).await.unwrap();
    for batch in 0..24 {
        let set = |at| Operation::set(format!("m/{batch}/{at}"), format!("{at:2000}"));
        space.txn(&Vec::from_iter((0..500).map(set))).await.unwrap();
    }

    let (mut backup, mut file) = (space.backup().await.unwrap(), Vec::new());
    while file.len() < MIB {
        file.extend(backup.chunk().await.unwrap().unwrap());
    }
    space.txn(&set_ends("new")).await.unwrap();
    bed.nodes[leader].kill();
    while let Some(chunk) = backup.chunk().await.unwrap() {
        file.extend(chunk);
    }

    bed.restart(leader).await.unwrap();
    bed.settle().await;
    assert_eq!(restore(&http, "acme/copy", file).await.expect(201).json()["objects"], 12_002);
    for key in ["a", "z"] {
        let copied = http.get(&format!("/v1/spaces/acme/copy/objects/{key}")).await;
        assert_eq!(copied.expect(200).text(), "new");
    }
}

#[tokio::test]
async fn modules_large_objects_expiry_ids_and_options_are_restored_on_more_nodes() {
    let bed = Bed::single().await;
    let (http, large) = (bed.http(0), noise(1, 2 * MIB + 5));
    let options = json!({"regions": 4, "replication": "invalidate", "isolation": "fresh"});
    let mut space = http.put("", options.to_string()).await.expect(200).json();
    bed.deploy("probe").await;
    let module = http.get("modules/probe").await.expect(200).json();
    http.write("large", noise(2, 3 * MIB / 2)).await;
    http.write("large", large.clone()).await;
    http.write("empty", "").await;
    http.write("deleted", "soon").await;
    http.delete("objects/deleted").await.expect(204);
    http.call("probe/write", json!({"key": "sparse", "offset": 50_000, "value": "end"})).await;
    http.call("probe/set", json!({"key": "lease", "value": "held", "ttl_ms": 3_600_000})).await;
    let lease = http.call("probe/stat", json!({"key": "lease"})).await;
    let id = http.call("probe/allocate", json!({"value": "by id"})).await;
    let file = http.get("backup").await.expect(200).body;
    drop(bed);

    let bed = vacant(3).await;
    let restored = restore(&bed.http(1), SPACE, file).await.expect(201).json();
    assert_ne!(restored["space"]["identity"], space["identity"]);
    space["identity"] = restored["space"]["identity"].clone();
    assert_eq!(restored["space"], space);
    assert_eq!((&restored["source"], &restored["objects"]), (&json!(SPACE), &json!(5)));
    let http = bed.http(2);
    assert_eq!(http.keys("").await, ["empty", "large", "lease", "sparse"]);
    assert!(http.get("objects/large").await.expect(200).body == large);
    assert_eq!(http.read("empty").await.unwrap(), "");
    assert!(http.read("sparse").await.unwrap() == "\0".repeat(50_000) + "end");
    let copy = http.get("modules/probe").await.expect(200).json();
    for field in ["sha256", "size", "functions", "jobs"] {
        assert_eq!(copy[field], module[field], "{field}");
    }
    assert_eq!(http.call("probe/get", json!({"id": id})).await, "by id");
    let copy = http.call("probe/stat", json!({"key": "lease"})).await;
    assert!(lease["expires_at_ms"].is_u64(), "{lease}");
    assert_eq!(copy["expires_at_ms"], lease["expires_at_ms"]);

    http.call("probe/write", json!({"key": "large", "offset": 1, "value": "new"})).await;
    let changed = [&large[..1], b"new", &large[4..]].concat();
    assert!(bed.http(0).get("objects/large").await.expect(200).body == changed);
}

#[tokio::test]
async fn only_an_owner_backs_up_and_restores_and_only_within_its_tenant_and_quotas() {
    let bed = Bed::single().await;
    let admin = bed.http(0);
    for key in ["a", "b", "c"] {
        admin.write(key, "secret").await;
    }
    let owner = admin.with_token(&bed.token("acme", "owner").await);
    let file = owner.get("backup").await.expect(200).body;
    for role in ["write", "read", "call"] {
        let member = admin.with_token(&bed.token("acme", role).await);
        member.get("backup").await.error(403, "forbidden");
        restore(&member, "acme/copy", file.clone()).await.error(403, "forbidden");
    }
    let rival = admin.with_token(&bed.token("rival", "owner").await);
    rival.get("backup").await.error(404, "not_found");
    for space in [SPACE, "acme/copy"] {
        restore(&rival, space, file.clone()).await.error(404, "not_found");
    }

    let target = bed.folder().join("named-by-a-tenant");
    owner.get(&format!("backup?url={}", url_of(&target))).await.error(400, "invalid");
    assert!(!target.exists());

    admin.write("a", "newer").await;
    assert_mentions(&restore(&owner, SPACE, file.clone()).await.error(409, "conflict"), &[SPACE]);
    assert_eq!(admin.read("a").await.unwrap(), "newer");
    bed.create_cache("acme/cache").await;
    let refusal = owner.get("/v1/spaces/acme/cache/backup").await.error(400, "invalid");
    assert_mentions(&refusal, &["cache space"]);

    admin.put("/v1/tenants/rival", json!({"max_objects": 2}).to_string()).await.expect(200);
    let refusal = restore(&rival, "rival/gift", file.clone()).await.error(507, "full");
    assert_mentions(&refusal, &["max_objects"]);
    assert_eq!(rival.get("/v1/tenants/rival").await.expect(200).json()["spaces"], 0);

    restore(&owner, "acme/copy", file).await.expect(201);
    assert_eq!(owner.get("/v1/spaces/acme/copy/objects/a").await.expect(200).text(), "secret");
}

#[tokio::test]
async fn the_schedule_keeps_its_newest_backups_and_deletes_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let url = url_of(folder.path());
    let settings = [("backup_url", url.as_str()), ("backup_interval", "1s"), ("backup_keep", "2")];
    let bed = Bed::start(3, &settings).await;
    let identity = histories::identity(&bed.http(0)).await;
    let ours = folder.path().join(format!("{SPACE}/id={identity}"));
    fs::create_dir_all(&ours).unwrap();
    let spared = ["2001-01-01T00-00-00.000Z.atoll", "notes.txt"];
    let unfinished = "2001-01-01T00-00-00.000Z-auto.atoll#1";
    for name in [spared[0], spared[1], unfinished] {
        fs::write(ours.join(name), "old").unwrap();
    }

    bed.http(0).write("key", "value").await;
    folders::await_turnover(&ours).await;
    assert!(spared.iter().all(|name| ours.join(name).exists()) && !ours.join(unfinished).exists());

    let restored = bed.shell().run(&format!("restore acme/copy {url} --json")).await.json();
    assert_mentions(restored["url"].as_str().unwrap(), &["/acme/shop/", "-auto.atoll"]);
    let copied = bed.http(0).get("/v1/spaces/acme/copy/objects/key").await;
    assert_eq!(copied.expect(200).text(), "value");

    let mut made = 0;
    for index in 0..3 {
        let page = bed.http(index).get("/metrics").await.expect(200).text();
        let count = page.lines().find_map(|line| line.strip_prefix("atoll_backups_total "));
        made += count.unwrap().parse::<u64>().unwrap();
    }
    assert!(made >= 3, "the nodes count {made} backups");
}
