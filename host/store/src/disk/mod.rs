//! The checkpoint's files: the rows of [`crate::tier`] in a log-structured merge tree (LSM tree).
//!
//! The Raft log is the tree's journal and the dirty cells are its memtable, so a flush is simply
//! written as the newest sorted run. A read consults the runs from newest to oldest. Compactions merge
//! runs, to bound their count and to drop what is dead. They go in steps, whenever the caller says.
//!
//! - A flush or a step takes effect whole, by a new `manifest`, once its tables are synced.
//! - A table is deleted only after a manifest without it is synced, and its last reader is done.
//! - Every byte that a read relies on has a checksum, and the manifest vouches for each table.
//!
//! `lsm-tree` gives the tables. Its own tree is not used, since that cannot bound the room which a
//! compaction takes, and does not check its manifest. Nothing is compressed, and values stay with
//! their keys.

mod compaction;
pub mod format3;
mod manifest;
mod merge;
mod old_rows;
mod policy;
mod run;
mod table;
#[cfg(test)]
mod tests;
mod throttle;
mod tree;

use crate::tier::{self, Batch, Checkpointed, Compaction, Fault, Flush, Flushed, Load, Loaded};
use crate::wal::{LogEnd, sync_folder_of};
use atoll_model::SpaceId;
use compaction::LARGEST_TABLE_BYTES;
use manifest::{Layer, Manifest};
use parking_lot::{Mutex, RwLock};
use policy::Situation;
use run::RunWriter;
use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use table::{Folder, Row, Table};
use throttle::Throttle;
use tree::Tree;

/// A disk that has not been flushed to for this long is idle.
const IDLE_TIME: Duration = Duration::from_secs(5);
/// The wait after a step of compaction has failed, in which flushes may free the log's room.
const FAILURE_PAUSE: Duration = Duration::from_millis(500);
const MOST_HALVINGS: u32 = (LARGEST_TABLE_BYTES / TABLE_BYTES.start).ilog2();
/// The smallest tables have this part of the reserve, so that merges of all runs fit in half of it.
const TABLE_PART: u64 = 64;
const TABLE_BYTES: Range<u64> = 64 << 10..8 << 20;

/// What the checkpoint may take.
#[derive(Clone, Copy, Debug)]
pub struct DiskOptions {
    /// The memory for blocks of indexes, filters and rows.
    pub cache_bytes: u64,
    /// The room that new data leaves free on the disk.
    pub reserve_bytes: u64,
}

/// Figures about the checkpoint.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskStats {
    /// The size of its tables.
    pub file_bytes: u64,
    /// The bytes of the rows in those that no read can see.
    pub dead_bytes: u64,
    /// How many sorted runs a read may consult.
    pub runs: u64,
    /// What the merges that have begun have yet to read.
    pub backlog_bytes: u64,
    /// The most room that merges take before they give any back.
    pub compaction_bytes: u64,
}

/// The open checkpoint. One thread at a time writes, while any number read.
pub struct Disk {
    tree: RwLock<Arc<Tree>>,
    writer: Mutex<WriterState>,
    options: DiskOptions,
    /// For the next manifest.
    log_end: Mutex<LogEnd>,
}

#[derive(Default)]
struct WriterState {
    /// The bytes to merge before the next flush.
    debt: u64,
    flushed: Option<Instant>,
    failed: Option<Instant>,
    /// How often to halve the size of a step, since steps have lately failed.
    halvings: u32,
    is_short: bool,
    /// The tables of a manifest whose rename has failed, and may have taken effect all the same.
    in_doubt: Vec<Arc<Table>>,
}

/// A flush on its way into a new run.
struct NewRun {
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

impl Disk {
    /// Whether `folder` has a checkpoint, so that opening it would not make an empty one.
    pub fn exists(folder: &Path) -> bool {
        folder.join(manifest::NAME).exists()
    }

    /// Opens or makes the checkpoint in `folder`. Opening takes no room on the disk.
    pub fn open(folder: &Path, options: DiskOptions) -> Result<(Self, Checkpointed), Fault> {
        if !folder.join(manifest::NAME).try_exists()? {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            sync_folder_of(folder)?;
            fs::rename(Manifest::default().stage(folder)?, folder.join(manifest::NAME))?;
        }
        // The manifest's name may be only in memory, and is about to be acted on.
        sync_folder_of(&folder.join(manifest::NAME))?;
        let manifest = Manifest::read(folder)?;
        let next_id = manifest.tables().map(|table| table.id + 1).max().unwrap_or(1);
        let folder = Folder::new(folder, options.cache_bytes, next_id);
        let tables = manifest.tables().map(|&it| (it.id, Arc::new(Table::new(&folder, it, true))));
        let tree = Tree { tables: tables.collect(), manifest, folder, gaps: Arc::default() };
        let found = tier::open(&tree)?;
        tree.folder.remove_all_but(|id| tree.tables.contains_key(&id))?;
        let (log_end, writer) = (tree.manifest.log_end.into(), Mutex::default());
        Ok((Self { tree: Arc::new(tree).into(), writer, options, log_end }, found))
    }

    /// Notes how far the log is synced, which the next write records. A log that has lost its end looks
    /// like one that was torn by a crash, and would give new commits the positions of those that the
    /// checkpoint has. So it is an error if that is less than was noted before.
    pub fn note_log_end(&self, end: LogEnd) -> Result<(), Fault> {
        let mut known = self.log_end.lock();
        if end < *known {
            return Err(Fault::Damaged(format!("it ends at {end}, and had reached {known}")));
        }
        *known = end;
        Ok(())
    }

    /// Reads from one space.
    pub fn load(&self, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
        tier::load(&*self.tree(), space, load)
    }

    /// Writes and syncs a flush. After an error it may be repeated.
    pub fn write(&self, flush: &mut Flush) -> Result<Flushed, Fault> {
        let (is_fresh, is_urgent) = (flush.is_fresh, flush.is_urgent);
        self.add_run(is_fresh, is_urgent, 0, |tree, batch| {
            old_rows::read(tree, &mut flush.cells, is_urgent)?;
            tier::write(tree, flush, batch)
        })
    }

    /// Whether to call [`Self::compact`], given whether the disk is short of room.
    pub fn compaction(&self, is_short: bool) -> Compaction {
        let (mut state, tree) = (self.writer.lock(), self.tree());
        state.is_short = is_short;
        let has_work = policy::next_merge(&tree.manifest).is_some()
            || policy::plan(&tree.manifest, self.situation(&state)).is_some();
        let has_gaps = !tree.gaps.lock().is_empty();
        if !(has_work || has_gaps) || state.failed.is_some_and(|it| it.elapsed() < FAILURE_PAUSE) {
            state.debt = 0;
            return Compaction::Done;
        }
        if state.debt > 0 { Compaction::Overdue } else { Compaction::Wanted }
    }

    /// Takes one step of compaction, if there is any to take.
    pub fn compact(&self, is_urgent: bool) -> Result<(), Fault> {
        let mut state = self.writer.lock();
        let result = self.try_compact(&mut state, is_urgent);
        state.failed = result.is_err().then(Instant::now);
        state.halvings = if result.is_ok() {
            state.halvings.saturating_sub(1)
        } else {
            (state.halvings + 3).min(MOST_HALVINGS)
        };
        result.map(|bytes| state.debt = state.debt.saturating_sub(bytes))
    }

    /// How large it is, and how far compaction is behind.
    pub fn stats(&self) -> DiskStats {
        let manifest = &self.tree().manifest;
        DiskStats {
            file_bytes: manifest.tables().map(|table| table.file_bytes).sum(),
            dead_bytes: manifest.dead_bytes(),
            runs: manifest.runs().count() as u64,
            backlog_bytes: manifest.layers.iter().map(Layer::input_bytes).sum(),
            compaction_bytes: compaction::room_bytes(manifest),
        }
    }

    /// The memory of its cached blocks and open tables.
    pub fn memory(&self) -> u64 {
        self.tree().folder.memory()
    }

    fn tree(&self) -> Arc<Tree> {
        self.tree.read().clone()
    }

    fn smallest_table_bytes(&self) -> u64 {
        (self.options.reserve_bytes / TABLE_PART).clamp(TABLE_BYTES.start, TABLE_BYTES.end)
    }

    fn situation(&self, state: &WriterState) -> Situation {
        match state.flushed {
            _ if state.is_short => Situation::Short(self.options.reserve_bytes / 4),
            Some(flushed) if flushed.elapsed() < IDLE_TIME => Situation::Busy,
            _ => Situation::Idle,
        }
    }

    /// Makes what `fill` writes the newest run. `run_bytes` is its size, if that is known to be large.
    fn add_run<T>(
        &self,
        is_fresh: bool,
        is_urgent: bool,
        run_bytes: u64,
        fill: impl FnOnce(&Tree, &mut NewRun) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let (mut state, mut tree) = (self.writer.lock(), Tree::clone(&self.tree()));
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
        let debt = run.row_bytes() * policy::price(&tree.manifest, self.situation(&state));
        tree.manifest.layers.insert(0, Layer { run, ..Layer::default() });
        tree.manifest.live_estimate += new.growth;
        self.commit(&mut state, tree)?;
        (state.debt, state.flushed) = (state.debt + debt, Some(Instant::now()));
        Ok(filled)
    }

    /// Gives the bytes that it has dealt with.
    fn try_compact(&self, state: &mut WriterState, is_urgent: bool) -> Result<u64, Fault> {
        let mut tree = Tree::clone(&self.tree());
        let gap = tree.gaps.lock().pop();
        if let Some(gap) = gap {
            let bytes = tree.remove_gap(gap)?;
            return self.commit(state, tree).map(|()| bytes);
        }
        while let Some(layers) = policy::plan(&tree.manifest, self.situation(state)) {
            compaction::start(&mut tree.manifest, layers);
        }
        let Some(at) = policy::next_merge(&tree.manifest) else { return Ok(0) };
        let (mut before, throttle) = (tree.clone(), Throttle::new(is_urgent));
        let sizes = self.smallest_table_bytes()..=LARGEST_TABLE_BYTES >> state.halvings;
        match compaction::step(&mut tree, at, sizes, throttle) {
            Ok(bytes) => self.commit(state, tree).map(|()| bytes),
            Err(Fault::Damaged(cause)) => {
                // The other merges go on, so a node with no other copy still takes writes.
                before.manifest.layers[at].is_stuck = true;
                *self.tree.write() = Arc::new(before);
                Err(Fault::Damaged(cause))
            }
            Err(fault) => Err(fault),
        }
    }

    /// Makes `tree` the current one, on disk and then for readers.
    fn commit(&self, state: &mut WriterState, mut tree: Tree) -> Result<(), Fault> {
        tree.manifest.prune();
        tree.manifest.log_end = *self.log_end.lock();
        let listed: BTreeSet<_> = tree.manifest.tables().map(|table| table.id).collect();
        let staged = tree.manifest.stage(&tree.folder.path)?;
        let current = self.tree();
        for (_, table) in tree.tables.iter().filter(|(id, _)| !current.tables.contains_key(id)) {
            table.set_listed(true);
            state.in_doubt.push(table.clone());
        }
        let path = tree.folder.path.join(manifest::NAME);
        fs::rename(staged, &path).and_then(|()| sync_folder_of(&path))?;

        let known = state.in_doubt.drain(..).chain(current.tables.values().cloned());
        known.for_each(|table| table.set_listed(listed.contains(&table.info.id)));
        tree.tables.retain(|id, _| listed.contains(id));
        *self.tree.write() = Arc::new(tree);
        Ok(())
    }
}
