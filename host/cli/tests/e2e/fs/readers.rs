//! Transactional files that are read while another mount commits to them.

use super::{Mounted, bed_for_mounts, sh};
use crate::harness::{Bed, MIB, eventually, holds, noise};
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
