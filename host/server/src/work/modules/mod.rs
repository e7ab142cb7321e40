//! Modules, kept as objects of their space.
//!
//! Each call reads its module's digest within its transaction, so replacing a module is as atomic
//! as any write. `history` has the cells, and `staged` checks those that come from a backup.

mod history;
mod staged;

use super::{Once, Worker};
use crate::envelope::Envelope;
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::{BLOCK_BYTES, Code, Error, Result, SpaceId, Version, api, codec};
use atoll_runtime::{Module, Owner};
use atoll_txn::{Download, Transaction, Upload};
use bytes::Bytes;
use history::{Digest, Exports, MAX_MODULES, Release, code_key, damaged, digest_of, missing};
use parking_lot::Mutex;
use std::sync::Arc;

/// What one commit takes of a module. Other tenants' commits wait for its write.
const STAGED_BYTES: usize = 32 * BLOCK_BYTES;

type Guest = Arc<Module<Transaction>>;

/// A lock for each space with a module on its way, so that a burst of calls fetches it once.
#[derive(Default)]
pub(super) struct Loading(Mutex<AHashMap<SpaceId, Arc<tokio::sync::Mutex<()>>>>);

impl Loading {
    pub fn trim(&self) {
        self.0.lock().retain(|_, lock| Arc::strong_count(lock) > 1);
    }
}

fn exports_of(guest: &Guest) -> Exports {
    let (functions, jobs) = (guest.functions().into(), guest.jobs().into());
    Exports { functions, jobs, http: guest.serves_http() }
}

fn release_of(guest: &Guest, size: u64, restores: Option<Version>) -> Release {
    let (digest, exports) = (guest.digest(), exports_of(guest));
    Release { digest, size, exports, deployed_at_ms: 0, version: Version(0), restores }
}

impl Worker {
    /// Checks and compiles an upload.
    pub async fn compile(&self, space: SpaceRef, wasm: Bytes) -> Result<Guest> {
        self.runtime.compile(&self.owner_of(space)?, wasm).await
    }

    /// Makes `wasm`, which has compiled to `guest`, the module `name`. If it is that already, as on
    /// a retry, there is no new version.
    pub async fn deploy(
        &self,
        space: SpaceRef,
        name: &str,
        guest: &Guest,
        wasm: &[u8],
    ) -> Result<api::Module> {
        let history = transact!(self.cluster, space, |it| it.releases(name).await)?;
        if let Some(running) = history.into_iter().next().filter(|it| it.digest == guest.digest()) {
            return Ok(running.describe(name));
        }
        let code = &code_key(name, &guest.digest());
        let (mut upload, mut staged) = (Upload::new(space, code.clone()), None);
        for chunk in wasm.chunks(STAGED_BYTES).filter(|_| wasm.len() > BLOCK_BYTES) {
            staged = Some(upload.push(&self.cluster, chunk).await?);
        }
        let body = |mut transaction: Transaction| async move {
            let result = async {
                let history = transaction.releases(name).await?;
                if history.is_empty()
                    && history::names(&mut transaction).await?.len() >= MAX_MODULES as usize
                {
                    let setting = "the most modules of a space";
                    return Err(Error::limit("another module", setting, MAX_MODULES));
                }
                match staged {
                    Some(run) => transaction.publish(code.clone(), run, None).await?,
                    None => transaction.store(code.clone(), wasm.to_vec(), None)?,
                }
                let release = release_of(guest, wasm.len() as u64, None);
                history::push(&mut transaction, name, history, release)
            };
            let result = result.await;
            (transaction, result)
        };
        let (release, version) = self.cluster.transact(space, body).await?;
        self.announce(space, name);
        Ok(Release { version, ..release }.describe(name))
    }

    /// Makes the code of an earlier version run again, as a new version.
    pub async fn rollback(
        &self,
        space: SpaceRef,
        name: &str,
        version: Option<Version>,
        once: Option<&Once>,
    ) -> Result<api::Module> {
        let body = |mut transaction: Transaction| async move {
            let result = self.restore(&mut transaction, name, version, once).await;
            (transaction, result)
        };
        let (release, version) = self.cluster.transact(space, body).await?;
        self.announce(space, name);
        Ok(Release { version, ..release }.describe(name))
    }

    async fn restore(
        &self,
        transaction: &mut Transaction,
        name: &str,
        version: Option<Version>,
        once: Option<&Once>,
    ) -> Result<Release> {
        let history = transaction.releases(name).await?;
        if let Some(Once { key, fingerprint }) = once
            && let Some(release) = transaction.recall(key, fingerprint).await?
        {
            let release: Release = codec::decode(&release).map_err(|_| damaged())?;
            let kept = history.into_iter().find(|kept| kept.digest == release.digest);
            let exports = kept.map(|kept| kept.exports).unwrap_or_default();
            return Ok(Release { exports, ..release });
        }
        digest_of(transaction, name).await?;
        let target = match version {
            Some(version) => history.iter().find(|release| release.version == version),
            None => history::previous(&history),
        };
        let target = target.ok_or_else(|| {
            let which = version.map_or("earlier version".into(), |it| format!("version {it}"));
            Error::not_found(format!("no {which} of {name} is kept; see `atoll module history`"))
        })?;
        let guest = self.guest(transaction.space(), name, target.digest).await?;
        let release = release_of(&guest, target.size, target.restores.or(Some(target.version)));
        // A tenant that is out of room must still be able to undo a bad deploy.
        transaction.waive_room();
        let release = history::push(transaction, name, history, release)?;
        if let Some(Once { key, fingerprint }) = once {
            // No quota bounds this either, so it is kept short.
            let short = Release { exports: Exports::default(), ..release };
            transaction.remember(key, fingerprint, &codec::encode(&short), self.idempotency_ms)?;
        }
        Ok(release)
    }

    /// Any voter may be the next leader, and should not start that by compiling.
    fn announce(&self, space: SpaceRef, name: &str) {
        let (me, voters) = {
            let node = self.cluster.lock();
            (node.id(), node.catalog().lanes.get(&space.lane).map(|lane| lane.voters.clone()))
        };
        for voter in voters.into_iter().flatten().filter(|&voter| voter != me) {
            self.driver.send(voter, &Envelope::Deployed { space, module: name.into() });
        }
    }

    /// The running version of each of the space's modules.
    pub async fn modules(&self, space: SpaceRef) -> Result<Vec<api::Module>> {
        transact!(self.cluster, space, |transaction| {
            let mut modules = Vec::new();
            for name in history::names(transaction).await? {
                let running = transaction.releases(&name).await?.into_iter().next();
                modules.push(running.ok_or_else(damaged)?.describe(&name));
            }
            Ok(modules)
        })
    }

    /// A module's versions, the running one first.
    pub async fn history(&self, space: SpaceRef, name: &str) -> Result<Vec<api::Module>> {
        let history = transact!(self.cluster, space, |it| it.releases(name).await)?;
        if history.is_empty() {
            return Err(missing(name));
        }
        Ok(history.into_iter().map(|release| release.describe(name)).collect())
    }

    pub async fn undeploy(&self, space: SpaceRef, name: &str) -> Result<()> {
        transact!(self.cluster, space, |transaction| {
            digest_of(transaction, name).await?;
            let history = transaction.releases(name).await?;
            let codes = history.iter().map(|release| code_key(name, &release.digest));
            let mut keys = codes.chain([history::digest_key(name), history::history_key(name)]);
            keys.try_for_each(|key| transaction.remove(key))
        })
    }

    /// The version of a module that `transaction` sees.
    pub(super) async fn module_for(
        &self,
        transaction: &mut Transaction,
        name: &str,
    ) -> Result<Guest> {
        let digest = digest_of(transaction, name).await?;
        self.guest(transaction.space(), name, digest).await
    }

    async fn guest(&self, space: SpaceRef, name: &str, digest: Digest) -> Result<Guest> {
        if let Some(guest) = self.runtime.loaded(space.id, &digest) {
            return Ok(guest);
        }
        // In a task of its own, so that a caller who gives up does not waste the compilation.
        let (worker, name) = (self.this.upgrade().expect("the worker is in use"), name.to_owned());
        let loaded = tokio::spawn(async move { worker.load(space, &name, digest).await }).await;
        loaded.map_err(|_| Error::unavailable("the node is stopping; try another"))?
    }

    /// The version of a module that a job was started with.
    pub(super) async fn module_at(
        &self,
        space: SpaceRef,
        name: &str,
        digest: Digest,
    ) -> Result<Guest> {
        if let Some(guest) = self.runtime.cached(&self.owner_of(space)?, &digest).await? {
            return Ok(guest);
        }
        let code = &code_key(name, &digest);
        if transact!(self.cluster, space, |it| it.metadata(code).await)?.is_none() {
            let message = format!("the version of {name:?} that the job started with is gone");
            return Err(Error::new(Code::Conflict, message));
        }
        self.guest(space, name, digest).await
    }

    /// Loads a module before anyone calls it here.
    pub(super) async fn prepare(&self, space: SpaceRef, name: &str) {
        let loaded = async {
            let digest = transact!(self.cluster, space, |it| digest_of(it, name).await)?;
            self.load(space, name, digest).await
        };
        if let Err(error) = loaded.await {
            tracing::debug!(space = %space.id, name, %error, "cannot prepare a module");
        }
    }

    /// Fetches and compiles a module. If its code is gone, the attempt that wants it is lost.
    async fn load(&self, space: SpaceRef, name: &str, digest: Digest) -> Result<Guest> {
        let lock = self.loading.0.lock().entry(space.id).or_default().clone();
        let (_alone, owner) = (lock.lock().await, self.owner_of(space)?);
        if let Some(guest) = self.runtime.cached(&owner, &digest).await? {
            return Ok(guest);
        }
        let guest = self.runtime.compile(&owner, self.fetch(space, name, &digest).await?).await?;
        if guest.digest() == digest { Ok(guest) } else { Err(damaged()) }
    }

    async fn fetch(&self, space: SpaceRef, name: &str, digest: &Digest) -> Result<Bytes> {
        let code = code_key(name, digest);
        let download = Download::start(&self.cluster, space, &code, |code| 0..code.size).await?;
        let (mut download, mut wasm) = (download.ok_or_else(Error::retry)?, Vec::new());
        let replaced =
            |error: Error| if error.code == Code::Conflict { Error::retry() } else { error };
        while let Some(chunk) = download.next(&self.cluster).await.map_err(replaced)? {
            wasm.extend_from_slice(&chunk);
        }
        Ok(wasm.into())
    }

    fn owner_of(&self, space: SpaceRef) -> Result<Owner> {
        let node = self.cluster.lock();
        let found = node.catalog().spaces.get(&space.id).zip(node.catalog().label(space.id));
        let (found, label) = found.ok_or_else(|| Error::not_found("the space has been deleted"))?;
        Ok(Owner { tenant: found.tenant, space: space.id, label })
    }
}
