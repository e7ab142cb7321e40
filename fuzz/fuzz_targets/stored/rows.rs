//! The checkpoint's rows, in the map that models its files.

use crate::{Map, from_map, to_map};
use atoll_model::{
    Cell, CellKey, CellRange, Content, Head, LaneId, Name, Prefix, Run, RunId, SpaceId, Version,
};
use atoll_store::Scan;
use atoll_store::tier::{self, Change, Fault, Flush, Kept, Load, Loaded, Purge};

const SPACE: SpaceId = SpaceId(1);

pub fn check(input: &[u8]) -> bool {
    match exercise(&mut to_map(input)) {
        Ok(()) => true,
        Err(Fault::Damaged(_)) => false,
        Err(Fault::Failed(cause)) => panic!("damage is taken for a fault that may pass: {cause}"),
    }
}

/// All ways to read cells agree, and a purge leaves none.
fn exercise(rows: &mut Map) -> Result<(), Fault> {
    let first = CellKey::from_bytes(&[]);
    tier::open(rows)?;

    tier::load(rows, SPACE, &Load::Due { first: (0, first.clone()), now_ms: 1_000, limit: 3 })?;

    let cells = scan(rows, false)?;
    assert!(scan(rows, true)?.iter().rev().eq(&cells));
    let keys = cells.iter().map(|(key, _)| key.clone()).collect();
    let Loaded::Cells(found) = tier::load(rows, SPACE, &Load::Cells(keys))? else { unreachable!() };
    assert!(found.iter().map(Option::as_ref).eq(cells.iter().map(|(_, cell)| Some(cell))));

    let purge = Purge { space: SPACE, first, steps: usize::MAX, kept: Kept::default() };
    tier::write_to_map(rows, &mut Flush { purge: Some(purge), ..Flush::default() })?;
    // No commit can write an empty key with no bytes, whose size is that of no cell.
    assert!(
        scan(rows, false)?.iter().all(|it| it.0.as_bytes().is_empty() && it.1.bytes.is_empty())
    );
    Ok(())
}

/// All cells, in pages of two.
fn scan(rows: &Map, reverse: bool) -> Result<Vec<(CellKey, Cell)>, Fault> {
    let (mut range, mut cells) = (CellRange::all(), Vec::new());
    loop {
        let scan = Scan { range: range.clone(), regions: vec![Prefix::ALL], limit: 2, reverse };
        let Loaded::Page(page) = tier::load(rows, SPACE, &Load::Scan(scan))? else {
            unreachable!()
        };
        cells.extend(page.cells);
        let Some(last) = page.stopped_at else { return Ok(cells) };
        range = range.cut_after(&last, reverse).1;
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (key, run) = (CellKey::head(Name::Key(b"large")), Run { id: RunId([7; 16]), size: 9 });
    let cells = [
        (CellKey::head(Name::Id(9)), Head::new(Content::Inline(b"12".into()), Some(500))),
        (CellKey::run(run.id, &key), Head::plain(run.size.to_le_bytes().into())),
        (key, Head::new(Content::Run(run), None)),
        (CellKey::block(run.id, 0), Head::plain(b"block".into())),
    ];
    let cells = cells.map(|(key, head)| {
        let cell = Some(Cell { version: Version(5), bytes: head.encode() });
        Change { space: SPACE, key, cell, stored: None }
    });
    let seed = |count| {
        let (spaces, lanes) = (vec![(SPACE, Some(vec![1]))], vec![(LaneId(1), vec![2])]);
        let mut flush = Flush { cells: cells[..count].to_vec(), spaces, lanes, ..Flush::default() };
        let mut rows = Map::new();
        tier::write_to_map(&mut rows, &mut flush).unwrap();
        from_map(rows)
    };
    (1..=cells.len()).map(seed).collect()
}
