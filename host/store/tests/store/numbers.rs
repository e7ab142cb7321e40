//! Stored numbers at the ends of their ranges, under sound checksums.

use atoll_model::{Cell, CellKey, LaneId, SpaceId, Version};
use atoll_store::Wal;
use atoll_store::log::{Base, Entry, Record};
use atoll_store::tier::{self, Change, Fault, Flush};
use std::collections::BTreeMap;

#[test]
fn the_first_and_the_last_index_overflow_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let entry = |index| Entry { index, term: 1, changes_members: false, data: "".into() };
    let last = Record::Trim(Base { index: u64::MAX, ..Base::default() });
    let records = [last, Record::Entries(vec![entry(1)]), Record::Entries(vec![entry(0)])];
    let (mut wal, _) = Wal::open(folder.path(), 1 << 20).unwrap();
    wal.append(&records.map(|record| (LaneId(1), record))).unwrap();
    let error = Wal::open(folder.path(), 1 << 20).err().unwrap();
    assert!(error.to_string().contains("lacks entries"), "{error}");
}

#[test]
fn the_largest_size_and_the_last_space_overflow_nothing() {
    let flush = |key: u8| {
        let cell = Cell { version: Version(1), bytes: vec![0] };
        let key = CellKey::from_bytes(&[b'i', 0, 0, 0, 0, 0, 0, 0, key]);
        Flush {
            cells: vec![Change { space: SpaceId(1), key, cell: Some(cell), stored: None }],
            ..Flush::default()
        }
    };
    let mut rows = BTreeMap::new();
    tier::write_to_map(&mut rows, &mut flush(1)).unwrap();
    let (mut key, _) = rows.pop_last().expect("sizes come last");
    let largest = i64::MAX.to_le_bytes().repeat(2);
    rows.insert(key.clone(), largest.clone());
    tier::write_to_map(&mut rows, &mut flush(2)).unwrap();
    assert_eq!(rows[&key], largest);

    key[1..9].fill(0xFF);
    rows.insert(key, largest);
    assert!(matches!(tier::open(&rows), Err(Fault::Damaged(_))));
}
