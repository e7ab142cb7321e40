//! One tenant's items on this node, in a doubly linked list by last use.
//!
//! A hit near the head does not move its item, so hot items cost no writes to their neighbours.

use super::records::{Address, NOWHERE, Records, Word};
use atoll_model::item::Size;

/// An item that is among this part of the newest is not moved up again.
const FRESH_PART: u64 = 8;

pub(super) struct Lru {
    newest: Address,
    pub oldest: Address,
    /// Counts the times that an item became the newest, and wraps.
    clock: u32,
    /// Its items, without those of discarded partitions.
    pub size: Size,
    /// What its quota comes to on this node, if it has one.
    pub allowance: Option<Size>,
}

impl Default for Lru {
    fn default() -> Self {
        Self { newest: NOWHERE, oldest: NOWHERE, clock: 0, size: Size::default(), allowance: None }
    }
}

impl Lru {
    /// Whether `more` would take it past its allowance.
    pub fn is_over(&self, more: Size) -> bool {
        self.allowance.is_some_and(|most| {
            self.size.items + more.items > most.items || self.size.bytes + more.bytes > most.bytes
        })
    }

    /// Whether it has a quota of bytes, within which no other tenant's writes evict its items.
    pub fn is_protected(&self) -> bool {
        self.allowance.is_some_and(|most| most.bytes < u64::MAX)
    }

    /// At most how many items are newer than `record`.
    pub fn age(&self, records: &Records, record: Address) -> u64 {
        self.clock.wrapping_sub(records.get(record, Word::Stamp)).into()
    }

    /// Makes `record` the newest unless it nearly is, and says whether it did.
    pub fn refresh(&mut self, records: &mut Records, record: Address) -> bool {
        let is_due = self.age(records, record) > self.size.items / FRESH_PART;
        if is_due {
            self.unlink(records, record);
            self.push_newest(records, record);
        }
        is_due
    }

    pub fn push_newest(&mut self, records: &mut Records, record: Address) {
        self.clock = self.clock.wrapping_add(1);
        records.set(record, Word::Stamp, self.clock);
        self.join(records, self.newest, record);
        self.join(records, record, NOWHERE);
    }

    pub fn push_oldest(&mut self, records: &mut Records, record: Address) {
        records.set(record, Word::Stamp, self.clock.wrapping_sub(u32::MAX / 2));
        self.join(records, record, self.oldest);
        self.join(records, NOWHERE, record);
    }

    pub fn unlink(&mut self, records: &mut Records, record: Address) {
        self.join(records, records.get(record, Word::Older), records.get(record, Word::Newer));
    }

    /// Has the neighbours of a record that has moved point at it again.
    pub fn relink(&mut self, records: &mut Records, record: Address) {
        self.join(records, records.get(record, Word::Older), record);
        self.join(records, record, records.get(record, Word::Newer));
    }

    fn join(&mut self, records: &mut Records, older: Address, newer: Address) {
        match older {
            NOWHERE => self.oldest = newer,
            _ => records.set(older, Word::Newer, newer),
        }
        match newer {
            NOWHERE => self.newest = older,
            _ => records.set(newer, Word::Older, older),
        }
    }
}
