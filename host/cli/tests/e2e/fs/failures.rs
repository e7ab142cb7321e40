//! Nodes and mounts that are killed or stopped.

use super::{Mounted, await_nothing_left, bash, bed_for_mounts, objects, sh};
use crate::harness::{Bed, eventually, holds, noise};
use rustix::process::Signal;
use std::fs::{self, File};
use std::io::Write;
use std::process::{ExitStatus, Stdio};
use tokio::process::Child;

#[tokio::test]
async fn a_copy_of_a_tree_goes_on_as_the_mounts_node_and_leader_is_killed() {
    let Some(mut bed) = bed_for_mounts(3, 4).await else { return };
    for number in 0..200 {
        let folder = bed.folder().join(format!("tree/{}", number / 20));
        fs::create_dir_all(&folder).unwrap();
        let size = if number % 50 == 25 { 5 << 20 } else { number * 97 };
        fs::write(folder.join(number.to_string()), noise(number as u64, size)).unwrap();
    }
    let leader = bed.leader().await;
    let a = Mounted::on(&bed, leader, "a", "").await;
    let script = "cp -a tree a/; until [ -e killed ]; do cp -a tree a/; done";
    let mut copy = bash(bed.folder(), script).spawn().unwrap();
    eventually(async || holds(objects(&bed).await.len() > 60, "too early")).await;
    assert!(copy.try_wait().unwrap().is_none(), "the copy was over before the kill");
    bed.nodes[leader].kill();
    fs::write(bed.folder().join("killed"), "").unwrap();
    assert!(copy.wait().await.unwrap().success(), "{}", a.process.log());

    bed.restart(leader).await.unwrap();
    let _b = Mounted::on(&bed, (leader + 1) % 3, "b", "").await;
    assert_eq!(sh(bed.folder(), "diff -r tree b/tree; stat -c %h b/tree").await, "12\n");
}

#[tokio::test]
async fn a_killed_mount_loses_nothing_that_was_synced_and_leaves_nothing_for_good() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let mut a = Mounted::on(&bed, 0, "a", "--lease 2s --transactional").await;
    let (mut synced, mut unlinked) =
        (File::create(a.join("synced")).unwrap(), File::create(a.join("u")).unwrap());
    for file in [&mut synced, &mut unlinked] {
        file.write_all(&noise(1, 18 << 20)).and_then(|()| file.sync_all()).unwrap();
    }
    fs::remove_file(a.join("u")).unwrap();
    // In this order, as a write under the lock would fail if it outlasted the short lease.
    synced.write_all(&noise(2, 9 << 20)).unwrap();
    synced.lock().unwrap();
    a.process.stop(Signal::KILL).await;

    let b = Mounted::on(&bed, 0, "b", "--lease 2s").await;
    assert_eq!(sh(&b.path, "flock synced ls").await, "synced\n");
    assert!(fs::read(b.join("synced")).unwrap() == noise(1, 18 << 20));
    fs::remove_file(b.join("synced")).unwrap();
    await_nothing_left(&bed).await;
}

#[tokio::test]
async fn a_mount_that_was_paused_past_its_lease_writes_nothing_under_the_lock_that_it_lost() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let a = Mounted::on(&bed, 0, "a", "--lease 1s").await;
    let b = Mounted::on(&bed, 0, "b", "").await;
    // A process of its own, since each child of this one would close its copy of a descriptor, and
    // wait for the paused mount.
    let script = "exec 3<>f; flock 3; : >../locked; read -r; echo stale >&3; sync f";
    let stale = bash(&a.path, script).stdin(Stdio::piped()).spawn().unwrap();
    eventually(async || holds(bed.folder().join("locked").exists(), "not locked")).await;
    a.process.signal(Signal::STOP);
    sh(&b.path, "flock f sh -c 'echo fresh >f'").await;
    a.process.signal(Signal::CONT);
    assert!(!finish(stale).await.success());
    assert_eq!(fs::read(b.join("f")).unwrap(), b"fresh\n");
}

#[tokio::test]
async fn at_a_full_quota_each_writer_hears_of_lost_writes_and_a_large_file_can_be_deleted() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let a = Mounted::on(&bed, 0, "a", "").await;
    sh(
        &a.path,
        "echo old >f; python3 -c \"
with open('large', 'wb') as file:
    for chunk in range(300):
        file.seek(chunk << 20)
        file.write(b'x')\"",
    )
    .await;
    let open = || File::options().write(true).open(a.join("f")).unwrap();
    let (mut writer, other) = (open(), open());
    exceed(&bed, r#"{"max_objects": 100}"#).await;

    writer.write_all(b"new").unwrap();
    assert!(other.sync_all().is_err());
    drop(other);
    assert_eq!(writer.sync_all().unwrap_err().kind(), std::io::ErrorKind::StorageFull);
    drop(writer);
    assert_eq!(fs::read(a.join("f")).unwrap(), b"old\n");
    sh(&a.path, "rm large f").await;
    await_nothing_left(&bed).await;
}

/// A mount with a lease of 1 s, and a process that keeps a file open there which it has unlinked.
struct Unlinked {
    user: Child,
    mount: Mounted,
}

impl Unlinked {
    async fn keep(bed: &Bed) -> Self {
        bed.shell().pipe(b"", "fs cp - acme/shop:spare").await.text();
        let mount = Mounted::on(bed, 0, "a", "--lease 1s").await;
        fs::write(bed.folder().join("original"), noise(1, 2 << 20)).unwrap();
        let script =
            "cp ../original f; exec 3<f; rm f; : >../unlinked; read -r; cmp - ../original <&3";
        let user = bash(&mount.path, script).stdin(Stdio::piped()).spawn().unwrap();
        eventually(async || holds(bed.folder().join("unlinked").exists(), "not unlinked")).await;
        Self { user, mount }
    }

    /// The process reads the file, for the first time through the mount, and closes it.
    async fn assert_readable_until_closed(self, bed: &Bed) {
        assert!(finish(self.user).await.success());
        await_nothing_left(bed).await;
    }
}

/// Sends the line that a script waits for, and waits for its end.
async fn finish(mut script: Child) -> ExitStatus {
    tokio::io::AsyncWriteExt::write_all(script.stdin.as_mut().unwrap(), b"\n").await.unwrap();
    script.wait().await.unwrap()
}

/// Gives the tenant a quota that it is over, and waits until writes are refused.
async fn exceed(bed: &Bed, quota: &'static str) {
    let http = bed.http(0);
    http.put("/v1/tenants/acme", quota).await.expect(200);
    eventually(async || holds(http.put("objects/x", "").await.status == 507, "not full")).await;
}

/// Waits until the only mount's session has lapsed, and has the command clean up.
async fn collect_after_lapse(bed: &Bed) {
    eventually(async || holds(bed.http(0).keys("prefix=.fs/s/").await.is_empty(), "renewed")).await;
    bed.shell().run("fs rm acme/shop spare").await.text();
    let left = objects(bed).await;
    assert_eq!(left.iter().filter(|key| key.starts_with(".fs/d/")).count(), 2, "{left:?}");
}

#[tokio::test]
async fn a_mount_that_was_paused_past_its_lease_keeps_its_unlinked_files() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let file = Unlinked::keep(&bed).await;
    file.mount.process.signal(Signal::STOP);
    collect_after_lapse(&bed).await;
    file.mount.process.signal(Signal::CONT);
    file.assert_readable_until_closed(&bed).await;
}

#[tokio::test]
async fn a_mount_whose_tenant_is_full_keeps_its_unlinked_files() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let file = Unlinked::keep(&bed).await;
    exceed(&bed, r#"{"max_bytes": 1000}"#).await;
    collect_after_lapse(&bed).await;
    let log = file.mount.process.log();
    assert!(!log.contains("cannot renew the hold"), "{log}");
    file.assert_readable_until_closed(&bed).await;
}
