//! Gets a module ready to run on this node: from memory, from the host's cache, or from its code.

use super::history::{Digest, code_key, damaged, digest_key, digest_of};
use crate::context::Context;
use crate::{Env, Host};
use atoll_cluster::SpaceRef;
use atoll_model::guest::Owner;
use atoll_model::{Code, Error, Result, SpaceId};
use atoll_txn::{Download, Transaction};
use bytes::Bytes;
use dashmap::DashMap;
use std::sync::Arc;
use tokio::sync::{Mutex, oneshot};

pub(crate) struct Loader<H: Host> {
    cx: Arc<Context<H>>,
    /// A lock for each space with a module on its way, so that a burst of calls fetches it once.
    loading: DashMap<SpaceId, Arc<Mutex<()>>>,
}

impl<H: Host> Loader<H> {
    pub fn new(cx: Arc<Context<H>>) -> Arc<Self> {
        Arc::new(Self { cx, loading: DashMap::new() })
    }

    /// The version of a module that `transaction` sees.
    pub async fn running(
        self: &Arc<Self>,
        transaction: &mut Transaction,
        name: &str,
    ) -> Result<H::Module> {
        let key = digest_key(name);
        if let Some(module) = transaction.derived(&key)? {
            return Ok(module);
        }
        let digest = digest_of(transaction, name).await?;
        let module = self.get(transaction.space(), name, digest).await;
        module.inspect(|module| transaction.keep_derived(key, module))
    }

    /// The version of a module that a job was started with.
    pub async fn pinned(
        self: &Arc<Self>,
        space: SpaceRef,
        name: &str,
        digest: Digest,
    ) -> Result<H::Module> {
        if let Some(module) = self.cx.host.cached(&self.owner_of(space)?, &digest).await? {
            return Ok(module);
        }
        let code = &code_key(name, &digest);
        if transact!(self.cx.cluster, space, |it| it.metadata(code).await)?.is_none() {
            let message = format!("the version of {name:?} that the job started with is gone");
            return Err(Error::new(Code::Conflict, message));
        }
        self.get(space, name, digest).await
    }

    /// Starts to load a module before anyone calls it here.
    pub fn preload(self: &Arc<Self>, space: SpaceRef, name: String) {
        let this = self.clone();
        self.cx.env.spawn(async move {
            let name = name.as_str();
            let loaded = async {
                let digest = transact!(this.cx.cluster, space, |it| digest_of(it, name).await)?;
                this.load(space, name, digest).await
            };
            if let Err(error) = loaded.await {
                tracing::debug!(space = %space.id, name, %error, "cannot preload a module");
            }
        });
    }

    pub fn trim(&self) {
        self.loading.retain(|_, lock| Arc::strong_count(lock) > 1);
    }

    pub(super) fn host(&self) -> &H {
        &self.cx.host
    }

    pub(super) async fn get(
        self: &Arc<Self>,
        space: SpaceRef,
        name: &str,
        digest: Digest,
    ) -> Result<H::Module> {
        if let Some(module) = self.cx.host.loaded(space.id, &digest) {
            return Ok(module);
        }
        // In a task of its own, so that a caller who gives up does not waste the compilation.
        let (this, name) = (self.clone(), name.to_owned());
        let (sender, loaded) = oneshot::channel();
        self.cx.env.spawn(async move { _ = sender.send(this.load(space, &name, digest).await) });
        loaded.await.map_err(|_| Error::unavailable("the node is stopping; try another"))?
    }

    /// A version's code. If that is gone, the attempt that wants it must start over.
    pub(super) async fn fetch(
        &self,
        space: SpaceRef,
        name: &str,
        digest: &Digest,
    ) -> Result<Bytes> {
        let (cluster, code) = (&self.cx.cluster, code_key(name, digest));
        let download = Download::start(cluster, space, &code, |code| 0..code.size).await?;
        let (mut download, mut wasm) = (download.ok_or_else(Error::retry)?, Vec::new());
        let replaced =
            |error: Error| if error.code == Code::Conflict { Error::retry() } else { error };
        while let Some(chunk) = download.next(cluster).await.map_err(replaced)? {
            wasm.extend_from_slice(&chunk);
        }
        Ok(wasm.into())
    }

    pub(super) fn owner_of(&self, space: SpaceRef) -> Result<Owner> {
        let catalog = self.cx.cluster.catalog();
        let found = catalog.spaces.get(&space.id).zip(catalog.label(space.id));
        let (found, label) = found.ok_or_else(|| Error::not_found("the space has been deleted"))?;
        Ok(Owner { tenant: found.tenant, space: space.id, label })
    }

    async fn load(&self, space: SpaceRef, name: &str, digest: Digest) -> Result<H::Module> {
        let lock = self.loading.entry(space.id).or_default().clone();
        let (_alone, owner) = (lock.lock().await, self.owner_of(space)?);
        if let Some(module) = self.cx.host.cached(&owner, &digest).await? {
            return Ok(module);
        }
        let module = self.cx.host.compile(&owner, self.fetch(space, name, &digest).await?).await?;
        if H::digest(&module) == digest { Ok(module) } else { Err(damaged()) }
    }
}
