//! All the cells of a space, read while others write, and written into another.
//!
//! No snapshot is kept for long. Each page is read at one of its own, and before it come the log's
//! changes up to that snapshot, to the cells that earlier pages have covered. So the batches,
//! applied in order, add up to the space as it was at the last page's snapshot.

use crate::cells::Cells;
use crate::retry::{Abort, Reserving, Retries, retry};
use crate::{Cluster, Cursor, Transaction};
use atoll_cluster::message::Until;
use atoll_cluster::{ReadSet, SpaceRef};
use atoll_model::item::Size;
use atoll_model::{CellKey, CellKind, CellRange, Code, Error, Head, Marks, Result};
use std::collections::BTreeMap;

const PAGE_CELLS: u32 = 4_096;
/// So many cells have about 1 MiB, which the least `max_read` allows.
const LOOKUP_CELLS: usize = 256;

/// Cells in order of their keys, each with its bytes, or `None` if it is to be deleted.
pub type Batch = Vec<(CellKey, Option<Vec<u8>>)>;

/// A space on its way out. Its jobs, and the replies kept for idempotency keys, are left out.
pub struct Dump {
    cluster: Cluster,
    space: SpaceRef,
    /// What has been given shows the cells before `rest` as of this place in the log.
    cursor: Cursor,
    rest: Option<CellRange>,
    page: Option<Page>,
}

/// A page that waits for the changes up to its snapshot.
struct Page {
    index: u64,
    cells: Batch,
    rest: Option<CellRange>,
}

impl Dump {
    /// Starts to read a space.
    pub async fn start(cluster: Cluster, space: SpaceRef) -> Result<Self> {
        let cursor = Cursor::with_slot(cluster.clone(), space).await?;
        Ok(Self { cluster, space, cursor, rest: Some(CellRange::all()), page: None })
    }

    /// The next batch, which may be empty. It has about 1 MiB for each holder, or the writes of a
    /// few transactions. [`Code::Conflict`] means that the writers have outrun it for good.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        let Some(rest) = self.rest.clone() else { return Ok(None) };
        let page = match self.page.take() {
            Some(page) => page,
            None => self.read_page(&rest).await?,
        };
        if self.cursor.position() >= page.index {
            self.rest = page.rest;
            return Ok(Some(page.cells));
        }
        let index = self.page.insert(page).index;
        self.read_changes(CellRange { end: rest.start, ..CellRange::all() }, index).await.map(Some)
    }

    async fn read_page(&self, range: &CellRange) -> Result<Page> {
        let mut retries = Retries::new(&self.cluster, self.space, Reserving::OnLeader);
        retry!(retries, self.try_page(range.clone()).await)
    }

    async fn try_page(&self, range: CellRange) -> Result<Page, Abort> {
        let mut snapshot = self.cluster.committed_snapshot(self.space).await?;
        // An expired record of a run is needed, for the sweeper to find the run's blocks.
        snapshot.time_ms = 0;
        let index = snapshot.version.index();
        let mut cells = Cells::new(self.cluster.clone(), snapshot);
        let (found, rest) = cells.scan(range, PAGE_CELLS, false).await?;
        let mut kept = Batch::with_capacity(found.len());
        for (key, (version, mut head)) in found.into_iter().filter(|(key, _)| is_kept(key)) {
            // Marks count only while head and record have one version, and a backup has no versions.
            if let Some(run) = head.run().filter(|_| head.marks != Marks::default())
                && let Some(record) = cells.peek(&CellKey::run(run.id, &key)).await?
                && record.version != version
            {
                head.marks = Marks::default();
            }
            kept.push((key, Some(head.encode())));
        }
        Ok(Page { index, cells: kept, rest })
    }

    /// The last change of each cell in `range`, in the entries up to `to` or as many as fit.
    async fn read_changes(&mut self, range: CellRange, to: u64) -> Result<Batch> {
        let cells = ReadSet { keys: Vec::new(), ranges: vec![range] };
        let changes = self.cursor.read(cells.into(), Until::Index(to)).await.map_err(|error| {
            let message = "the space's log has moved on since the backup last read it: its leader \
                           changed, or it grew past max_log; try again";
            if error.code == Code::TooFarBehind {
                Error::new(Code::Conflict, message)
            } else {
                error
            }
        })?;
        let (mut last, kept) = (BTreeMap::new(), changes.into_iter().filter(|it| is_kept(&it.key)));
        last.extend(kept.map(|it| (it.key, it.bytes.map(Vec::from))));
        Ok(last.into_iter().collect())
    }
}

fn is_kept(key: &CellKey) -> bool {
    use CellKind::{Block, Code, Id, Key, Module, Run, Schedule, Timer};
    [Block, Code, Id, Key, Module, Run, Schedule, Timer].into_iter().any(|kind| key.is(kind))
}

/// What a cell counts as against its tenant's quotas.
fn size_of_cell(key: &CellKey, bytes: usize) -> Size {
    Size { items: key.is_object().into(), bytes: (key.as_bytes().len() + bytes) as u64 }
}

impl Transaction {
    /// Writes or deletes cells of a [`Dump`], in order of their keys, in a space that is not swept
    /// and has no cell above `highest`. Gives what that adds and removes, without records of runs.
    ///
    /// Whatever the cells are, every head of a run gets its record, and no record goes or expires.
    /// So [`Self::join_runs`] meets every run, and the sweeper later deletes those without an owner.
    pub async fn put_cells(
        &mut self,
        batch: &[(CellKey, Option<Head>)],
        highest: &CellKey,
    ) -> Result<(Size, Size)> {
        let (cells, mut added, mut removed) = (&mut self.0.cells, Size::default(), Size::default());
        let keys = batch.iter().map(|(key, _)| key);
        let known: Vec<_> =
            keys.filter(|key| *key <= highest && !key.is(CellKind::Run)).cloned().collect();
        for keys in known.chunks(LOOKUP_CELLS) {
            for (key, old) in keys.iter().zip(cells.get_many(keys).await?) {
                let Some((_, old)) = old else { continue };
                removed += size_of_cell(key, old.encode().len());
            }
        }
        for (key, head) in batch {
            match (head.clone(), key.is(CellKind::Run)) {
                (None, true) => {}
                (None, false) => cells.delete(key.clone()),
                (Some(record), true) => cells.put(key.clone(), Head::new(record.content, None)),
                (Some(head), false) => {
                    if let Some(run) = head.run() {
                        cells.put_record(key, run, None);
                    }
                    added += size_of_cell(key, head.clone().encode().len());
                    cells.put(key.clone(), head);
                }
            }
        }
        Ok((added, removed))
    }

    /// Gives the keys of up to `limit` records of runs in `range`, and the part of it that is left.
    ///
    /// Each that has an owner is written again together with it. They then have one version, which
    /// is later than those of the blocks, as downloads and memcached's marks need.
    pub async fn join_runs(
        &mut self,
        range: CellRange,
        limit: u32,
    ) -> Result<(Vec<CellKey>, Option<CellRange>)> {
        let cells = &mut self.0.cells;
        let (records, rest) = cells.scan(range, limit.min(LOOKUP_CELLS as u32), false).await?;
        let records: Vec<_> = records.into_iter().map(|(key, _)| key).collect();
        let (ids, owners): (Vec<_>, Vec<_>) = records.iter().filter_map(CellKey::as_run).unzip();
        let heads = cells.get_many(&owners).await?;
        for ((id, owner), head) in ids.into_iter().zip(owners).zip(heads) {
            if let Some((_, head)) = head
                && let Some(run) = head.run().filter(|run| run.id == id)
            {
                cells.put_record(&owner, run, None);
                cells.put(owner, head);
            }
        }
        Ok((records, rest))
    }
}
