//! Large objects, moved a chunk at a time in bounded memory.
//!
//! An upload stages blocks under a new run, which nothing points at, and one last transaction
//! publishes it. A download reads each chunk at a snapshot of its own, so a slow client pins no old
//! versions; a replaced run stays for a while, and the blocks' versions prove that it is unchanged.

use crate::{Cluster, Transaction, body};
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, Code, Error, Metadata, Objects, Result, Run};
use std::ops::Range;

/// The bytes that one transaction of a stream moves.
pub const CHUNK_BYTES: usize = 1 << 20;
/// How long a staged run waits for its next chunk.
const STAGING_MS: u64 = 60_000;

/// A large object on its way in. If it is dropped, the sweeper deletes what was staged.
pub struct Upload {
    space: SpaceRef,
    owner: CellKey,
    run: Option<Run>,
}

impl Upload {
    /// Starts an upload for the object with the head `owner`.
    pub fn new(space: SpaceRef, owner: CellKey) -> Self {
        Self { space, owner, run: None }
    }

    /// Stages more bytes, and gives the run so far. All chunks but the last must be whole blocks.
    pub async fn push(&mut self, cluster: &Cluster, chunk: &[u8]) -> Result<Run> {
        let (owner, staged) = (&self.owner, self.run);
        let body = body!(|it| it.stage(owner, staged, chunk).await);
        let (run, _) =
            cluster.transact(self.space, body).await.map_err(|error| match error.code {
                Code::OutcomeUnknown => {
                    Error::unavailable("the upload was cut off by a failure; send it again")
                }
                _ => error,
            })?;
        Ok(*self.run.insert(run))
    }
}

/// An object on its way out.
pub struct Download {
    /// The object as the download began.
    pub metadata: Metadata,
    /// The part of it that is being sent.
    pub range: Range<u64>,
    space: SpaceRef,
    owner: CellKey,
    run: Option<Run>,
    first: Option<Vec<u8>>,
    next: u64,
}

impl Download {
    /// Starts to read the part of an object that `choose` picks, given its metadata.
    pub async fn start(
        cluster: &Cluster,
        space: SpaceRef,
        owner: &CellKey,
        choose: impl Fn(&Metadata) -> Range<u64> + Sync,
    ) -> Result<Option<Self>> {
        let body = body!(|it| it.start_download(owner, &choose).await);
        Ok(cluster.transact_from(space, Some(owner), body).await?.0)
    }

    /// The next chunk. It fails if the object's bytes have changed or been swept since the start.
    pub async fn next(&mut self, cluster: &Cluster) -> Result<Option<Vec<u8>>> {
        if let Some(first) = self.first.take() {
            return Ok(Some(first));
        }
        let Some(run) = self.run.filter(|_| self.next < self.range.end) else { return Ok(None) };
        let range = self.next..self.range.end.min(self.next + CHUNK_BYTES as u64);
        let (record, version) = (&CellKey::run(run.id, &self.owner), self.metadata.version);
        let body = body!(|transaction| {
            let cells = &mut transaction.0.cells;
            let is_kept = cells.get(record).await?.is_some();
            let (bytes, latest) = cells.read_run(run.id, range.clone()).await?;
            let latest = transaction.public_version(latest)?;
            let changed =
                || Error::new(Code::Conflict, "the object changed while it was being read");
            (is_kept && latest <= version).then_some(bytes).ok_or_else(changed)
        });
        let (bytes, _) = cluster.transact(self.space, body).await?;
        self.next = range.end;
        Ok(Some(bytes))
    }
}

impl Transaction {
    /// Makes a staged run the content of the object with the head `owner`.
    pub async fn publish(&mut self, owner: CellKey, run: Run, ttl_ms: Option<u64>) -> Result<()> {
        let expires_at_ms = self.expiry(ttl_ms)?;
        self.check_staged(&owner, run).await?;
        self.0.cells.put_run(owner, run, expires_at_ms);
        Ok(())
    }

    async fn stage(&mut self, owner: &CellKey, staged: Option<Run>, chunk: &[u8]) -> Result<Run> {
        if let Some(run) = staged {
            self.check_staged(owner, run).await?;
        }
        let expires_at_ms = Some(self.now_ms() + STAGING_MS);
        let cells = &mut self.0.cells;
        let before = staged.unwrap_or_else(|| cells.new_run());
        let run = Run { size: before.size + chunk.len() as u64, ..before };
        cells.cluster.limits().check_object(run.size)?;
        cells.put_blocks(run.id, before.size, chunk);
        cells.put_record(owner, run, expires_at_ms);
        Ok(run)
    }

    async fn check_staged(&mut self, owner: &CellKey, run: Run) -> Result<()> {
        match self.0.cells.get(&CellKey::run(run.id, owner)).await? {
            Some(_) => Ok(()),
            None => Err(Error::new(
                Code::RequestTimeout,
                "the upload sent less than 1 MiB in a minute; send it again",
            )),
        }
    }

    async fn start_download(
        &mut self,
        owner: &CellKey,
        choose: &(impl Fn(&Metadata) -> Range<u64> + Sync),
    ) -> Result<Option<Download>> {
        let Some(cell) = self.0.cells.get(owner).await? else { return Ok(None) };
        let metadata = self.describe(owner, &cell).await?;
        let (range, run) = (choose(&metadata), cell.1.run());
        let next = range.end.min(range.start + CHUNK_BYTES as u64);
        let first = Some(self.content(cell.1, range.start..next).await?);
        Ok(Some(Download {
            metadata,
            range,
            space: self.space(),
            owner: owner.clone(),
            run,
            first,
            next,
        }))
    }
}
