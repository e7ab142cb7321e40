//! Replies kept for idempotency keys.
//!
//! A reply is a cell with an expiry, written by the transaction that it answers. So it commits,
//! replicates and moves with the data, and two tries with one key conflict like any two writers.

use crate::Transaction;
use atoll_model::{CellKey, CellKind, Code, Content, Error, Result};
use bytes::Bytes;

impl Transaction {
    /// The reply of the request that committed under `key`, if one has. Its version is then this
    /// transaction's. `fingerprint` tells a repeat from another request with the same key.
    pub async fn recall(&mut self, key: &[u8], fingerprint: &[u8]) -> Result<Option<Bytes>> {
        let Some((version, head)) = self.0.cells.get(&CellKey::new(CellKind::Reply, key)).await?
        else {
            return Ok(None);
        };
        let stored = self.content(head, 0..u64::MAX).await?;
        if !stored.starts_with(fingerprint) {
            return Err(Error::new(
                Code::Conflict,
                "this Idempotency-Key was used for another request",
            ));
        }
        self.0.reported = Some(version);
        Ok(Some(Bytes::from(stored).slice(fingerprint.len()..)))
    }

    /// Keeps a reply for [`Self::recall`], if this transaction writes anything.
    pub fn remember(
        &mut self,
        key: &[u8],
        fingerprint: &[u8],
        reply: &[u8],
        ttl_ms: u64,
    ) -> Result<()> {
        if self.has_writes() {
            let content = Content::Inline([fingerprint, reply].concat());
            let head = atoll_model::Head::new(content, self.expiry(Some(ttl_ms))?);
            self.0.cells.put(CellKey::new(CellKind::Reply, key), head);
        }
        Ok(())
    }
}
