//! Reads the old rows that a flush needs, many at once.
//!
//! Cells that were written without being in memory lie all over the disk. Read one after the other,
//! its latency and not its throughput would bound the rate of such writes.

use super::tree::Tree;
use crate::tier::{Change, Fault};
use std::thread;

const THREADS: usize = 2;
const URGENT_THREADS: usize = 16;
/// Fewer are not worth a thread.
const LEAST_ROWS: usize = 512;

/// `cells` are in order, so that each thread has neighbours, which share blocks of filter and index.
pub fn read(tree: &Tree, cells: &mut [Change], is_urgent: bool) -> Result<(), Fault> {
    let mut unknown: Vec<_> = cells.iter_mut().filter(|change| change.stored.is_none()).collect();
    if unknown.len() <= LEAST_ROWS {
        return Ok(());
    }
    let share = unknown.len().div_ceil(if is_urgent { URGENT_THREADS } else { THREADS });
    thread::scope(|scope| {
        let read = |changes: &mut [&mut Change]| {
            let mut get = tree.ascending();
            changes.iter_mut().try_for_each(|it| it.read_stored(&mut get))
        };
        let threads = unknown.chunks_mut(share.max(LEAST_ROWS));
        let threads: Vec<_> = threads
            .map(|changes| thread::Builder::new().spawn_scoped(scope, move || read(changes)))
            .collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread?.join().expect("a panic stops the process"))
    })
}
