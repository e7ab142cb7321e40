//! Rows in a plain map, which is the model of the file.

use super::{Fault, Rows, RowsMut, Visit};
use std::collections::BTreeMap;
use std::ops::{Bound, Range};

impl Rows for BTreeMap<Vec<u8>, Vec<u8>> {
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

impl RowsMut for BTreeMap<Vec<u8>, Vec<u8>> {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>, Fault> {
        Ok(match value {
            Some(value) => self.insert(key.to_vec(), value.to_vec()),
            None => self.remove(key),
        })
    }
}
