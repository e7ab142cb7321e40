//! What this node keeps for each tenant, from its first use until the catalog drops it.
//!
//! The tables change only under the node's lock, so nothing is added after its deletion was seen.

use super::counts::Meters;
use super::logs::Pace;
use super::ring::Ring;
use super::stats::{Cache, Survey};
use super::traces::Allowance;
use crate::driver;
use ahash::AHashMap;
use atoll_cluster::catalog::Catalog;
use atoll_model::{SpaceId, TenantId};
use atoll_txn::Cluster;
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// The most that one tenant's lines may take, however few tenants there are.
const MAX_LOG_BYTES: usize = 1 << 20;

pub struct Tenant {
    pub(super) id: TenantId,
    pub name: String,
    /// When its meters started.
    pub(super) since_ms: u64,
    pub meters: Meters,
    pub(super) log: Mutex<Ring>,
    pub(super) log_pace: Pace,
    pub(super) spans: Allowance,
    pub(super) stats: Cache<Survey>,
}

#[derive(Default)]
struct Tables {
    tenants: AHashMap<TenantId, Arc<Tenant>>,
    spaces: AHashMap<SpaceId, Arc<Tenant>>,
}

pub struct Tenants {
    cluster: Cluster,
    tables: RwLock<Tables>,
    log_memory: usize,
    /// Each tenant's equal part of that. It depends on how many there are, not on what they do.
    log_share: AtomicUsize,
    /// The catalog's count of deletions at the last trim.
    trimmed_at: AtomicU64,
}

impl Tenants {
    pub(super) fn new(cluster: Cluster, log_memory: usize) -> Self {
        let log_share = log_share(log_memory, cluster.lock().catalog()).into();
        Self { cluster, tables: RwLock::default(), log_memory, log_share, trimmed_at: 0.into() }
    }

    /// A tenant, unless it has been deleted. The node's lock must not be held.
    pub fn get(&self, id: TenantId) -> Option<Arc<Tenant>> {
        let known = self.tables.read().tenants.get(&id).cloned();
        known.or_else(|| self.add(self.cluster.lock().catalog(), id))
    }

    /// As [`Self::get`], for the owner of a space.
    pub fn of_space(&self, space: SpaceId) -> Option<Arc<Tenant>> {
        let known = self.tables.read().spaces.get(&space).cloned();
        known.or_else(|| {
            let node = self.cluster.lock();
            let tenant = self.add(node.catalog(), node.catalog().spaces.get(&space)?.tenant)?;
            self.tables.write().spaces.insert(space, tenant.clone());
            Some(tenant)
        })
    }

    /// Those that have used this node, by name.
    pub(super) fn all(&self) -> Vec<Arc<Tenant>> {
        let mut all: Vec<_> = self.tables.read().tenants.values().cloned().collect();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        all
    }

    pub(super) fn log_share(&self) -> usize {
        self.log_share.load(Relaxed)
    }

    /// Forgets deleted tenants and spaces, and gives new tenants their room for lines.
    pub fn trim(&self) {
        self.forget_deleted();
        let share = log_share(self.log_memory, self.cluster.lock().catalog());
        if self.log_share.swap(share, Relaxed) > share {
            let all: Vec<_> = self.tables.read().tenants.values().cloned().collect();
            all.iter().for_each(|tenant| tenant.log.lock().shrink_to(share));
        }
    }

    fn forget_deleted(&self) {
        let node = self.cluster.lock();
        let catalog = node.catalog();
        if self.trimmed_at.swap(catalog.deletions(), Relaxed) == catalog.deletions() {
            return;
        }
        let mut tables = self.tables.write();
        let gone: Vec<_> = tables.spaces.extract_if(|id, _| catalog.is_deleted(*id)).collect();
        let _freed_later: Vec<_> =
            tables.tenants.extract_if(|id, _| !catalog.tenants.contains_key(id)).collect();
        drop((tables, node));
        gone.into_iter().for_each(|(space, tenant)| tenant.log.lock().forget(space));
    }

    fn add(&self, catalog: &Catalog, id: TenantId) -> Option<Arc<Tenant>> {
        let name = catalog.tenants.get(&id)?.name.clone();
        let new = || {
            let (meters, log, log_pace, spans, stats) = Default::default();
            let since_ms = driver::now().wall_ms;
            Arc::new(Tenant { id, name, since_ms, meters, log, log_pace, spans, stats })
        };
        Some(self.tables.write().tenants.entry(id).or_insert_with(new).clone())
    }
}

fn log_share(log_memory: usize, catalog: &Catalog) -> usize {
    MAX_LOG_BYTES.min(log_memory / catalog.tenants.len().max(1))
}
