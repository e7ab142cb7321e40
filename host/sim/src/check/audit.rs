//! Reads all that a space holds, through one node.

use crate::workload::RECEIPT_PREFIX;
use crate::{CallId, Seen};
use atoll_cluster::SpaceRef;
use atoll_model::{KeyRange, Name, Objects, Result, ScanOptions, Version};
use atoll_txn::{Cluster, Transaction};
use std::collections::BTreeMap;

/// A space at one snapshot.
#[derive(Default)]
pub(crate) struct Audit {
    pub now_ms: u64,
    pub objects: BTreeMap<Vec<u8>, Vec<u8>>,
    pub receipts: BTreeMap<CallId, (Version, Seen)>,
}

impl Audit {
    pub async fn take(cluster: &Cluster, space: SpaceRef) -> Result<Self> {
        let body = |mut transaction| async {
            let result = Self::read(&mut transaction).await;
            (transaction, result)
        };
        Ok(cluster.transact(space, body).await?.0)
    }

    async fn read(transaction: &mut Transaction) -> Result<Self> {
        let mut audit = Self { now_ms: transaction.now_ms(), ..Self::default() };
        let mut rest = Some(KeyRange::default());
        while let Some(range) = rest {
            let page = transaction.scan(range, u32::MAX, ScanOptions::default()).await?;
            for (name, value) in page.entries {
                let text = String::from_utf8_lossy(&name);
                let Some(id) = text.strip_prefix(RECEIPT_PREFIX) else {
                    audit.objects.insert(name, value);
                    continue;
                };
                let metadata = transaction.stat(Name::Key(&name)).await?;
                let version = metadata.expect("a get finds what a scan found").version;
                audit
                    .receipts
                    .insert(id.parse().expect("an id"), (version, Seen::from_text(&value)));
            }
            rest = page.rest;
        }
        Ok(audit)
    }
}
