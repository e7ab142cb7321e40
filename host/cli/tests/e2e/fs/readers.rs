//! Transactional files that are read while another mount commits to them.

use super::{Mounted, bed_for_mounts, sh};
use crate::harness::{Bed, MIB, Shell, eventually, holds, noise};
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;

async fn writer_and_reader(bed: &Bed) -> (Mounted, Mounted) {
    let writer = Mounted::on(bed, 0, "a", "--transactional").await;
    (writer, Mounted::on(bed, 0, "b", "--cache-time 10ms").await)
}

/// Replaces a file, and returns once that has committed.
fn commit(mount: &Mounted, bytes: &[u8]) {
    let mut file = File::create(mount.join("f")).unwrap();
    file.write_all(bytes).and_then(|()| file.sync_all()).unwrap();
}

fn rest_of(mut file: &File) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).map(|_| bytes)
}

#[tokio::test]
async fn each_descriptor_reads_one_commit_whatever_is_committed_meanwhile() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let (a, b) = writer_and_reader(&bed).await;
    let commits = [noise(1, 6 * MIB), noise(2, 3 * MIB), noise(3, 7 * MIB)];
    let begin = |bytes: &bytes::Bytes| {
        commit(&a, bytes);
        let (mut file, mut start) = (File::open(b.join("f")).unwrap(), vec![0; 100]);
        file.read_exact(&mut start).unwrap();
        (file, start)
    };
    let readers = commits.each_ref().map(begin);
    commit(&a, &noise(4, 8 * MIB));
    for ((file, start), bytes) in readers.iter().zip(&commits) {
        assert!([start.clone(), rest_of(file).unwrap()].concat() == *bytes);
    }
}

#[tokio::test]
async fn a_descriptor_moves_on_with_an_append_a_new_pass_or_a_lock() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let (a, b) = writer_and_reader(&bed).await;
    commit(&a, b"one");
    let file = File::open(b.join("f")).unwrap();
    let at = |offset: u64| {
        let mut bytes = vec![0; 100];
        let length = file.read_at(&mut bytes, offset).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    };
    assert_eq!(at(0), "one");
    commit(&a, b"one two");
    eventually(async || holds(at(3) == " two", "not seen yet")).await;

    commit(&a, b"quite another");
    assert_eq!(fs::read(b.join("f")).unwrap(), b"quite another");
    assert_eq!([at(4), at(7), at(0)], ["two", "", "quite another"]);

    commit(&a, b"locked");
    file.lock_shared().unwrap();
    assert_eq!(at(1), "ocked");
    file.unlock().unwrap();

    let mut unread = File::open(b.join("f")).unwrap();
    commit(&a, b"through another descriptor");
    file.lock().unwrap();
    assert_eq!(std::io::read_to_string(&mut unread).unwrap(), "through another descriptor");
}

#[tokio::test]
async fn mappings_sendfile_and_fstat_keep_to_the_commit_of_their_descriptor() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let _mounts = writer_and_reader(&bed).await;
    let script = r#"python3 - <<'END'
import mmap, os, tempfile
def commit(data):
    with open("a/f", "wb") as file:
        file.write(data)
def send(fd, offset, count):
    with tempfile.TemporaryFile(dir=".") as sink:
        while sent := count and os.sendfile(sink.fileno(), fd, offset, count):
            offset, count = offset + sent, count - sent
        sink.seek(0)
        return sink.read()
commits, readers = [os.urandom(size << 20) for size in (3, 1, 4)], []
for data in commits:
    commit(data)
    fd = os.open("b/f", os.O_RDONLY)
    readers.append((data, fd, send(fd, 0, 100), mmap.mmap(fd, 0, prot=mmap.PROT_READ)))
commit(os.urandom(2 << 20))
latest = os.stat("b/f")
assert latest.st_size == 2 << 20
for data, fd, start, mapping in readers:
    assert (os.fstat(fd).st_ino, os.fstat(fd).st_size) == (latest.st_ino, len(data))
    assert os.lseek(fd, 0, os.SEEK_END) == len(data)
    assert mapping[:] == data
    assert start + send(fd, 100, 8 << 20) == data

commit(b"one")
follower = os.open("b/f", os.O_RDONLY)
assert send(follower, 0, 100) == b"one"
commit(b"one two")
while os.fstat(follower).st_size != 7:
    pass
assert send(follower, 0, 100) == b"one two"
print("done")
END"#;
    assert_eq!(sh(bed.folder(), script).await, "done\n");
}

#[tokio::test]
async fn locks_on_a_read_only_mount_exclude_each_other_across_commits() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let a = Mounted::on(&bed, 0, "a", "--transactional").await;
    let reader = Shell::new(&bed.urls(0), &bed.token("acme", "read").await);
    let b = Mounted::with(&reader, &bed, "b", "").await;
    commit(&a, b"one");
    let (first, slow) = (File::open(b.join("f")).unwrap(), File::open(b.join("f")).unwrap());
    first.lock().unwrap();
    assert_eq!(slow.read_at(&mut [0], 0).unwrap(), 1);
    commit(&a, b"another");
    let second = File::open(b.join("f")).unwrap();
    assert!(matches!(second.try_lock_shared(), Err(fs::TryLockError::WouldBlock)));
    drop(first);
    second.lock().unwrap();
    assert_eq!(rest_of(&second).unwrap(), b"another");
}

#[tokio::test]
async fn a_file_that_is_too_large_to_copy_is_read_whole_or_fails() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let (a, b) = writer_and_reader(&bed).await;
    let mut bytes = noise(1, 33 * MIB).to_vec();
    commit(&a, &bytes);
    let mut file = File::open(b.join("f")).unwrap();
    file.read_exact(&mut [0; 100]).unwrap();

    let writer = File::options().write(true).open(a.join("f")).unwrap();
    for offset in [0, 32 * MIB] {
        writer.write_all_at(b"new", offset as u64).unwrap();
        bytes[offset..][..3].copy_from_slice(b"new");
    }
    writer.sync_all().unwrap();
    assert_eq!(rest_of(&file).unwrap_err().kind(), ErrorKind::StaleNetworkFileHandle);
    assert!(fs::read(b.join("f")).unwrap() == bytes);
}

#[tokio::test]
async fn programs_run_from_transactional_files_and_sqlite_shares_one() {
    let Some(bed) = bed_for_mounts(1, 1).await else { return };
    let (a, b) = writer_and_reader(&bed).await;
    assert_eq!(sh(bed.folder(), "cp /bin/echo a/; b/echo ran").await, "ran\n");
    let script = r#"python3 - <<'END'
import sqlite3
dbs = [sqlite3.connect(mount + "/shared.db", isolation_level=None) for mount in "ab"]
dbs[0].execute("create table t(n)")
for turn in range(10):
    dbs[turn % 2].execute("insert into t select count(*) from t")
print(*dbs[0].execute("select count(distinct n) from t").fetchone())
alone = sqlite3.connect("a/wal.db", isolation_level=None)
for line in ["pragma journal_mode=wal", "create table t(n)", "insert into t values(7)"]:
    alone.execute(line)
print(*alone.execute("select n from t").fetchone())
END"#;
    assert_eq!(sh(bed.folder(), script).await, "10\n7\n", "{}{}", a.process.log(), b.process.log());
}
