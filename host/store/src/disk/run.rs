//! A sorted run: fragments of tables, in order and with no key in common.
//!
//! A range of keys is removed by narrowing the fragments, with no row rewritten. A table's file goes
//! once no fragment is left of it.

use super::table::{Caching, Folder, Probe, Row, Table, TableInfo, TableWriter, Written};
use super::throttle::Throttle;
use crate::tier::Fault;
use bytes::Bytes;
use lsm_tree::Slice;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

/// Tables with no longer keys have blocks of 4 KiB.
const USUAL_KEY_BYTES: usize = 128;

/// Tables by their ids.
pub type Tables = BTreeMap<u64, Arc<Table>>;
pub type RowIter<'a> = Box<dyn DoubleEndedIterator<Item = Result<Row, Fault>> + 'a>;

/// The rows of a table from one of its keys to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fragment {
    pub table: TableInfo,
    pub first: Bytes,
    pub last: Bytes,
    /// Whether that is all of the table.
    pub is_whole: bool,
}

impl Fragment {
    fn rows<'a>(&self, tables: &'a Tables, range: Range<&[u8]>, caching: Caching) -> RowIter<'a> {
        let start = Bound::Included(Slice::from(range.start.max(&self.first)));
        let end = match *range.end <= *self.last {
            true => Bound::Excluded(Slice::from(range.end)),
            false => Bound::Included(Slice::from(&*self.last)),
        };
        match tables[&self.table.id].rows((start, end), caching) {
            Ok(rows) => Box::new(rows),
            Err(fault) => Box::new(std::iter::once(Err(fault))),
        }
    }

    /// Its parts before and after a range that it overlaps. If no row lies there, it stays whole.
    fn around(&self, tables: &Tables, range: Range<&[u8]>) -> Result<Vec<Self>, Fault> {
        let key = |row: Option<Result<Row, Fault>>| {
            Ok::<_, Fault>(row.transpose()?.map(|row| Bytes::copy_from_slice(&row.key)))
        };
        let rows = |range| self.rows(tables, range, Caching::On);
        let (has_before, has_after) = (*self.first < *range.start, *range.end <= *self.last);
        if has_before && has_after && key(rows(range.clone()).next())?.is_none() {
            return Ok(vec![self.clone()]);
        }
        let (part, mut parts) = (Self { is_whole: false, ..self.clone() }, Vec::new());
        if has_before {
            let last = key(rows(ALL.start..range.start).next_back())?;
            parts.extend(last.map(|last| Self { last, ..part.clone() }));
        }
        if has_after {
            let first = key(rows(range.end..ALL.end).next())?;
            parts.extend(first.map(|first| Self { first, ..part }));
        }
        Ok(parts)
    }
}

/// Every key that a row may have.
pub const ALL: Range<&[u8]> = &[]..&[u8::MAX];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Run(pub Vec<Fragment>);

impl Run {
    /// Its tables, each once.
    pub fn tables(&self) -> impl Iterator<Item = &TableInfo> {
        self.0.chunk_by(|one, next| one.table.id == next.table.id).map(|parts| &parts[0].table)
    }

    /// The bytes of all rows in its tables, also of those that have been removed.
    pub fn row_bytes(&self) -> u64 {
        self.tables().map(|table| table.row_bytes).sum()
    }

    pub fn cursor<'a>(&'a self, tables: &'a Tables) -> Cursor<'a> {
        Cursor { tables, rest: &self.0, table: None }
    }

    pub fn rows<'a>(
        &'a self,
        tables: &'a Tables,
        range: Range<&'a [u8]>,
        caching: Caching,
    ) -> RowIter<'a> {
        let fragments = self.0[self.overlapping(&range)].iter();
        Box::new(fragments.flat_map(move |it| it.rows(tables, range.clone(), caching)))
    }

    /// Removes the rows of a range, and gives the most bytes that they can have had.
    pub fn remove(&mut self, tables: &Tables, range: Range<&[u8]>) -> Result<u64, Fault> {
        let (overlapping, mut rest, mut bytes) = (self.overlapping(&range), Vec::new(), 0);
        for fragment in &self.0[overlapping.clone()] {
            let parts = fragment.around(tables, range.clone())?;
            if !matches!(&parts[..], [it] if it.first == fragment.first && it.last == fragment.last)
            {
                bytes += fragment.table.row_bytes;
            }
            rest.extend(parts);
        }
        self.0.splice(overlapping, rest);
        Ok(bytes)
    }

    fn overlapping(&self, range: &Range<&[u8]>) -> Range<usize> {
        let start = self.0.partition_point(|it| *it.last < *range.start);
        start..self.0.partition_point(|it| *it.first < *range.end).max(start)
    }
}

/// Looks up keys in one run. They must not fall, so that most need no search for their table.
pub struct Cursor<'a> {
    tables: &'a Tables,
    rest: &'a [Fragment],
    /// That of the first of `rest`, once the keys have reached it.
    table: Option<&'a Table>,
}

impl Cursor<'_> {
    pub fn get(&mut self, probe: &Probe) -> Result<Option<Row>, Fault> {
        let is_passed = |fragment: &Fragment| *fragment.last < *probe.key;
        if self.rest.first().is_some_and(is_passed) {
            (self.rest, self.table) = (&self.rest[self.rest.partition_point(is_passed)..], None);
        }
        self.table = self.table.or_else(|| {
            let reached = self.rest.first().filter(|it| *it.first <= *probe.key)?;
            Some(&self.tables[&reached.table.id])
        });
        self.table.map_or(Ok(None), |table| table.get(probe))
    }
}

/// Writes rows that come in order of key, as tables of about one size.
pub struct RunWriter {
    folder: Arc<Folder>,
    table_bytes: u64,
    /// The longest key that the open table is made for.
    key_bytes: usize,
    open: Option<TableWriter>,
    written: Vec<Written>,
    pub throttle: Throttle,
}

impl RunWriter {
    pub fn new(folder: &Arc<Folder>, table_bytes: u64, throttle: Throttle) -> Self {
        let (open, written) = Default::default();
        Self {
            folder: folder.clone(),
            table_bytes,
            key_bytes: USUAL_KEY_BYTES,
            open,
            written,
            throttle,
        }
    }

    pub fn push(&mut self, row: Row) -> Result<(), Fault> {
        if row.key.len() > self.key_bytes {
            self.key_bytes = row.key.len().next_power_of_two();
            self.finish_table()?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(TableWriter::new(&self.folder, row.key.clone(), self.key_bytes)?),
        };
        open.push(row, &mut self.throttle)?;
        if open.row_bytes() >= self.table_bytes { self.finish_table() } else { Ok(()) }
    }

    pub fn has_full_table(&self) -> bool {
        self.written.last().is_some_and(|it| it.table.info.row_bytes >= self.table_bytes)
    }

    /// Syncs what is left, and adds the new tables to `tables`.
    pub fn finish(mut self, tables: &mut Tables) -> Result<Run, Fault> {
        self.finish_table()?;
        let fragments = self.written.into_iter().map(|Written { table, first, last }| {
            let info = table.info;
            tables.insert(info.id, table);
            Fragment { table: info, first, last, is_whole: true }
        });
        Ok(Run(fragments.collect()))
    }

    fn finish_table(&mut self) -> Result<(), Fault> {
        self.written.extend(self.open.take().map(TableWriter::finish).transpose()?);
        Ok(())
    }
}
