//! All the cells of a space, read while others write, and written into another.
//!
//! No snapshot is kept for long. Each page is read at one of its own, and before it come the log's
//! changes up to that snapshot, to the cells that earlier pages have covered. So the batches, applied
//! in order, add up to the space as it was at the last page's snapshot.

use crate::attempts::Losses;
use crate::cells::Cells;
use crate::{Cluster, Transaction};
use atoll_cluster::SpaceRef;
use atoll_cluster::message::{Answer, Question};
use atoll_model::{CellKey, CellKind, CellRange, Code, Error, Head, Result, Version};
use std::collections::BTreeMap;

const PAGE_CELLS: u32 = 4_096;

/// Cells in order of their keys, each with its bytes, or `None` if it is to be deleted.
pub type Batch = Vec<(CellKey, Option<Vec<u8>>)>;

/// A space on its way out. Its jobs are left out.
pub struct Dump {
    cluster: Cluster,
    space: SpaceRef,
    reader: u64,
    /// What has been given shows the cells before `rest` as of this entry of the log.
    position: u64,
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
        let (reader, rest) = (cluster.lock().random() as u64, Some(CellRange::all()));
        let mut dump = Self { cluster, space, reader, position: 0, rest, page: None };
        dump.read_changes(0).await?;
        Ok(dump)
    }

    /// The next batch, which may be empty. It has about 1 MiB for each holder, or the writes of a
    /// few transactions. [`Code::Conflict`] means that the writers have outrun it for good.
    pub async fn next(&mut self) -> Result<Option<Batch>> {
        let Some(rest) = self.rest.clone() else { return Ok(None) };
        let page = match self.page.take() {
            Some(page) => page,
            None => self.read_page(&rest).await?,
        };
        if self.position >= page.index {
            self.rest = page.rest;
            return Ok(Some(page.cells));
        }
        let index = self.page.insert(page).index;
        let mut changes = self.read_changes(index).await?;
        changes.retain(|(key, _)| *key < rest.start && is_kept(key));
        Ok(Some(changes))
    }

    /// The snapshot that the batches add up to, once there are no more.
    pub fn version(&self) -> Version {
        Version::end_of(self.position)
    }

    async fn read_page(&self, range: &CellRange) -> Result<Page> {
        let mut losses = Losses::NONE;
        loop {
            match self.try_page(range.clone()).await {
                Err(error) if error.code == Code::Retry => losses.count(&self.cluster, false).await?,
                page => return page,
            }
        }
    }

    async fn try_page(&self, range: CellRange) -> Result<Page> {
        let mut snapshot = self.cluster.drive(|node| node.begin_committed(self.space, None))?.await?;
        // An expired record of a run is needed, for the sweeper to find the run's blocks.
        snapshot.time_ms = 0;
        let index = snapshot.version.index();
        let mut cells = Cells::new(self.cluster.clone(), snapshot);
        let (found, rest) = cells.scan(range, PAGE_CELLS, false).await?;
        let kept = found.into_iter().filter(|(key, _)| is_kept(key));
        let cells = kept.map(|(key, (_, head))| (key, Some(head.encode()))).collect();
        Ok(Page { index, cells, rest })
    }

    /// In order of key, a run's record comes after its blocks, and so gets no earlier a version.
    async fn read_changes(&mut self, to: u64) -> Result<Batch> {
        let (space, reader, after) = (self.space.id, self.reader, self.position);
        let question = Question::Changes { space, reader, after, to };
        let Answer::Changes { to, changes } = self.cluster.ask(self.space.lane, question).await?
        else {
            return Err(Error::internal("the lane's leader gave no changes"));
        };
        self.position = to;
        let mut last = BTreeMap::new();
        last.extend(changes.into_iter().map(|it| (it.key, it.bytes.map(Vec::from))));
        Ok(last.into_iter().collect())
    }
}

impl Drop for Dump {
    fn drop(&mut self) {
        let question = Question::EndChanges { reader: self.reader };
        drop(self.cluster.drive(|node| node.ask(self.space.lane, question)));
    }
}

fn is_kept(key: &CellKey) -> bool {
    !key.is(CellKind::Job)
}

impl Transaction {
    /// Writes or deletes a cell as a [`Dump`] gave it. Only its encoding is checked.
    pub fn put_cell(&mut self, key: CellKey, bytes: Option<Vec<u8>>) -> Result<()> {
        let cells = &mut self.0.cells;
        cells.reserve(key.as_bytes().len() + bytes.as_ref().map_or(0, Vec::len))?;
        let malformed = |_| Error::invalid("a cell of the backup is malformed");
        match bytes {
            Some(bytes) => cells.put(key, Head::decode(bytes).map_err(malformed)?),
            None => cells.delete(key),
        }
        Ok(())
    }
}
