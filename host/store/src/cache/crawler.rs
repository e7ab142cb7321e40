//! Goes through partitions a bounded step at a time: to copy a region, and to find what has expired.

use super::{Cache, Evicted, Found, HEADER_BYTES};
use atoll_model::item::Meta;
use atoll_model::{SpaceId, TenantId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Where a copy of a region goes on. The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    space: SpaceId,
    /// The bucket counts only while the partition has this layout.
    layout: u64,
    bucket: usize,
}

/// An item on its way to another holder.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copied {
    /// Its space.
    pub space: SpaceId,
    /// That space's tenant.
    pub tenant: TenantId,
    /// Its key.
    pub key: Bytes,
    /// Its description.
    pub meta: Meta,
    /// Its value.
    pub value: Bytes,
    /// Whether it is in the half of its tenant's items that was used least recently.
    pub is_cold: bool,
}

impl Cache {
    /// About `bytes` of a region's items, and where to go on. Every item that stays as it is from
    /// the first page to the last is on at least one.
    pub fn page(&self, region: u16, from: Cursor, bytes: usize) -> (Vec<Copied>, Option<Cursor>) {
        let (mut items, mut taken) = (Vec::new(), 0);
        for &space in self.spaces.range(from.space..).map(|it| it.0) {
            let Some(id) = self.partition_of(space, region) else { continue };
            let partition = &self.partitions[id as usize];
            let first = if partition.layout == from.layout { from.bucket } else { 0 };
            for bucket in first..partition.table.num_buckets() {
                let Some(&record) = partition.table.get_bucket(bucket) else { continue };
                if taken >= bytes {
                    return (items, Some(Cursor { space, layout: partition.layout, bucket }));
                }
                let (key, value) = (self.records.key(record), self.records.value(record));
                let lru = &self.lrus[&partition.tenant];
                taken += HEADER_BYTES + key.len() + value.len();
                items.push(Copied {
                    space,
                    tenant: partition.tenant,
                    key: Bytes::copy_from_slice(key),
                    meta: self.records.meta(record),
                    value: value.into(),
                    is_cold: lru.age(&self.records, record) > lru.size.items / 2,
                });
            }
        }
        (items, None)
    }

    /// Looks at up to `steps` partitions and buckets. It evicts what has expired in the regions that
    /// `is_mine` picks, and shrinks tables that are mostly empty.
    pub fn crawl(
        &mut self,
        now_ms: u64,
        steps: usize,
        is_mine: impl Fn(u16) -> bool,
        evicted: Evicted<'_>,
    ) {
        for _ in 0..steps {
            let (id, bucket) = self.crawled;
            let Some(partition) = self.partitions.get(id) else { return self.crawled = (0, 0) };
            if partition.expiring > 0
                && is_mine(partition.region)
                && bucket < partition.table.num_buckets()
            {
                self.crawled.1 += 1;
                let is_due = |&record: &u32| {
                    self.records.meta(record).expires_at_ms.is_some_and(|time| time <= now_ms)
                };
                if let Some(record) = partition.table.get_bucket(bucket).copied().filter(is_due) {
                    self.evict(Found(record), evicted);
                }
                continue;
            }
            self.crawled = (id + 1, 0);
            if !partition.is_discarded
                && 8 * partition.table.len() + 8 < partition.table.num_buckets()
            {
                return self.change_table(id as u32, |table, rehash| table.shrink_to_fit(rehash));
            }
        }
    }
}
