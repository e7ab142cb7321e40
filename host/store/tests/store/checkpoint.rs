//! The checkpoint's file.

use crate::{SPACE, key, scan_of_all};
use atoll_model::{Cell, CellKey, CellRange, Content, Head, SpaceId, Version};
use atoll_store::Disk;
use atoll_store::tier::{Fault, Flush, Kept, Load, Loaded, Purge};
use std::collections::BTreeMap;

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
    let disk = Disk::open(&path, 0).unwrap().0;
    let cells = vec![
        (other, key(1), cell(1, 1)),
        (SPACE, key(1), cell(2, 1)),
        (SPACE, key(2), cell(3, 1)),
        (SPACE, key(1), cell(4, 1)),
        (SPACE, key(2), None),
    ];
    let spaces = vec![(SPACE, Some(vec![1])), (other, Some(vec![2]))];
    disk.write(&mut Flush { cells, spaces, ..Flush::default() }).unwrap();
    let purge =
        Purge { space: other, first: CellRange::all().start, steps: 9, kept: Kept::default() };
    let mut flush = Flush { purge: Some(purge), spaces: vec![(other, None)], ..Flush::default() };
    assert_eq!(disk.write(&mut flush).unwrap().purge_next, None);
    drop(disk);

    let (disk, found) = Disk::open(&path, 0).unwrap();
    assert_eq!(all_of(&disk, SPACE).unwrap(), [(key(1), cell(4, 1).unwrap())]);
    assert_eq!(all_of(&disk, other).unwrap(), []);
    assert_eq!(found.spaces, BTreeMap::from([(SPACE, vec![1])]));
    assert_eq!(Vec::from_iter(found.sizes.into_keys()), [SPACE]);
}

#[test]
fn its_index_has_the_cells_that_have_expired_and_no_others() {
    let folder = tempfile::tempdir().unwrap();
    let disk = Disk::open(&folder.path().join("cells"), 0).unwrap().0;
    let expiring = |(number, time_ms)| {
        let bytes = Head::new(Content::Inline(vec![1]), time_ms).encode();
        (SPACE, key(number), Some(Cell { version: Version(1), bytes }))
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
fn a_flipped_bit_anywhere_is_harmless_or_reported_as_damage() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cells");
    let disk = Disk::open(&path, 0).unwrap().0;
    let cells =
        (0..200).map(|it| (SPACE, key(it), cell(it.into(), 25 * usize::from(it)))).collect();
    disk.write(&mut Flush { cells, ..Flush::default() }).unwrap();
    let expected = all_of(&disk, SPACE).unwrap();
    drop(disk);

    let (bytes, mut rng, mut reported) =
        (std::fs::read(&path).unwrap(), fastrand::Rng::with_seed(1), 0);
    for round in 0..60 {
        let mut damaged = bytes.clone();
        damaged[rng.usize(..if round < 5 { 300 } else { bytes.len() })] ^= 1 << rng.u8(..8);
        std::fs::write(&path, damaged).unwrap();
        match Disk::open(&path, 0).and_then(|(disk, _)| all_of(&disk, SPACE)) {
            Ok(cells) => assert!(cells == expected, "round {round}"),
            Err(Fault::Damaged(_)) => reported += 1,
            Err(fault) => panic!("round {round}: {fault}"),
        }
    }
    assert!(reported >= 15, "{reported}");
}

#[test]
fn a_file_cut_within_its_first_page_is_reported_as_damage() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cells");
    Disk::open(&path, 0).unwrap();
    std::fs::File::options().write(true).open(&path).unwrap().set_len(4_096).unwrap();
    assert!(matches!(Disk::open(&path, 0), Err(Fault::Damaged(_))));
}
