//! The tree against a plain map, through compactions, failed writes and restarts.

use super::writer::NewRun;
use super::*;
use crate::tier::{Batch, Rows};
use std::collections::BTreeMap;
use std::ops::Range;

const OPTIONS: DiskOptions = DiskOptions { cache_bytes: 1 << 20, reserve_bytes: 0 };

type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct Pair {
    folder: tempfile::TempDir,
    disk: Disk,
    model: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// These sort before the rows that a start reads.
fn key(number: u32) -> Vec<u8> {
    format!("a{number:07}").into()
}

fn sets(numbers: impl Iterator<Item = u32>, length: usize) -> Changes {
    numbers.map(|number| (key(number), Some(vec![number as u8; length]))).collect()
}

fn deletes(numbers: impl Iterator<Item = u32>) -> Changes {
    numbers.map(|number| (key(number), None)).collect()
}

fn rows_in(rows: &impl Rows, range: Range<&[u8]>, reverse: bool) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(true)
    };
    rows.walk(range, reverse, &mut visit).unwrap();
    found
}

impl Pair {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { disk: Disk::open(folder.path(), OPTIONS).unwrap().0, folder, model: BTreeMap::new() }
    }

    fn restart(&mut self) {
        self.disk = Disk::open(self.folder.path(), OPTIONS).unwrap().0;
    }

    fn write(&mut self, changes: &Changes) -> Result<(), Fault> {
        self.disk.writer.lock().add_run(false, true, 0, |_, batch| {
            changes.iter().try_for_each(|(key, value)| {
                batch.put(key, value.as_deref(), self.model.get(key).map(Vec::len))
            })
        })?;
        for (key, value) in changes.clone() {
            match value {
                Some(value) => self.model.insert(key, value),
                None => self.model.remove(&key),
            };
        }
        Ok(())
    }

    fn clear(&mut self, range: Range<Vec<u8>>) {
        self.model.retain(|key, _| !range.contains(key));
        let clear = |_: &Tree, batch: &mut NewRun| {
            batch.clear(range);
            Ok(())
        };
        self.disk.writer.lock().add_run(false, true, 0, clear).unwrap();
    }

    /// Compacts until nothing is left to do, and gives the most that the files took after a step.
    fn settle(&self, is_short: bool) -> u64 {
        let mut most = 0;
        while self.disk.compaction(is_short) != Compaction::Done {
            self.disk.compact(true).unwrap();
            most = most.max(self.bytes_on_disk());
        }
        most
    }

    fn tables_on_disk(&self) -> Vec<std::path::PathBuf> {
        let files = fs::read_dir(self.folder.path()).unwrap().map(|file| file.unwrap().path());
        files.filter(|path| path.extension().is_some_and(|it| it == "table")).collect()
    }

    fn bytes_on_disk(&self) -> u64 {
        self.tables_on_disk().iter().map(|path| path.metadata().unwrap().len()).sum()
    }

    fn live_bytes(&self) -> u64 {
        self.model.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
    }

    fn assert_same(&self, numbers: Range<u32>) {
        let (tree, start, end) = (self.disk.tree(), key(numbers.start), key(numbers.end));
        for reverse in [false, true] {
            assert!(
                rows_in(&*tree, &start..&end, reverse)
                    == rows_in(&self.model, &start..&end, reverse)
            );
        }
        for key in numbers.step_by(13).map(key) {
            assert_eq!(Rows::get(&*tree, &key).unwrap().as_ref(), self.model.get(&key));
        }
        assert_eq!(self.bytes_on_disk(), self.disk.stats().file_bytes, "a file is left over");
    }
}

#[test]
fn it_reads_as_a_map_does_after_any_flushes_steps_clears_and_restarts() {
    const KEYS: u32 = 6_000;
    for seed in 0..4 {
        println!("seed {seed}");
        let (mut rng, mut pair) = (fastrand::Rng::with_seed(seed), Pair::new());
        for _ in 0..150 {
            let start = rng.u32(..KEYS);
            let numbers = start..KEYS.min(start + rng.u32(1..3_000));
            let some = numbers.clone().step_by([1, 1, 7, 50][rng.usize(..4)]);
            match rng.u8(..20) {
                0..6 => pair.write(&sets(some, rng.usize(..200))).unwrap(),
                6..8 => pair.write(&deletes(some)).unwrap(),
                8 => pair.clear(key(numbers.start)..key(numbers.end)),
                9 => pair.restart(),
                _ => {
                    pair.disk.note_read();
                    pair.disk.compaction(rng.u8(..4) == 0);
                    pair.disk.compact(true).unwrap();
                }
            }
            pair.assert_same(numbers);
        }
        pair.settle(true);
        pair.assert_same(0..KEYS);
        let (live, rows) = (
            pair.live_bytes(),
            pair.disk.tree().manifest.runs().map(run::Run::row_bytes).sum::<u64>(),
        );
        assert!(rows <= live + (64 << 10), "{rows} bytes are kept for {live}");
    }
}

#[test]
fn a_table_with_many_blocks_of_index_and_filter_finds_each_row() {
    let mut pair = Pair::new();
    pair.disk = Disk::open(pair.folder.path(), DiskOptions { reserve_bytes: u64::MAX, ..OPTIONS })
        .unwrap()
        .0;
    pair.write(&sets((0..60_000).step_by(2), 60)).unwrap();
    assert_eq!(pair.tables_on_disk().len(), 1);
    let tree = pair.disk.tree();
    for key in (0..60_001).map(key) {
        assert_eq!(Rows::get(&*tree, &key).unwrap().as_ref(), pair.model.get(&key));
    }
    (0..60_000).step_by(37).for_each(|start| pair.assert_same(start..start + 50));
}

#[test]
fn deleted_rows_give_their_room_back_and_that_takes_little_more_on_the_way() {
    let mut pair = Pair::new();
    (0..4).for_each(|first| pair.write(&sets((first..40_000).step_by(4), 100)).unwrap());
    pair.write(&deletes((0..40_000).filter(|number| number % 10 < 3))).unwrap();
    let before = pair.disk.stats();
    assert!(before.compaction_bytes < before.file_bytes / 8);
    assert!(pair.settle(true) <= before.file_bytes + before.compaction_bytes);
    assert!(pair.bytes_on_disk() < pair.live_bytes() / 10 * 11);
    pair.assert_same(0..40_000);
}

#[test]
fn rows_that_come_in_order_of_key_are_merged_without_being_rewritten() {
    let mut pair = Pair::new();
    (0..8).for_each(|run| pair.write(&sets(run * 1_000..(run + 1) * 1_000, 100)).unwrap());
    let tables = pair.tables_on_disk();
    pair.disk.note_read();
    pair.settle(false);
    assert_eq!((pair.disk.stats().runs, pair.tables_on_disk()), (1, tables));
    pair.assert_same(0..8_000);
}

#[test]
fn the_tombstones_before_the_head_of_a_queue_are_passed_only_once() {
    let mut pair = Pair::new();
    pair.write(&sets(0..9_000, 100)).unwrap();
    pair.write(&deletes(0..3_000)).unwrap();
    assert_eq!(pair.disk.compaction(false), Compaction::Done);
    pair.assert_same(0..3_001);
    // This lies in the gap that the walks have reported.
    pair.write(&sets(2_900..2_901, 1)).unwrap();
    pair.settle(false);
    assert!(pair.disk.tree().manifest.runs().all(|run| run.0[0].first >= key(2_900)));
    pair.assert_same(0..9_000);
}

#[test]
fn a_write_that_fails_changes_nothing_and_leaves_no_file_once_one_has_worked() {
    // A folder in the place of the first cannot be written, and in that of the second not replaced.
    for name in ["manifest.tmp", "manifest"] {
        let mut pair = Pair::new();
        pair.write(&sets(0..1_000, 100)).unwrap();
        let obstacle = pair.folder.path().join(name);
        _ = fs::remove_file(&obstacle);
        fs::create_dir(&obstacle).unwrap();
        assert!(matches!(pair.write(&sets(0..2_000, 50)), Err(Fault::Failed(_))));
        assert!(
            rows_in(&*pair.disk.tree(), run::ALL, false) == rows_in(&pair.model, run::ALL, false)
        );
        fs::remove_dir(&obstacle).unwrap();
        pair.write(&sets(0..2_000, 50)).unwrap();
        pair.assert_same(0..2_000);
        pair.restart();
        pair.assert_same(0..2_000);
    }
}

#[test]
fn a_reader_keeps_the_tables_that_a_compaction_replaces() {
    let mut pair = Pair::new();
    pair.write(&sets(0..2_000, 100)).unwrap();
    let (reader, expected) = (pair.disk.tree(), rows_in(&pair.model, run::ALL, false));
    pair.write(&sets(0..2_000, 1)).unwrap();
    pair.settle(true);
    assert!(rows_in(&*reader, run::ALL, false) == expected);
    assert!(pair.bytes_on_disk() > pair.disk.stats().file_bytes);
    drop(reader);
    pair.assert_same(0..2_000);
}

#[test]
fn a_merge_that_meets_damage_says_so_once_and_later_ones_go_on() {
    let mut pair = Pair::new();
    (0..8).for_each(|_| pair.write(&sets(0..100, 10)).unwrap());
    fs::write(&pair.tables_on_disk()[0], "damage").unwrap();
    pair.disk.note_read();
    pair.disk.compaction(false);
    assert!(matches!(pair.disk.compact(true), Err(Fault::Damaged(_))));
    (0..8).for_each(|_| pair.write(&sets(100..200, 10)).unwrap());
    let runs = pair.disk.stats().runs;
    pair.disk.note_read();
    pair.disk.compaction(false);
    pair.disk.compact(true).unwrap();
    assert_eq!(pair.disk.stats().runs, runs - 7);
}

#[test]
fn room_comes_back_for_rows_that_are_deleted_during_the_merge_that_follows_a_clear() {
    let mut pair = Pair::new();
    (0..3).for_each(|_| pair.write(&sets(0..2_000, 1_000)).unwrap());
    pair.write(&sets(2_000..4_000, 1_000)).unwrap();
    pair.clear(key(0)..key(2_000));
    pair.write(&sets(2_000..2_001, 1)).unwrap();
    pair.disk.compaction(true);
    pair.disk.compact(true).unwrap();
    assert!(pair.disk.stats().backlog_bytes > 0);
    pair.write(&deletes(2_000..4_000)).unwrap();
    pair.settle(true);
    assert_eq!(pair.bytes_on_disk(), 0);
}

#[test]
fn long_keys_take_little_more_room_and_memory_than_short_ones() {
    let mut pair = Pair::new();
    pair.disk =
        Disk::open(pair.folder.path(), DiskOptions { cache_bytes: 0, reserve_bytes: u64::MAX })
            .unwrap()
            .0;
    let long = |number| (key(number).repeat(if number == 0 { 1 } else { 1_000 }), Some(Vec::new()));
    pair.write(&(0..1_000).map(long).collect()).unwrap();
    assert!(rows_in(&*pair.disk.tree(), run::ALL, false) == rows_in(&pair.model, run::ALL, false));
    assert!(pair.bytes_on_disk() < pair.live_bytes() / 10 * 11);
    assert!(pair.disk.memory() < pair.live_bytes() / 100, "{}", pair.disk.memory());
}

#[test]
fn a_table_in_the_place_of_another_is_damage() {
    let mut pair = Pair::new();
    pair.write(&sets(0..10, 1)).unwrap();
    pair.write(&sets(0..10, 1).into_keys().map(|key| (key, Some(vec![99]))).collect()).unwrap();
    let mut tables = pair.tables_on_disk();
    tables.sort();
    fs::copy(&tables[0], &tables[1]).unwrap();
    assert!(matches!(Rows::get(&*pair.disk.tree(), &key(5)), Err(Fault::Damaged(_))));
}
