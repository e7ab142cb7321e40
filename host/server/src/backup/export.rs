//! The bytes of a backup of one space.

use atoll_backup::format::Writer;
use atoll_cluster::SpaceRef;
use atoll_model::api::SpaceOptions;
use atoll_model::backup::Header;
use atoll_model::{Error, Result};
use atoll_txn::{Cluster, Dump};

pub struct Export {
    dump: Dump,
    start: Option<Vec<u8>>,
    /// `None` once the file has ended.
    writer: Option<Writer>,
}

impl Export {
    pub async fn start(cluster: &Cluster, space: SpaceRef) -> Result<Self> {
        let header = header_of(cluster, space);
        let header = header.ok_or_else(|| Error::not_found("the space has been deleted"))?;
        let (writer, start) = Writer::start(&header);
        let dump = Dump::start(cluster.clone(), space).await?;
        Ok(Self { dump, start: Some(start), writer: Some(writer) })
    }

    /// The next bytes: a page, or the writes of a few transactions.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        if let Some(start) = self.start.take() {
            return Ok(Some(start));
        }
        let Some(writer) = &mut self.writer else { return Ok(None) };
        match self.dump.next().await? {
            Some(batch) => writer.cells(batch).map(Some),
            None => Ok(self.writer.take().map(Writer::finish)),
        }
    }
}

fn header_of(cluster: &Cluster, space: SpaceRef) -> Option<Header> {
    let node = cluster.lock();
    let (found, source) = (node.catalog().spaces.get(&space.id)?, node.catalog().label(space.id)?);
    let options = SpaceOptions {
        kind: Some(found.kind),
        regions: Some(1 << found.least_depth),
        replication: Some(found.replication),
        isolation: Some(found.isolation),
    };
    Some(Header { source, started_at_ms: node.now().wall_ms, options })
}
