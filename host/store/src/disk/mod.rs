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
mod writer;

use crate::tier::{self, Checkpointed, Compaction, Fault, Flush, Flushed, Load, Loaded};
use crate::wal::{LogEnd, sync_folder_of};
use atoll_model::SpaceId;
use manifest::{Layer, Manifest};
use parking_lot::Mutex;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use table::{Folder, Table};
use tree::Tree;
use writer::{Shared, Writer};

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
    shared: Arc<Shared>,
    writer: Mutex<Writer>,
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
        let shared = Arc::new(Shared {
            log_end: tree.manifest.log_end.into(),
            tree: Arc::new(tree).into(),
            is_read: false.into(),
        });
        let writer = Writer::new(shared.clone(), options.reserve_bytes).into();
        Ok((Self { shared, writer }, found))
    }

    /// Notes how far the log is synced, which the next write records. A log that has lost its end looks
    /// like one that was torn by a crash, and would give new commits the positions of those that the
    /// checkpoint has. So it is an error if that is less than was noted before.
    pub fn note_log_end(&self, end: LogEnd) -> Result<(), Fault> {
        let mut known = self.shared.log_end.lock();
        if end < *known {
            return Err(Fault::Damaged(format!("it ends at {end}, and had reached {known}")));
        }
        *known = end;
        Ok(())
    }

    /// Reads from one space.
    pub fn load(&self, space: SpaceId, load: &Load) -> Result<Loaded, Fault> {
        if matches!(load, Load::Cells(_) | Load::Scan(_)) {
            self.note_read();
        }
        tier::load(&*self.tree(), space, load)
    }

    /// Writes and syncs a flush. After an error it may be repeated.
    pub fn write(&self, flush: &mut Flush) -> Result<Flushed, Fault> {
        if flush.cells.iter().any(|change| change.stored.is_none()) {
            self.note_read();
        }
        let (is_fresh, is_urgent) = (flush.is_fresh, flush.is_urgent);
        self.writer.lock().add_run(is_fresh, is_urgent, 0, |tree, batch| {
            flush.sort(batch);
            old_rows::read(tree, &mut flush.cells, is_urgent)?;
            tier::write(tree, flush, batch)
        })
    }

    /// Whether to call [`Self::compact`], given whether the disk is short of room.
    pub fn compaction(&self, is_short: bool) -> Compaction {
        self.writer.lock().compaction(is_short)
    }

    /// Takes one step of compaction, if there is any to take.
    pub fn compact(&self, is_urgent: bool) -> Result<(), Fault> {
        self.writer.lock().compact(is_urgent)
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

    fn note_read(&self) {
        // A store by every reader would bounce the line between cores.
        if !self.shared.is_read.load(Relaxed) {
            self.shared.is_read.store(true, Relaxed);
        }
    }

    fn tree(&self) -> Arc<Tree> {
        self.shared.tree()
    }
}
