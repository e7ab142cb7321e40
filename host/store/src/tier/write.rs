//! Writes to the checkpoint's rows.
//!
//! Replacing a row gives its old value, from which the indexes follow. So a cell is written without
//! being read first: Thor's installation read is part of the batch.

use super::read::{get, next_due};
use super::{
    CELL, DUE, Fault, Flush, Flushed, LANE, Purge, RowsMut, SIZE, SPACE, WALK_BYTES, decode_cell,
    decode_size, is_orphan, record_of, rest_of, row_key,
};
use crate::sizes::{Sizes, size_of_cell};
use atoll_model::{Cell, CellKey, CellKind, Head, SpaceId};
use std::collections::{BTreeMap, BTreeSet};

struct Writer<'a, R> {
    rows: &'a mut R,
    growth: BTreeMap<SpaceId, Sizes>,
    /// Records of runs that may have become orphans, or ceased to be.
    records: BTreeSet<(SpaceId, CellKey)>,
    value: Vec<u8>,
}

/// Carries out a flush, but for `is_fresh`. The caller makes that atomic.
pub fn write(rows: &mut impl RowsMut, flush: &mut Flush) -> Result<Flushed, Fault> {
    // In key order, neighbouring writes share pages. The sort is stable.
    flush.cells.sort_by(|a, b| {
        rows.give_way();
        (a.0, &a.1).cmp(&(b.0, &b.1))
    });
    let (growth, records, value) = Default::default();
    let mut writer = Writer { rows, growth, records, value };
    for (space, key, cell) in &flush.cells {
        writer.put(*space, key, cell.as_ref())?;
    }
    let purge_next = flush.purge.as_ref().map(|purge| writer.purge(purge)).transpose()?.flatten();
    for (space, record) in std::mem::take(&mut writer.records) {
        writer.index_orphan(space, &record)?;
    }

    let Writer { rows, growth, .. } = writer;
    let mut due_ms = Vec::new();
    for (&space, sizes) in &growth {
        grow(rows, space, sizes)?;
        due_ms.push((space, next_due(rows, space)?));
    }
    for (space, note) in &flush.spaces {
        rows.replace(&row_key(SPACE, *space, &[]), note.as_deref())?;
    }
    for (lane, note) in &flush.lanes {
        rows.replace(&[&[LANE][..], &u64::from(lane.0).to_be_bytes()].concat(), Some(note))?;
    }
    Ok(Flushed { growth, due_ms, purge_next })
}

fn grow(rows: &mut impl RowsMut, space: SpaceId, growth: &Sizes) -> Result<(), Fault> {
    for (start, change) in growth.0.iter().filter(|(_, change)| **change != [0, 0]) {
        let key = row_key(SIZE, space, &[&start.to_be_bytes()]);
        let old = rows.get(&key)?.map(|value| decode_size(&value)).transpose()?.unwrap_or_default();
        let new = [old[0].saturating_add(change[0]), old[1].saturating_add(change[1])];
        let value = new.map(i64::to_le_bytes);
        rows.replace(&key, (new != [0, 0]).then_some(value.as_flattened()))?;
    }
    Ok(())
}

impl<R: RowsMut> Writer<'_, R> {
    fn put(&mut self, space: SpaceId, key: &CellKey, cell: Option<&Cell>) -> Result<(), Fault> {
        self.rows.give_way();
        self.value.clear();
        if let Some(cell) = cell {
            self.value.extend_from_slice(&cell.version.0.to_le_bytes());
            self.value.extend_from_slice(&cell.bytes);
        }
        let value = cell.map(|_| &self.value[..]);
        let old = self.rows.replace(&row_key(CELL, space, &[key.as_bytes()]), value)?;
        let old = old.as_deref().map(decode_cell).transpose()?.map(|(_, bytes)| bytes);
        let both = [old, cell.map(|cell| &cell.bytes[..])];

        let [old_size, new_size] = both.map(|bytes| size_of_cell(key, bytes.map(<[u8]>::len)));
        self.growth.entry(space).or_default().resize(key, old_size, new_size);
        let [old_ms, new_ms] = both.map(|bytes| bytes.and_then(Head::expiry_of));
        if old_ms != new_ms {
            // The time 0 is for orphans.
            old_ms.map(|due_ms| self.set_due(space, due_ms.max(1), key, false)).transpose()?;
            new_ms.map(|due_ms| self.set_due(space, due_ms.max(1), key, true)).transpose()?;
        }
        let records = both.into_iter().filter_map(|bytes| record_of(key, bytes?));
        let records = records.chain(key.is(CellKind::Run).then(|| key.clone()));
        self.records.extend(records.map(|record| (space, record)));
        Ok(())
    }

    fn purge(&mut self, purge: &Purge) -> Result<Option<CellKey>, Fault> {
        let Purge { space, first, steps, kept } = purge;
        let start = row_key(CELL, *space, &[first.as_bytes()]);
        let end = row_key(CELL, SpaceId(space.0 + 1), &[]);
        let (mut unwanted, mut next, mut seen, mut walked) = (Vec::new(), None, 0, 0);
        self.rows.walk(&start[..]..&end[..], false, &mut |key, value| {
            let key = CellKey::from_bytes(rest_of(key));
            if seen == *steps || walked >= WALK_BYTES {
                next = Some(key);
                return Ok(false);
            }
            (seen, walked) = (seen + 1, walked + value.len());
            if !kept.has(key.place(), decode_cell(value)?.0) {
                unwanted.push(key);
            }
            Ok(true)
        })?;
        unwanted.iter().try_for_each(|key| self.put(*space, key, None))?;
        Ok(next)
    }

    /// An owner lies in its record's region. If its change is still to be flushed, the record
    /// passes for an orphan until then, which the sweeper sees through.
    fn index_orphan(&mut self, space: SpaceId, key: &CellKey) -> Result<(), Fault> {
        let Some((_, owner)) = key.as_run() else { return Ok(()) };
        let (record, owner) = (get(self.rows, space, key)?, get(self.rows, space, &owner)?);
        let owner = owner.as_ref().map(|cell| &cell.bytes[..]);
        self.set_due(space, 0, key, record.is_some_and(|it| is_orphan(key, &it.bytes, owner)))
    }

    fn set_due(
        &mut self,
        space: SpaceId,
        due_ms: u64,
        key: &CellKey,
        is_due: bool,
    ) -> Result<(), Fault> {
        let row = row_key(DUE, space, &[&due_ms.to_be_bytes(), key.as_bytes()]);
        self.rows.replace(&row, is_due.then_some(&[])).map(drop)
    }
}
