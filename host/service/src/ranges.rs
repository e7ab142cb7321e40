//! Steps on a range of an object's bytes, or on a range of keys.

use atoll_model::{
    CellKind, Code, Error, KeyRange, Name, Objects, Result, ScanOptions, Version, codec,
};
use atoll_txn::Transaction;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Ranged {
    /// The reply is the bytes and then one more, or nothing if the object is missing.
    Read {
        key: Bytes,
        offset: u64,
        length: u32,
    },
    Write {
        key: Bytes,
        offset: u64,
        value: Bytes,
    },
    /// The reply is a [`Scanned`].
    Scan {
        keys: Keys,
        limit: u32,
        keys_only: bool,
    },
    /// Holds if there are `count` objects, none newer than `version`. Given what a scan at that
    /// version found, it thus holds if nothing there has changed.
    Check {
        keys: Keys,
        count: u64,
        version: Version,
    },
}

/// From `start` up to, but without, `end`.
#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

/// Keys with their values, and the key from which to go on.
pub type Scanned<B = Bytes> = (Vec<(B, B)>, Option<B>);

impl Keys {
    fn range(&self) -> KeyRange {
        KeyRange { start: self.start.to_vec(), end: self.end.as_deref().map(Vec::from) }
    }
}

impl Ranged {
    pub(crate) async fn take(&self, transaction: &mut Transaction) -> Result<Bytes> {
        match self {
            Self::Read { key, offset, length } => {
                let mut found = transaction.read(Name::Key(key), *offset, *length).await?;
                found.iter_mut().for_each(|bytes| bytes.push(0));
                return Ok(found.unwrap_or_default().into());
            }
            Self::Write { key, offset, value } => {
                transaction.write(Name::Key(key), *offset, value.to_vec()).await?;
            }
            Self::Scan { keys, limit, keys_only } => {
                let options = ScanOptions { reverse: false, keys_only: *keys_only };
                let page = transaction.scan(keys.range(), *limit, options).await?;
                let entries =
                    page.entries.into_iter().map(|(key, value)| (key.into(), value.into()));
                let scanned: Scanned = (entries.collect(), page.rest.map(|rest| rest.start.into()));
                return Ok(codec::encode(&scanned).into());
            }
            Self::Check { keys, count, version } => {
                check(transaction, keys, *count, *version).await?
            }
        }
        Ok(Bytes::new())
    }
}

async fn check(
    transaction: &mut Transaction,
    keys: &Keys,
    count: u64,
    version: Version,
) -> Result<()> {
    let fails =
        |fault: &str| Error::new(Code::PreconditionFailed, format!("the check fails: {fault}"));
    if version != Version::MAX && !transaction.has_reached(version)? {
        return Err(fails("this space has not given that version"));
    }
    let (mut found, mut rest) = (0, Some(keys.range()));
    while let Some(range) = rest.filter(|_| found <= count) {
        let limit = (count - found).saturating_add(1).try_into().unwrap_or(u32::MAX);
        let page = transaction.list(CellKind::Key, range, limit).await?;
        // Version 0 is a write of this very transaction.
        let is_newer = |seen: Version| seen > version || seen == Version::default();
        if version != Version::MAX && page.entries.iter().any(|(_, it)| is_newer(it.version)) {
            return Err(fails("an object in the range has been written since that version"));
        }
        (found, rest) = (found + page.entries.len() as u64, page.rest);
    }
    if found == count { Ok(()) } else { Err(fails("the range has another number of objects")) }
}
