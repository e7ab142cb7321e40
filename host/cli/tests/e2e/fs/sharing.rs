//! Several mounts of one space.

use super::{Mounted, bash, bed_for_mounts, sh};
use crate::harness::{Bed, Shell, eventually, holds, noise};
use futures_util::future::join_all;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;

async fn three_mounts(bed: &Bed) -> Vec<Mounted> {
    join_all(
        ["a", "b", "c"].iter().enumerate().map(|(node, name)| Mounted::on(bed, node, name, "")),
    )
    .await
}

/// Runs `work` on a thread for each mount.
fn on_each<T: Send>(mounts: &[Mounted], work: impl Fn(usize, &Mounted) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let start = |(index, mount)| {
            let work = &work;
            scope.spawn(move || work(index, mount))
        };
        let threads: Vec<_> = mounts.iter().enumerate().map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[tokio::test]
async fn three_mounts_create_thirty_thousand_files_in_one_directory_with_no_conflict() {
    let Some(bed) = bed_for_mounts(3, 4).await else { return };
    let mounts = three_mounts(&bed).await;
    fs::create_dir(mounts[0].join("all")).unwrap();
    let total = async |name: &str| {
        let stats = bed.http(0).get("/v1/stats").await.json();
        let sources = stats["sources"].as_array().unwrap().iter();
        let rows = sources.flat_map(|source| source["tenants"].as_array().unwrap());
        rows.map(|row| row[name].as_u64().unwrap()).sum::<u64>()
    };
    // The mounts have raced for the top directory. A check that fails counts as an error.
    eventually(async || holds(total("commits").await >= 5, "not counted yet")).await;
    let before = (total("conflicts").await, total("errors").await);
    on_each(&mounts, |index, mount| {
        (0..10_000).for_each(|n| {
            drop(File::create_new(mount.join(&format!("all/{n:04}-{index}"))).unwrap())
        });
    });
    eventually(async || holds(total("commits").await > 30_000, "not counted yet")).await;
    assert_eq!((total("conflicts").await, total("errors").await), before);

    let wanted: Vec<_> = (0..30_000).map(|n| format!("{:04}-{}", n / 3, n % 3)).collect();
    for names in on_each(&mounts, |_, mount| {
        let entries = fs::read_dir(mount.join("all")).unwrap();
        Vec::from_iter(entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()))
    }) {
        assert!(names == wanted);
    }
    // A rename is a few cells, whatever is below it.
    let mut watch = bed.space(0).watch(".fs/e/", None).await.unwrap();
    fs::rename(mounts[0].join("all"), mounts[0].join("moved")).unwrap();
    assert_eq!(watch.next().await.unwrap().changes.len(), 2);
    assert!(mounts[1].join("moved/9999-2").exists());
}

#[tokio::test]
async fn stats_after_a_listing_share_their_requests_and_a_later_open_sees_a_change() {
    let Some(mut bed) = bed_for_mounts(1, 1).await else { return };
    let writer = Mounted::on(&bed, 0, "writer", "").await;
    sh(&writer.path, "mkdir all && for n in $(seq 100 399); do echo $n >all/$n; done").await;
    let shell = Shell::new(&bed.urls(0), &bed.token("acme", "read").await);
    let reader = Mounted::with(&shell, &bed, "reader", "--cache-time 1h").await;
    let stat = |number: u32| fs::metadata(reader.join(&format!("all/{number}"))).unwrap().len();
    assert!((100..200).all(|number| stat(number) == 4));
    // The last window has reached past 399, so these need no node.
    bed.nodes[0].pause();
    assert!((200..400).all(|number| stat(number) == 4));
    bed.nodes[0].resume();
    fs::write(writer.join("all/399"), "changed").unwrap();
    assert_eq!(fs::read_to_string(reader.join("all/399")).unwrap(), "changed");
}

#[tokio::test]
async fn races_between_mounts_have_one_winner() {
    let Some(bed) = bed_for_mounts(3, 4).await else { return };
    let mounts = three_mounts(&bed).await;
    let barrier = std::sync::Barrier::new(3);
    for round in 0..25 {
        let at = |mount: &Mounted, name: &str| mount.join(&name.replace('#', &round.to_string()));
        ["d#", "x#", "y#"].iter().for_each(|name| fs::create_dir(at(&mounts[0], name)).unwrap());
        let wins = on_each(&mounts, |index, mount| {
            barrier.wait();
            let created = File::create_new(at(mount, "f#")).map_err(|error| error.kind());
            assert!(matches!(created, Ok(_) | Err(ErrorKind::AlreadyExists)), "{created:?}");
            barrier.wait();
            File::options()
                .append(true)
                .create(true)
                .open(at(mount, "log#"))
                .unwrap()
                .write_all(&[b'a' + index as u8])
                .unwrap();
            barrier.wait();
            let emptied = match index {
                0 => fs::remove_dir(at(mount, "d#")).is_ok(),
                1 => fs::write(at(mount, "d#/f"), "").is_ok(),
                _ => false,
            };
            barrier.wait();
            let moves = [("x#", "y#/x"), ("y#", "x#/y")].get(index).copied();
            let moved =
                moves.is_some_and(|it| fs::rename(at(mount, it.0), at(mount, it.1)).is_ok());
            [created.is_ok(), emptied, moved]
        });
        for race in 0..3 {
            assert_eq!(wins.iter().filter(|won| won[race]).count(), 1, "race {race}: {wins:?}");
        }
        let mut log = fs::read(at(&mounts[2], "log#")).unwrap();
        log.sort_unstable();
        assert_eq!(log, b"abc");
    }
}

#[tokio::test]
async fn mounts_agree_on_close_to_open_and_share_locks() {
    let Some(bed) = bed_for_mounts(3, 1).await else { return };
    // Far longer than the test, so that nothing is right just because time has passed.
    let a = Mounted::on(&bed, 0, "a", "--cache-time 1h").await;
    let b = Mounted::on(&bed, 1, "b", "--cache-time 1h").await;
    assert!(!b.join("f").exists());
    for (seed, size) in [(1, 10), (2, 3 << 20), (3, 3 << 20), (4, 5), (5, 0)] {
        fs::write(a.join("f"), noise(seed, size)).unwrap();
        assert!(fs::read(b.join("f")).unwrap() == noise(seed, size));
    }
    sh(&a.path, "mv f backup; echo new >f").await;
    assert_eq!(fs::read(b.join("f")).unwrap(), b"new\n");

    let (held, wanted) = (File::open(a.join("f")).unwrap(), File::open(b.join("f")).unwrap());
    held.lock_shared().unwrap();
    assert!(wanted.try_lock().is_err() && wanted.try_lock_shared().is_ok());
    wanted.unlock().unwrap();
    assert_eq!(sh(&b.path, "timeout 0.3 flock f true || echo $?").await, "124\n");
    let mut waiter = bash(&b.path, "flock f true").spawn().unwrap();
    drop(held);
    assert!(waiter.wait().await.unwrap().success());

    let count = r#"python3 - <<'END'
import sqlite3
db = sqlite3.connect("shared.db", timeout=50, isolation_level=None)
for _ in range(15):
    db.execute("begin immediate")
    db.execute("create table if not exists t(n)")
    db.execute("insert into t select count(*) from t")
    db.execute("commit")
END"#;
    tokio::join!(sh(&a.path, count), sh(&b.path, count));
    let query = "import sqlite3; print(*sqlite3.connect('shared.db').execute('select count(distinct n) from t').fetchone())";
    assert_eq!(sh(&a.path, &format!("python3 -c \"{query}\"")).await, "30\n");
}

#[tokio::test]
async fn a_transactional_files_writes_appear_at_once_and_a_plain_ones_by_themselves() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let (a, b) = (Mounted::on(&bed, 0, "a", "").await, Mounted::on(&bed, 0, "b", "").await);
    fs::create_dir(a.join("whole")).unwrap();
    bed.shell().run("fs data acme/shop whole transactional").await.text();
    let mut bytes = noise(1, 6 << 20).to_vec();
    fs::write(a.join("whole/f"), &bytes).unwrap();

    let file = File::options().read(true).write(true).open(a.join("whole/f")).unwrap();
    // The second is more than one transaction can take.
    for (offset, length) in [(5, 100), (3 << 20, 20 << 20)] {
        let (before, new) = (bytes.clone(), noise(2, length));
        file.write_all_at(&new, offset as u64).unwrap();
        bytes.resize(bytes.len().max(offset + length), 0);
        bytes[offset..][..length].copy_from_slice(&new);
        let plain = File::create(a.join("plain")).unwrap();
        plain.write_all_at(&new[..50], 0).unwrap();
        let shell = bed.shell();
        eventually(async || {
            holds(shell.run("fs cp acme/shop:plain -").await.stdout == new[..50], "pending")
        })
        .await;

        assert!(fs::read(b.join("whole/f")).unwrap() == before);
        assert!(fs::read(a.join("whole/f")).unwrap() == bytes);
        file.sync_all().unwrap();
        assert!(fs::read(b.join("whole/f")).unwrap() == bytes);
    }
}

#[tokio::test]
async fn a_transactional_file_is_rewritten_in_one_step_and_no_other_commit_is_lost() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let a = Mounted::on(&bed, 0, "a", "--transactional").await;
    let b = Mounted::on(&bed, 0, "b", "").await;
    fs::write(a.join("f"), "old").unwrap();
    // Neither the truncation nor another opener's close commits it.
    let script = "exec 3>a/f; cat b/f; python3 -c \"
import os
os.write(3, b'ne')
os.system('touch a/f; cat b/f')
os.write(3, b'w')\"; cat b/f";
    assert_eq!(sh(bed.folder(), script).await, "oldoldnew");

    let open = |mount: &Mounted| File::options().write(true).open(mount.join("f")).unwrap();
    let (large, small) = (open(&a), open(&b));
    large.write_all_at(&noise(1, 9 << 20), 100).unwrap();
    small.write_all_at(b"N", 0).and_then(|()| small.sync_all()).unwrap();
    assert!(large.sync_all().is_err());
    assert_eq!(fs::read(a.join("f")).unwrap(), b"New");
    large.write_all_at(b"!", 3).and_then(|()| large.sync_all()).unwrap();
    assert_eq!(fs::read(b.join("f")).unwrap(), b"New!");
}
