//! Modules, kept as objects of their space.
//!
//! Each call reads its module's digest within its transaction, so replacing a module is as atomic
//! as any write. `history` has the cells, the `loader` makes them into something to run, and
//! `staged` checks those that come from a backup.

mod history;
mod loader;
mod staged;

pub(crate) use loader::Loader;

use crate::context::Context;
use crate::{Host, IdempotencyKey, Message};
use atoll_cluster::SpaceRef;
use atoll_model::{BLOCK_BYTES, Error, Result, Version, api, codec};
use atoll_txn::{Transaction, Upload, body};
use bytes::Bytes;
use history::{Exports, MAX_MODULES, Release, code_key, damaged, digest_of, missing};
use staged::Staged;
use std::sync::Arc;

/// What one commit takes of a module. Other tenants' commits wait for its write.
const STAGED_BYTES: usize = 32 * BLOCK_BYTES;

/// Deploys, shows and deletes modules.
pub struct Modules<H: Host> {
    cx: Arc<Context<H>>,
    loader: Arc<Loader<H>>,
}

impl<H: Host> Modules<H> {
    pub(crate) fn new(cx: Arc<Context<H>>, loader: Arc<Loader<H>>) -> Self {
        Self { cx, loader }
    }

    /// Checks and compiles an upload.
    pub async fn compile(&self, space: SpaceRef, wasm: Bytes) -> Result<H::Module> {
        self.cx.host.compile(&self.loader.owner_of(space)?, wasm).await
    }

    /// Makes `wasm`, which has compiled to `module`, the module `name`. If it is that already, as on
    /// a retry, there is no new version.
    pub async fn deploy(
        &self,
        space: SpaceRef,
        name: &str,
        module: &H::Module,
        wasm: &[u8],
    ) -> Result<api::Module> {
        let (cluster, digest) = (&self.cx.cluster, H::digest(module));
        let history = transact!(cluster, space, |it| it.releases(name).await)?;
        if let Some(running) = history.into_iter().next().filter(|it| it.digest == digest) {
            return Ok(running.describe(name));
        }
        let code = &code_key(name, &digest);
        let (mut upload, mut staged) = (Upload::new(space, code.clone()), None);
        for chunk in wasm.chunks(STAGED_BYTES).filter(|_| wasm.len() > BLOCK_BYTES) {
            staged = Some(upload.push(cluster, chunk).await?);
        }
        let body = body!(|transaction| {
            let history = transaction.releases(name).await?;
            if history.is_empty()
                && history::names(transaction).await?.len() >= MAX_MODULES as usize
            {
                let setting = "the most modules of a space";
                return Err(Error::limit("another module", setting, MAX_MODULES));
            }
            match staged {
                Some(run) => transaction.publish(code.clone(), run, None).await?,
                None => transaction.store(code.clone(), wasm.to_vec(), None)?,
            }
            history::push(transaction, name, history, Self::release(module, wasm.len() as u64))
        });
        let (release, version) = cluster.transact(space, body).await?;
        self.announce(space, name);
        Ok(Release { version, ..release }.describe(name))
    }

    /// Makes the code of an earlier version run again, as a new version.
    pub async fn rollback(
        &self,
        space: SpaceRef,
        name: &str,
        version: Option<Version>,
        once: Option<&IdempotencyKey>,
    ) -> Result<api::Module> {
        let body = body!(|transaction| self.restore(transaction, name, version, once).await);
        let (release, version) = self.cx.cluster.transact(space, body).await?;
        self.announce(space, name);
        Ok(Release { version, ..release }.describe(name))
    }

    /// The running version of each of the space's modules.
    pub async fn list(&self, space: SpaceRef) -> Result<Vec<api::Module>> {
        transact!(self.cx.cluster, space, |transaction| {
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
        let history = transact!(self.cx.cluster, space, |it| it.releases(name).await)?;
        if history.is_empty() {
            return Err(missing(name));
        }
        Ok(history.into_iter().map(|release| release.describe(name)).collect())
    }

    /// Deletes a module, with all its versions.
    pub async fn undeploy(&self, space: SpaceRef, name: &str) -> Result<()> {
        transact!(self.cx.cluster, space, |transaction| {
            digest_of(transaction, name).await?;
            let history = transaction.releases(name).await?;
            let codes = history.iter().map(|release| code_key(name, &release.digest));
            let mut keys = codes.chain([history::digest_key(name), history::history_key(name)]);
            keys.try_for_each(|key| transaction.remove(key))
        })
    }

    /// The modules of a space that is being restored, to be checked.
    pub fn staged(&self, space: SpaceRef) -> Staged<'_, H> {
        Staged { loader: &self.loader, cluster: &self.cx.cluster, space }
    }

    async fn restore(
        &self,
        transaction: &mut Transaction,
        name: &str,
        version: Option<Version>,
        once: Option<&IdempotencyKey>,
    ) -> Result<Release> {
        let history = transaction.releases(name).await?;
        if let Some(once) = once
            && let Some(release) = once.recall(transaction).await?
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
        let module = self.loader.get(transaction.space(), name, target.digest).await?;
        let restores = target.restores.or(Some(target.version));
        let release = Release { restores, ..Self::release(&module, target.size) };
        // A tenant that is out of room must still be able to undo a bad deploy.
        transaction.waive_room();
        let release = history::push(transaction, name, history, release)?;
        // No quota bounds the reply either, so it is kept short.
        let short = Release { exports: Exports::default(), ..release };
        self.cx.remember(transaction, once, &codec::encode(&short)).map(|()| release)
    }

    fn release(module: &H::Module, size: u64) -> Release {
        let (digest, exports) = (H::digest(module), H::exports(module));
        Release { digest, size, exports, deployed_at_ms: 0, version: Version(0), restores: None }
    }

    /// Any voter may be the next leader, and should not start that by compiling.
    fn announce(&self, space: SpaceRef, name: &str) {
        let cluster = &self.cx.cluster;
        let voters = cluster.catalog().lanes.get(&space.lane).map(|it| it.voters.clone());
        for voter in voters.into_iter().flatten().filter(|&voter| voter != self.cx.me()) {
            self.cx.host.send(voter, Message::Deployed { space, module: name.into() });
        }
    }
}
