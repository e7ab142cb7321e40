//! The data folder: its files, and what a long time of writes leaves in it.

use crate::harness::{Bed, MIB, eventually, files_in, holds, noise};
use serde_json::json;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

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
