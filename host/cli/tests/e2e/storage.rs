//! The disk: full, damaged, or written to for a long time.

use crate::harness::{
    Bed, MIB, PATIENCE, Process, assert_mentions, eventually, files_in, holds, noise, skip,
};
use serde_json::{Value, json};
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use tokio::process::Command;

/// A small file system, in a mount namespace that ends with the process that holds it.
struct SmallDisk {
    path: PathBuf,
    _holder: Process,
}

impl SmallDisk {
    async fn mount(parent: &Path) -> Option<Self> {
        let point = parent.join("disk");
        fs::create_dir(&point).unwrap();
        let script =
            r#"unshare -rm sh -c 'mount -t tmpfs -o size=64m tmpfs "$0" && echo $$ && cat' "$0""#;
        let mut command = Command::new("sh");
        let mut holder =
            Process::start(command.args(["-c", script]).arg(&point), parent.join("disk.log"));
        let Some(pid) = holder.lines(1).await.pop() else {
            skip(&format!("it needs a tmpfs of its own: {}", holder.log()));
            return None;
        };
        Some(Self { path: format!("/proc/{pid}/root{}", point.display()).into(), _holder: holder })
    }

    /// A cluster of one node whose data folder is on such a disk.
    async fn with_node(settings: &[(&str, &str)]) -> Option<(Self, Bed)> {
        let mut bed = Bed::empty(settings).await;
        let disk = Self::mount(bed.folder()).await?;
        let index = bed.define_node(&[]);
        fs::create_dir(disk.path.join("data")).unwrap();
        symlink(disk.path.join("data"), bed.nodes[index].data()).unwrap();
        bed.restart(index).await.unwrap();
        bed.furnish(1).await;
        Some((disk, bed))
    }

    fn fill(&self) {
        let full = fs::write(self.path.join("ballast"), vec![1; 64 * MIB]).unwrap_err();
        assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path.join("ballast")).unwrap();
    }
}

#[tokio::test]
async fn a_full_disk_refuses_writes_with_the_cause_and_recovers_unaided() {
    let settings = [("disk_reserve", "8MiB"), ("checkpoint_interval", "200ms")];
    let Some((disk, mut bed)) = SmallDisk::with_node(&settings).await else { return };

    let (mut acknowledged, mut next) = (Vec::new(), 0);
    let mut write_until = async |bed: &Bed, status| {
        eventually(async || {
            next += 1;
            let reply = bed.http(0).put(&format!("objects/{next}"), noise(next, 100_000)).await;
            assert!(matches!(reply.status, 200 | 503 | 504 | 507), "{reply:?}");
            acknowledged.extend((reply.status == 200).then_some(next));
            holds(reply.status == status, &reply).map(|()| reply)
        })
        .await
    };
    for restarts in [false, true] {
        write_until(&bed, 200).await;
        disk.fill();
        assert_mentions(&write_until(&bed, 507).await.error(507, "full"), &["disk"]);
        bed.await_state(|state| state.problems.iter().any(|it| it.contains("disk")).then_some(()))
            .await;
        assert!(bed.http(0).get("objects/1").await.expect(200).body == noise(1, 100_000));
        if restarts {
            bed.nodes[0].kill();
        }
        disk.free();
        bed.restart_all().await.unwrap();
    }
    write_until(&bed, 200).await;
    for key in acknowledged {
        assert!(bed.http(0).get(&format!("objects/{key}")).await.body == noise(key, 100_000));
    }
}

/// The objects in one transaction.
const GROUP: u64 = 200;

/// Consecutive numbers give keys that are far apart, so that a flush changes many pages.
fn scattered_key(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

fn value_of(number: u64) -> String {
    format!("{number:01000}")
}

/// Sends one transaction with an operation on each object of a group, and gives its status.
async fn on_group(bed: &Bed, group: u64, operation: &str) -> u16 {
    let describe = |number| match operation {
        "set" => json!({"op": "set", "key": scattered_key(number), "value": value_of(number)}),
        _ => json!({"op": operation, "key": scattered_key(number)}),
    };
    let operations: Value = (group * GROUP..(group + 1) * GROUP).map(describe).collect();
    bed.http(0).post("txn", operations).await.status
}

async fn assert_has_group(bed: &Bed, group: u64, is_there: bool) {
    let number = group * GROUP;
    let value = bed.http(0).read(&scattered_key(number)).await;
    assert_eq!(value, is_there.then(|| value_of(number)));
}

#[tokio::test]
async fn a_disk_that_writes_have_filled_serves_reads_and_deletes_and_the_node_starts_on_it() {
    // No checkpoint comes by the clock, so all that is accepted is pending.
    let settings = [("disk_reserve", "16MiB"), ("checkpoint_interval", "1h")];
    let Some((disk, mut bed)) = SmallDisk::with_node(&settings).await else { return };
    let mut groups = 0;
    // A stop checkpoints, after which the log's room may be free for more.
    for _ in 0..3 {
        loop {
            match on_group(&bed, groups, "set").await {
                200 => groups += 1,
                507 => break,
                status => panic!("a write got {status}"),
            }
        }
        bed.nodes[0].terminate();
        bed.nodes[0].await_exit(PATIENCE).await.unwrap();
        bed.restart(0).await.unwrap();
    }
    assert!(groups * GROUP > 15_000, "it took only {groups} groups");
    for group in 0..groups / 3 {
        assert_eq!(on_group(&bed, group, "delete").await, 200);
    }
    assert!(!bed.log(0).contains("fails to write"), "{}", bed.log(0));

    // With not a byte free, first with the node's ballast and then without.
    for (has_ballast, group) in [(true, groups - 1), (false, groups - 2)] {
        bed.nodes[0].kill();
        if !has_ballast {
            fs::remove_file(bed.nodes[0].data().join("ballast")).unwrap();
        }
        disk.fill();
        bed.restart(0).await.unwrap();
        assert_eq!(on_group(&bed, groups, "set").await, 507);
        assert_has_group(&bed, group, true).await;
        assert_eq!(on_group(&bed, group, "delete").await, 200);
    }
    for group in 0..groups {
        assert_has_group(&bed, group, (groups / 3..groups - 2).contains(&group)).await;
    }
}

#[tokio::test]
async fn a_folder_reopens_with_another_number_of_shards_after_a_stop_or_a_kill() {
    const SPACES: usize = 8;
    let mut bed = Bed::start(1, &[("shards", "1"), ("checkpoint_interval", "1h")]).await;
    let path = |space, rest: &str| format!("/v1/spaces/acme/s{space}/{rest}");
    for space in 0..SPACES {
        bed.create_space(&format!("acme/s{space}"), &Default::default()).await.unwrap();
    }
    // A stop leaves the writes in the checkpoint, and a kill leaves them in the log.
    for (round, (shards, is_killed)) in
        [(8, false), (2, true), (3, false), (8, true), (1, true)].into_iter().enumerate()
    {
        for space in 0..SPACES {
            let operations = json!([
                {"op": "add", "key": "rounds", "delta": 1},
                {"op": "set", "key": format!("kept/{round}"), "value": space},
                {"op": "delete", "key": format!("latest/{round}")},
                {"op": "set", "key": format!("latest/{}", round + 1), "value": space},
            ]);
            bed.http(0).post(&path(space, "txn"), operations).await.expect(200);
        }
        if !is_killed {
            bed.stop().await;
        }
        bed.set("shards", shards).restart(0).await.unwrap();
        bed.settle().await;

        for space in 0..SPACES {
            let kept =
                (0..=round).map(|it| format!("kept/{it}")).chain([format!("latest/{}", round + 1)]);
            let mut wanted = Vec::from_iter(kept.map(|key| json!([key, space.to_string()])));
            wanted.push(json!(["rounds", (round + 1).to_string()]));
            let page =
                bed.http(0).get(&path(space, "objects?values=true")).await.expect(200).json();
            let found = page["objects"].as_array().unwrap().iter();
            let found = Vec::from_iter(found.map(|it| json!([it["key"], it["value"]])));
            assert_eq!(found, wanted, "with {shards} shards");
        }
    }
}

#[tokio::test]
async fn a_ballast_that_an_operator_has_deleted_is_made_again() {
    let bed = Bed::start(1, &[("disk_reserve", "4MiB")]).await;
    let ballast = bed.nodes[0].data().join("ballast");
    let is_whole = async || {
        let bytes = fs::metadata(&ballast).map(|file| file.len()).ok();
        holds(bytes == Some(MIB as u64), bytes)
    };
    eventually(is_whole).await;
    fs::remove_file(&ballast).unwrap();
    eventually(is_whole).await;
}

#[tokio::test]
async fn no_other_user_can_read_the_data_in_a_folder_that_is_open_to_all() {
    let mut bed = Bed::empty(&[]).await;
    let index = bed.define_node(&[]);
    let data = bed.nodes[index].data().to_owned();
    fs::create_dir(&data).unwrap();
    fs::set_permissions(&data, fs::Permissions::from_mode(0o755)).unwrap();
    bed.restart(index).await.unwrap();
    bed.furnish(1).await;
    bed.http(index).write("key", "a secret of the tenant").await;

    let assert_private = || {
        let has_secret = |file: &PathBuf| {
            fs::read(file).is_ok_and(|it| it.windows(22).any(|it| it == b"a secret of the tenant"))
        };
        let files = Vec::from_iter(files_in(&data).into_iter().filter(has_secret));
        assert!(!files.is_empty());
        for file in files {
            let mut way = file.ancestors().take_while(|path| *path != data);
            assert!(way.any(|path| path.metadata().unwrap().mode() & 0o077 == 0), "{file:?}");
        }
    };
    // It is in the log at first, and a stop puts it in the checkpoint.
    assert_private();
    bed.stop().await;
    assert_private();
}

#[tokio::test]
async fn disk_and_memory_use_follow_the_live_data() {
    let mut bed = Bed::start(1, &[("checkpoint_interval", "200ms"), ("memory", "128MiB")]).await;
    let (space, value) = (bed.space(0), noise(1, MIB / 2));
    for round in 0..600 {
        space.set((round % 4).to_string(), value.clone()).await.unwrap();
    }
    let data = bed.nodes[0].data();
    let used = eventually(async || {
        let blocks =
            files_in(data).into_iter().filter_map(|file| Some(file.metadata().ok()?.blocks()));
        let used = blocks.sum::<u64>() as usize * 512 / MIB;
        holds(used < 100, format!("{used} MiB are on disk")).map(|()| used)
    })
    .await;
    println!("300 MiB written over 2 MiB of keys left {used} MiB on disk");
    bed.await_state(|state| (state.nodes[0].bytes < 3 * MIB as u64).then_some(())).await;
    bed.restart(0).await.unwrap();
    assert!(bed.http(0).get("objects/3").await.expect(200).body == value);
}
