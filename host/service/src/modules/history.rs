//! A module's cells: the digest that it runs, the list of its versions, and the code of each.

use atoll_model::{CellKey, CellKind, Error, KeyRange, Objects, Result, codec};
use atoll_txn::Transaction;

pub use atoll_txn::releases::{Digest, Exports, Release, damaged, history_key};

pub const MAX_MODULES: u32 = 1_000;
pub const MAX_RELEASES: usize = 10;

pub fn digest_key(name: &str) -> CellKey {
    CellKey::new(CellKind::Module, name.as_bytes())
}

/// No module has a slash in its name.
pub fn code_key(name: &str, digest: &Digest) -> CellKey {
    history_key(&format!("{name}/{}", hex::encode(digest)))
}

pub fn missing(name: &str) -> Error {
    Error::not_found(format!("the space has no module {name:?}; upload one with `atoll deploy`"))
}

pub async fn digest_of(transaction: &mut Transaction, name: &str) -> Result<Digest> {
    let key = digest_key(name);
    let parse = |bytes: Option<&[u8]>| {
        bytes.ok_or_else(|| missing(name))?.try_into().map_err(|_| damaged())
    };
    match transaction.try_load(&key, parse)? {
        Some(digest) => digest,
        None => parse(Box::pin(transaction.load(&key)).await?.as_deref()),
    }
}

pub async fn names(transaction: &mut Transaction) -> Result<Vec<String>> {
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

/// Makes `release`, whose code is stored, the running version. The oldest may go, with its code.
pub fn push(
    transaction: &mut Transaction,
    name: &str,
    mut history: Vec<Release>,
    release: Release,
) -> Result<Release> {
    let release = Release { deployed_at_ms: transaction.now_ms(), ..release };
    history.insert(0, release.clone());
    for old in history.split_off(history.len().min(MAX_RELEASES)) {
        if history.iter().all(|kept| kept.digest != old.digest) {
            transaction.remove(code_key(name, &old.digest))?;
        }
    }
    transaction.store(history_key(name), codec::encode(&history), None)?;
    transaction.store(digest_key(name), release.digest.into(), None).map(|()| release)
}

/// What a rollback goes to unless it is told: the code that ran before the running code was
/// uploaded. So each further rollback goes further back.
pub fn previous(history: &[Release]) -> Option<&Release> {
    let running = history.first()?;
    let upload = running.restores.unwrap_or(running.version);
    let mut older = history.iter().skip_while(|release| release.version != upload);
    older.find(|release| release.digest != running.digest)
}
