//! The store in memory, and the files behind it.

mod checkpoint;
mod garbage;
mod log;
mod numbers;
mod snapshots;

use atoll_model::{CellKey, CellKind, CellRange, Prefix, SpaceId};
use atoll_store::Scan;

const SPACE: SpaceId = SpaceId(1);

fn key(number: u8) -> CellKey {
    CellKey::new(CellKind::Key, &[number])
}

fn scan_of_all(limit: u32, reverse: bool) -> Scan {
    Scan { range: CellRange::all(), regions: vec![Prefix::ALL], limit, reverse }
}
