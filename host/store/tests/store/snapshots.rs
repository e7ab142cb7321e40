//! Memory over the checkpoint's rows, against a plain model.

use crate::{SPACE, key, scan_of_all};
use atoll_model::{Cell, CellKey, CellRange, Head, Prefix, Version};
use atoll_store::tier::{self, Flush, Load, Loaded};
use atoll_store::{Rank, Scan, ScanPage, Store};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::BTreeMap;

#[derive(Default)]
struct Tiers {
    store: Store,
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Tiers {
    fn get(&mut self, key: &CellKey, at: Version) -> Option<Cell> {
        self.store.get(SPACE, key, at).map(atoll_model::CellRef::copied).unwrap_or_else(|| {
            let loaded = tier::load(&self.rows, SPACE, &Load::Cells(vec![key.clone()]));
            let Ok(Loaded::Cells(mut cells)) = loaded else { panic!("{loaded:?}") };
            self.store.install(SPACE, key, cells[0].as_ref(), Rank::Single, true);
            cells.remove(0)
        })
    }

    fn scan(&mut self, at: Version, limit: u32, reverse: bool) -> Vec<(CellKey, Cell)> {
        let (mut scan, mut cells) = (scan_of_all(limit, reverse), Vec::new());
        loop {
            let page = self.page(&scan, at);
            cells.extend(page.cells);
            let Some(last) = page.stopped_at else { return cells };
            scan.range = scan.range.cut_after(&last, reverse).1;
        }
    }

    fn page(&mut self, scan: &Scan, at: Version) -> ScanPage {
        let overlay = self.store.scan(SPACE, scan, at);
        let Some(rest) = overlay.rest.clone() else { return overlay.into_page() };
        let loaded = tier::load(&self.rows, SPACE, &Load::Scan(rest));
        let Ok(Loaded::Page(stored)) = loaded else { panic!("{loaded:?}") };
        overlay.over(stored, scan)
    }

    /// Reads one page of a range into memory.
    fn read_ahead(&mut self, scan: &Scan, at: Version) {
        let page = self.page(scan, at);
        for (key, cell) in &page.cells {
            self.store.install(SPACE, key, Some(cell), Rank::Single, false);
        }
        let done = page.stopped_at.map(|last| scan.range.cut_after(&last, scan.reverse).0);
        self.store.note_covered(SPACE, done.unwrap_or(scan.range.clone()));
    }

    /// Gives the number of cells that it wrote.
    fn flush(&mut self, watermark: Version, steps: usize) -> usize {
        let taken = (0..steps).filter_map(|_| self.store.take_dirty(SPACE, watermark));
        let mut flush = Flush { cells: taken.collect(), ..Flush::default() };
        let flushed = tier::write_to_map(&mut self.rows, &mut flush).unwrap();
        self.store.note_flushed(&flushed.growth);
        self.store.mark_clean(usize::MAX, |_, _| Rank::Single);
        flush.cells.len()
    }

    /// Evicts one cell after the other, and gives those that had been read.
    fn evict_all(&mut self) -> Vec<CellKey> {
        let mut keys = Vec::new();
        self.store.evict(0, &mut |_, key, _| keys.push(key));
        keys
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 256, ..Default::default() })]

    #[test]
    fn every_snapshot_from_the_watermark_up_reads_as_it_was(
        steps in prop::collection::vec((0..12u8, prop::option::weighted(0.7, 0..200usize), 0..8u64, 0..12usize), 1..80),
        limit in 1..6u32,
    ) {
        let (mut tiers, mut states, mut watermark) = (Tiers::default(), vec![BTreeMap::new()], 0);
        for (version, (number, length, lag, action)) in (1u64..).zip(steps) {
            let bytes = length.map(|length| Head::plain(vec![version as u8; length]).encode());
            tiers.store.put(SPACE, &key(number), Version(version), bytes.as_deref());
            let mut state = states.last().unwrap().clone();
            match bytes {
                Some(bytes) => state.insert(key(number), Cell { version: Version(version), bytes }),
                None => state.remove(&key(number)),
            };
            states.push(state);
            watermark = watermark.max(version.saturating_sub(lag));
            tiers.store.collect(SPACE, Version(watermark));
            match action {
                0..6 => _ = tiers.flush(Version(watermark), action),
                6 => _ = tiers.evict_all(),
                7 => _ = tiers.store.evict(tiers.store.memory(0).saturating_sub(1), &mut |_, _, _| {}),
                8..10 => {
                    let range = CellRange { start: key(lag as u8), end: key(lag as u8 + number) };
                    tiers.read_ahead(&Scan { range, ..scan_of_all(limit, action == 8) }, Version(version));
                }
                _ => {}
            }
            for at in watermark..=version {
                let (state, read) = (&states[at as usize], key(action as u8));
                prop_assert_eq!(tiers.get(&read, Version(at)), state.get(&read).cloned());
                let mut expected: Vec<_> = state.clone().into_iter().collect();
                prop_assert_eq!(&tiers.scan(Version(at), limit, false), &expected);
                expected.reverse();
                prop_assert_eq!(&tiers.scan(Version(at), limit, true), &expected);
            }
        }
        tiers.store.collect(SPACE, Version::MAX);
        tiers.flush(Version::MAX, 100);
        let last = states.pop().unwrap();
        let size = last.values().map(|cell| 2 + cell.bytes.len() as u64).sum::<u64>();
        prop_assert_eq!(tiers.store.size_of(SPACE, Prefix::ALL).bytes, size);
        tiers.evict_all();
        prop_assert_eq!(tiers.store.cell_count(), 0);
        tiers.store.remove(SPACE);
        prop_assert_eq!(tiers.store.memory(0), 0);

        tiers.store = Store::new(tier::open(&tiers.rows).unwrap().sizes);
        prop_assert_eq!(tiers.store.size_of(SPACE, Prefix::ALL).bytes, size);
        prop_assert_eq!(tiers.scan(Version(1_000), limit, false), Vec::from_iter(last));
    }
}

#[test]
fn a_cell_that_is_written_often_is_flushed_once() {
    let mut tiers = Tiers::default();
    (1..100).for_each(|version| tiers.store.put(SPACE, &key(1), Version(version), Some(&[0])));
    assert_eq!(tiers.flush(Version(99), 100), 1);
}

#[test]
fn replicated_cells_go_first_then_the_least_used_and_dirty_ones_never() {
    let mut tiers = Tiers::default();
    let cell = Cell { version: Version(1), bytes: vec![0; 30_000] };
    tiers.store.put(SPACE, &key(0), Version(2), Some(&cell.bytes));
    for (number, rank) in [(1, Rank::Single), (2, Rank::Single), (3, Rank::Replicated)] {
        tiers.store.install(SPACE, &key(number), Some(&cell), rank, true);
    }
    tiers.store.get(SPACE, &key(1), Version(2));
    let limit = tiers.store.memory(0) - 1;
    assert_eq!(tiers.store.evict(limit, &mut |_, key, _| panic!("{key:?} is offered")), 1);
    assert_eq!(tiers.store.newest_version(SPACE, &key(3)), None);
    assert_eq!(tiers.evict_all(), [key(2), key(1)]);
    assert_eq!(tiers.store.newest_version(SPACE, &key(0)), Some(Version(2)));
}

#[test]
fn a_space_that_is_given_up_leaves_no_memory_behind() {
    let mut store = Store::default();
    for version in 1..200 {
        store.put(SPACE, &key(version as u8 % 50), Version(version), Some(&[0; 500]));
    }
    assert_eq!(store.retain(SPACE, &CellRange::all().start, usize::MAX, |_, _| false), None);
    store.remove(SPACE);
    assert_eq!((store.memory(0), store.dirty_bytes()), (0, 0));
}

#[test]
fn the_head_of_a_queue_needs_no_disk_once_it_has_been_read_ahead() {
    let mut tiers = Tiers::default();
    (0..100).for_each(|number| tiers.store.put(SPACE, &key(number), Version(1), Some(&[0])));
    tiers.flush(Version(1), 100);
    tiers.evict_all();
    tiers.read_ahead(&scan_of_all(50, false), Version(1));
    for (number, version) in (0..60).zip((2..).map(Version)) {
        let head = tiers.store.scan(SPACE, &scan_of_all(1, false), version);
        assert_eq!(head.rest.is_none(), number < 50, "at {number}");
        assert_eq!(tiers.page(&scan_of_all(1, false), version).cells[0].0, key(number));
        tiers.store.put(SPACE, &key(number), version, None);
        tiers.store.collect(SPACE, version);
    }
}

#[test]
fn a_small_object_at_rest_takes_under_70_bytes_besides_its_key_and_value() {
    const OBJECTS: u64 = 20_000;
    let mut tiers = Tiers::default();
    for number in 0..OBJECTS {
        let key = CellKey::from_bytes(format!("k{:010}", number * 7_919 % OBJECTS).as_bytes());
        tiers.store.put(SPACE, &key, Version(1), Some(&Head::plain(vec![1; 100]).encode()));
    }
    tiers.flush(Version(1), OBJECTS as usize);
    let each = tiers.store.memory(0) / OBJECTS;
    assert!(each < 110 + 70, "{each}");
}

#[test]
fn a_flush_is_told_what_the_disk_has_unless_a_cell_was_written_without_being_in_memory() {
    let mut tiers = Tiers::default();
    let write = |tiers: &mut Tiers, version| {
        tiers.store.put(SPACE, &key(1), Version(version), Some(&[0]));
        let change = tiers.store.take_dirty(SPACE, Version(version)).unwrap();
        tiers.store.note_flushed(&BTreeMap::new());
        tiers.store.mark_clean(1, |_, _| Rank::Single);
        change.stored.is_some()
    };
    assert!(write(&mut tiers, 1) && write(&mut tiers, 2));
    tiers.evict_all();
    assert!(!write(&mut tiers, 3));
}

#[test]
fn a_dirty_cell_that_is_given_up_and_comes_back_stays_deleted_once_it_is_deleted() {
    let mut tiers = Tiers::default();
    tiers.store.put(SPACE, &key(1), Version(1), Some(&[0]));
    tiers.store.retain(SPACE, &CellRange::all().start, usize::MAX, |_, _| false);
    tiers.store.note_purged(SPACE);
    tiers.store.put(SPACE, &key(1), Version(1), Some(&[0]));
    while tiers.flush(Version(1), 1) == 0 {}
    tiers.store.put(SPACE, &key(1), Version(2), None);
    tiers.flush(Version(2), 9);
    assert_eq!(tiers.rows, BTreeMap::new());
}
