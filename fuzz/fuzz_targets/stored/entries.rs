//! What the log's entries and bases hold. A part is one of them, and its tag says which.

#[allow(dead_code)]
#[path = "../../../host/cluster/src/lane/batch.rs"]
mod batch;
#[allow(dead_code)]
#[path = "../../../host/cluster/src/lane/logged.rs"]
mod logged;

use crate::{CommitId, Table};
use atoll_cluster::catalog::{Catalog, Command};
use atoll_fuzz::input::{join, parts};
use atoll_fuzz::{decode_stably, samples};
use atoll_model::{CellKey, SpaceId, codec};
use batch::Batch;
use logged::Logged;

const BATCH: u8 = b'B';
const CATALOG: u8 = b'K';
const COMMAND: u8 = b'O';
const COMMITS: u8 = b'C';

pub fn check(input: &[u8]) -> bool {
    parts(input).all(|(tag, bytes)| match tag {
        BATCH => check_batch(bytes),
        CATALOG => decode_stably::<Catalog>(bytes).is_some(),
        COMMAND => decode_stably::<Command>(bytes).is_some(),
        _ => check_commits(bytes),
    })
}

fn check_batch(bytes: &[u8]) -> bool {
    let Ok(batch) = codec::decode::<Batch<'_>>(bytes) else { return false };
    let encoded = codec::encode(&batch);
    assert_eq!(codec::encode(&codec::decode::<Batch<'_>>(&encoded).unwrap()), encoded);
    true
}

fn encode(commit: &Logged<'_>, out: &mut Vec<u8>) {
    let writes = commit.writes.iter().map(|(key, bytes)| (key, *bytes));
    logged::encode(out, commit.id, commit.settled, commit.space, writes, commit.reply);
}

/// A commit is encoded as itself, in no more bytes than it came in, and not without its last.
fn check_commits(mut rest: &[u8]) -> bool {
    while !rest.is_empty() {
        let (before, mut encoded) = (rest.len(), Vec::new());
        let Some(commit) = Logged::decode(&mut rest) else { return false };
        encode(&commit, &mut encoded);
        assert!(encoded.len() <= before - rest.len());
        assert_eq!(Logged::decode(&mut &encoded[..encoded.len() - 1]), None);
        let again = Logged::decode(&mut &encoded[..]).unwrap();
        assert_eq!(format!("{again:?}"), format!("{commit:?}"));
    }
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut commits, space) = (Vec::new(), SpaceId(300));
    for id in samples::<CommitId>(2) {
        let writes = [(b"ka", Some(&b"value\0"[..])), (b"kb", None)];
        let writes = writes.into_iter().map(|(key, it)| (CellKey::from_bytes(key), it)).collect();
        encode(&Logged { id, settled: u64::MAX, space, writes, reply: b"ok" }, &mut commits);
    }
    let tables = samples::<Table>(3).into_iter().map(|table| (space, Some(table.into()))).collect();
    let batches = [
        Batch::Commits { term: 1, time_ms: 2, count: 2, commits: commits[..].into() },
        Batch::Layout { term: 1, tables, departed: samples(1) },
    ];
    let mut parts = vec![(COMMITS, commits.clone())];
    parts.extend(batches.iter().map(|batch| (BATCH, codec::encode(batch))));
    parts.extend(samples::<Catalog>(4).iter().map(|catalog| (CATALOG, codec::encode(catalog))));
    parts.extend(samples::<Command>(80).iter().map(|command| (COMMAND, codec::encode(command))));
    parts.into_iter().map(|part| join([part])).collect()
}
