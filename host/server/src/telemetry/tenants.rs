//! What this node keeps for each tenant, from its first use until the catalog drops it.
//!
//! Whoever adds an entry looks at the catalog again afterwards. So either it sees a deletion that
//! came meanwhile, or the trim that sees that deletion finds the entry.

use super::logs::ReadPacer;
use super::meters::Meters;
use super::ring::Ring;
use super::stats::{Cache, Reading};
use super::traces::SpanLimiter;
use crate::driver;
use crate::envelope::survey::Line;
use atoll_cluster::catalog::Catalog;
use atoll_model::guest::Origin;
use atoll_model::job::LogLevel;
use atoll_model::{SpaceId, TenantId};
use atoll_txn::Cluster;
use dashmap::DashMap;
use parking_lot::Mutex;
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
    pub(super) log_pacer: ReadPacer,
    pub(super) spans: SpanLimiter,
    pub(super) stats: Cache<Reading>,
}

impl Tenant {
    fn new(id: TenantId, name: String) -> Arc<Self> {
        let (meters, log, log_pacer, spans, stats) = Default::default();
        let since_ms = driver::now().wall_ms;
        Arc::new(Self { id, name, since_ms, meters, log, log_pacer, spans, stats })
    }
}

pub struct Tenants {
    cluster: Cluster,
    by_id: DashMap<TenantId, Arc<Tenant>, ahash::RandomState>,
    by_space: DashMap<SpaceId, Arc<Tenant>, ahash::RandomState>,
    log_memory: usize,
    /// Each tenant's equal part of that. It depends on how many there are, not on what they do.
    log_share: AtomicUsize,
    /// The catalog's count of deletions at the last trim.
    trimmed_at: AtomicU64,
}

impl Tenants {
    pub(super) fn new(cluster: Cluster, log_memory: usize) -> Self {
        let log_share = log_share(log_memory, &cluster.catalog()).into();
        let (by_id, by_space, trimmed_at) = Default::default();
        Self { cluster, by_id, by_space, log_memory, log_share, trimmed_at }
    }

    /// A tenant, unless it has been deleted.
    pub fn get(&self, id: TenantId) -> Option<Arc<Tenant>> {
        let known = self.by_id.get(&id).map(|tenant| tenant.clone());
        known.or_else(|| {
            let name = || self.cluster.catalog().tenants.get(&id).map(|it| it.name.clone());
            let tenant = self.by_id.entry(id).or_insert(Tenant::new(id, name()?)).clone();
            if name().is_none() {
                self.by_id.remove(&id);
            }
            Some(tenant)
        })
    }

    /// As [`Self::get`], for the owner of a space.
    pub fn of_space(&self, space: SpaceId) -> Option<Arc<Tenant>> {
        let known = self.by_space.get(&space).map(|tenant| tenant.clone());
        known.or_else(|| {
            let owner = || self.cluster.catalog().spaces.get(&space).map(|it| it.tenant);
            let tenant = self.get(owner()?)?;
            self.by_space.insert(space, tenant.clone());
            if owner().is_none() {
                self.by_space.remove(&space);
            }
            Some(tenant)
        })
    }

    /// Those that have used this node, by name.
    pub(super) fn all(&self) -> Vec<Arc<Tenant>> {
        let mut all: Vec<_> = self.by_id.iter().map(|tenant| tenant.clone()).collect();
        all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// Keeps a guest's line.
    pub(super) fn write_line(&self, origin: &Origin, level: LogLevel, text: &str) {
        let Some(tenant) = self.of_space(origin.space) else { return };
        let (module, function) = (origin.module.clone(), origin.function.clone());
        let line = Line {
            at_ms: self.cluster.now().wall_ms,
            level,
            module,
            function,
            message: text.into(),
        };
        tenant.log.lock().push(origin.space, line, self.log_share.load(Relaxed));
    }

    /// Forgets deleted tenants and spaces, and gives new tenants their room for lines.
    pub fn trim(&self) {
        let deletions = self.cluster.catalog().deletions();
        if self.trimmed_at.swap(deletions, Relaxed) != deletions {
            self.forget_deleted();
        }
        let share = log_share(self.log_memory, &self.cluster.catalog());
        if self.log_share.swap(share, Relaxed) > share {
            self.all().iter().for_each(|tenant| tenant.log.lock().shrink_to(share));
        }
    }

    /// Each entry is judged by the latest catalog, as it may be newer than this walk.
    fn forget_deleted(&self) {
        self.by_id.retain(|id, _| self.cluster.catalog().tenants.contains_key(id));
        let mut gone = Vec::new();
        self.by_space.retain(|&space, tenant| {
            let is_deleted = self.cluster.catalog().is_deleted(space);
            gone.extend(is_deleted.then(|| (space, tenant.clone())));
            !is_deleted
        });
        gone.into_iter().for_each(|(space, tenant)| tenant.log.lock().forget(space));
    }
}

fn log_share(log_memory: usize, catalog: &Catalog) -> usize {
    MAX_LOG_BYTES.min(log_memory / catalog.tenants.len().max(1))
}
