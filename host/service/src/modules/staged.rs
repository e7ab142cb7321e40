//! Checks the modules of a space that is being restored, since a backup may have been crafted.

use super::Loader;
use super::history::{self, MAX_MODULES, MAX_RELEASES, Release, code_key, digest_key};
use crate::Host;
use atoll_cluster::SpaceRef;
use atoll_model::guest::Owner;
use atoll_model::{CellKey, CellKind, Code, Error, KeyRange, Result, check_name};
use atoll_txn::{Cluster, Transaction};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

/// More than the names of all the exports of all the versions of a module can take.
const MAX_HISTORY_BYTES: u64 = 1 << 20;

fn unsound(cause: impl Display) -> Error {
    Error::invalid(format!("the backup's modules are unsound: {cause}"))
}

/// The sizes of the cells of one kind, of which there may be `most`.
async fn sizes(
    transaction: &mut Transaction,
    kind: CellKind,
    most: usize,
) -> Result<BTreeMap<CellKey, u64>> {
    let (mut sizes, mut rest) = (BTreeMap::new(), Some(KeyRange::default()));
    while let Some(range) = rest {
        let page = transaction.list(kind, range, MAX_MODULES).await?;
        sizes.extend(page.entries.iter().map(|(name, it)| (CellKey::new(kind, name), it.size)));
        if sizes.len() > most {
            return Err(Error::limit("the backup", "the most modules of a space", MAX_MODULES));
        }
        rest = page.rest;
    }
    Ok(sizes)
}

/// The modules of one space that is being restored.
pub struct Staged<'a, H: Host> {
    pub(super) loader: &'a Loader<H>,
    pub(super) cluster: &'a Cluster,
    pub(super) space: SpaceRef,
}

impl<H: Host> Staged<'_, H> {
    /// The modules, each with the size of its running code. No cell may be left over.
    pub async fn list(&self) -> Result<Vec<(String, u64)>> {
        let (digests, mut parts) = transact!(self.cluster, self.space, |transaction| {
            let most = MAX_MODULES as usize;
            let digests = sizes(transaction, CellKind::Module, most).await?;
            Ok((digests, sizes(transaction, CellKind::Code, (1 + MAX_RELEASES) * most).await?))
        })?;
        let (mut modules, most) = (Vec::new(), self.cluster.limits().max_module);
        for name in digests.keys().map(|key| String::from_utf8_lossy(key.rest()).into_owned()) {
            check_name("module", &name)?;
            if parts.remove(&history::history_key(&name)).is_none_or(|it| it > MAX_HISTORY_BYTES) {
                return Err(unsound(format!("{name} has no history")));
            }
            let history = self.history(&name).await?;
            let codes: BTreeSet<_> = history.iter().map(|it| (it.digest, it.size)).collect();
            for (digest, size) in codes {
                if parts.remove(&code_key(&name, &digest)) != Some(size) {
                    return Err(unsound(format!("a version of {name} has no code of its size")));
                }
                if size > most {
                    let what = format_args!("the module {name}, of {size} bytes,");
                    return Err(Error::limit(what, "max_module", most));
                }
            }
            modules.push((name, history[0].size));
        }
        match parts.into_keys().next() {
            Some(key) => Err(unsound(format!("{key:?} belongs to no module"))),
            None => Ok(modules),
        }
    }

    async fn history(&self, name: &str) -> Result<Vec<Release>> {
        let history = transact!(self.cluster, self.space, |transaction| {
            Ok(match transaction.releases(name).await {
                Err(error) if error.code == Code::Internal => Vec::new(),
                history => history?,
            })
        })?;
        if !(1..=MAX_RELEASES).contains(&history.len()) {
            return Err(unsound(format!("the history of {name} is malformed")));
        }
        Ok(history)
    }

    /// Checks the running version of one of [`Self::list`] as an upload. An older one is
    /// checked if it is rolled back to. `label` is the name that the space is to have.
    pub async fn check(&self, label: &str, name: &str) -> Result<()> {
        let running = self.history(name).await?.swap_remove(0);
        let wasm = self.loader.fetch(self.space, name, &running.digest).await?;
        let owner = Owner { label: label.into(), ..self.loader.owner_of(self.space)? };
        let guest =
            self.loader.host().compile(&owner, wasm).await.map_err(|Error { code, message }| {
                Error::new(code, format!("the backup's module {name} is refused: {message}"))
            })?;
        let digest = transact!(self.cluster, self.space, |it| it.load(&digest_key(name)).await)?;
        let fits = digest.is_some_and(|digest| digest == H::digest(&guest))
            && (running.digest, running.exports) == (H::digest(&guest), H::exports(&guest));
        fits.then_some(())
            .ok_or_else(|| unsound(format!("the description of {name} does not match its code")))
    }
}
