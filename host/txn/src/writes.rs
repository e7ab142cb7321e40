//! The writes that an attempt has buffered.

use crate::sorted::Sorted;
use atoll_cluster::Write;
use atoll_model::{CellKey, CellKind, CellRange, Error, Head, Result};
use std::collections::BTreeMap;

/// The least that a write counts as.
const ENTRY_BYTES: usize = 32;

#[derive(Default)]
pub(crate) struct Writes {
    by_key: Sorted<Write>,
    bytes: usize,
    savepoint: Option<Savepoint>,
}

/// The way back to an earlier state.
struct Savepoint {
    bytes: usize,
    /// What each cell that has been written since was before.
    before: BTreeMap<CellKey, Option<Write>>,
}

fn weight(key: &CellKey, write: &Write) -> usize {
    match write {
        // The trailer is ours, and so is a block's key.
        Write::Put(bytes) if key.is(CellKind::Block) => bytes.len() - 1,
        Write::Put(bytes) => (key.as_bytes().len() + bytes.len()).max(ENTRY_BYTES),
        Write::Delete | Write::Add { .. } => key.as_bytes().len().max(ENTRY_BYTES),
    }
}

impl Writes {
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// What it has grown by since the savepoint, if there is one.
    pub fn bytes(&self) -> usize {
        self.bytes.saturating_sub(self.savepoint.as_ref().map_or(0, |savepoint| savepoint.bytes))
    }

    pub fn get(&self, key: &CellKey) -> Option<&Write> {
        self.by_key.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&CellKey, &Write)> {
        self.by_key.iter()
    }

    pub fn keys_in<'a>(&'a self, range: &CellRange) -> impl Iterator<Item = &'a CellKey> + use<'a> {
        self.by_key.keys_in(range)
    }

    pub fn insert(&mut self, key: CellKey, write: Write) {
        let old = self.by_key.get(&key);
        self.bytes = self.bytes + weight(&key, &write) - old.map_or(0, |old| weight(&key, old));
        if let Some(savepoint) = &mut self.savepoint {
            savepoint.before.entry(key.clone()).or_insert_with(|| old.cloned());
        }
        self.by_key.insert(key, write);
    }

    pub fn add(&mut self, key: CellKey, delta: i64, now_ms: u64) -> Result<()> {
        let write = match self.by_key.get(&key) {
            None => Write::Add { delta, base: None },
            Some(Write::Add { delta: earlier, .. }) => {
                let overflow =
                    || Error::invalid("the adds of one transaction overflow a 64-bit counter");
                Write::Add { delta: earlier.checked_add(delta).ok_or_else(overflow)?, base: None }
            }
            Some(Write::Put(bytes)) => Write::Put(Head::add(Some(bytes), delta, now_ms)?),
            Some(Write::Delete) => Write::Put(Head::add(None, delta, now_ms)?),
        };
        self.insert(key, write);
        Ok(())
    }

    /// Notes the present state, for [`Self::roll_back`].
    pub fn save(&mut self) {
        self.savepoint = Some(Savepoint { bytes: self.bytes, before: BTreeMap::new() });
    }

    /// Keeps what has been written since the savepoint.
    pub fn keep(&mut self) {
        self.savepoint = None;
    }

    pub fn roll_back(&mut self) {
        let Some(Savepoint { bytes, before }) = self.savepoint.take() else { return };
        self.bytes = bytes;
        for (key, write) in before {
            match write {
                Some(write) => self.by_key.insert(key, write),
                None => self.by_key.remove(&key),
            }
        }
    }

    /// All of them, in order of their keys.
    pub fn into_list(self) -> Vec<(CellKey, Write)> {
        self.by_key.into_list()
    }
}
