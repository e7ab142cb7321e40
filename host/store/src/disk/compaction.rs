//! Incremental compaction: a merge goes through its runs in order of key, a table at a time.
//!
//! ```text
//! output    [ 7 ][ 8 ]|                    each step adds a table here,
//! inputs              |1 ][ 2 ][ 3 ]       and cuts the same keys off these
//!                     |  4   ][ 5 ][ 6 ]
//! ```
//!
//! The tree is whole after every step, so a merge outlives a crash, and flushes come in between.
//! An input table goes as soon as it is passed, so a merge of any size needs room only for about one
//! table of each run. A table among whose keys no other input has any is moved, and not rewritten.

use super::manifest::{Layer, Manifest};
use super::merge::Merge;
use super::run::{ALL, Fragment, Run, RunWriter};
use super::table::Caching;
use super::throttle::Throttle;
use super::tree::Tree;
use crate::tier::Fault;
use std::ops::{Range, RangeInclusive};

/// Larger tables would hold up flushes for too long.
pub const LARGEST_TABLE_BYTES: u64 = 32 << 20;
/// A large run has about so many tables, to keep the manifest short.
const TABLES_IN_RUN: u64 = 128;
/// A step that finds little alive ends once it has read as much as this many tables.
const READ_TABLES: u64 = 8;

/// The size of the tables of a run of `run_bytes`.
pub fn table_bytes(run_bytes: u64, smallest: u64) -> u64 {
    (run_bytes / TABLES_IN_RUN).min(LARGEST_TABLE_BYTES).max(smallest)
}

/// The most room that merges take before they give any back.
pub fn room_bytes(manifest: &Manifest) -> u64 {
    let largest = |run: &Run| run.tables().map(|table| table.file_bytes).max().unwrap_or(0);
    manifest.runs().map(largest).sum::<u64>() + table_bytes(manifest.live_bytes(), 0)
}

/// Makes some layers the inputs of a new one.
pub fn start(manifest: &mut Manifest, layers: Range<usize>) {
    let live_before = (layers.len() == manifest.layers.len()).then_some(manifest.live_estimate);
    let inputs = manifest.layers.drain(layers.clone()).map(|layer| layer.run).collect();
    manifest.layers.insert(layers.start, Layer { inputs, live_before, ..Layer::default() });
}

/// Takes the merge of a layer one step on, and gives the bytes of input that it has dealt with.
/// Its output has a size within `sizes`.
pub fn step(
    tree: &mut Tree,
    at: usize,
    sizes: RangeInclusive<u64>,
    throttle: Throttle,
) -> Result<u64, Fault> {
    // A tombstone is needed only while an older run may have its key.
    let keeps_tombstones = at + 1 < tree.manifest.layers.len();
    let layer = &mut tree.manifest.layers[at];
    let table_bytes =
        table_bytes(layer.run.row_bytes() + layer.input_bytes(), *sizes.start()).min(*sizes.end());
    let may_move = |Fragment { table, is_whole, .. }: &Fragment| {
        *is_whole
            && table.row_bytes >= table_bytes / 4
            && (keeps_tombstones || !table.has_tombstones)
    };

    let mut moved_bytes = 0;
    while let Some(fragment) = take_isolated(&mut layer.inputs, may_move) {
        moved_bytes += fragment.table.row_bytes;
        layer.run.0.push(fragment);
    }

    let mut movable: Vec<_> =
        layer.inputs.iter().flat_map(|run| &run.0).filter(|it| may_move(it)).collect();
    movable.sort_by(|one, other| other.first.cmp(&one.first));
    let inputs = layer.inputs.iter().map(|run| run.rows(&tree.tables, ALL, Caching::Off));
    let mut merge = Merge::new(inputs, false)?;
    let mut writer = RunWriter::new(&tree.folder, table_bytes, throttle);
    while let Some(row) = merge.pop()? {
        match keeps_tombstones || row.value.is_some() {
            true => writer.push(row)?,
            false => writer.throttle.step(),
        }
        let mut heads = merge.heads();
        let (next, runner_up) = (heads.next(), heads.next());
        let reached = movable.pop_if(|fragment| Some(&*fragment.first) <= next);
        let is_isolated =
            |it: &Fragment| Some(&*it.first) == next && runner_up.is_none_or(|key| *it.last < *key);
        if reached.is_some_and(is_isolated)
            || writer.has_full_table()
            || merge.read_bytes >= READ_TABLES * table_bytes
        {
            break;
        }
    }
    let (done_before, read_bytes) =
        (merge.heads().next().unwrap_or(ALL.end).to_vec(), merge.read_bytes);
    drop(merge);

    layer.run.0.extend(writer.finish(&mut tree.tables)?.0);
    for input in &mut layer.inputs {
        input.remove(&tree.tables, ALL.start..&done_before)?;
    }
    Ok(moved_bytes + read_bytes)
}

/// Takes the fragment that comes first, if it ends before any other begins and may be moved.
fn take_isolated(inputs: &mut [Run], may_move: impl Fn(&Fragment) -> bool) -> Option<Fragment> {
    let mut runs: Vec<_> = inputs.iter_mut().filter(|run| !run.0.is_empty()).collect();
    runs.sort_by(|one, other| one.0[0].first.cmp(&other.0[0].first));
    let (first, others) = runs.split_first_mut()?;
    let is_isolated = others.first().is_none_or(|next| first.0[0].last < next.0[0].first);
    (is_isolated && may_move(&first.0[0])).then(|| first.0.remove(0))
}
