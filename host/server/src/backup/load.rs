//! Writes the cells of a backup into a staging space, within the limits and the tenant's quotas.

use atoll_backup::check_cell;
use atoll_backup::format::Cells;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::{Answer, Question};
use atoll_model::item::Size;
use atoll_model::{CellKey, CellKind, CellRange, Code, Error, Head, LaneId, Result, TenantId};
use atoll_txn::{CHUNK_BYTES, Cluster, Transaction, body};
use std::time::{Duration, Instant};

/// How long one transaction is tried while the lane is busy or has no leader. Giving up would waste
/// all that came before, but the client must hear something before it gives up itself.
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(200);
/// The most that a cell takes besides its key and content, the record of its run included.
const MARGIN_BYTES: usize = 128;
/// The bytes of a run's record: a size, and the trailer.
const RECORD_BYTES: usize = 9;

pub struct Load {
    cluster: Cluster,
    space: SpaceRef,
    tenant: TenantId,
    /// What the tenant stored before, and what has been loaded.
    before: Size,
    size: Size,
    /// No cell above it has been loaded, but for records of runs.
    highest: CellKey,
}

impl Load {
    /// What a tenant stores, to be asked before its staging space has any cell.
    async fn usage(cluster: &Cluster, tenant: TenantId) -> Result<Size> {
        let Answer::Usage(usage) =
            cluster.ask(LaneId::COORDINATOR, Question::UsageOf(tenant)).await?
        else {
            return Err(Error::internal("the coordinator gave no usage"));
        };
        Ok(usage.get(&tenant).map(|usage| usage.durable).unwrap_or_default())
    }

    pub async fn start(cluster: Cluster, space: SpaceRef, tenant: TenantId) -> Result<Self> {
        let (before, highest) = (Self::usage(&cluster, tenant).await?, CellKey::from_bytes(&[]));
        Ok(Self { cluster, space, tenant, before, size: Size::default(), highest })
    }

    /// Applies one frame.
    pub async fn put(&mut self, cells: Cells) -> Result<()> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (key, cell) in cells {
            let size = 2 * key.as_bytes().len() + cell.as_ref().map_or(0, Vec::len) + MARGIN_BYTES;
            if bytes + size > self.transaction_bytes() {
                self.commit(&std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
            let head = check_cell(&key, cell, self.cluster.limits())?;
            batch.push((key, head));
            bytes += size;
        }
        self.commit(&batch).await
    }

    /// Makes the large objects whole, and gives what the space holds.
    pub async fn finish(mut self) -> Result<Size> {
        let each = 2 * self.cluster.limits().max_key + MARGIN_BYTES;
        let limit = (self.transaction_bytes() / each).max(1) as u32;
        let (mut rest, mut last) = (Some(CellRange::within(CellKind::Run, b"", None)), None);
        while let Some(range) = rest {
            let body = body!(|it| it.join_runs(range.clone(), limit).await);
            let records;
            (records, rest) = self.transact_with_retries(body).await?;
            for record in records {
                // Else a write to one would change the other, which might be a module's code.
                if std::mem::replace(&mut last, record.run_of()) == record.run_of() {
                    return Err(Error::invalid("two of the backup's objects share their blocks"));
                }
                self.size.bytes += (record.as_bytes().len() + RECORD_BYTES) as u64;
            }
            self.check_quotas()?;
        }
        Ok(self.size)
    }

    fn transaction_bytes(&self) -> usize {
        self.cluster.limits().max_transaction.min(2 * CHUNK_BYTES)
    }

    async fn commit(&mut self, batch: &[(CellKey, Option<Head>)]) -> Result<()> {
        let Some((last, _)) = batch.last() else { return Ok(()) };
        let body = body!(|it| it.put_cells(batch, &self.highest).await);
        let (added, removed) = self.transact_with_retries(body).await?;
        self.size += added;
        self.size -= removed;
        self.highest = last.max(&self.highest).clone();
        self.check_quotas()
    }

    async fn transact_with_retries<T, F>(&self, body: impl Fn(Transaction) -> F) -> Result<T>
    where
        F: Future<Output = (Transaction, Result<T>)>,
    {
        let start = Instant::now();
        loop {
            match self.cluster.transact(self.space, &body).await {
                Err(Error { code: Code::Overloaded | Code::Unavailable, .. })
                    if start.elapsed() < PATIENCE => {}
                result => return result.map(|(value, _)| value),
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// The cluster notices only after seconds that a tenant is over a quota. A restore is all or
    /// nothing, so it does not get to overshoot as single writes do.
    fn check_quotas(&self) -> Result<()> {
        let catalog = self.cluster.catalog();
        let Some(tenant) = catalog.tenants.get(&self.tenant) else { return Ok(()) };
        for (name, most, before, size) in [
            ("max_bytes", tenant.quotas.max_bytes, self.before.bytes, self.size.bytes),
            ("max_objects", tenant.quotas.max_objects, self.before.items, self.size.items),
        ] {
            if let Some(most) = most.filter(|&most| before + size > most) {
                let message = format!(
                    "the backup does not fit: the tenant's {name} is {most}, of which {before} \
                     were in use a moment ago; delete objects or have it raised"
                );
                return Err(Error::new(Code::Full, message));
            }
        }
        Ok(())
    }
}
