//! The tree at one moment, as reads see it.

use super::manifest::Manifest;
use super::merge::Merge;
use super::run::{Cursor, Tables};
use super::table::{Caching, Folder, Probe};
use crate::tier::{Fault, Rows, Scrubbed, Visit};
use parking_lot::Mutex;
use std::borrow::BorrowMut;
use std::ops::Range;
use std::sync::Arc;

/// A walk reports a range once it has passed this many tombstones in a row there.
const LONG_GAP_ROWS: usize = 1_024;
const MAX_GAPS: usize = 16;
/// The most of a gap that is read at one go, since flushes wait meanwhile.
const GAP_STEP_BYTES: u64 = 8 << 20;

/// A manifest with its tables. It is never changed once readers have it, and keeps its files alive.
#[derive(Clone)]
pub struct Tree {
    pub manifest: Manifest,
    pub tables: Tables,
    pub folder: Arc<Folder>,
    /// Ranges in which walks have found only tombstones. A queue has one before its head, which
    /// every look at the head would pass again. All versions of the tree share the list.
    pub gaps: Arc<Mutex<Vec<Range<Vec<u8>>>>>,
}

impl Tree {
    /// A faster [`Rows::get`], for keys that do not fall.
    pub fn ascending(&self) -> impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, Fault> {
        let mut runs = Vec::from_iter(self.manifest.runs().map(|run| run.cursor(&self.tables)));
        move |key| newest(runs.iter_mut(), key)
    }

    /// Removes a range from all runs, and gives the most bytes that its rows can have had.
    pub fn remove(&mut self, range: Range<&[u8]>) -> Result<u64, Fault> {
        self.manifest.runs_mut().map(|run| run.remove(&self.tables, range.clone())).sum()
    }

    /// Removes the start of a reported gap, up to the first row that has been written there since.
    /// Gives the bytes that it has read.
    pub fn remove_gap(&mut self, gap: Range<Vec<u8>>) -> Result<u64, Fault> {
        let mut merge = self.merge(&gap.start..&gap.end, false, Caching::On)?;
        let end = loop {
            match merge.pop()? {
                Some(row) if row.value.is_some() => break row.key.to_vec(),
                Some(row) if merge.read_bytes >= GAP_STEP_BYTES => {
                    self.gaps.lock().push(row.key.to_vec()..gap.end.clone());
                    break [&row.key[..], &[0]].concat();
                }
                Some(_) => {}
                None => break gap.end.clone(),
            }
        };
        let read_bytes = merge.read_bytes;
        drop(merge);
        if gap.start < end {
            self.remove(&gap.start..&end)?;
        }
        Ok(read_bytes)
    }

    fn merge<'a>(
        &'a self,
        range: Range<&'a [u8]>,
        reverse: bool,
        caching: Caching,
    ) -> Result<Merge<'a>, Fault> {
        let runs = self.manifest.runs();
        Merge::new(runs.map(|run| run.rows(&self.tables, range.clone(), caching)), reverse)
    }

    fn visit_live(&self, mut merge: Merge<'_>, visit: Visit<'_>) -> Result<(), Fault> {
        let mut goes_on = true;
        while goes_on {
            let (mut row, mut gap, mut gap_rows) = (merge.pop()?, None, 0);
            while let Some(tombstone) = row.take_if(|row| row.value.is_none()) {
                let first = gap.map_or_else(|| tombstone.key.clone(), |(first, _)| first);
                (gap, gap_rows) = (Some((first, tombstone.key)), gap_rows + 1);
                row = merge.pop()?;
            }
            if let Some((first, last)) = gap.filter(|_| gap_rows >= LONG_GAP_ROWS) {
                self.report_gap(&first, &last);
            }
            goes_on = match row.and_then(|row| Some((row.key, row.value?))) {
                Some((key, value)) => visit(&key, &value)?,
                None => false,
            };
        }
        Ok(())
    }

    fn report_gap(&self, one_end: &[u8], other_end: &[u8]) {
        let gap = one_end.min(other_end).to_vec()..[one_end.max(other_end), &[0]].concat();
        let mut gaps = self.gaps.lock();
        gaps.retain(|known| known.end <= gap.start || gap.end <= known.start);
        if gaps.len() < MAX_GAPS {
            gaps.push(gap);
        }
    }
}

/// The value of a key in the first run that has it.
fn newest<'a>(
    runs: impl Iterator<Item: BorrowMut<Cursor<'a>>>,
    key: &[u8],
) -> Result<Option<Vec<u8>>, Fault> {
    let probe = Probe::new(key);
    for mut run in runs {
        if let Some(row) = run.borrow_mut().get(&probe)? {
            return Ok(row.value.map(|value| value.to_vec()));
        }
    }
    Ok(None)
}

impl Rows for Tree {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        newest(self.manifest.runs().map(|run| run.cursor(&self.tables)), key)
    }

    fn walk(&self, range: Range<&[u8]>, reverse: bool, visit: Visit<'_>) -> Result<(), Fault> {
        self.visit_live(self.merge(range, reverse, Caching::On)?, visit)
    }

    fn walk_once(&self, range: Range<&[u8]>, visit: Visit<'_>) -> Result<(), Fault> {
        self.visit_live(self.merge(range, false, Caching::Off)?, visit)
    }

    fn scrub(&self, first: u64) -> Result<Option<Scrubbed>, Fault> {
        let Some((id, table)) = self.tables.range(first..).next() else {
            return Manifest::read(&self.folder.path).map(|_| None);
        };
        table.verify()?;
        Ok(Some(Scrubbed { next: id + 1, bytes: table.info.file_bytes }))
    }
}
