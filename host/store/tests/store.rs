//! The store against a plain model, and the log and checkpoint against crashes and damage.

use atoll_model::{
    Cell, CellKey, CellKind, CellRange, Head, LaneId, NodeId, Prefix, SpaceId, Version,
};
use atoll_store::log::{Base, Entry, Images, PeerId, Record, Standing};
use atoll_store::{Disk, Flush, Scan, Store, Wal};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const SPACE: SpaceId = SpaceId(1);

fn key(number: u8) -> CellKey {
    CellKey::new(CellKind::Key, &[number])
}

fn scan_all(store: &Store, at: Version, limit: u32, reverse: bool) -> Vec<(CellKey, Cell)> {
    let mut scan = Scan { range: CellRange::all(), regions: vec![Prefix::ALL], limit, reverse };
    let mut cells = Vec::new();
    loop {
        let page = store.scan(SPACE, &scan, at);
        cells.extend(page.cells);
        let Some(last) = page.stopped_at else { return cells };
        scan.range = scan.range.cut_after(&last, reverse).1;
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]

    #[test]
    fn every_snapshot_from_the_floor_up_reads_as_it_was(
        steps in prop::collection::vec((0..12u8, prop::option::weighted(0.7, 0..200usize), 0..8u64), 1..80),
        limit in 1..6u32,
    ) {
        let mut store = Store::default();
        let mut states = vec![BTreeMap::new()];
        let mut on_disk = BTreeMap::new();
        let mut floor = 0;
        for (version, (number, length, lag)) in (1u64..).zip(steps) {
            let bytes = length.map(|length| Head::plain(vec![version as u8; length]).encode());
            store.put(SPACE, &key(number), Version(version), bytes.as_deref());
            let mut state = states.last().unwrap().clone();
            match bytes {
                Some(bytes) => state.insert(key(number), Cell { version: Version(version), bytes }),
                None => state.remove(&key(number)),
            };
            states.push(state);
            floor = floor.max(version.saturating_sub(lag));
            store.collect(SPACE, Version(floor), false);
            if lag == 0 {
                on_disk.extend(store.take_dirty(SPACE));
            }
            for at in floor..=version {
                let mut expected: Vec<_> = states[at as usize].clone().into_iter().collect();
                prop_assert_eq!(&scan_all(&store, Version(at), limit, false), &expected);
                expected.reverse();
                prop_assert_eq!(&scan_all(&store, Version(at), limit, true), &expected);
            }
        }
        on_disk.extend(std::iter::from_fn(|| store.take_dirty(SPACE)));
        let on_disk: BTreeMap<_, _> = on_disk.into_iter().filter_map(|(k, v)| Some((k, v?))).collect();
        prop_assert_eq!(&on_disk, states.last().unwrap());
        let size: usize = on_disk.values().map(|cell| 2 + cell.bytes.len()).sum();
        prop_assert_eq!(store.size_of(SPACE, Prefix::ALL).bytes, size as u64);
        store.remove(SPACE);
        store.release(usize::MAX);
        prop_assert_eq!(store.memory(0), 0);
    }
}

#[test]
fn a_kept_deletion_outranks_an_older_copy() {
    let mut store = Store::default();
    store.put(SPACE, &key(1), Version(9), None);
    store.collect(SPACE, Version(20), true);
    store.put(SPACE, &key(1), Version(5), Some(&[0]));
    assert_eq!(store.get(SPACE, &key(1), Version(20)), None);
}

fn entries(indexes: std::ops::RangeInclusive<u64>, term: u64) -> Record {
    let entry = |index| Entry { index, term, changes_members: false, data: vec![7; 40].into() };
    Record::Entries(indexes.map(entry).collect())
}

fn segments(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        std::fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

#[test]
fn the_log_reopens_to_the_same_images_and_deletes_what_is_trimmed() {
    for seed in 0..4 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut wal = Wal::open(folder.path(), 400).unwrap().0;
        let mut model = Images::new();
        for term in 1..150 {
            let lane = LaneId(rng.u32(..3));
            let image = model.entry(lane).or_default();
            let (first, last) = (image.base.index, image.base.index + image.entries.len() as u64);
            let base = |index| Base { index, term, ..Base::default() };
            let standing =
                Standing { peer: PeerId::new(NodeId(1), term), term, ..Standing::default() };
            let record = match rng.u8(..20) {
                0 => Record::Standing(Standing { retired: true, ..standing }),
                1 => Record::Restore(base(first + rng.u64(1..9))),
                2..6 => Record::Trim(base(rng.u64(first..=last))),
                _ => entries(rng.u64(first..=last) + 1..=last + 3, term),
            };
            let mut records = vec![(lane, record)];
            if rng.bool() || image.standing.retired {
                records.insert(0, (lane, Record::Standing(standing)));
            }
            wal.append(&records).unwrap();
            records.into_iter().for_each(|(_, record)| image.apply(record));
            while wal.delete_oldest().unwrap() {}
            if rng.u8(..6) == 0 {
                let images;
                (wal, images) = Wal::open(folder.path(), 400).unwrap();
                assert_eq!(images, model, "seed {seed}");
            }
        }
        for (&lane, image) in &model {
            let index = image.base.index + 1000;
            wal.append(&[(lane, Record::Trim(Base { index, ..Base::default() }))]).unwrap();
        }
        while wal.delete_oldest().unwrap() {}
        assert_eq!(segments(folder.path()).len(), 1);
    }
}

/// A log of three frames, with the offset at which each ends.
fn three_frames(folder: &Path) -> (PathBuf, Vec<u8>, Vec<usize>) {
    let mut wal = Wal::open(folder, 1 << 20).unwrap().0;
    let path = segments(folder).remove(0);
    let used = || std::fs::read(&path).unwrap().iter().rposition(|&byte| byte != 0).unwrap() + 1;
    let append = |index| {
        wal.append(&[(LaneId(1), entries(index..=index, 1))]).unwrap();
        used()
    };
    let ends: Vec<_> = (1..=3).map(append).collect();
    let bytes = std::fs::read(&path).unwrap()[..ends[2]].to_vec();
    (path, bytes, ends)
}

#[test]
fn a_torn_last_frame_is_dropped_and_the_log_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let (path, bytes, ends) = three_frames(folder.path());
    for cut in ends[1]..ends[2] {
        std::fs::write(&path, [&bytes[..cut], &[0; 100]].concat()).unwrap();
        let (mut wal, images) = Wal::open(folder.path(), 1 << 20).unwrap();
        assert_eq!(images[&LaneId(1)].entries.len(), 2);
        wal.append(&[(LaneId(1), entries(3..=4, 2))]).unwrap();
        assert_eq!(Wal::open(folder.path(), 1 << 20).unwrap().1[&LaneId(1)].entries.len(), 4);
    }
}

#[test]
fn damage_before_the_last_frame_is_refused_with_the_file_named() {
    let folder = tempfile::tempdir().unwrap();
    let (path, bytes, ends) = three_frames(folder.path());
    for at in 0..ends[1] {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x10;
        std::fs::write(&path, damaged).unwrap();
        let error = Wal::open(folder.path(), 1 << 20).err().expect("damage is noticed").to_string();
        assert!(error.contains("damaged") && error.contains("000000000001.wal"), "{error}");
    }
}

#[test]
fn the_checkpoint_keeps_the_last_write_of_each_cell_and_erases_one_space_only() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cells");
    let cell = |version| Some(Cell { version: Version(version), bytes: vec![version as u8, 0] });
    let mut disk = Disk::open(&path).unwrap().0;
    let cells = vec![
        (SpaceId(2), key(1), cell(1)),
        (SPACE, key(1), cell(2)),
        (SPACE, key(2), cell(3)),
        (SPACE, key(1), cell(4)),
        (SPACE, key(2), None),
    ];
    let spaces = vec![(SPACE, vec![1]), (SpaceId(2), vec![2])];
    disk.write(&mut Flush { cells, spaces, ..Flush::default() }).unwrap();
    disk.write(&mut Flush { erased: vec![SpaceId(2)], ..Flush::default() }).unwrap();
    drop(disk);

    let found = Disk::open(&path).unwrap().1;
    assert_eq!(scan_all(&found.store, Version::MAX, 9, false), [(key(1), cell(4).unwrap())]);
    assert_eq!(found.store.get(SpaceId(2), &key(1), Version::MAX), None);
    assert_eq!(found.spaces, BTreeMap::from([(SPACE, vec![1])]));
    assert_eq!(found.store.dirty().count(), 0);
}

#[test]
fn replaced_entries_of_an_idle_group_pin_no_segment() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = Wal::open(folder.path(), 400).unwrap().0;
    let trim = |index| Record::Trim(Base { index, ..Base::default() });
    for record in [entries(1..=10, 1), entries(1..=1, 2), trim(1)] {
        wal.append(&[(LaneId(1), record)]).unwrap();
    }
    for index in 1..100 {
        wal.append(&[(LaneId(2), entries(index..=index, 1)), (LaneId(2), trim(index))]).unwrap();
        while wal.delete_oldest().unwrap() {}
    }
    assert!(segments(folder.path()).len() <= 3);
}

#[test]
fn scattered_deletions_make_room_up_to_an_eighth_of_the_limit() {
    let mut store = Store::default();
    (0..240).for_each(|number| store.put(SPACE, &key(number), Version(1), Some(&[0; 4_000])));
    let full = store.memory(0);
    (0..240).step_by(2).for_each(|number| store.put(SPACE, &key(number), Version(2), None));
    store.collect(SPACE, Version(2), false);
    assert_eq!(store.memory(full), store.memory(0) - full / 8);
    assert!(store.memory(full * 8) < full * 6 / 10);
}
