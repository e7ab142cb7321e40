//! Slots of any length. One that is larger than all classes is a slab of its own.

use super::{LARGEST_SLOT, SlabPool, SlotId};

impl SlabPool {
    pub(crate) fn allocate_any(&mut self, length: usize) -> SlotId {
        if length <= LARGEST_SLOT {
            return self.allocate(length);
        }
        self.bytes_taken += length;
        self.bytes_in_use += length;
        SlotId { slab: self.adopt(vec![0; length].into()), index: 0 }
    }

    pub(crate) fn release_any(&mut self, slot_id: SlotId) {
        let length = self.capacity(slot_id);
        if length <= LARGEST_SLOT {
            return self.release(slot_id);
        }
        self.bytes_taken -= length;
        self.bytes_in_use -= length;
        self.vacate(slot_id.slab);
    }

    pub(crate) fn capacity(&self, slot_id: SlotId) -> usize {
        let slab = &self.slabs[slot_id.slab as usize];
        if slab.slot_bytes == 0 { slab.bytes.len() } else { slab.slot_bytes.into() }
    }

    /// The bytes of a slot, and those after it in its slab.
    #[inline]
    pub(crate) fn bytes_from(&self, slot_id: SlotId) -> &[u8] {
        let slab = &self.slabs[slot_id.slab as usize];
        &slab.bytes[slab.range(slot_id.index).start..]
    }

    #[inline]
    pub(crate) fn bytes_from_mut(&mut self, slot_id: SlotId) -> &mut [u8] {
        let slab = &mut self.slabs[slot_id.slab as usize];
        let start = slab.range(slot_id.index).start;
        &mut slab.bytes[start..]
    }
}
