//! LRU eviction, and slab rebalancing.
//!
//! Each tenant loses its least recently used items first, whatever their size. That frees slots here
//! and there. Once a class has a slab's worth of free slots, the items of one of its slabs move into
//! the others, and that slab can serve any class. So nothing is evicted for being in the way.

use super::records::{MAX_BYTES, NOWHERE, Word};
use super::{Cache, Evicted, Found, Name, Partition, charge, directory_len};
use crate::slab::SLAB_BYTES;
use atoll_model::TenantId;
use atoll_model::item::Size;

const FIRST_TABLE_BYTES: usize = 64;

impl Cache {
    /// Sets what each tenant's quota comes to on this node. Any other tenant has none.
    pub fn set_allowances(&mut self, allowances: impl Iterator<Item = (TenantId, Size)>) {
        self.lrus.retain(|_, lru| {
            lru.allowance = None;
            lru.oldest != NOWHERE
        });
        for (tenant, allowance) in allowances {
            self.lrus.entry(tenant).or_default().allowance = Some(allowance);
        }
    }

    /// The part of [`Self::memory`] that goes to tenants with a quota of bytes.
    pub fn protected_memory(&self) -> u64 {
        let bytes = |it: &super::Lru| u128::from(it.size.bytes);
        let protected: u128 = self.lrus.values().filter(|it| it.is_protected()).map(bytes).sum();
        let all: u128 = self.lrus.values().map(bytes).sum();
        (u128::from(self.memory()) * protected / all.max(1)) as u64
    }

    /// Takes up to `steps` steps towards freeing what has been discarded, and then what is past a
    /// tenant's allowance or the new `limit`. Up to `guarded`, the items of tenants with a quota of
    /// bytes stay even beyond that limit.
    pub fn shrink(&mut self, (limit, guarded): (u64, u64), steps: usize, evicted: Evicted<'_>) {
        self.limit = limit.max(self.protected_memory().min(guarded)).min(MAX_BYTES);
        self.largest = None;
        let mut steps = 0..steps;
        while self.free_discarded() && steps.next().is_some() {}
        let over = self.lrus.iter().filter(|(_, lru)| lru.is_over(Size::default()));
        for tenant in over.map(|(&tenant, _)| tenant).collect::<Vec<_>>() {
            // One item may be more than the part of a small quota that falls to this node.
            let is_over = |it: &super::Lru| it.size.items > 1 && it.is_over(Size::default());
            while is_over(&self.lrus[&tenant]) && steps.next().is_some() {
                self.evict_from(tenant, evicted);
            }
        }
        while self.memory() > self.limit && steps.next().is_some() {
            if self.free_discarded() || self.rebalance_slab() {
                continue;
            }
            let largest = |cache: &Self| {
                cache.lrus.iter().max_by_key(|(_, lru)| lru.size.bytes).map(|it| *it.0)
            };
            let victim = self
                .largest_unprotected()
                .or_else(|| largest(self).filter(|_| self.memory() > guarded));
            if !victim.is_some_and(|victim| self.evict_from(victim, evicted)) {
                break;
            }
        }
    }

    /// A write evicts items of its own tenant, or of one that has no quota of bytes. That one must
    /// be the larger, unless the writer has such a quota.
    pub(super) fn make_room(
        &mut self,
        tenant: TenantId,
        name: Name<'_>,
        value_bytes: usize,
        evicted: Evicted<'_>,
    ) -> bool {
        let key_bytes = name.key.len();
        let charge = charge(key_bytes, value_bytes);
        if charge.bytes > self.limit {
            return false;
        }
        let is_over = |it: &super::Lru| it.size.items > 0 && it.is_over(charge);
        while self.lrus.get(&tenant).is_some_and(is_over) {
            self.evict_from(tenant, evicted);
        }
        loop {
            let needed = self.records.slabs_needed(key_bytes, value_bytes) * SLAB_BYTES
                + self.index_growth(name);
            if needed == 0 || self.memory() + needed as u64 <= self.limit {
                return true;
            }
            if self.free_discarded() || self.rebalance_slab() {
                continue;
            }
            let is_protected = self.lrus.get(&tenant).is_some_and(super::Lru::is_protected);
            let other = self.largest_unprotected();
            let other = other.filter(|&it| is_protected || self.bytes(it) > self.bytes(tenant));
            if !self.evict_from(other.unwrap_or(tenant), evicted) {
                return false;
            }
        }
    }

    pub(super) fn evict(&mut self, found: Found, evicted: Evicted<'_>) {
        let partition = &self.partitions[self.records.get(found.0, Word::Partition) as usize];
        if !partition.is_discarded {
            let name = Name {
                space: partition.space,
                region: partition.region,
                key: self.records.key(found.0),
            };
            evicted(name, self.records.meta(found.0).version);
        }
        self.remove(found);
    }

    /// At most how much the tables grow by another item.
    fn index_growth(&self, name: Name<'_>) -> usize {
        let Some(id) = self.partition_of(name.space, name.region) else {
            let directory = directory_len(name.region) * size_of::<u32>();
            return size_of::<Partition>() + directory + FIRST_TABLE_BYTES;
        };
        let table = &self.partitions[id as usize].table;
        if table.len() < table.capacity() { 0 } else { table.allocation_size() }
    }

    fn bytes(&self, tenant: TenantId) -> u64 {
        self.lrus.get(&tenant).map_or(0, |lru| lru.size.bytes)
    }

    fn largest_unprotected(&mut self) -> Option<TenantId> {
        let is_candidate = |it: &super::Lru| it.size.items > 0 && !it.is_protected();
        if !self.largest.and_then(|it| self.lrus.get(&it)).is_some_and(is_candidate) {
            let candidates = self.lrus.iter().filter(|(_, lru)| is_candidate(lru));
            self.largest = candidates.max_by_key(|(_, lru)| lru.size.bytes).map(|it| *it.0);
        }
        self.largest
    }

    /// Says whether the tenant had anything.
    fn evict_from(&mut self, tenant: TenantId, evicted: Evicted<'_>) -> bool {
        let oldest = self.lrus.get(&tenant).map(|it| it.oldest).filter(|&it| it != NOWHERE);
        let Some(oldest) = oldest else { return false };
        let partition = &self.partitions[self.records.get(oldest, Word::Partition) as usize];
        if !partition.is_discarded {
            *self.evictions.entry(partition.space).or_default() += 1;
        }
        self.evict(Found(oldest), evicted);
        true
    }

    /// Frees one item or table that has been discarded, if there is one.
    fn free_discarded(&mut self) -> bool {
        let Some((id, next)) = self.discarded.last_mut() else { return false };
        let partition = &mut self.partitions[*id as usize];
        while *next < partition.table.num_buckets() {
            *next += 1;
            if let Some(&record) = partition.table.get_bucket(*next - 1) {
                self.remove(Found(record));
                return true;
            }
        }
        self.index_bytes -= partition.table.allocation_size();
        *partition = Partition { is_discarded: true, ..Partition::default() };
        self.unused_partitions.push(*id);
        self.discarded.pop();
        true
    }

    fn rebalance_slab(&mut self) -> bool {
        let Some(slots) = self.records.slab_to_empty() else { return false };
        for from in slots {
            let Some(to) = self.records.relocate(from) else { continue };
            let partition = &mut self.partitions[self.records.get(to, Word::Partition) as usize];
            let hash = self.hasher.hash_one(self.records.key(to));
            *partition
                .table
                .find_mut(hash, |&it| it == from)
                .expect("an item is in its partition") = to;
            let lru = self.lrus.get_mut(&partition.tenant).expect("an item is in an LRU list");
            lru.relink(&mut self.records, to);
        }
        true
    }
}
