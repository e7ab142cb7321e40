//! Bytes of any length in the pool, owned by one handle.

use super::{LARGEST_SLOT, SlabPool, SlotId};

const INLINE_BYTES: usize = 14;

/// Some bytes in the pool. It is not `Clone`, so it can be freed only once.
#[derive(Debug)]
pub(crate) struct Slot(Place);

#[derive(Debug)]
enum Place {
    /// So few, as of a counter, that they take no more room than their address would.
    Inline { length: u8, bytes: [u8; INLINE_BYTES] },
    /// In a slot or, past the largest, in an allocation of their own that counts as a slab.
    Slab { slot_id: SlotId, length: u32 },
}

impl Slot {
    pub(crate) fn len(&self) -> usize {
        match self.0 {
            Place::Inline { length, .. } => length.into(),
            Place::Slab { length, .. } => length as usize,
        }
    }
}

impl SlabPool {
    pub(crate) fn get<'a>(&'a self, slot: &'a Slot) -> &'a [u8] {
        let from = match &slot.0 {
            Place::Inline { bytes, .. } => bytes,
            Place::Slab { slot_id, .. } => {
                let slab = &self.slabs[slot_id.slab as usize];
                &slab.bytes[slab.range(slot_id.index).start..]
            }
        };
        &from[..slot.len()]
    }

    pub(crate) fn insert(&mut self, bytes: &[u8]) -> Slot {
        let length = u32::try_from(bytes.len()).expect("a cell is smaller than a transaction");
        let mut inline = [0; INLINE_BYTES];
        if let Some(start) = inline.get_mut(..bytes.len()) {
            start.copy_from_slice(bytes);
            return Slot(Place::Inline { length: length as u8, bytes: inline });
        }
        if bytes.len() > LARGEST_SLOT {
            self.bytes_taken += bytes.len();
            self.bytes_in_use += bytes.len();
            let slot_id = SlotId { slab: self.adopt(bytes.into()), index: 0 };
            return Slot(Place::Slab { slot_id, length });
        }
        let slot_id = self.allocate(bytes.len());
        self.slot_mut(slot_id)[..bytes.len()].copy_from_slice(bytes);
        Slot(Place::Slab { slot_id, length })
    }

    pub(crate) fn free(&mut self, slot: Slot) {
        let Place::Slab { slot_id, .. } = slot.0 else { return };
        if slot.len() <= LARGEST_SLOT {
            return self.release(slot_id);
        }
        self.bytes_taken -= slot.len();
        self.bytes_in_use -= slot.len();
        self.vacate(slot_id.slab);
    }
}
