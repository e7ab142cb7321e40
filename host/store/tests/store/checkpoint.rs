//! The checkpoint's rows, in its files.

use crate::{SPACE, key, scan_of_all};
use atoll_model::{Cell, CellKey, CellKind, CellRange, Content, Head, Prefix, SpaceId, Version};
use atoll_store::tier::{Change, Fault, Flush, Kept, Load, Loaded, Purge};
use atoll_store::{Disk, DiskOptions, Store};
use std::collections::BTreeMap;

const OPTIONS: DiskOptions = DiskOptions { cache_bytes: 0, reserve_bytes: 0 };

fn change(space: SpaceId, key: CellKey, cell: Option<Cell>) -> Change {
    Change { space, key, cell, stored: None }
}

fn cell(version: u64, length: usize) -> Option<Cell> {
    Some(Cell {
        version: Version(version),
        bytes: Head::plain(vec![version as u8; length]).encode(),
    })
}

fn all_of(disk: &Disk, space: SpaceId) -> Result<Vec<(CellKey, Cell)>, Fault> {
    match disk.load(space, &Load::Scan(scan_of_all(u32::MAX, false)))? {
        Loaded::Page(page) => Ok(page.cells),
        other => panic!("{other:?}"),
    }
}

#[test]
fn it_keeps_the_last_write_of_each_cell_and_purges_one_space_only() {
    let folder = tempfile::tempdir().unwrap();
    let (path, other) = (folder.path().join("cells"), SpaceId(2));
    let disk = Disk::open(&path, OPTIONS).unwrap().0;
    let cells = vec![
        change(other, key(1), cell(1, 1)),
        change(SPACE, key(1), cell(2, 1)),
        change(SPACE, key(2), cell(3, 1)),
        change(SPACE, key(1), cell(4, 1)),
        change(SPACE, key(2), None),
    ];
    let spaces = vec![(SPACE, Some(vec![1])), (other, Some(vec![2]))];
    disk.write(&mut Flush { cells, spaces, ..Flush::default() }).unwrap();
    let purge =
        Purge { space: other, first: CellRange::all().start, steps: 9, kept: Kept::default() };
    let mut flush = Flush { purge: Some(purge), spaces: vec![(other, None)], ..Flush::default() };
    assert_eq!(disk.write(&mut flush).unwrap().purge_next, None);
    drop(disk);

    let (disk, found) = Disk::open(&path, OPTIONS).unwrap();
    assert_eq!(all_of(&disk, SPACE).unwrap(), [(key(1), cell(4, 1).unwrap())]);
    assert_eq!(all_of(&disk, other).unwrap(), []);
    assert_eq!(found.spaces, BTreeMap::from([(SPACE, vec![1])]));
    assert_eq!(Vec::from_iter(found.sizes.into_keys()), [SPACE]);
}

#[test]
fn its_index_has_the_cells_that_have_expired_and_no_others() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::open(&folder.path().join("cells"), OPTIONS).unwrap().0;
    let expiring = |(number, time_ms)| {
        let bytes = Head::new(Content::Inline(vec![1]), time_ms).encode();
        change(SPACE, key(number), Some(Cell { version: Version(1), bytes }))
    };
    let mut due_ms = Vec::new();
    for times in
        [[(1, Some(5)), (2, Some(7)), (3, Some(8))], [(1, None), (2, Some(20)), (4, Some(9))]]
    {
        let mut flush = Flush { cells: times.map(expiring).into(), ..Flush::default() };
        due_ms.extend(disk.write(&mut flush).unwrap().due_ms);
    }
    assert_eq!(due_ms, [(SPACE, Some(5)), (SPACE, Some(8))]);
    let load = Load::Due { first: (0, CellRange::all().start), now_ms: 10, limit: 9 };
    let Ok(Loaded::Due(due)) = disk.load(SPACE, &load) else { panic!() };
    assert_eq!(due, [(8, key(3)), (9, key(4))]);
}

#[test]
fn a_space_that_is_given_up_drops_its_files_with_no_compaction() {
    let folder = tempfile::tempdir().unwrap();
    let (disk, other) = (Disk::open(folder.path(), OPTIONS).unwrap().0, SpaceId(2));
    let cells = (0..=255).map(|it| change(SPACE, key(it), cell(1, 4_000)));
    let cells = cells.chain([change(other, key(1), cell(1, 1))]).collect();
    disk.write(&mut Flush { cells, ..Flush::default() }).unwrap();
    let before = disk.stats().file_bytes;

    let purge =
        Purge { space: SPACE, first: CellRange::all().start, steps: 9, kept: Kept::default() };
    let flushed = disk.write(&mut Flush { purge: Some(purge), ..Flush::default() }).unwrap();
    assert_eq!(flushed.purge_next, None);
    let files = std::fs::read_dir(folder.path()).unwrap();
    let after: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(after < before / 10, "{after} of {before}");
    drop(disk);

    let (disk, found) = Disk::open(folder.path(), OPTIONS).unwrap();
    assert_eq!(Vec::from_iter(found.sizes.into_keys()), [other]);
    assert_eq!([SPACE, other].map(|it| all_of(&disk, it).unwrap().len()), [0, 1]);
}

#[test]
fn a_file_that_is_altered_cut_or_lost_is_never_served_and_a_scrub_finds_it() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::open(folder.path(), OPTIONS).unwrap().0;
    // The second run hides some of the first, and deletes some.
    for (version, step) in [(1, 1), (2, 3)] {
        let new = |it: u8| {
            cell(version, 9 * usize::from(it)).filter(|_| version == 1 || it.is_multiple_of(2))
        };
        let cells = (0..200).step_by(step).map(|it| change(SPACE, key(it), new(it))).collect();
        disk.write(&mut Flush { cells, ..Flush::default() }).unwrap();
    }
    let read = |disk: &Disk| {
        let keys = Load::Cells((0..200).step_by(7).map(key).collect());
        Ok::<_, Fault>((all_of(disk, SPACE)?, format!("{:?}", disk.load(SPACE, &keys)?)))
    };
    let scrub = |disk: &Disk| {
        let mut first = 0;
        while let Loaded::Scrubbed(Some(file)) = disk.load(SPACE, &Load::Scrub(first))? {
            first = file.next;
        }
        Ok(())
    };
    let expected = read(&disk).unwrap();
    scrub(&disk).unwrap();
    drop(disk);

    let mut rng = fastrand::Rng::with_seed(1);
    for file in std::fs::read_dir(folder.path()).unwrap() {
        let path = file.unwrap().path();
        let bytes = std::fs::read(&path).unwrap();
        for round in 0..100 {
            let (mut damaged, length) = (bytes.clone(), bytes.len());
            // Indexes, filters and footers are at the end.
            let at =
                rng.usize(if round % 2 == 0 { 0 } else { length.saturating_sub(1_500) }..length);
            match round {
                0..10 => damaged.truncate(at),
                _ => damaged[at] ^= 1 << rng.u8(..8),
            }
            std::fs::write(&path, damaged).unwrap();
            if round == 0 && path.extension().is_some() {
                std::fs::remove_file(&path).unwrap();
            }
            let checked = Disk::open(folder.path(), OPTIONS).and_then(|(disk, _)| {
                assert!(read(&disk)? == expected, "{path:?}, round {round}");
                scrub(&disk)
            });
            assert!(
                matches!(checked, Err(Fault::Damaged(_))),
                "{path:?}, round {round}: {checked:?}"
            );
        }
        std::fs::write(&path, bytes).unwrap();
    }
}

#[test]
fn thousands_of_cells_that_are_overwritten_without_being_read_are_counted_once() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::open(folder.path(), OPTIONS).unwrap().0;
    for (count, length) in [(2_000u16, 9), (3_000, 4)] {
        let keys = (0..count).map(|number| CellKey::new(CellKind::Key, &number.to_le_bytes()));
        let cells = keys.map(|key| change(SPACE, key, cell(1, length))).collect();
        disk.write(&mut Flush { cells, is_urgent: true, ..Flush::default() }).unwrap();
    }
    drop(disk);
    let store = Store::new(Disk::open(folder.path(), OPTIONS).unwrap().1.sizes);
    let size = store.size_of(SPACE, Prefix::ALL);
    assert_eq!((size.items, size.bytes), (3_000, 3_000 * (3 + 5)));
}
