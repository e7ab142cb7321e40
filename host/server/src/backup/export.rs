//! The bytes of a backup of one space.

use atoll_backup::format::Writer;
use atoll_cluster::SpaceRef;
use atoll_cluster::message::{Answer, Question};
use atoll_model::api::SpaceOptions;
use atoll_model::backup::Header;
use atoll_model::{Error, Result};
use atoll_txn::{Cluster, Dump};

pub struct Export {
    pub header: Header,
    dump: Dump,
    start: Option<Vec<u8>>,
    /// `None` once the file has ended.
    writer: Option<Writer>,
}

impl Export {
    pub async fn start(cluster: &Cluster, space: SpaceRef) -> Result<Self> {
        let header = header_of(cluster, space);
        let mut header = header.ok_or_else(|| Error::not_found("the space has been deleted"))?;
        header.space_bytes = size_of_space(cluster, space, &header.source).await?;
        let (writer, start) = Writer::start(&header);
        let dump = Dump::start(cluster.clone(), space).await?;
        Ok(Self { header, dump, start: Some(start), writer: Some(writer) })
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
    let catalog = cluster.catalog();
    let (found, source) = (catalog.spaces.get(&space.id)?, catalog.label(space.id)?);
    let options = SpaceOptions {
        kind: Some(found.kind),
        regions: Some(1 << found.least_depth),
        replication: Some(found.replication),
        isolation: Some(found.isolation),
    };
    let identity = found.identity.map(|identity| identity.to_string());
    Some(Header {
        source,
        started_at_ms: cluster.now().wall_ms,
        options,
        identity,
        space_bytes: None,
    })
}

/// What the holders last reported. A region that has no bytes may be one that a new leader has not
/// heard of yet, so the size is then unknown.
async fn size_of_space(cluster: &Cluster, space: SpaceRef, label: &str) -> Result<Option<u64>> {
    let Answer::Layout(spaces) = cluster.ask(space.lane, Question::Layout).await? else {
        return Err(Error::internal("the lane's leader gave no layout"));
    };
    let Some(placed) = spaces.iter().find(|it| it.name == label) else { return Ok(None) };
    Ok(placed.regions.iter().map(|region| Some(region.bytes).filter(|&bytes| bytes > 0)).sum())
}
