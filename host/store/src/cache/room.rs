//! Makes room: which items go, and how slabs change class.
//!
//! Each tenant loses its least recently used items first, whatever their size. That frees slots here
//! and there. Once a class has a slab's worth of free slots, the items of one of its slabs move into
//! the others, and that slab can serve any class. So nothing is evicted for being in the way.

use super::records::{MAX_BYTES, NOWHERE, Word};
use super::{Cache, Evicted, Found, Name, SPACE_BYTES, Shelf, charge};
use crate::slab::SLAB_BYTES;
use atoll_model::TenantId;
use atoll_model::item::Size;

const FIRST_TABLE_BYTES: usize = 64;

impl Cache {
    /// Sets what each tenant's quota comes to on this node. Any other tenant has none.
    pub fn set_allowances(&mut self, allowances: impl Iterator<Item = (TenantId, Size)>) {
        self.owners.retain(|_, owner| {
            owner.allowance = None;
            owner.oldest != NOWHERE
        });
        for (tenant, allowance) in allowances {
            self.owners.entry(tenant).or_default().allowance = Some(allowance);
        }
    }

    /// The part of [`Self::memory`] that goes to tenants with a quota of bytes.
    pub fn protected_memory(&self) -> u64 {
        let bytes = |it: &super::Owner| u128::from(it.size.bytes);
        let protected: u128 = self.owners.values().filter(|it| it.is_protected()).map(bytes).sum();
        let all: u128 = self.owners.values().map(bytes).sum();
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
        let over = self.owners.iter().filter(|(_, owner)| owner.is_over(Size::default()));
        for tenant in over.map(|(&tenant, _)| tenant).collect::<Vec<_>>() {
            // One item may be more than the part of a small quota that falls to this node.
            let is_over = |it: &super::Owner| it.size.items > 1 && it.is_over(Size::default());
            while is_over(&self.owners[&tenant]) && steps.next().is_some() {
                self.evict_from(tenant, evicted);
            }
        }
        while self.memory() > self.limit && steps.next().is_some() {
            if self.free_discarded() || self.empty_a_slab() {
                continue;
            }
            let largest = |cache: &Self| {
                cache.owners.iter().max_by_key(|(_, owner)| owner.size.bytes).map(|it| *it.0)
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
        let is_over = |it: &super::Owner| it.size.items > 0 && it.is_over(charge);
        while self.owners.get(&tenant).is_some_and(is_over) {
            self.evict_from(tenant, evicted);
        }
        loop {
            let needed = self.records.slabs_needed(key_bytes, value_bytes) * SLAB_BYTES
                + self.index_growth(name);
            if needed == 0 || self.memory() + needed as u64 <= self.limit {
                return true;
            }
            if self.free_discarded() || self.empty_a_slab() {
                continue;
            }
            let is_protected = self.owners.get(&tenant).is_some_and(super::Owner::is_protected);
            let other = self.largest_unprotected();
            let other = other.filter(|&it| is_protected || self.bytes(it) > self.bytes(tenant));
            if !self.evict_from(other.unwrap_or(tenant), evicted) {
                return false;
            }
        }
    }

    pub(super) fn evict(&mut self, found: Found, evicted: Evicted<'_>) {
        let shelf = &self.shelves[self.records.get(found.0, Word::Shelf) as usize];
        if !shelf.is_discarded {
            let name =
                Name { space: shelf.space, region: shelf.region, key: self.records.key(found.0) };
            evicted(name, self.records.meta(found.0).version);
        }
        self.remove(found);
    }

    /// At most how much the tables grow by another item.
    fn index_growth(&self, name: Name<'_>) -> usize {
        let Some(id) = self.shelf_of(name.space, name.region) else {
            return size_of::<Shelf>() + SPACE_BYTES + FIRST_TABLE_BYTES;
        };
        let table = &self.shelves[id as usize].table;
        if table.len() < table.capacity() { 0 } else { table.allocation_size() }
    }

    fn bytes(&self, tenant: TenantId) -> u64 {
        self.owners.get(&tenant).map_or(0, |owner| owner.size.bytes)
    }

    fn largest_unprotected(&mut self) -> Option<TenantId> {
        let is_candidate = |it: &super::Owner| it.size.items > 0 && !it.is_protected();
        if !self.largest.and_then(|it| self.owners.get(&it)).is_some_and(is_candidate) {
            let candidates = self.owners.iter().filter(|(_, owner)| is_candidate(owner));
            self.largest = candidates.max_by_key(|(_, owner)| owner.size.bytes).map(|it| *it.0);
        }
        self.largest
    }

    /// Says whether the tenant had anything.
    fn evict_from(&mut self, tenant: TenantId, evicted: Evicted<'_>) -> bool {
        let oldest = self.owners.get(&tenant).map(|it| it.oldest).filter(|&it| it != NOWHERE);
        let Some(oldest) = oldest else { return false };
        let shelf = &self.shelves[self.records.get(oldest, Word::Shelf) as usize];
        if !shelf.is_discarded {
            *self.evictions.entry(shelf.space).or_default() += 1;
        }
        self.evict(Found(oldest), evicted);
        true
    }

    /// Frees one item or table that has been discarded, if there is one.
    fn free_discarded(&mut self) -> bool {
        let Some((id, next)) = self.discarded.last_mut() else { return false };
        let shelf = &mut self.shelves[*id as usize];
        while *next < shelf.table.num_buckets() {
            *next += 1;
            if let Some(&record) = shelf.table.get_bucket(*next - 1) {
                self.remove(Found(record));
                return true;
            }
        }
        self.index_bytes -= shelf.table.allocation_size();
        *shelf = Shelf { is_discarded: true, ..Shelf::default() };
        self.unused_shelves.push(*id);
        self.discarded.pop();
        true
    }

    fn empty_a_slab(&mut self) -> bool {
        let Some(slots) = self.records.slab_to_empty() else { return false };
        for from in slots {
            let Some(to) = self.records.relocate(from) else { continue };
            let shelf = &mut self.shelves[self.records.get(to, Word::Shelf) as usize];
            let hash = self.hasher.hash_one(self.records.key(to));
            *shelf.table.find_mut(hash, |&it| it == from).expect("an item is on its shelf") = to;
            let owner = self.owners.get_mut(&shelf.tenant).expect("an item has an owner");
            owner.relink(&mut self.records, to);
        }
        true
    }
}
