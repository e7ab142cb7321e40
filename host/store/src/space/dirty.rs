//! The keys whose state on disk is out of date, the oldest first.

use super::CELL_BYTES;
use crate::queue::Queue;
use crate::tier::Summary;
use atoll_model::{CellKey, Version};
use std::collections::BTreeMap;

pub(super) struct DirtyKey {
    pub key: CellKey,
    /// The disk has the cell's changes up to here, or a flush has taken them.
    pub clean_to: Version,
    /// What the disk is taken to have of it: nothing, if it was written without being read.
    pub stored: Summary,
    /// Whether that is certain.
    pub is_known: bool,
}

#[derive(Default)]
pub(crate) struct DirtyKeys {
    /// Each with about the memory that it keeps from being evicted. `clean_to` never falls.
    keys: Queue<(DirtyKey, u32)>,
    /// The sum of those.
    pub bytes: usize,
    key_bytes: usize,
    /// So many from the front are not to be trusted about the disk.
    doubted: usize,
    /// How many of a key's first entries are void.
    void: BTreeMap<CellKey, u32>,
}

impl DirtyKeys {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Its own memory. A key too long to be inline is on the heap.
    pub fn memory(&self) -> usize {
        self.keys.bytes() + self.key_bytes + self.void.len() * 2 * size_of::<CellKey>()
    }

    pub fn keys(&self) -> impl Iterator<Item = &CellKey> {
        self.keys.iter().map(|(dirty, _)| &dirty.key)
    }

    /// The version up to which none of them has a change that a flush has yet to take.
    pub fn clean_to(&self) -> Option<Version> {
        self.keys.front().map(|(dirty, _)| dirty.clean_to)
    }

    /// Notes that the disk has changed other than by a flush of these.
    pub fn doubt_stored(&mut self) {
        self.doubted = self.len();
    }

    /// Notes that a dirty cell has been forgotten.
    pub(super) fn void(&mut self, key: &CellKey) {
        *self.void.entry(key.clone()).or_default() += 1;
    }

    pub(super) fn push(&mut self, dirty: DirtyKey, size: u32) {
        let key_bytes = dirty.key.as_bytes().len();
        let charge = size + (CELL_BYTES + size_of::<(DirtyKey, u32)>() + key_bytes) as u32;
        (self.bytes, self.key_bytes) = (self.bytes + charge as usize, self.key_bytes + key_bytes);
        self.keys.push((dirty, charge));
    }

    /// Counts what a dirty cell has grown by. Its own key is not at hand, so the last one is charged,
    /// which is flushed no sooner.
    pub(super) fn grow(&mut self, bytes: u32) {
        let Some((_, charge)) = self.keys.back_mut() else { return };
        let grown = charge.saturating_add(bytes);
        self.bytes += (grown - std::mem::replace(charge, grown)) as usize;
    }

    /// Also says whether it is void: its cell has been forgotten since. The key may have come back,
    /// with an entry of its own.
    pub(super) fn pop(&mut self) -> Option<(DirtyKey, bool)> {
        let (mut dirty, charge) = self.keys.pop()?;
        self.bytes -= charge as usize;
        self.key_bytes -= dirty.key.as_bytes().len();
        let mut is_void = false;
        if let Some(count) = self.void.get_mut(&dirty.key) {
            (*count, is_void) = (*count - 1, true);
            if *count == 0 {
                self.void.remove(&dirty.key);
            }
        }
        dirty.is_known &= self.doubted == 0;
        self.doubted = self.doubted.saturating_sub(1);
        Some((dirty, is_void))
    }
}
