//! Reads of the checkpoint's rows.

use super::{
    CELL, Checkpointed, DUE, Fault, LANE, Load, Loaded, Rows, SIZE, SPACE, WALK_BYTES, decode_cell,
    decode_size, rest_of, row_key, rows_of, split,
};
use crate::scan::{SCAN_BYTES, SCAN_STEPS, Scan, ScanPage};
use atoll_model::{Cell, CellKey, LaneId, SpaceId};

/// Reads the notes and the sizes. Its time follows the number of spaces, and not of their cells.
pub fn open(rows: &impl Rows) -> Result<Checkpointed, Fault> {
    let mut found = Checkpointed::default();
    rows.walk(&[LANE][..]..&[SIZE + 1], false, &mut |key, value| {
        let (id, rest) = split(&key[1..])?;
        let id = u64::from_be_bytes(id);
        match key[0] {
            LANE => _ = found.lanes.insert(LaneId(id as u32), value.to_vec()),
            SPACE => _ = found.spaces.insert(SpaceId(id), value.to_vec()),
            _ => {
                let sizes = &mut found.sizes.entry(SpaceId(id)).or_default().0;
                sizes.insert(u64::from_be_bytes(split(rest)?.0), decode_size(value)?);
            }
        }
        Ok(true)
    })?;
    for &space in found.sizes.keys() {
        found.due_ms.extend(next_due(rows, space, |_| true)?.map(|due_ms| (space, due_ms)));
    }
    Ok(found)
}

/// Reads from one space.
pub fn load(rows: &impl Rows, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
    Ok(match load {
        Load::Cells(keys) => {
            Loaded::Cells(keys.iter().map(|key| get(rows, space, key)).collect::<Result<_, _>>()?)
        }
        Load::Scan(wanted) => Loaded::Page(scan(rows, space, wanted)?),
        Load::Due { first, now_ms, limit } => {
            Loaded::Due(due(rows, space, first, *now_ms, *limit)?)
        }
        Load::Scrub(first) => Loaded::Scrubbed(rows.scrub(*first)?),
    })
}

pub(super) fn get(rows: &impl Rows, space: SpaceId, key: &CellKey) -> Result<Option<Cell>, Fault> {
    let Some(mut bytes) = rows.get(&row_key(CELL, space, &[key.as_bytes()]))? else {
        return Ok(None);
    };
    let (version, _) = decode_cell(&bytes)?;
    bytes.drain(..size_of_val(&version));
    Ok(Some(Cell { version, bytes }))
}

/// The time of the first row in a space's index of due cells that `counts`.
pub(super) fn next_due(
    rows: &impl Rows,
    space: SpaceId,
    counts: impl Fn(&[u8]) -> bool,
) -> Result<Option<u64>, Fault> {
    let (range, mut found) = (rows_of(DUE, space)?, None);
    rows.walk(&range.start[..]..&range.end, false, &mut |key, _| {
        found = counts(key).then_some(u64::from_be_bytes(split(rest_of(key))?.0));
        Ok(found.is_none())
    })?;
    Ok(found)
}

fn scan(rows: &impl Rows, space: SpaceId, scan: &Scan) -> Result<ScanPage, Fault> {
    let mut page = ScanPage::default();
    if scan.range.is_empty() {
        return Ok(page);
    }
    let [start, end] =
        [&scan.range.start, &scan.range.end].map(|key| row_key(CELL, space, &[key.as_bytes()]));
    let (mut steps, mut bytes, mut walked, mut last) = (0, 0, 0, None);
    rows.walk(&start[..]..&end[..], scan.reverse, &mut |key, value| {
        if last.is_some() {
            page.stopped_at = last.take();
            return Ok(false);
        }
        let key = rest_of(key);
        if scan.wants(key) {
            let (version, cell) = decode_cell(value)?;
            bytes += key.len() + cell.len();
            page.cells.push((CellKey::from_bytes(key), Cell { version, bytes: cell.to_vec() }));
        }
        (steps, walked) = (steps + 1, walked + value.len());
        let is_full = page.cells.len() >= scan.limit as usize || bytes >= SCAN_BYTES;
        if is_full || steps == SCAN_STEPS || walked >= WALK_BYTES {
            last = Some(CellKey::from_bytes(key));
        }
        Ok(true)
    })?;
    Ok(page)
}

fn due(
    rows: &impl Rows,
    space: SpaceId,
    (first_ms, first): &(u64, CellKey),
    now_ms: u64,
    limit: usize,
) -> Result<Vec<(u64, CellKey)>, Fault> {
    let start = row_key(DUE, space, &[&first_ms.to_be_bytes(), first.as_bytes()]);
    let (end, mut found) = (rows_of(DUE, space)?.end, Vec::new());
    rows.walk(&start[..]..&end[..], false, &mut |key, _| {
        let (due_ms, key) = split(rest_of(key))?;
        let due_ms = u64::from_be_bytes(due_ms);
        found.extend((due_ms <= now_ms).then(|| (due_ms, CellKey::from_bytes(key))));
        Ok(due_ms <= now_ms && found.len() < limit)
    })?;
    Ok(found)
}
