//! The log against crashes and damage.

use atoll_model::{LaneId, NodeId};
use atoll_store::Wal;
use atoll_store::log::{Base, Entry, Images, PeerId, Record, Standing};
use std::path::{Path, PathBuf};
use std::time::Duration;

fn entries(indexes: std::ops::RangeInclusive<u64>, term: u64) -> Record {
    let entry = |index| Entry { index, term, changes_members: false, data: vec![7; 40].into() };
    Record::Entries(indexes.map(entry).collect())
}

fn segments(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        std::fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|it| it == "wal"));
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
            while wal.retire_oldest().unwrap() {}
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
        while wal.retire_oldest().unwrap() {}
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

/// After a failed sync Linux takes the frame's pages for clean, so only a new write saves them.
#[cfg(target_os = "linux")]
#[test]
fn opening_the_log_writes_its_last_frame_again() {
    let written = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse::<usize>().ok()).unwrap()
    };
    let folder = tempfile::tempdir().unwrap();
    let (path, bytes, ends) = three_frames(folder.path());
    let before = written();
    Wal::open(folder.path(), 1 << 20).unwrap();
    assert!(written() - before >= ends[2] - ends[1]);
    assert!(std::fs::read(path).unwrap().starts_with(&bytes));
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
fn replaced_entries_of_an_idle_group_pin_no_segment() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = Wal::open(folder.path(), 400).unwrap().0;
    let trim = |index| Record::Trim(Base { index, ..Base::default() });
    for record in [entries(1..=10, 1), entries(1..=1, 2), trim(1)] {
        wal.append(&[(LaneId(1), record)]).unwrap();
    }
    for index in 1..100 {
        wal.append(&[(LaneId(2), entries(index..=index, 1)), (LaneId(2), trim(index))]).unwrap();
        while wal.retire_oldest().unwrap() {}
    }
    assert!(segments(folder.path()).len() <= 3);
}

#[test]
fn bases_larger_than_a_segment_are_carried_once() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = Wal::open(folder.path(), 400).unwrap().0;
    let base = Base { index: 1, state: vec![7; 500].into(), ..Base::default() };
    for lane in 1..=3 {
        wal.append(&[(LaneId(lane), Record::Trim(base.clone()))]).unwrap();
    }
    assert_eq!((0..10).take_while(|_| wal.retire_oldest().unwrap()).count(), 2);

    // The next write starts a segment, which what it takes over does not fill.
    for (index, deletes) in [(2, true), (3, false)] {
        wal.append(&[(LaneId(1), entries(index..=index, 1))]).unwrap();
        assert_eq!(wal.retire_oldest().unwrap(), deletes);
    }
    assert_eq!(segments(folder.path()).len(), 1);
    let images = Wal::open(folder.path(), 400).unwrap().1;
    assert_eq!(Vec::from_iter(images.values().map(|image| &image.base)), [&base; 3]);
}

/// A log whose newest segment has one frame, and after it those of an earlier use of its file.
fn reused(folder: &Path) -> Wal {
    let mut wal = Wal::open(folder, 400).unwrap().0;
    let mut index = 0;
    let mut append_until_there_are = |wal: &mut Wal, count| {
        while segments(folder).len() < count {
            index += 1;
            wal.append(&[(LaneId(1), entries(index..=index, 1))]).unwrap();
        }
        index
    };
    let index = append_until_there_are(&mut wal, 2) - 1;
    wal.append(&[(LaneId(1), Record::Trim(Base { index, ..Base::default() }))]).unwrap();
    assert!(wal.retire_oldest().unwrap() && wal.has_spares());
    append_until_there_are(&mut wal, 2);
    assert!(!wal.has_spares());
    let newest = std::fs::read(&segments(folder)[1]).unwrap();
    assert!(newest.windows(40).filter(|it| *it == [7; 40]).count() > 3, "old frames are there");
    wal
}

#[test]
fn the_old_frames_of_a_reused_file_are_not_replayed() {
    let folder = tempfile::tempdir().unwrap();
    let end = reused(folder.path()).end();
    let (wal, images) = Wal::open(folder.path(), 400).unwrap();
    assert_eq!(wal.end(), end);
    assert!(images[&LaneId(1)].entries.len() > 1);
}

#[test]
fn damage_to_the_last_frame_of_a_closed_segment_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    drop(reused(folder.path()));
    let closed = &segments(folder.path())[0];
    let mut bytes = std::fs::read(closed).unwrap();
    *bytes.last_mut().unwrap() ^= 0x10;
    std::fs::write(closed, bytes).unwrap();
    assert!(Wal::open(folder.path(), 400).is_err_and(|it| it.to_string().contains("damaged")));
}

#[test]
fn spares_are_deleted_by_their_age_and_at_a_start() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = Wal::open(folder.path(), 400).unwrap().0;
    for index in 1..30 {
        wal.append(&[(LaneId(1), entries(index..=index, 1))]).unwrap();
    }
    wal.append(&[(LaneId(1), Record::Trim(Base { index: 29, ..Base::default() }))]).unwrap();
    while wal.retire_oldest().unwrap() {}
    let files = || std::fs::read_dir(folder.path()).unwrap().count();
    let before = files();
    assert!(wal.delete_spare(Duration::MAX).unwrap().is_none());
    assert!(wal.delete_spare(Duration::ZERO).unwrap().is_some() && wal.has_spares());
    assert_eq!(files(), before - 1);
    Wal::open(folder.path(), 400).unwrap();
    assert_eq!(files(), 1);
}

#[test]
fn no_record_is_carried_into_a_segment_whose_successor_has_its_name() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = Wal::open(folder.path(), 400).unwrap().0;
    wal.append(&[(LaneId(2), Record::Trim(Base::default()))]).unwrap();
    for index in 1..30 {
        wal.append(&[(LaneId(1), entries(index..=index, 1))]).unwrap();
    }
    wal.append(&[(LaneId(1), Record::Trim(Base { index: 29, ..Base::default() }))]).unwrap();
    // As a new segment is left when the sync of its name fails.
    let next = folder.path().join(format!("{:012}.wal", segments(folder.path()).len() + 1));
    std::fs::write(&next, b"").unwrap();
    let end = wal.end();
    assert!(!wal.retire_oldest().unwrap() && wal.end() == end);
    std::fs::remove_file(next).unwrap();
    assert!(wal.retire_oldest().unwrap() && wal.end() > end);
}

#[test]
fn a_spare_that_cannot_be_renamed_is_still_deleted_later() {
    let folder = tempfile::tempdir().unwrap();
    let mut wal = reused(folder.path());
    wal.append(&[(LaneId(1), Record::Restore(Base { index: 99, ..Base::default() }))]).unwrap();
    assert!(wal.retire_oldest().unwrap() && wal.has_spares());
    std::fs::create_dir(folder.path().join("next.tmp")).unwrap();
    let mut append = |index| wal.append(&[(LaneId(1), entries(index..=index, 1))]);
    assert!((100..130).any(|index| append(index).is_err()));
    assert!(wal.delete_spare(Duration::ZERO).unwrap().is_some());
}

#[test]
fn an_empty_volume_is_no_log() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("lost+found")).unwrap();
    assert!(!Wal::exists(folder.path()));
    Wal::open(folder.path(), 400).unwrap();
    assert!(Wal::exists(folder.path()));
}
