//! Rows in a plain map, which is the model of the files.

use super::{Batch, Fault, Flush, Flushed, Rows, Visit};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

impl Rows for Map {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn walk(&self, range: Range<&[u8]>, reverse: bool, visit: Visit<'_>) -> Result<(), Fault> {
        let bounds = (Bound::Included(range.start), Bound::Excluded(range.end));
        let mut rows = self.range::<[u8], _>(bounds);
        while let Some((key, value)) = if reverse { rows.next_back() } else { rows.next() } {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Recorded {
    rows: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    cleared: Vec<Range<Vec<u8>>>,
}

impl Batch for Recorded {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>, _: Option<usize>) -> Result<(), Fault> {
        assert!(self.rows.last().is_none_or(|(last, _)| **last < *key), "a batch's keys rise");
        self.rows.push((key.to_vec(), value.map(<[u8]>::to_vec)));
        Ok(())
    }

    fn clear(&mut self, range: Range<Vec<u8>>) {
        self.cleared.push(range);
    }
}

/// Carries out a flush. It panics where the flush is wrong about a stored cell, which the files
/// would take on trust.
pub fn write_to_map(rows: &mut Map, flush: &mut Flush) -> Result<Flushed, Fault> {
    if flush.is_fresh {
        rows.clear();
    }
    let mut seen = BTreeSet::new();
    for change in flush.cells.iter().filter(|it| seen.insert(it.cell_id()) && it.stored.is_some()) {
        let mut read = change.clone();
        read.read_stored(|key| Rows::get(rows, key))?;
        assert_eq!(change.stored, read.stored, "memory is wrong about the disk's {:?}", change.key);
    }
    let mut batch = Recorded::default();
    let flushed = super::write(rows, flush, &mut batch)?;
    batch.cleared.into_iter().for_each(|range| rows.extract_if(range, |_, _| true).for_each(drop));
    for (key, value) in batch.rows {
        match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        };
    }
    Ok(flushed)
}
