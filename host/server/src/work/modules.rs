//! Modules, kept as objects of their space.
//!
//! A module is four cells: its digest, its code, and the names of its functions and its jobs. Each
//! call reads the digest within its transaction, so replacing a module is as atomic as any write.

use super::Worker;
use crate::peer::Parcel;
use ahash::AHashMap;
use atoll_cluster::SpaceRef;
use atoll_model::{
    BLOCK_BYTES, CellKey, CellKind, Code, Error, KeyRange, Result, SpaceId, Version, api,
    check_name, codec,
};
use atoll_runtime::{Module, Owner};
use atoll_txn::{CHUNK_BYTES, Download, Transaction, Upload};
use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

const MAX_MODULES: u32 = 1_000;

type Digest = [u8; 32];
type Guest = Arc<Module<Transaction>>;

/// A lock for each space with a module on its way, so that a burst of calls fetches it once.
#[derive(Default)]
pub(super) struct Loading(Mutex<AHashMap<SpaceId, Arc<tokio::sync::Mutex<()>>>>);

impl Loading {
    pub fn trim(&self) {
        self.0.lock().retain(|_, lock| Arc::strong_count(lock) > 1);
    }
}

fn digest_key(name: &str) -> CellKey {
    CellKey::new(CellKind::Module, name.as_bytes())
}

fn code_key(name: &str) -> CellKey {
    CellKey::new(CellKind::Code, name.as_bytes())
}

/// No module has a slash in its name.
fn functions_key(name: &str) -> CellKey {
    code_key(&format!("{name}/functions"))
}

fn jobs_key(name: &str) -> CellKey {
    code_key(&format!("{name}/jobs"))
}

fn missing(name: &str) -> Error {
    Error::not_found(format!("the space has no module {name:?}; upload one with `atoll deploy`"))
}

fn damaged() -> Error {
    Error::internal("a stored module is damaged; deploy it again")
}

async fn digest_of(transaction: &mut Transaction, name: &str) -> Result<Digest> {
    let digest = transaction.load(&digest_key(name)).await?.ok_or_else(|| missing(name))?;
    digest.try_into().map_err(|_| damaged())
}

async fn describe(transaction: &mut Transaction, name: &str) -> Result<api::Module> {
    let digest = digest_of(transaction, name).await?;
    let code = transaction.metadata(&code_key(name)).await?.ok_or_else(damaged)?;
    let functions = transaction.load(&functions_key(name)).await?.ok_or_else(damaged)?;
    let functions = codec::decode(&functions).map_err(|_| damaged())?;
    let jobs = transaction.load(&jobs_key(name)).await?.map(|jobs| codec::decode(&jobs));
    let jobs = jobs.transpose().map_err(|_| damaged())?.unwrap_or_default();
    Ok(description(name, code.version, code.size, digest, (functions, jobs)))
}

fn description(
    name: &str,
    version: Version,
    size: u64,
    digest: Digest,
    (functions, jobs): (Vec<String>, Vec<String>),
) -> api::Module {
    api::Module {
        name: name.into(),
        version: version.to_string(),
        size,
        sha256: hex::encode(digest),
        functions,
        jobs,
    }
}

async fn names(transaction: &mut Transaction) -> Result<Vec<String>> {
    let (mut names, mut rest) = (Vec::new(), Some(KeyRange::default()));
    while let Some(range) = rest {
        let page = transaction.list(CellKind::Module, range, MAX_MODULES).await?;
        names.extend(
            page.entries.iter().map(|(name, _)| String::from_utf8_lossy(name).into_owned()),
        );
        rest = page.rest;
    }
    Ok(names)
}

/// The names and sizes of the cells of one kind, of which there may be `most`.
async fn sizes(
    transaction: &mut Transaction,
    kind: CellKind,
    most: u32,
) -> Result<BTreeMap<String, u64>> {
    let (mut sizes, mut rest) = (BTreeMap::new(), Some(KeyRange::default()));
    while let Some(range) = rest {
        let page = transaction.list(kind, range, MAX_MODULES).await?;
        for (name, found) in page.entries {
            let name = String::from_utf8(name).map_err(|_| unsound("a name is not text"))?;
            sizes.insert(name, found.size);
        }
        if sizes.len() > most as usize {
            return Err(Error::limit("the backup", "the most modules of a space", MAX_MODULES));
        }
        rest = page.rest;
    }
    Ok(sizes)
}

fn unsound(cause: impl Display) -> Error {
    Error::invalid(format!("the backup's modules are unsound: {cause}"))
}

impl Worker {
    /// Checks and compiles an upload.
    pub async fn compile(&self, space: SpaceRef, wasm: Bytes) -> Result<Guest> {
        self.runtime.compile(&self.owner_of(space)?, wasm).await
    }

    /// Makes `wasm`, which has compiled to `guest`, the module `name`.
    pub async fn deploy(
        &self,
        space: SpaceRef,
        name: &str,
        guest: &Guest,
        wasm: &[u8],
    ) -> Result<api::Module> {
        let (mut upload, mut staged) = (Upload::new(space, code_key(name)), None);
        for chunk in wasm.chunks(CHUNK_BYTES).filter(|_| wasm.len() > BLOCK_BYTES) {
            staged = Some(upload.push(&self.cluster, chunk).await?);
        }
        let body = |mut transaction: Transaction| async move {
            let result = async {
                let names = names(&mut transaction).await?;
                if names.len() >= MAX_MODULES as usize && !names.iter().any(|known| known == name) {
                    return Err(Error::limit(
                        "another module",
                        "the most modules of a space",
                        MAX_MODULES,
                    ));
                }
                match staged {
                    Some(run) => transaction.publish(code_key(name), run, None).await?,
                    None => transaction.store(code_key(name), wasm.to_vec(), None)?,
                }
                transaction.store(functions_key(name), codec::encode(guest.functions()), None)?;
                transaction.store(jobs_key(name), codec::encode(guest.jobs()), None)?;
                transaction.store(digest_key(name), guest.digest().into(), None)
            };
            let result = result.await;
            (transaction, result)
        };
        let ((), version) = self.cluster.transact(space, body).await?;

        // Any voter may be the next leader, and should not start that by compiling.
        let (me, voters) = {
            let node = self.cluster.lock();
            (node.id(), node.catalog().lanes.get(&space.lane).map(|lane| lane.voters.clone()))
        };
        for voter in voters.into_iter().flatten().filter(|&voter| voter != me) {
            self.driver.send(voter, &Parcel::Deployed { space, module: name.into() });
        }
        Ok(description(
            name,
            version,
            wasm.len() as u64,
            guest.digest(),
            (guest.functions().to_vec(), guest.jobs().to_vec()),
        ))
    }

    /// The module `name`, or with `None` all of the space's.
    pub async fn describe(&self, space: SpaceRef, name: Option<&str>) -> Result<Vec<api::Module>> {
        transact!(self.cluster, space, |transaction| {
            let names = match name {
                Some(name) => vec![name.to_owned()],
                None => names(transaction).await?,
            };
            let mut modules = Vec::new();
            for name in &names {
                modules.push(describe(transaction, name).await?);
            }
            Ok(modules)
        })
    }

    pub async fn undeploy(&self, space: SpaceRef, name: &str) -> Result<()> {
        transact!(self.cluster, space, |transaction| {
            digest_of(transaction, name).await?;
            let keys = [digest_key(name), code_key(name), functions_key(name), jobs_key(name)];
            keys.into_iter().try_for_each(|key| transaction.remove(key))
        })
    }

    /// The modules of a space that is being restored, with their sizes. No cell may be left over.
    pub async fn staged_modules(&self, space: SpaceRef) -> Result<Vec<(String, u64)>> {
        let (digests, mut parts) = transact!(self.cluster, space, |transaction| {
            let digests = sizes(transaction, CellKind::Module, MAX_MODULES).await?;
            Ok((digests, sizes(transaction, CellKind::Code, 3 * MAX_MODULES).await?))
        })?;
        let (mut modules, most) = (Vec::new(), self.cluster.limits().max_module);
        for name in digests.into_keys() {
            check_name("module", &name)?;
            let size = parts.remove(&name).ok_or_else(|| unsound(format!("{name} has no code")))?;
            if size > most {
                let what = format_args!("the module {name}, of {size} bytes,");
                return Err(Error::limit(what, "max_module", most));
            }
            parts.remove(&format!("{name}/functions"));
            parts.remove(&format!("{name}/jobs"));
            modules.push((name, size));
        }
        match parts.into_keys().next() {
            Some(name) => Err(unsound(format!("{name:?} belongs to no module"))),
            None => Ok(modules),
        }
    }

    /// Checks one of [`Self::staged_modules`] as an upload, and its other cells against what that
    /// gives. `label` is the name that the space is to have.
    pub async fn check_staged(&self, space: SpaceRef, label: &str, name: &str) -> Result<()> {
        let wasm = self.fetch(space, name).await?;
        let owner = Owner { label: label.into(), ..self.owner_of(space)? };
        let guest =
            self.runtime.compile(&owner, wasm).await.map_err(|Error { code, message }| {
                Error::new(code, format!("the backup's module {name} is refused: {message}"))
            })?;
        let cells = &[
            (digest_key(name), guest.digest().to_vec(), "digest"),
            (functions_key(name), codec::encode(guest.functions()), "list of functions"),
            (jobs_key(name), codec::encode(guest.jobs()), "list of jobs"),
        ];
        transact!(self.cluster, space, |transaction| {
            for (key, wanted, what) in cells {
                let fits = match transaction.metadata(key).await? {
                    // As in `describe`, the list of jobs may be missing.
                    None => *key == jobs_key(name),
                    Some(found) if found.size != wanted.len() as u64 => false,
                    Some(_) => transaction.load(key).await?.as_ref() == Some(wanted),
                };
                if !fits {
                    return Err(unsound(format!("the {what} of {name} does not match its code")));
                }
            }
            Ok(())
        })
    }

    /// The version of a module that `transaction` sees.
    pub(super) async fn module_for(
        &self,
        transaction: &mut Transaction,
        name: &str,
    ) -> Result<Guest> {
        let (space, digest) = (transaction.space(), digest_of(transaction, name).await?);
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
        let body = |mut transaction: Transaction| async move {
            let guest = self.module_for(&mut transaction, name).await;
            (transaction, guest)
        };
        let (guest, _) = self.cluster.transact(space, body).await?;
        if guest.digest() != digest {
            let message = format!("the module {name:?} has been replaced since the job started");
            return Err(Error::new(Code::Conflict, message));
        }
        Ok(guest)
    }

    /// Loads a module before anyone calls it here.
    pub(super) async fn prepare(&self, space: SpaceRef, name: &str) {
        let body = |mut transaction: Transaction| async move {
            let digest = digest_of(&mut transaction, name).await;
            (transaction, digest)
        };
        let loaded =
            async { self.load(space, name, self.cluster.transact(space, body).await?.0).await };
        if let Err(error) = loaded.await {
            tracing::debug!(space = %space.id, name, %error, "cannot prepare a module");
        }
    }

    /// Fetches and compiles a module. If it has been replaced, the attempt that wants it is lost.
    async fn load(&self, space: SpaceRef, name: &str, digest: Digest) -> Result<Guest> {
        let lock = self.loading.0.lock().entry(space.id).or_default().clone();
        let (_alone, owner) = (lock.lock().await, self.owner_of(space)?);
        if let Some(guest) = self.runtime.cached(&owner, &digest).await? {
            return Ok(guest);
        }
        let guest = self.runtime.compile(&owner, self.fetch(space, name).await?).await?;
        if guest.digest() == digest { Ok(guest) } else { Err(Error::retry()) }
    }

    async fn fetch(&self, space: SpaceRef, name: &str) -> Result<Bytes> {
        let download =
            Download::start(&self.cluster, space, &code_key(name), |code| 0..code.size).await?;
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
