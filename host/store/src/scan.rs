//! Scans, and how one of memory and one of the disk make one page.

use atoll_model::{Cell, CellKey, CellRange, Prefix};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// A scan stops after looking at this many cells, whether or not it wanted them.
pub(crate) const SCAN_STEPS: usize = 8192;
/// A scan stops once it has this many bytes.
pub(crate) const SCAN_BYTES: usize = 1 << 20;

/// What to scan for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    /// The keys to look at.
    pub range: CellRange,
    /// Only cells in these regions, which are in order, count.
    pub regions: Vec<Prefix>,
    /// The most cells to give.
    pub limit: u32,
    /// From the end of the range.
    pub reverse: bool,
}

impl Scan {
    pub(crate) fn wants(&self, key: &[u8]) -> bool {
        if self.regions == [Prefix::ALL] {
            return true;
        }
        let place = CellKey::place_of(key);
        let next = self.regions.partition_point(|region| region.last() < place);
        self.regions.get(next).is_some_and(|region| region.contains(place))
    }
}

/// What a scan found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScanPage {
    /// The cells, in the scan's order.
    pub cells: Vec<(CellKey, Cell)>,
    /// The last key that was looked at, if the scan stopped before the end of its range.
    pub stopped_at: Option<CellKey>,
}

impl ScanPage {
    /// The size of its keys and values.
    pub fn bytes(&self) -> u64 {
        self.cells.iter().map(|(key, cell)| (key.as_bytes().len() + cell.bytes.len()) as u64).sum()
    }
}

/// What memory knows of a scan's range, deletions included. It outranks the disk.
#[derive(Default)]
pub struct Overlay {
    pub(crate) cells: Vec<(CellKey, Option<Cell>)>,
    pub(crate) stopped_at: Option<CellKey>,
    /// What the disk must be asked, unless memory has the whole page.
    pub rest: Option<Scan>,
}

impl Overlay {
    /// About its memory.
    pub fn bytes(&self) -> usize {
        let values = self.cells.iter().flat_map(|(_, cell)| cell).map(|cell| cell.bytes.len());
        size_of_val(&self.cells[..]) + values.sum::<usize>()
    }

    /// The page, if there is no `rest`.
    pub fn into_page(self) -> ScanPage {
        let cells = self.cells.into_iter().filter_map(|(key, cell)| Some((key, cell?)));
        ScanPage { cells: cells.collect(), stopped_at: self.stopped_at }
    }

    /// The page, given the disk's for the `rest` of `scan`.
    pub fn over(self, stored: ScanPage, scan: &Scan) -> ScanPage {
        let stops = self.stopped_at.into_iter().chain(stored.stopped_at);
        let mut stopped_at = if scan.reverse { stops.max() } else { stops.min() };
        let mut merged = BTreeMap::new();
        merged.extend(stored.cells.into_iter().map(|(key, cell)| (key, Some(cell))));
        merged.extend(self.cells);
        if let Some(stop) = &stopped_at {
            let known = scan.range.cut_after(stop, scan.reverse).0;
            merged.retain(|key, _| known.contains(key));
        }
        let mut cells: Vec<_> = merged.into_iter().filter_map(|it| Some((it.0, it.1?))).collect();
        if scan.reverse {
            cells.reverse();
        }
        if cells.len() > scan.limit.max(1) as usize {
            cells.truncate(scan.limit.max(1) as usize);
            stopped_at = cells.last().map(|(key, _)| key.clone());
        }
        ScanPage { cells, stopped_at }
    }
}
