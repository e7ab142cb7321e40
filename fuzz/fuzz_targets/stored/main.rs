//! What a node stores. The first byte chooses the kind of record.

#![no_main]

mod entries;
mod files;
mod heads;
mod log;
mod rows;

// `Logged` and `Batch` look for these here.
use atoll_cluster::{CommitId, Done, SessionId, Table};
use atoll_fuzz::input::{join, parts};
use std::collections::BTreeMap;

atoll_fuzz::fuzzer!(check, seeds);

type Kind = (fn(&[u8]) -> bool, fn() -> Vec<Vec<u8>>);
type Map = BTreeMap<Vec<u8>, Vec<u8>>;

const KINDS: [Kind; 5] = [
    (log::check, log::seeds),
    (entries::check, entries::seeds),
    (heads::check, heads::seeds),
    (rows::check, rows::seeds),
    (files::check, files::seeds),
];

fn check(input: &[u8]) -> bool {
    let Some((&kind, input)) = input.split_first() else { return false };
    KINDS.get(usize::from(kind)).is_some_and(|(check, _)| check(input))
}

fn seeds() -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for (kind, (_, seeds)) in (0..).zip(KINDS) {
        all.extend(seeds().into_iter().map(|seed| [vec![kind], seed].concat()));
    }
    all
}

/// Each part is a key and then its value, and its tag the key's length.
fn to_map(input: &[u8]) -> Map {
    let pairs = parts(input).filter_map(|(length, pair)| pair.split_at_checked(length.into()));
    pairs.map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

fn from_map(map: Map) -> Vec<u8> {
    join(map.into_iter().map(|(key, value)| (key.len() as u8, [key, value].concat())))
}
