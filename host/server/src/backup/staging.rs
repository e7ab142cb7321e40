//! Spaces that are being restored.
//!
//! The name of such a space says which node fills it. One that its node does not know of, as the
//! request was dropped or the node restarted, is deleted by that node. If the node is lost, any
//! other does it.

use crate::secret;
use atoll_cluster::SpaceRef;
use atoll_cluster::catalog::{Command, Space};
use atoll_model::{Error, Result, SpaceId, TenantId};
use atoll_txn::Cluster;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

const SCAN_INTERVAL: Duration = Duration::from_secs(1);

/// The restores that this node has under way. There is at most one for each request.
pub struct Restores {
    cluster: Cluster,
    names: Mutex<BTreeSet<String>>,
}

/// The name of a space to restore into. Once this is dropped, no space keeps that name for long.
pub struct Staging {
    restores: Arc<Restores>,
    pub tenant: TenantId,
    pub name: String,
}

impl Restores {
    pub fn start(cluster: Cluster) -> Arc<Self> {
        let restores = Arc::new(Self { cluster, names: Mutex::default() });
        tokio::spawn(restores.clone().delete_abandoned());
        restores
    }

    /// The name is noted before any space has it, so no scan ever takes that for abandoned.
    pub fn begin(self: &Arc<Self>, tenant: TenantId) -> Staging {
        let me = self.cluster.id();
        let name = Space::staging_name(me, u64::from_le_bytes(secret::random()));
        self.names.lock().insert(name.clone());
        Staging { restores: self.clone(), tenant, name }
    }

    async fn delete_abandoned(self: Arc<Self>) {
        let mut clean_at = None;
        loop {
            tokio::time::sleep(SCAN_INTERVAL).await;
            for space in self.abandoned(&mut clean_at) {
                tracing::info!(%space, "deleting what a broken restore has left");
                self.delete(space).await;
            }
        }
    }

    /// `clean_at` is the index of a catalog with no staging space, which need not be searched again.
    fn abandoned(&self, clean_at: &mut Option<u64>) -> Vec<SpaceId> {
        let catalog = self.cluster.catalog();
        if *clean_at == Some(catalog.index) || !self.cluster.control().is_ready() {
            return Vec::new();
        }
        let staging: Vec<_> = catalog.spaces.iter().filter(|(_, it)| it.is_staging()).collect();
        *clean_at = staging.is_empty().then_some(catalog.index);
        let names = self.names.lock();
        let is_abandoned = |space: &Space| match space.restorer() {
            Some(restorer) if restorer == self.cluster.id() => !names.contains(&space.name),
            restorer => restorer.is_some_and(|restorer| catalog.is_lost(restorer)),
        };
        staging.into_iter().filter(|(_, space)| is_abandoned(space)).map(|(&id, _)| id).collect()
    }

    /// If it fails, the next scan tries again.
    async fn delete(&self, space: SpaceId) {
        if let Err(error) = self.cluster.command(Command::DropStaging { space }).await {
            tracing::debug!(%space, %error, "cannot delete a staging space");
        }
    }
}

impl Staging {
    /// The space, once it has been created.
    pub async fn space(&self) -> Result<SpaceRef> {
        self.restores.cluster.refresh_catalog().await?;
        self.find().ok_or_else(|| Error::not_found("the tenant has been deleted"))
    }

    /// Whether another node has deleted the space, having taken this one for lost.
    pub async fn is_taken_away(&self) -> bool {
        let cluster = &self.restores.cluster;
        // If that fails, so would a restore that was tried again here.
        cluster.refresh_catalog().await.is_err()
            || (self.find().is_none() && cluster.catalog().tenants.contains_key(&self.tenant))
    }

    /// Deletes the space now, so that its quota is free when the caller hears of the failure.
    pub async fn abandon(self) {
        if let Some(space) = self.find() {
            self.restores.delete(space.id).await;
        }
    }

    fn find(&self) -> Option<SpaceRef> {
        let catalog = self.restores.cluster.catalog();
        let id = *catalog.tenants.get(&self.tenant)?.spaces.get(&self.name)?;
        Some(SpaceRef { id, lane: catalog.spaces.get(&id)?.lane })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        self.restores.names.lock().remove(&self.name);
    }
}
