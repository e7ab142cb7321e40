//! What earlier builds have left: data folders, backups and compiled guests, from
//! `scripts/make-fixture`. When this fails, it is the code that must change.

use crate::harness::{Bed, HttpClient, Reply, files_in};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use tokio::process::Command;

const YEAR_2100_MS: u64 = 4_102_444_800_000;

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// A node on an archive's data folder, and a client with its tenant's token.
async fn open(archive: &Path, settings: &[(&str, &str)]) -> (Bed, HttpClient) {
    println!("{} with {settings:?}", archive.display());
    let mut bed = Bed::empty(settings).await;
    let unpacked = Command::new("tar").arg("-xf").arg(archive).current_dir(bed.folder()).status();
    assert!(unpacked.await.unwrap().success());
    let index = bed.define_node(&[]);
    fs::rename(bed.folder().join("data"), bed.nodes[index].data()).unwrap();
    bed.restart(index).await.unwrap();
    bed.settle().await;
    let token = fs::read_to_string(bed.folder().join("token")).unwrap();
    let http = bed.http(index).with_token(token.trim());
    (bed, http)
}

#[tokio::test]
async fn a_folder_from_before_there_were_shards_opens_with_any_number_of_them() {
    for shards in ["1", "2", "8"] {
        let (_bed, http) = open(&fixtures().join("2166647.tar.xz"), &[("shards", shards)]).await;
        check_tenant(&http).await;
        Shop { http: &http, space: "acme/shop" }.check().await;
    }
}

#[tokio::test]
async fn the_folders_backups_and_guests_of_earlier_builds_still_work() {
    let mut with_all_languages = 0;
    for archive in files_in(&fixtures()) {
        let (bed, http) = open(&archive, &[]).await;
        let folder = bed.folder();
        let read = |name: &str| fs::read(folder.join(name)).unwrap();
        check_tenant(&http).await;
        http.request("POST", "/v1/spaces/acme/copy/restore", read("shop.atoll")).await.expect(201);
        for space in ["acme/shop", "acme/copy"] {
            Shop { http: &http, space }.check().await;
            let file = bed.shell().run(&format!("fs cp {space}:notes.txt -")).await;
            assert_eq!(file.text(), "first line\nsecond line\nthird");
        }

        http.put("/v1/spaces/acme/late/modules/probe", read("probe.wasm")).await.expect(200);
        Shop { http: &http, space: "acme/late" }.check_guest().await;
        let job = bed.shell().run("run acme/late probe lockstep 2 --workers 2").await;
        assert_eq!(job.json(), json!([2, 4]));

        // The first archive has only a guest in Rust.
        if folder.join("guests.atoll").exists() {
            let backup = read("guests.atoll");
            http.request("POST", "/v1/spaces/acme/twin/restore", backup).await.expect(201);
            check_languages(&http, "acme/guests").await;
            check_languages(&http, "acme/twin").await;
            with_all_languages += 1;
        }
    }
    assert!(with_all_languages > 0);
}

/// Each `add` gives a total, how often it has been called by a global's count, and random numbers.
async fn check_languages(http: &HttpClient, space: &str) {
    let mut total = 3;
    for language in ["python", "js", "c"] {
        let call = async |function: &str, argument| {
            let path = format!("/v1/spaces/{space}/call/{language}/{function}");
            http.post(&path, argument).await.expect(200).json()
        };
        let mut numbers = HashSet::new();
        for _ in 0..4 {
            let result = call("add", json!({"key": "sum", "delta": 1})).await;
            let (counts, drawn) = result.as_array().unwrap().split_at(2);
            total += 1;
            assert_eq!(counts, [total, 1], "{language}");
            assert!(drawn.iter().all(|it| numbers.insert(it.to_string())), "{language}: {drawn:?}");
        }
        for _ in 0..2 {
            call("say", json!({})).await;
        }
        let logs = http.get(&format!("/v1/spaces/{space}/logs")).await.expect(200).text();
        assert_eq!(logs.matches(&format!("said in {language}")).count(), 2, "{logs}");
    }
}

async fn check_tenant(http: &HttpClient) {
    let get = async |path: &str| http.get(path).await.expect(200);
    assert_eq!(get("/v1/me").await.json()["role"], "owner");
    assert_eq!(get("/v1/tenants/acme").await.json()["max_spaces"], 9);
    for (space, kind) in [("shop", "durable"), ("sessions", "memory"), ("late", "durable")] {
        assert_eq!(get(&format!("/v1/spaces/acme/{space}")).await.json()["kind"], kind);
    }
    assert_eq!(get("/v1/spaces/acme/sessions/objects/early").await.text(), "checkpointed");
    assert_eq!(get("/v1/spaces/acme/sessions/objects/late").await.text(), "only-logged");
    http.put("/v1/spaces/acme/sessions/objects/new", "").await.expect(200);
}

struct Shop<'a> {
    http: &'a HttpClient,
    space: &'a str,
}

impl Shop<'_> {
    async fn get(&self, path: &str) -> Reply {
        self.http.get(&format!("/v1/spaces/{}/{path}", self.space)).await.expect(200)
    }

    async fn call(&self, function: &str, argument: Value) -> Value {
        let path = format!("/v1/spaces/{}/call/probe/{function}", self.space);
        self.http.post(&path, argument).await.expect(200).json()
    }

    /// All that the script stored. It adds a third line to the file.
    async fn check(&self) {
        let mut large: String = (1..=4_000).map(|number| format!("{number}\n")).collect();
        large.replace_range(8_190..8_196, "across");
        let id = self.get("objects/id").await.text();
        let objects = [
            ("changed", "new"),
            ("count", "42"),
            ("early", "checkpointed"),
            ("empty", ""),
            ("expiring", "in 2100"),
            ("id", &id),
            ("large", &large),
            ("late", "only-logged"),
        ];
        let listed = self.get("objects?values=true").await.json();
        let listed = listed["objects"].as_array().unwrap().iter();
        let listed = listed.map(|it| (it["key"].as_str().unwrap(), &it["value"]));
        let listed = listed.filter(|(key, _)| !key.starts_with(".fs/"));
        let listed: Vec<_> = listed.map(|(key, value)| (key, value.as_str().unwrap())).collect();
        assert_eq!(listed, objects, "{}", self.space);

        let expiring = self.get("objects/expiring").await;
        assert_eq!(expiring.header("atoll-expires-at-ms"), YEAR_2100_MS.to_string());
        assert_eq!(self.call("get", json!({"id": id})).await, "allocated");
        let schedules = self.get("schedules").await.json();
        let yearly = json!({
            "id": "yearly", "module": "probe", "function": "add", "args": {"key": "count", "delta": 1},
            "at_ms": YEAR_2100_MS, "every_ms": 31_536_000_000u64, "state": "waiting",
        });
        for (field, value) in yearly.as_object().unwrap() {
            assert_eq!(schedules["schedules"][0][field], *value, "{}", self.space);
        }
        let appended = self.call("append_file", json!({"path": "notes.txt", "text": "third"}));
        assert_eq!(appended.await, "first line\nsecond line\nthird");
    }

    /// The imports for objects, schedules and the caller, in a space that is empty.
    async fn check_guest(&self) {
        let id = self.call("allocate", json!({"value": "hello"})).await;
        let calls = [
            ("write", json!({"id": id, "offset": 4, "value": "!!"}), json!(null)),
            ("read", json!({"id": id, "offset": 3, "length": 9}), json!("l!!")),
            ("set", json!({"key": "a", "value": "1", "ttl_ms": 3_600_000}), json!(null)),
            ("add", json!({"key": "b", "delta": 2}), json!(null)),
            ("scan", json!({}), json!({"entries": [["a", "1"], ["b", "2"]], "rest": null})),
            ("delete", json!({"key": "a"}), json!(null)),
            ("get_many", json!({"keys": ["a", "b"]}), json!([null, "2"])),
            ("enqueue", json!({"id": "t", "function": "now", "delay_ms": 3_600_000}), json!("t")),
            ("cancel", json!("t"), json!(true)),
        ];
        for (function, argument, result) in calls {
            assert_eq!(self.call(function, argument).await, result, "{function}");
        }
        for _ in 0..2 {
            assert_eq!(self.call("counter", json!({})).await, 1);
        }
        assert_eq!(self.call("stat", json!({"key": "b"})).await["size"], 1);
        assert_eq!(self.call("caller", json!({})).await["role"], "owner");
    }
}
