//! Disks that are full, of the node's own data or of another program's.

use crate::harness::{
    Bed, MIB, PATIENCE, Process, assert_mentions, eventually, holds, noise, skip,
};
use FileSystem::{Ext4, Tmpfs};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use tokio::process::Command;

const DISK_BYTES: usize = 64 * MIB;
/// No checkpoint comes by the clock, so only the want of room moves a node to write or to compact.
const UNHURRIED: [(&str, &str); 2] = [("disk_reserve", "16MiB"), ("checkpoint_interval", "1h")];

#[derive(Clone, Copy, Debug)]
enum FileSystem {
    Tmpfs,
    /// On an image, through a loop device, which takes root.
    Ext4,
}

/// A small file system, in a mount namespace that ends with the process that holds it.
struct SmallDisk {
    path: PathBuf,
    _holder: Process,
}

impl SmallDisk {
    async fn mount(kind: FileSystem, parent: &Path) -> Option<Self> {
        let point = parent.join("disk");
        fs::create_dir(&point).unwrap();
        let (namespaces, mount) = match kind {
            Tmpfs => ("-rm", r#"mount -t tmpfs -o size="$1" tmpfs "$0""#),
            Ext4 => (
                "-m",
                r#"truncate -s "$1" "$0.img" && mkfs.ext4 -q -m 0 -T default -b 4096 "$0.img" &&
                   mount -o loop "$0.img" "$0""#,
            ),
        };
        let script = format!("unshare {namespaces} sh -c '{mount} && echo $$ && cat' \"$0\" $1");
        let mut command = Command::new("sh");
        command.args(["-c", &script]).arg(&point).arg(DISK_BYTES.to_string());
        let mut holder = Process::start(&mut command, parent.join("disk.log"));
        let Some(pid) = holder.lines(1).await.pop() else {
            skip(&format!("it needs a file system of its own, {kind:?}: {}", holder.log()));
            return None;
        };
        Some(Self { path: format!("/proc/{pid}/root{}", point.display()).into(), _holder: holder })
    }

    /// A cluster of one node whose data folder is on such a disk.
    async fn with_node(kind: FileSystem, settings: &[(&str, &str)]) -> Option<(Self, Bed)> {
        let mut bed = Bed::empty(settings).await;
        let disk = Self::mount(kind, bed.folder()).await?;
        let index = bed.define_node(&[]);
        fs::create_dir(disk.path.join("data")).unwrap();
        symlink(disk.path.join("data"), bed.nodes[index].data()).unwrap();
        bed.restart(index).await.unwrap();
        bed.furnish(1).await;
        Some((disk, bed))
    }

    /// Takes all the room that is left, as another program might.
    fn fill(&self) {
        let full = fs::write(self.path.join("filler"), vec![1; DISK_BYTES]).unwrap_err();
        assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
    }

    fn free(&self) {
        fs::remove_file(self.path.join("filler")).unwrap();
    }
}

/// Numbered objects of one size, which are written in groups, a transaction each.
#[derive(Clone, Copy)]
struct Objects {
    value_bytes: usize,
    in_group: usize,
}

const SMALL: Objects = Objects { value_bytes: 200, in_group: 1_000 };
const LARGE: Objects = Objects { value_bytes: 100_000, in_group: 5 };

impl Objects {
    /// Consecutive numbers give keys that are far apart, so no part of the checkpoint dies whole.
    fn key(number: usize) -> String {
        format!("{:016x}", (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    fn value(self, number: usize) -> &'static str {
        static TEXT: LazyLock<String> = LazyLock::new(|| hex::encode(noise(1, MIB / 4)));
        &TEXT[number * 7_919 % (TEXT.len() - self.value_bytes)..][..self.value_bytes]
    }

    fn numbers(self, group: usize) -> impl Iterator<Item = usize> {
        group * self.in_group..(group + 1) * self.in_group
    }

    /// Gives the transaction's status.
    async fn set(self, bed: &Bed, group: usize) -> u16 {
        let set = |number| {
            let (key, value) = (Self::key(number), self.value(number));
            format!(r#"{{"op":"set","key":"{key}","value":"{value}"}}"#)
        };
        commit(bed, self.numbers(group).map(set)).await
    }

    /// Sets groups from `groups` on until one gets 507, and gives how many there are then.
    async fn set_until_full(self, bed: &Bed, mut groups: usize) -> usize {
        loop {
            match self.set(bed, groups).await {
                200 => groups += 1,
                507 => return groups,
                status => panic!("a write got {status}"),
            }
            self.assert_is(bed, (groups - 1) * self.in_group, true).await;
        }
    }

    async fn delete_nine_in_ten(self, bed: &Bed, group: usize) {
        let delete = |number| format!(r#"{{"op":"delete","key":"{}"}}"#, Self::key(number));
        let doomed = self.numbers(group).filter(|number| number % 10 != 0);
        assert_eq!(commit(bed, doomed.map(delete)).await, 200, "a delete in group {group}");
    }

    async fn assert_is(self, bed: &Bed, number: usize, is_there: bool) {
        let found = bed.http(0).read(&Self::key(number)).await;
        assert!(found.as_deref() == is_there.then(|| self.value(number)), "object {number}");
    }

    /// Reads two objects of a group, of which the second is among the nine in ten.
    async fn assert_group(self, bed: &Bed, group: usize, is_thinned: bool) {
        for number in self.numbers(group).take(2) {
            self.assert_is(bed, number, !is_thinned || number % 10 == 0).await;
        }
    }
}

async fn commit(bed: &Bed, operations: impl Iterator<Item = String>) -> u16 {
    let body = format!("[{}]", Vec::from_iter(operations).join(","));
    bed.http(0).request("POST", "txn", body).await.status
}

async fn fill_restart_delete_and_write_again(kind: FileSystem, objects: Objects) {
    let Some((_disk, mut bed)) = SmallDisk::with_node(kind, &UNHURRIED).await else { return };
    // A stop checkpoints, after which the log's room may be free for more.
    let groups = objects.set_until_full(&bed, 0).await;
    bed.nodes[0].terminate();
    assert!(bed.nodes[0].await_exit(PATIENCE).await.unwrap().success());
    bed.restart(0).await.unwrap();
    let groups = objects.set_until_full(&bed, groups).await;
    let bytes = groups * objects.in_group * objects.value_bytes;
    println!("{kind:?} took {} MiB of values of {} B", bytes / MIB, objects.value_bytes);
    assert!(bytes > DISK_BYTES / 4, "it took only {bytes} bytes");
    bed.restart(0).await.unwrap();

    for group in 0..groups {
        objects.delete_nine_in_ten(&bed, group).await;
        objects.assert_group(&bed, group, true).await;
    }
    // More than the log's room alone could take.
    let all_groups = groups + groups * 2 / 3;
    for group in groups..all_groups {
        eventually(async || {
            objects.assert_is(&bed, 0, true).await;
            let status = objects.set(&bed, group).await;
            assert!(matches!(status, 200 | 507), "a write got {status}");
            holds(status == 200, format!("it is full at group {group}, of {groups} before"))
        })
        .await;
    }
    bed.restart(0).await.unwrap();
    for group in 0..all_groups {
        objects.assert_group(&bed, group, group < groups).await;
    }
    assert!(!bed.log(0).contains("fails to write"), "{}", bed.log(0));
}

#[tokio::test]
async fn deletes_make_room_on_a_tmpfs_that_is_full_of_small_objects() {
    fill_restart_delete_and_write_again(Tmpfs, SMALL).await;
}

#[tokio::test]
async fn deletes_make_room_on_a_tmpfs_that_is_full_of_large_objects() {
    fill_restart_delete_and_write_again(Tmpfs, LARGE).await;
}

#[tokio::test]
async fn deletes_make_room_on_an_ext4_that_is_full_of_small_objects() {
    fill_restart_delete_and_write_again(Ext4, SMALL).await;
}

#[tokio::test]
async fn deletes_make_room_on_an_ext4_that_is_full_of_large_objects() {
    fill_restart_delete_and_write_again(Ext4, LARGE).await;
}

#[tokio::test]
async fn a_node_starts_and_serves_reads_with_not_a_byte_free_and_deletes_while_it_has_ballast() {
    for kind in [Tmpfs, Ext4] {
        let Some((disk, mut bed)) = SmallDisk::with_node(kind, &UNHURRIED).await else { return };
        // The first group is in the checkpoint, and the second only in the log.
        assert_eq!(SMALL.set(&bed, 0).await, 200);
        bed.stop().await;
        bed.restart(0).await.unwrap();
        assert_eq!(SMALL.set(&bed, 1).await, 200);

        for has_ballast in [true, false] {
            bed.nodes[0].kill();
            if !has_ballast {
                fs::remove_file(bed.nodes[0].data().join("ballast")).unwrap();
            }
            disk.fill();
            bed.restart(0).await.unwrap();
            assert_eq!(SMALL.set(&bed, 2).await, 507, "{kind:?}");
            if has_ballast {
                SMALL.delete_nine_in_ten(&bed, 0).await;
            }
            SMALL.assert_group(&bed, 0, true).await;
            SMALL.assert_group(&bed, 1, false).await;
        }
        disk.free();
        eventually(async || holds(SMALL.set(&bed, 2).await == 200, "writes are refused")).await;
    }
}

#[tokio::test]
async fn a_disk_that_another_program_fills_refuses_writes_with_the_cause_and_recovers_unaided() {
    let settings = [("disk_reserve", "8MiB"), ("checkpoint_interval", "200ms")];
    let Some((disk, mut bed)) = SmallDisk::with_node(Tmpfs, &settings).await else { return };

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
