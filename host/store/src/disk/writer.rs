//! Makes the next version of the tree, from a flush or from a step of compaction.

use super::compaction::{self, LARGEST_TABLE_BYTES};
use super::manifest::{self, Layer, Manifest};
use super::policy::{self, Situation};
use super::run::RunWriter;
use super::table::{Row, Table};
use super::throttle::Throttle;
use super::tree::Tree;
use crate::tier::{Batch, Compaction, Fault};
use crate::wal::{LogEnd, sync_folder_of};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A disk that has not been flushed to for this long is idle, and likewise for reads.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// The wait after a step of compaction has failed, in which flushes may free the log's room.
const FAILURE_PAUSE: Duration = Duration::from_millis(500);
const MOST_HALVINGS: u32 = (LARGEST_TABLE_BYTES / TABLE_BYTES.start).ilog2();
/// The smallest tables have this part of the reserve, so that merges of all runs fit in half of it.
const TABLE_PART: u64 = 64;
const TABLE_BYTES: Range<u64> = 64 << 10..8 << 20;

/// What other threads use while a write is under way.
pub struct Shared {
    pub tree: RwLock<Arc<Tree>>,
    /// For the next manifest.
    pub log_end: Mutex<LogEnd>,
    /// Whether cells have been read since the writer last looked.
    pub is_read: AtomicBool,
}

impl Shared {
    pub fn tree(&self) -> Arc<Tree> {
        self.tree.read().clone()
    }
}

/// A flush on its way into a new run.
pub struct NewRun {
    writer: RunWriter,
    cleared: Vec<Range<Vec<u8>>>,
    /// What it adds to the bytes of the live rows.
    growth: i64,
}

impl Batch for NewRun {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>, old: Option<usize>) -> Result<(), Fault> {
        let bytes = |length: Option<usize>| length.map_or(0, |it| (key.len() + it) as i64);
        self.growth += bytes(value.map(<[u8]>::len)) - bytes(old);
        self.writer.push(Row { key: key.into(), value: value.map(Into::into) })
    }

    fn clear(&mut self, range: Range<Vec<u8>>) {
        self.cleared.push(range);
    }

    fn give_way(&mut self) {
        self.writer.throttle.step();
    }
}

pub struct Writer {
    shared: Arc<Shared>,
    reserve_bytes: u64,
    /// The bytes to merge before the next flush.
    debt: u64,
    flushed: Option<Instant>,
    read: Option<Instant>,
    failed: Option<Instant>,
    /// How often to halve the size of a step, since steps have lately failed.
    halvings: u32,
    is_short: bool,
    /// The tables of a manifest whose rename has failed, and may have taken effect all the same.
    in_doubt: Vec<Arc<Table>>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, reserve_bytes: u64) -> Self {
        let (debt, flushed, read, failed, halvings, is_short, in_doubt) = Default::default();
        Self { shared, reserve_bytes, debt, flushed, read, failed, halvings, is_short, in_doubt }
    }

    /// Makes what `fill` writes the newest run. `run_bytes` is its size, if that is known to be large.
    pub fn add_run<T>(
        &mut self,
        is_fresh: bool,
        is_urgent: bool,
        run_bytes: u64,
        fill: impl FnOnce(&Tree, &mut NewRun) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let mut tree = Tree::clone(&self.shared.tree());
        if is_fresh {
            tree.manifest = Manifest::default();
        }
        let table_bytes = compaction::table_bytes(run_bytes, self.smallest_table_bytes());
        let writer = RunWriter::new(&tree.folder, table_bytes, Throttle::new(is_urgent));
        let mut new = NewRun { writer, cleared: Vec::new(), growth: 0 };
        let filled = fill(&tree, &mut new)?;
        for range in new.cleared {
            new.growth -= tree.remove(&range.start..&range.end)? as i64;
        }
        let run = new.writer.finish(&mut tree.tables)?;
        let debt = run.row_bytes() * policy::price(&tree.manifest, self.situation());
        tree.manifest.layers.insert(0, Layer { run, ..Layer::default() });
        tree.manifest.live_estimate += new.growth;
        self.commit(tree)?;
        (self.debt, self.flushed) = (self.debt + debt, Some(Instant::now()));
        Ok(filled)
    }

    pub fn compaction(&mut self, is_short: bool) -> Compaction {
        let tree = self.shared.tree();
        self.is_short = is_short;
        if self.shared.is_read.swap(false, Relaxed) {
            self.read = Some(Instant::now());
        }
        let has_work = policy::next_merge(&tree.manifest).is_some()
            || policy::plan(&tree.manifest, self.situation()).is_some();
        let has_gaps = !tree.gaps.lock().is_empty();
        if !(has_work || has_gaps) || self.failed.is_some_and(|it| it.elapsed() < FAILURE_PAUSE) {
            self.debt = 0;
            return Compaction::Done;
        }
        if self.debt > 0 { Compaction::Overdue } else { Compaction::Wanted }
    }

    pub fn compact(&mut self, is_urgent: bool) -> Result<(), Fault> {
        let result = self.try_compact(is_urgent);
        self.failed = result.is_err().then(Instant::now);
        self.halvings = if result.is_ok() {
            self.halvings.saturating_sub(1)
        } else {
            (self.halvings + 3).min(MOST_HALVINGS)
        };
        result.map(|bytes| self.debt = self.debt.saturating_sub(bytes))
    }

    /// Gives the bytes that it has dealt with.
    fn try_compact(&mut self, is_urgent: bool) -> Result<u64, Fault> {
        let mut tree = Tree::clone(&self.shared.tree());
        let gap = tree.gaps.lock().pop();
        if let Some(gap) = gap {
            let bytes = tree.remove_gap(gap)?;
            return self.commit(tree).map(|()| bytes);
        }
        while let Some(layers) = policy::plan(&tree.manifest, self.situation()) {
            compaction::start(&mut tree.manifest, layers);
        }
        let Some(at) = policy::next_merge(&tree.manifest) else { return Ok(0) };
        let (mut before, throttle) = (tree.clone(), Throttle::new(is_urgent));
        let sizes = self.smallest_table_bytes()..=LARGEST_TABLE_BYTES >> self.halvings;
        match compaction::step(&mut tree, at, sizes, throttle) {
            Ok(bytes) => self.commit(tree).map(|()| bytes),
            Err(Fault::Damaged(cause)) => {
                // The other merges go on, so a node with no other copy still takes writes.
                before.manifest.layers[at].is_stuck = true;
                *self.shared.tree.write() = Arc::new(before);
                Err(Fault::Damaged(cause))
            }
            Err(fault) => Err(fault),
        }
    }

    /// Makes `tree` the current one, on disk and then for readers.
    fn commit(&mut self, mut tree: Tree) -> Result<(), Fault> {
        tree.manifest.prune();
        tree.manifest.log_end = *self.shared.log_end.lock();
        let listed: BTreeSet<_> = tree.manifest.tables().map(|table| table.id).collect();
        let staged = tree.manifest.stage(&tree.folder.path)?;
        let current = self.shared.tree();
        for (_, table) in tree.tables.iter().filter(|(id, _)| !current.tables.contains_key(id)) {
            table.set_listed(true);
            self.in_doubt.push(table.clone());
        }
        let path = tree.folder.path.join(manifest::NAME);
        fs::rename(staged, &path).and_then(|()| sync_folder_of(&path))?;

        let known = self.in_doubt.drain(..).chain(current.tables.values().cloned());
        known.for_each(|table| table.set_listed(listed.contains(&table.info.id)));
        tree.tables.retain(|id, _| listed.contains(id));
        *self.shared.tree.write() = Arc::new(tree);
        Ok(())
    }

    fn situation(&self) -> Situation {
        match self.flushed {
            _ if self.is_short => Situation::Short(self.reserve_bytes / 4),
            Some(flushed) if flushed.elapsed() < IDLE_TIME => Situation::Busy {
                is_read: self.read.is_some_and(|read| read.elapsed() < IDLE_TIME),
            },
            _ => Situation::Idle,
        }
    }

    fn smallest_table_bytes(&self) -> u64 {
        (self.reserve_bytes / TABLE_PART).clamp(TABLE_BYTES.start, TABLE_BYTES.end)
    }
}
