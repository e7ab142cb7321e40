//! Reads all that a space holds, through one node.

use crate::service::is_service_key;
use crate::workload::RECEIPT_PREFIX;
use crate::{CallId, Seen};
use atoll_cluster::SpaceRef;
use atoll_model::{CellKind, KeyRange, Objects, Result, ScanOptions, Version};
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
            audit.objects.extend(page.entries.into_iter().filter(|(key, _)| !is_service_key(key)));
            rest = page.rest;
        }
        rest = Some(KeyRange::with_prefix(RECEIPT_PREFIX.as_bytes()));
        while let Some(range) = rest {
            let page = transaction.list(CellKind::Key, range, u32::MAX).await?;
            for (name, metadata) in page.entries {
                let value = audit.objects.remove(&name).expect("a listing finds what a scan found");
                let id = String::from_utf8_lossy(&name[RECEIPT_PREFIX.len()..]).parse();
                audit
                    .receipts
                    .insert(id.expect("an id"), (metadata.version, Seen::from_text(&value)));
            }
            rest = page.rest;
        }
        Ok(audit)
    }
}
