//! Turns a flush into rows, in order of key.
//!
//! The indexes follow from what each cell was and what it becomes. Memory often knows the former.
//! Where it does not, the old row is read here, so that a write need not wait for the disk: Thor's
//! installation read is part of the batch.

use super::read::{get, next_due};
use super::{
    Batch, CELL, Change, DUE, Fault, Flush, Flushed, LANE, Purge, Rows, SIZE, SPACE, Summary,
    VERSION_BYTES, WALK_BYTES, decode_cell, decode_size, is_orphan, record_of, rest_of, row_key,
    rows_of, split,
};
use crate::sizes::Sizes;
use atoll_model::{Cell, CellKey, CellKind, SpaceId};
use std::collections::{BTreeMap, BTreeSet};

struct Writer<'a, R, B> {
    rows: &'a R,
    batch: &'a mut B,
    growth: BTreeMap<SpaceId, Sizes>,
    /// The rows of the index of due cells that come or go.
    due: BTreeMap<Vec<u8>, bool>,
    /// Records of runs that may have become orphans, or ceased to be.
    records: BTreeSet<(SpaceId, CellKey)>,
    /// The space that loses all of its rows at once.
    cleared: Option<SpaceId>,
}

/// Gives `batch` what a flush changes in `rows`, but for `is_fresh`. The caller makes that atomic.
pub fn write(
    rows: &impl Rows,
    flush: &mut Flush,
    batch: &mut impl Batch,
) -> Result<Flushed, Fault> {
    let (growth, due, records, cleared) = Default::default();
    let mut writer = Writer { rows, batch, growth, due, records, cleared };
    let (purged, purge_next) = match &flush.purge {
        Some(purge) => writer.purge(purge, &mut flush.cells)?,
        None => Default::default(),
    };
    flush.sort(writer.batch);
    let mut changes: Vec<_> = purged.iter().chain(&flush.cells).collect();
    // It merges two sorted lists.
    changes.sort_by(|one, other| one.cell_id().cmp(&other.cell_id()));
    writer.write_cells(&changes)?;
    writer.index_orphans(&changes)?;
    let due_ms = writer.write_due()?;

    let lanes = flush.lanes.iter().map(|(lane, note)| (LANE, u64::from(lane.0), Some(note)));
    let spaces = flush.spaces.iter().map(|(space, note)| (SPACE, space.0, note.as_ref()));
    let notes =
        lanes.chain(spaces).map(|(table, id, note)| (row_key(table, SpaceId(id), &[]), note));
    for (key, note) in notes.collect::<BTreeMap<_, _>>() {
        writer.replace(&key, rows.get(&key)?.as_deref(), note.map(Vec::as_slice))?;
    }
    Ok(Flushed { growth: writer.write_sizes()?, due_ms, purge_next })
}

impl<R: Rows, B: Batch> Writer<'_, R, B> {
    /// Gives the deletions of one step, and the key to go on from. It also takes what is not kept out
    /// of `cells`, which were gathered before the purge began.
    fn purge(
        &mut self,
        Purge { space, first, steps, kept }: &Purge,
        cells: &mut Vec<Change>,
    ) -> Result<(Vec<Change>, Option<CellKey>), Fault> {
        let start = row_key(CELL, *space, &[first.as_bytes()]);
        let (mut unwanted, mut next, mut seen, mut walked) = (Vec::new(), None, 0, 0);
        self.rows.walk_once(&start[..]..&rows_of(CELL, *space)?.end, &mut |key, value| {
            let key = CellKey::from_bytes(rest_of(key));
            if seen == *steps || walked >= WALK_BYTES {
                next = Some(key);
                return Ok(false);
            }
            (seen, walked) = (seen + 1, walked + value.len());
            let (version, bytes) = decode_cell(value)?;
            if !kept.has(key.place(), version) {
                let stored = Summary::of(&key, Some(bytes));
                unwanted.push(Change { space: *space, key, cell: None, stored });
            }
            Ok(true)
        })?;
        if kept.0.is_empty() && next.is_some() {
            cells.retain(|change| change.space != *space);
            return self.clear(*space).map(|()| Default::default());
        }
        for Change { key, cell, .. } in cells.iter_mut().filter(|it| it.space == *space) {
            cell.take_if(|cell| !kept.has(key.place(), cell.version));
        }
        Ok((unwanted, next))
    }

    fn clear(&mut self, space: SpaceId) -> Result<(), Fault> {
        self.cleared = Some(space);
        self.batch.clear(rows_of(CELL, space)?);
        self.batch.clear(rows_of(DUE, space)?);
        let (sizes, growth) = (rows_of(SIZE, space)?, self.growth.entry(space).or_default());
        self.rows.walk(&sizes.start[..]..&sizes.end, false, &mut |key, value| {
            let start = u64::from_be_bytes(split(rest_of(key))?.0);
            growth.0.insert(start, decode_size(value)?.map(i64::saturating_neg));
            Ok(true)
        })
    }

    fn write_cells(&mut self, changes: &[&Change]) -> Result<(), Fault> {
        let (mut row, mut value) = (Vec::new(), Vec::new());
        for alike in changes.chunk_by(|one, next| one.cell_id() == next.cell_id()) {
            let Change { space, key, cell, .. } = alike[alike.len() - 1];
            let old = match alike[0].stored {
                Some(summary) => summary,
                None => self.note(*space, key, get(self.rows, *space, key)?.as_ref()),
            };
            let new = self.note(*space, key, cell.as_ref());
            if key.is(CellKind::Run) {
                self.records.insert((*space, key.clone()));
            }
            self.growth.entry(*space).or_default().resize(key, old.size, new.size);
            if old.due_ms != new.due_ms {
                for (due_ms, is_due) in [(old.due_ms, false), (new.due_ms, true)] {
                    self.due.extend(due_ms.map(|it| (due_key(*space, it.get(), key), is_due)));
                }
            }

            row.clear();
            for part in [&[CELL][..], &space.0.to_be_bytes(), key.as_bytes()] {
                row.extend_from_slice(part);
            }
            value.clear();
            if let Some(Cell { version, bytes }) = cell {
                value.extend_from_slice(&version.0.to_le_bytes());
                value.extend_from_slice(bytes);
            }
            let old =
                (old.size > 0).then(|| VERSION_BYTES + old.size as usize - key.as_bytes().len());
            if old.is_some() || cell.is_some() {
                self.batch.put(&row, cell.as_ref().map(|_| &value[..]), old)?;
            }
        }
        Ok(())
    }

    /// Notes the record that an old or a new cell points at.
    fn note(&mut self, space: SpaceId, key: &CellKey, cell: Option<&Cell>) -> Summary {
        self.batch.give_way();
        let bytes = cell.map(|cell| &cell.bytes[..]);
        self.records.extend(bytes.and_then(|bytes| Some((space, record_of(key, bytes)?))));
        Summary::partial(key, bytes)
    }

    /// An owner lies in its record's region. If its change is still to be flushed, the record
    /// passes for an orphan until then, which the sweeper sees through.
    fn index_orphans(&mut self, changes: &[&Change]) -> Result<(), Fault> {
        let newest = |space: SpaceId, key: &CellKey| {
            let through = changes.partition_point(|change| change.cell_id() <= (space, key));
            match changes[..through].last().filter(|change| change.cell_id() == (space, key)) {
                Some(change) => Ok(change.cell.clone()),
                None => get(self.rows, space, key),
            }
        };
        for (space, key) in &self.records {
            let Some((_, owner)) = key.as_run() else { continue };
            let (record, owner) = (newest(*space, key)?, newest(*space, &owner)?);
            let owner = owner.as_ref().map(|cell| &cell.bytes[..]);
            let is_due = record.is_some_and(|record| is_orphan(key, &record.bytes, owner));
            let row = due_key(*space, 0, key);
            if self.rows.get(&row)?.is_some() != is_due {
                self.due.insert(row, is_due);
            }
        }
        Ok(())
    }

    /// Gives when the spaces whose rows change next have a cell to sweep.
    fn write_due(&mut self) -> Result<Vec<(SpaceId, Option<u64>)>, Fault> {
        let mut first_added = BTreeMap::new();
        for (row, &is_due) in &self.due {
            self.batch.put(row, is_due.then_some(&[]), (!is_due).then_some(0))?;
            let (space, rest) = split(&row[1..])?;
            let first = first_added.entry(SpaceId(u64::from_be_bytes(space))).or_insert(None);
            *first = first.or(is_due.then_some(u64::from_be_bytes(split(rest)?.0)));
        }
        let mut due_ms = Vec::from_iter(self.cleared.map(|space| (space, None)));
        for (space, added_ms) in first_added {
            let kept_ms = next_due(self.rows, space, |row| !self.due.contains_key(row))?;
            due_ms.push((space, added_ms.into_iter().chain(kept_ms).min()));
        }
        Ok(due_ms)
    }

    fn write_sizes(mut self) -> Result<BTreeMap<SpaceId, Sizes>, Fault> {
        let growth = std::mem::take(&mut self.growth);
        for (&space, sizes) in &growth {
            let changes = sizes.0.iter().filter(|(_, change)| **change != [0, 0]);
            for (start, change) in changes.collect::<BTreeMap<_, _>>() {
                let key = row_key(SIZE, space, &[&start.to_be_bytes()]);
                let stored = self.rows.get(&key)?;
                let old = stored.as_deref().map(decode_size).transpose()?.unwrap_or_default();
                let new = [0, 1].map(|at| old[at].saturating_add(change[at]));
                let value = new.map(i64::to_le_bytes);
                self.replace(
                    &key,
                    stored.as_deref(),
                    (new != [0, 0]).then_some(value.as_flattened()),
                )?;
            }
        }
        Ok(growth)
    }

    fn replace(&mut self, key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>) -> Result<(), Fault> {
        if old == new { Ok(()) } else { self.batch.put(key, new, old.map(<[u8]>::len)) }
    }
}

fn due_key(space: SpaceId, due_ms: u64, key: &CellKey) -> Vec<u8> {
    row_key(DUE, space, &[&due_ms.to_be_bytes(), key.as_bytes()])
}
