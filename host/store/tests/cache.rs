//! The items of cache spaces against a plain model, and the rules of eviction.

use atoll_model::item::{Meta, Size};
use atoll_model::{SpaceId, TenantId};
use atoll_store::cache::{Arrival, Cache, Cursor, MIN_REGIONS, Name};
use std::collections::BTreeMap;

const MIB: u64 = 1 << 20;

/// A cache beside a map of what it should have. Each tenant has the space of its own number.
struct Shadowed {
    cache: Cache,
    model: BTreeMap<(u64, Vec<u8>), (u64, usize)>,
    version: u64,
}

fn value(version: u64, size: usize) -> Vec<u8> {
    version.to_le_bytes().into_iter().cycle().take(size).collect()
}

impl Shadowed {
    fn new(limit: u64, quotas: &[(u64, u64)]) -> Self {
        let mut cache = Cache::new(limit, 1);
        let allowance = |&(id, bytes): &(u64, u64)| (TenantId(id), Size { items: u64::MAX, bytes });
        cache.set_allowances(quotas.iter().map(allowance));
        Self { cache, model: BTreeMap::new(), version: 0 }
    }

    fn remove(&mut self, tenant: u64, key: &[u8]) {
        let found = self.cache.find(Name::new(SpaceId(tenant), MIN_REGIONS, key));
        assert_eq!(found.is_some(), self.model.remove(&(tenant, key.into())).is_some());
        found.into_iter().for_each(|found| self.cache.remove(found));
    }

    fn put(&mut self, tenant: u64, number: u32, size: usize) {
        let key = number.to_string().into_bytes();
        self.remove(tenant, &key);
        self.version += 1;
        let (meta, value) =
            (Meta { version: self.version, ..Meta::default() }, &value(self.version, size));
        let arrival = Arrival { tenant: TenantId(tenant), meta, value, is_cold: false };
        let evicted = &mut |name: Name<'_>, version| {
            assert_eq!(self.model.remove(&(name.space.0, name.key.into())).unwrap().0, version);
        };
        if self.cache.add(Name::new(SpaceId(tenant), MIN_REGIONS, &key), arrival, 0, evicted) {
            self.model.insert((tenant, key), (self.version, size));
        }
    }

    fn shrink(&mut self, limit: u64, guarded: u64) {
        let evicted = &mut |name: Name<'_>, _| {
            self.model.remove(&(name.space.0, name.key.into())).unwrap();
        };
        self.cache.shrink((limit, guarded), usize::MAX, evicted);
    }

    fn count(&self, tenant: u64) -> usize {
        self.model.keys().filter(|(id, _)| *id == tenant).count()
    }

    /// Every item is found whole, and copying all regions gives just those.
    fn check(&self) {
        for ((tenant, key), &(version, size)) in &self.model {
            let found = self.cache.find(Name::new(SpaceId(*tenant), MIN_REGIONS, key)).unwrap();
            assert!(self.cache.item(found, true, 0).value == value(version, size));
        }
        let mut copied = BTreeMap::new();
        for region in 0..MIN_REGIONS {
            let mut rest = Some(Cursor::default());
            while let Some(from) = rest {
                let items;
                (items, rest) = self.cache.page(region, from, 2_000);
                for item in items {
                    copied.insert(
                        (item.space.0, item.key.into()),
                        (item.meta.version, item.value.len()),
                    );
                }
            }
        }
        assert!(copied == self.model);
    }
}

#[test]
fn items_of_any_size_stay_whole_and_within_the_limit_as_slabs_are_emptied() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut it, mut limit) = (Shadowed::new(3 * MIB, &[(1, MIB / 2)]), 3 * MIB);
        for round in 0..12 {
            let longest = [40, 600, 5_000, 40_000][rng.usize(..4)];
            for _ in 0..1_500 {
                let (tenant, number) = (rng.u64(1..4), rng.u32(..3_000));
                let key = number.to_string().into_bytes();
                match rng.u8(..10) {
                    0 => it.remove(tenant, &key),
                    1..3 => {
                        let found = it.cache.find(Name::new(SpaceId(tenant), MIN_REGIONS, &key));
                        found.map(|found| it.cache.note_read(found, 0));
                    }
                    _ => it.put(tenant, number, rng.usize(..longest)),
                }
                assert!(it.cache.memory() <= limit, "seed {seed}");
            }
            it.check();
            if round % 3 == 0 {
                let tenant = rng.u64(1..4);
                it.cache.discard_space(SpaceId(tenant));
                it.model.retain(|(id, _), _| *id != tenant);
            } else {
                limit = rng.u64(MIB..4 * MIB);
                it.shrink(limit, 0);
            }
        }
    }
}

#[test]
fn a_change_of_sizes_strands_no_memory_even_if_an_item_of_every_slab_stays_in_use() {
    let mut it = Shadowed::new(8 * MIB, &[]);
    (0..40_000).for_each(|number| it.put(1, number, 100));
    for number in 100_000..112_000 {
        it.put(1, number, 2_000);
        let kept = (number % 200 * 200).to_string();
        let found = it.cache.find(Name::new(SpaceId(1), MIN_REGIONS, kept.as_bytes())).unwrap();
        it.cache.note_read(found, 0);
    }
    let bytes: usize = it.model.values().map(|(_, size)| size).sum();
    assert!(bytes as u64 > 8 * MIB * 85 / 100, "{bytes}");
    it.check();
}

#[test]
fn no_flood_evicts_from_a_tenant_within_its_quota() {
    for flooders_quota in [&[][..], &[(2, 100 * MIB)]] {
        let mut it = Shadowed::new(8 * MIB, &[&[(1, 6 * MIB)], flooders_quota].concat());
        (0..5_000).for_each(|number| it.put(1, number, 1_000));
        for number in 0..200_000 {
            it.put(2, number, 1);
            if number % 5_000 == 0 {
                it.shrink(8 * MIB, 0);
            }
        }
        assert_eq!(it.count(1), 5_000);
        assert!(it.count(2) > 10_000);
    }
}

#[test]
fn a_tenant_gets_its_quota_back_from_those_that_have_none() {
    let mut it = Shadowed::new(8 * MIB, &[(1, 6 * MIB)]);
    (0..20_000).for_each(|number| it.put(2 + u64::from(number % 4), number, 1_000));
    (0..5_000).for_each(|number| it.put(1, number, 1_000));
    assert_eq!(it.count(1), 5_000);
}

#[test]
fn other_kinds_of_space_push_out_items_within_a_quota_only_past_the_guarded_memory() {
    let mut it = Shadowed::new(8 * MIB, &[(1, 6 * MIB)]);
    (0..6_000).for_each(|number| it.put(1 + u64::from(number % 2), number, 1_000));
    (0..5).for_each(|_| it.shrink(0, 4 * MIB));
    assert_eq!((it.count(1), it.count(2)), (3_000, 0));
    it.shrink(0, 2 * MIB);
    assert!((1_000..2_000).contains(&it.count(1)));
}
