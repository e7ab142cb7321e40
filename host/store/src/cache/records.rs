//! How an item lies in the slab pool.
//!
//! ```text
//! record  partition newer older stamp version expiry+key-size flags size+marks used | key | value
//! chunk   CHUNK previous next | part of a value
//! ```
//!
//! A value that does not fit in its record's slot is a chain of chunks, and the record ends with the
//! address of the first. So items of any size share the same slabs. Whatever points at a slot can be
//! found from that slot, so any slot can be moved.

use crate::slab::{LARGEST_SLOT, SlabPool, SlotId};
use atoll_model::item::Meta;

/// Names a slot in 32 bits: its slab, and its index there.
pub(super) type Address = u32;

pub(super) const NOWHERE: Address = u32::MAX;
const INDEX_BITS: u32 = 10;
/// The most memory that addresses reach.
pub(super) const MAX_BYTES: u64 = 255 << 30;

pub(super) const HEADER_BYTES: usize = 44;
const CHUNK_HEADER_BYTES: usize = 12;
const CHUNK_BYTES: usize = LARGEST_SLOT - CHUNK_HEADER_BYTES;
/// In the place of a partition.
const CHUNK: u32 = u32::MAX;
const VERSION_AT: usize = 16;
const EXPIRY_AT: usize = 24;
const NEVER: u64 = (1 << 48) - 1;

const STALE: u32 = 1 << 24;
const CLAIMED: u32 = 1 << 25;
const READ: u32 = 1 << 26;
const SIZE_MASK: u32 = (1 << 24) - 1;

/// The 32-bit fields of a record, by their offsets.
#[derive(Clone, Copy)]
pub(super) enum Word {
    Partition = 0,
    /// The next record of its tenant in order of use. For a chunk, what points at it.
    Newer = 4,
    /// The record before. For a chunk, the next chunk.
    Older = 8,
    /// Its tenant's clock when it last became the newest.
    Stamp = 12,
    Flags = 32,
    Size = 36,
    /// The second in which it was last used.
    Used = 40,
}

pub(super) struct Records {
    pub pool: SlabPool,
}

fn slot_id(address: Address) -> SlotId {
    SlotId { slab: address >> INDEX_BITS, index: (address % (1 << INDEX_BITS)) as u16 }
}

fn address(slot_id: SlotId) -> Address {
    slot_id.slab << INDEX_BITS | u32::from(slot_id.index)
}

#[inline]
fn field<const BYTES: usize>(slot: &[u8], at: usize) -> [u8; BYTES] {
    *slot[at..].first_chunk().expect("a slot has its header")
}

#[inline]
fn key_of(slot: &[u8]) -> &[u8] {
    &slot[HEADER_BYTES..][..u16::from_le_bytes(field(slot, EXPIRY_AT + 6)).into()]
}

fn is_chained(key_bytes: usize, size: usize) -> bool {
    HEADER_BYTES + key_bytes + size > LARGEST_SLOT
}

impl Records {
    pub fn new() -> Self {
        Self { pool: SlabPool::for_items() }
    }

    /// At most how many more slabs it takes to add an item.
    pub fn slabs_needed(&self, key_bytes: usize, size: usize) -> usize {
        if !is_chained(key_bytes, size) {
            return self.pool.slabs_needed(&[(HEADER_BYTES + key_bytes + size, 1)]);
        }
        self.pool.slabs_needed(&[
            (LARGEST_SLOT, size / CHUNK_BYTES),
            (CHUNK_HEADER_BYTES + size % CHUNK_BYTES, 1),
            (HEADER_BYTES + key_bytes + size_of::<Address>(), 1),
        ])
    }

    /// Writes a record. The caller links it.
    pub fn add(&mut self, partition: u32, key: &[u8], meta: Meta, value: &[u8]) -> Address {
        assert!(value.len() <= SIZE_MASK as usize, "`max_item` fits in a record's size");
        let is_chained = is_chained(key.len(), value.len());
        let inline = if is_chained { &[0; size_of::<Address>()] } else { value };
        let record = address(self.pool.allocate(HEADER_BYTES + key.len() + inline.len()));
        let slot = self.pool.slot_mut(slot_id(record));
        slot[EXPIRY_AT + 6..][..2].copy_from_slice(&(key.len() as u16).to_le_bytes());
        slot[HEADER_BYTES..][..key.len()].copy_from_slice(key);
        slot[HEADER_BYTES + key.len()..][..inline.len()].copy_from_slice(inline);
        self.set(record, Word::Partition, partition);
        self.set(record, Word::Size, value.len() as u32);
        self.describe(record, meta);

        let mut previous = record;
        for part in value.chunks(CHUNK_BYTES).filter(|_| is_chained) {
            let chunk = address(self.pool.allocate(CHUNK_HEADER_BYTES + part.len()));
            self.pool.slot_mut(slot_id(chunk))[CHUNK_HEADER_BYTES..][..part.len()]
                .copy_from_slice(part);
            self.set(chunk, Word::Partition, CHUNK);
            self.set(chunk, Word::Newer, previous);
            self.set(chunk, Word::Older, NOWHERE);
            self.link_chunk(previous, chunk);
            previous = chunk;
        }
        record
    }

    pub fn free(&mut self, record: Address) {
        let mut chunk = self.first_chunk_of(record);
        self.pool.release(slot_id(record));
        while chunk != NOWHERE {
            let next = self.get(chunk, Word::Older);
            self.pool.release(slot_id(std::mem::replace(&mut chunk, next)));
        }
    }

    #[inline]
    pub fn get(&self, at: Address, word: Word) -> u32 {
        u32::from_le_bytes(field(self.pool.slot(slot_id(at)), word as usize))
    }

    #[inline]
    pub fn set(&mut self, at: Address, word: Word, value: u32) {
        self.pool.slot_mut(slot_id(at))[word as usize..][..4].copy_from_slice(&value.to_le_bytes());
    }

    #[inline]
    pub fn key(&self, record: Address) -> &[u8] {
        key_of(self.pool.slot(slot_id(record)))
    }

    /// The length of its value.
    pub fn size(&self, record: Address) -> usize {
        (self.get(record, Word::Size) & SIZE_MASK) as usize
    }

    pub fn was_read(&self, record: Address) -> bool {
        self.get(record, Word::Size) & READ != 0
    }

    pub fn mark_read(&mut self, record: Address) {
        self.set(record, Word::Size, self.get(record, Word::Size) | READ);
    }

    pub fn meta(&self, record: Address) -> Meta {
        let slot = self.pool.slot(slot_id(record));
        let marks = u32::from_le_bytes(field(slot, Word::Size as usize));
        let expiry = u64::from_le_bytes(field(slot, EXPIRY_AT)) & NEVER;
        Meta {
            version: u64::from_le_bytes(field(slot, VERSION_AT)),
            flags: u32::from_le_bytes(field(slot, Word::Flags as usize)),
            expires_at_ms: (expiry != NEVER).then_some(expiry),
            is_stale: marks & STALE != 0,
            is_claimed: marks & CLAIMED != 0,
        }
    }

    pub fn describe(&mut self, record: Address, meta: Meta) {
        let marks = u32::from(meta.is_stale) * STALE + u32::from(meta.is_claimed) * CLAIMED;
        self.set(record, Word::Size, self.get(record, Word::Size) & !(STALE | CLAIMED) | marks);
        self.set(record, Word::Flags, meta.flags);
        let slot = self.pool.slot_mut(slot_id(record));
        slot[VERSION_AT..][..8].copy_from_slice(&meta.version.to_le_bytes());
        let expiry = meta.expires_at_ms.map_or(NEVER, |time_ms| time_ms.min(NEVER - 1));
        slot[EXPIRY_AT..][..6].copy_from_slice(&expiry.to_le_bytes()[..6]);
    }

    pub fn value(&self, record: Address) -> Vec<u8> {
        let (size, mut chunk) = (self.size(record), self.first_chunk_of(record));
        if chunk == NOWHERE {
            let slot = self.pool.slot(slot_id(record));
            return slot[HEADER_BYTES + key_of(slot).len()..][..size].to_vec();
        }
        let mut value = Vec::with_capacity(size);
        while chunk != NOWHERE {
            let length = CHUNK_BYTES.min(size - value.len());
            value
                .extend_from_slice(&self.pool.slot(slot_id(chunk))[CHUNK_HEADER_BYTES..][..length]);
            chunk = self.get(chunk, Word::Older);
        }
        value
    }

    /// The taken slots of a slab that can be emptied by moving them, if there is one.
    pub fn slab_to_empty(&mut self) -> Option<Vec<Address>> {
        Some(self.pool.slab_to_empty()?.into_iter().map(address).collect())
    }

    /// Moves a slot. If it is a record, it gives the new address for the caller to link.
    pub fn relocate(&mut self, from: Address) -> Option<Address> {
        let to = address(self.pool.relocate(slot_id(from)));
        let is_chunk = self.get(to, Word::Partition) == CHUNK;
        let next = if is_chunk { self.get(to, Word::Older) } else { self.first_chunk_of(to) };
        if next != NOWHERE {
            self.set(next, Word::Newer, to);
        }
        if is_chunk {
            self.link_chunk(self.get(to, Word::Newer), to);
        }
        (!is_chunk).then_some(to)
    }

    fn first_chunk_of(&self, record: Address) -> Address {
        let slot = self.pool.slot(slot_id(record));
        match key_of(slot).len() {
            key_bytes if is_chained(key_bytes, self.size(record)) => {
                Address::from_le_bytes(field(slot, HEADER_BYTES + key_bytes))
            }
            _ => NOWHERE,
        }
    }

    /// Makes `chunk` follow `previous`, which is a chunk or its record.
    fn link_chunk(&mut self, previous: Address, chunk: Address) {
        let at = match self.get(previous, Word::Partition) {
            CHUNK => Word::Older as usize,
            _ => HEADER_BYTES + self.key(previous).len(),
        };
        self.pool.slot_mut(slot_id(previous))[at..][..4].copy_from_slice(&chunk.to_le_bytes());
    }
}
