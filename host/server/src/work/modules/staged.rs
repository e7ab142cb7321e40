//! Checks the modules of a space that is being restored, since a backup may have been crafted.

use super::history::{self, MAX_MODULES, MAX_RELEASES, Release, code_key, digest_key};
use super::{Worker, exports_of};
use atoll_cluster::SpaceRef;
use atoll_model::{CellKey, CellKind, Code, Error, KeyRange, Result, check_name};
use atoll_runtime::Owner;
use atoll_txn::Transaction;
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

impl Worker {
    /// The modules, each with the size of its running code. No cell may be left over.
    pub async fn staged_modules(&self, space: SpaceRef) -> Result<Vec<(String, u64)>> {
        let (digests, mut parts) = transact!(self.cluster, space, |transaction| {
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
            let history = self.staged_history(space, &name).await?;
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

    async fn staged_history(&self, space: SpaceRef, name: &str) -> Result<Vec<Release>> {
        let history = transact!(self.cluster, space, |transaction| {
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

    /// Checks the running version of one of [`Self::staged_modules`] as an upload. An older one is
    /// checked if it is rolled back to. `label` is the name that the space is to have.
    pub async fn check_staged(&self, space: SpaceRef, label: &str, name: &str) -> Result<()> {
        let running = self.staged_history(space, name).await?.swap_remove(0);
        let wasm = self.fetch(space, name, &running.digest).await?;
        let owner = Owner { label: label.into(), ..self.owner_of(space)? };
        let guest =
            self.runtime.compile(&owner, wasm).await.map_err(|Error { code, message }| {
                Error::new(code, format!("the backup's module {name} is refused: {message}"))
            })?;
        let digest = transact!(self.cluster, space, |it| it.load(&digest_key(name)).await)?;
        let fits = digest.is_some_and(|digest| digest == guest.digest())
            && (running.digest, running.exports) == (guest.digest(), exports_of(&guest));
        fits.then_some(())
            .ok_or_else(|| unsound(format!("the description of {name} does not match its code")))
    }
}
