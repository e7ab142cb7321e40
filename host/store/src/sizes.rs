//! How much a space has in each of the smallest regions that it could have.

use atoll_model::item::Size;
use atoll_model::{CellKey, Prefix};
use std::collections::HashMap;

/// Sizes are counted for prefixes of this depth, so no region may be deeper.
pub const SIZE_DEPTH: u8 = 12;
const PREFIX_SHIFT: u8 = 64 - SIZE_DEPTH;

/// Objects and bytes by the start of their prefix, or a change in those. They are in no order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sizes(pub(crate) HashMap<u64, [i64; 2], ahash::RandomState>);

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
        let add = |sum: [i64; 2], part: &[i64; 2]| [sum[0] + part[0], sum[1] + part[1]];
        let first = region.start() >> PREFIX_SHIFT;
        let prefixes = first..=region.last() >> PREFIX_SHIFT;
        // It visits whichever are fewer: the region's prefixes, or those that have anything.
        let [objects, bytes] = if prefixes.end() - first < self.0.len() as u64 {
            prefixes.filter_map(|it| self.0.get(&(it << PREFIX_SHIFT))).fold([0, 0], add)
        } else {
            self.0.iter().filter(|it| region.contains(*it.0)).map(|it| it.1).fold([0, 0], add)
        };
        Size { items: objects.max(0) as u64, bytes: bytes.max(0) as u64 }
    }
}
