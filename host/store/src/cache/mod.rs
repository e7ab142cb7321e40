//! The items of cache spaces on one node: memcached's design, with an LRU list for each tenant.
//!
//! An item is a record in the slab pool, and nothing else but four bytes in a hash table. The index
//! is partitioned by space and region, so that a flush or a move discards a partition at once and
//! frees its items later. `eviction` makes room, and `crawler` goes through partitions.
//!
//! Each record is in exactly one partition and one LRU list. Expiry is lazy: the caller judges it at
//! each use, and the crawler reclaims what nobody asks for. Replication is the cluster's.

mod crawler;
mod eviction;
mod lru;
mod records;

pub use crawler::{Copied, Cursor};

use atoll_model::item::{Item, Meta, Size};
use atoll_model::{SpaceId, TenantId};
use hashbrown::HashTable;
use lru::Lru;
use records::{Address, HEADER_BYTES, NOWHERE, Records, Word};
use std::cell::Cell;
use std::collections::BTreeMap;

/// The keys of a cache space fall into at least this many regions, and at most that.
pub const MIN_REGIONS: u16 = 256;
/// See [`MIN_REGIONS`].
pub const MAX_REGIONS: u16 = 4_096;
/// The longest key.
pub const MAX_KEY: usize = 1 << 10;

/// Where an item belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// Its space.
    pub space: SpaceId,
    /// Its region.
    pub region: u16,
    /// Its key.
    pub key: &'a [u8],
}

impl<'a> Name<'a> {
    /// The name of a key in a space of so many regions, a power of two. Its region follows from its
    /// CRC32, and differs from space to space.
    pub fn new(space: SpaceId, regions: u16, key: &'a [u8]) -> Self {
        let hash = crc32fast::hash(key).swap_bytes() as u16;
        Self { space, region: (hash ^ space.0 as u16) & (regions - 1), key }
    }
}

/// An item that is there. It is good until the next change to the cache.
#[derive(Clone, Copy)]
pub struct Found(Address);

/// What to store under a name.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// Whose memory it takes.
    pub tenant: TenantId,
    /// Its description.
    pub meta: Meta,
    /// Its value, of less than 16 MiB.
    pub value: &'a [u8],
    /// Whether it is to be the first to go, and not the last.
    pub is_cold: bool,
}

/// Is told the name and the version of each item that is evicted.
pub type Evicted<'a> = &'a mut dyn FnMut(Name<'_>, u64);

#[derive(Default)]
struct Partition {
    space: SpaceId,
    tenant: TenantId,
    region: u16,
    is_discarded: bool,
    table: HashTable<Address>,
    size: Size,
    /// How many of its items have an expiry.
    expiring: u32,
    /// Changes whenever items change buckets, and is never the same for two partitions.
    layout: u64,
}

/// The items, within a limit of memory.
pub struct Cache {
    records: Records,
    hasher: ahash::RandomState,
    partitions: Vec<Partition>,
    unused_partitions: Vec<u32>,
    /// Partitions whose items are still to be freed, each with the bucket to go on from.
    discarded: Vec<(u32, usize)>,
    /// Each space's partitions, by region.
    spaces: BTreeMap<SpaceId, Vec<u32>>,
    lrus: BTreeMap<TenantId, Lru>,
    evictions: BTreeMap<SpaceId, u64>,
    /// The tenant without a quota that had the most when it was last looked for.
    largest: Option<TenantId>,
    index_bytes: usize,
    limit: u64,
    layouts: u64,
    /// The partition and the bucket at which the search for expired items goes on.
    crawled: (usize, usize),
}

/// What an item counts as in its tenant's quota.
pub fn charge(key_bytes: usize, value_bytes: usize) -> Size {
    Size { items: 1, bytes: (HEADER_BYTES + key_bytes + value_bytes) as u64 }
}

/// The length of a space's list of partitions that has `region`.
fn directory_len(region: u16) -> usize {
    (region + 1).next_power_of_two().max(MIN_REGIONS).into()
}

fn second_of(now_ms: u64) -> u32 {
    (now_ms / 1_000) as u32
}

impl Cache {
    /// An empty cache. Tenants must not know `hash_key`, or they could make their keys collide.
    pub fn new(limit: u64, hash_key: u128) -> Self {
        let (low, high) = (hash_key as u64, (hash_key >> 64) as u64);
        Self {
            records: Records::new(),
            hasher: ahash::RandomState::with_seeds(low, high, !high, !low),
            partitions: Vec::new(),
            unused_partitions: Vec::new(),
            discarded: Vec::new(),
            spaces: BTreeMap::new(),
            lrus: BTreeMap::new(),
            evictions: BTreeMap::new(),
            largest: None,
            index_bytes: 0,
            limit: limit.min(records::MAX_BYTES),
            layouts: 0,
            crawled: (0, 0),
        }
    }

    /// The memory of its slabs and tables.
    pub fn memory(&self) -> u64 {
        let partitions = self.partitions.len() * size_of::<Partition>();
        (self.records.pool.bytes_in_use() + self.index_bytes + partitions) as u64
    }

    /// An item, whether or not it has expired.
    pub fn find(&self, name: Name<'_>) -> Option<Found> {
        let table = &self.partitions[self.partition_of(name.space, name.region)? as usize].table;
        let is_it = |&record: &Address| self.records.key(record) == name.key;
        table.find(self.hasher.hash_one(name.key), is_it).copied().map(Found)
    }

    /// An item's description, and the length of its value.
    pub fn describe(&self, Found(record): Found) -> (Meta, usize) {
        (self.records.meta(record), self.records.size(record))
    }

    /// An item as an action meets it.
    pub fn item(&self, found: Found, with_value: bool, now_ms: u64) -> Item {
        let ((meta, size), Found(record)) = (self.describe(found), found);
        Item {
            meta,
            size: size as u64,
            value: if with_value { self.records.value(record).into() } else { Default::default() },
            was_read: self.records.was_read(record),
            idle_s: second_of(now_ms).saturating_sub(self.records.get(record, Word::Used)),
        }
    }

    /// Notes a read. Says whether that saved the item from an eviction that may come soon.
    pub fn note_read(&mut self, Found(record): Found, now_ms: u64) -> bool {
        self.records.mark_read(record);
        self.records.set(record, Word::Used, second_of(now_ms));
        let is_tight = self.memory() > self.limit / 2;
        let tenant = self.partitions[self.records.get(record, Word::Partition) as usize].tenant;
        let lru = self.lrus.get_mut(&tenant).expect("an item is in an LRU list");
        lru.refresh(&mut self.records, record) && (is_tight || lru.is_over(lru.size))
    }

    /// Changes an item's description.
    pub fn redescribe(&mut self, Found(record): Found, meta: Meta) {
        let partition = &mut self.partitions[self.records.get(record, Word::Partition) as usize];
        partition.expiring += u32::from(meta.expires_at_ms.is_some());
        partition.expiring -= u32::from(self.records.meta(record).expires_at_ms.is_some());
        self.records.describe(record, meta);
    }

    /// Removes an item.
    pub fn remove(&mut self, Found(record): Found) {
        let partition = &mut self.partitions[self.records.get(record, Word::Partition) as usize];
        let (key, lru) = (self.records.key(record), self.lrus.get_mut(&partition.tenant));
        let lru = lru.expect("an item is in an LRU list");
        let entry = partition.table.find_entry(self.hasher.hash_one(key), |&it| it == record);
        entry.expect("an item is in its partition").remove();
        if !partition.is_discarded {
            let charge = charge(key.len(), self.records.size(record));
            partition.size -= charge;
            lru.size -= charge;
            partition.expiring -= u32::from(self.records.meta(record).expires_at_ms.is_some());
        }
        lru.unlink(&mut self.records, record);
        self.records.free(record);
    }

    /// Adds an item that is not there. Says whether room could be made for it.
    pub fn add(
        &mut self,
        name: Name<'_>,
        Arrival { tenant, meta, value, is_cold }: Arrival<'_>,
        now_ms: u64,
        evicted: Evicted<'_>,
    ) -> bool {
        if !self.make_room(tenant, name, value.len(), evicted) {
            return false;
        }
        let id = self
            .partition_of(name.space, name.region)
            .unwrap_or_else(|| self.add_partition(name, tenant));
        let record = self.records.add(id, name.key, meta, value);
        self.records.set(record, Word::Used, second_of(now_ms));
        let (lru, charge) =
            (self.lrus.entry(tenant).or_default(), charge(name.key.len(), value.len()));
        if is_cold {
            lru.push_oldest(&mut self.records, record);
        } else {
            lru.push_newest(&mut self.records, record);
        }
        let partition = &mut self.partitions[id as usize];
        partition.size += charge;
        lru.size += charge;
        partition.expiring += u32::from(meta.expires_at_ms.is_some());
        let hash = self.hasher.hash_one(name.key);
        self.change_table(id, |table, rehash| _ = table.insert_unique(hash, record, rehash));
        true
    }

    /// What a space has in a region.
    pub fn size_of(&self, space: SpaceId, region: u16) -> Size {
        self.partition_of(space, region)
            .map(|id| self.partitions[id as usize].size)
            .unwrap_or_default()
    }

    /// What each tenant has in the regions that `counts` picks.
    pub fn sizes(&self, counts: impl Fn(u16) -> bool) -> BTreeMap<TenantId, Size> {
        let mut sizes = BTreeMap::<_, Size>::new();
        for partition in self.partitions.iter().filter(|it| it.size.items > 0 && counts(it.region))
        {
            *sizes.entry(partition.tenant).or_default() += partition.size;
        }
        sizes
    }

    /// How many of a space's items have been evicted to make room.
    pub fn evictions(&self, space: SpaceId) -> u64 {
        self.evictions.get(&space).copied().unwrap_or_default()
    }

    /// The spaces that it has, or has had, items of.
    pub fn spaces(&self) -> Vec<SpaceId> {
        self.spaces.keys().copied().collect()
    }

    /// Forgets what a space has in a region, at once. The memory is freed by and by.
    pub fn discard(&mut self, space: SpaceId, region: u16) {
        let Some(id) = self.partition_of(space, region) else { return };
        self.spaces.entry(space).and_modify(|partitions| partitions[usize::from(region)] = NOWHERE);
        let partition = &mut self.partitions[id as usize];
        (partition.is_discarded, partition.expiring) = (true, 0);
        let size = std::mem::take(&mut partition.size);
        self.lrus.entry(partition.tenant).and_modify(|lru| lru.size -= size);
        self.discarded.push((id, 0));
    }

    /// Forgets a whole space.
    pub fn discard_space(&mut self, space: SpaceId) {
        let regions = self.spaces.get(&space).map_or(0, Vec::len);
        (0..regions as u16).for_each(|region| self.discard(space, region));
        self.spaces.remove(&space);
        self.index_bytes -= regions * size_of::<u32>();
        self.evictions.remove(&space);
    }

    fn partition_of(&self, space: SpaceId, region: u16) -> Option<u32> {
        self.spaces.get(&space)?.get(usize::from(region)).copied().filter(|&id| id != NOWHERE)
    }

    fn add_partition(&mut self, Name { space, region, .. }: Name<'_>, tenant: TenantId) -> u32 {
        let id = self.unused_partitions.pop().unwrap_or_else(|| {
            self.partitions.push(Partition::default());
            self.partitions.len() as u32 - 1
        });
        self.layouts += 1;
        self.partitions[id as usize] =
            Partition { space, tenant, region, layout: self.layouts, ..Partition::default() };
        let partitions = self.spaces.entry(space).or_default();
        let regions = directory_len(region);
        if let more @ 1.. = regions.saturating_sub(partitions.len()) {
            partitions.resize(regions, NOWHERE);
            self.index_bytes += more * size_of::<u32>();
        }
        partitions[usize::from(region)] = id;
        id
    }

    /// Makes a change that may resize a partition's table.
    fn change_table(
        &mut self,
        id: u32,
        change: impl FnOnce(&mut HashTable<Address>, &dyn Fn(&Address) -> u64),
    ) {
        let (partition, has_moved) = (&mut self.partitions[id as usize], Cell::new(false));
        self.index_bytes -= partition.table.allocation_size();
        change(&mut partition.table, &|&record| {
            has_moved.set(true);
            self.hasher.hash_one(self.records.key(record))
        });
        self.index_bytes += partition.table.allocation_size();
        if has_moved.get() {
            self.layouts += 1;
            partition.layout = self.layouts;
        }
    }
}
