//! How much a space has in each of the smallest regions that it could have.

use atoll_model::item::Size;
use atoll_model::{CellKey, Prefix};
use std::collections::BTreeMap;

/// Sizes are counted for prefixes of this depth, so no region may be deeper.
pub const SIZE_DEPTH: u8 = 12;

/// Objects and bytes by the start of their prefix, or a change in those.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sizes(pub(crate) BTreeMap<u64, [i64; 2]>);

/// What a cell with `length` bytes counts as.
pub(crate) fn size_of_cell(key: &CellKey, length: Option<usize>) -> u32 {
    length.map_or(0, |length| (key.as_bytes().len() + length) as u32)
}

impl Sizes {
    /// Notes that a cell has gone from one size to another, of which 0 is that of none.
    pub(crate) fn resize(&mut self, key: &CellKey, old: u32, new: u32) {
        if old != new {
            let start = Prefix::around(key.place(), SIZE_DEPTH).start();
            let [objects, bytes] = self.0.entry(start).or_default();
            *bytes += i64::from(new) - i64::from(old);
            if key.is_object() {
                *objects += i64::from(new > 0) - i64::from(old > 0);
            }
        }
    }

    pub(crate) fn add(&mut self, other: &Self, sign: i64) {
        for (&start, [objects, bytes]) in &other.0 {
            let own = self.0.entry(start).or_default();
            *own = [own[0] + sign * objects, own[1] + sign * bytes];
        }
    }

    pub(crate) fn of(&self, region: Prefix) -> Size {
        let parts = self.0.range(region.start()..=region.last());
        let [objects, bytes] = parts.fold([0, 0], |sum, (_, it)| [sum[0] + it[0], sum[1] + it[1]]);
        Size { items: objects.max(0) as u64, bytes: bytes.max(0) as u64 }
    }
}
