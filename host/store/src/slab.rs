//! The slab pool: all object bytes of a node, in slabs that are each cut into slots of one size.
//!
//! A slab is unused, partial or full. Allocating and freeing take constant time. A slab whose last
//! slot is freed becomes unused and may be cut anew for any class, so a change in the sizes of
//! values strands no memory. Free slots form a list that is threaded through the slots themselves.

const INLINE_BYTES: usize = 14;
const SLAB_BYTES: usize = 64 << 10;
/// Fits a block with its trailer. Anything larger gets an allocation of its own.
const LARGEST_SLOT: usize = SLAB_BYTES / 15 / 8 * 8;
/// Unused slabs beyond this many go back to the system.
const SPARE_SLABS: usize = 64;
const END_OF_LIST: u32 = u32::MAX;

/// Some bytes in the pool. It is not `Clone`, so it can be freed only once.
#[derive(Debug)]
pub(crate) struct Slot(Place);

#[derive(Debug)]
enum Place {
    /// So few, as of a counter, that they take no more room than their address would.
    Inline {
        length: u8,
        bytes: [u8; INLINE_BYTES],
    },
    Slab {
        id: u32,
        offset: u32,
        length: u32,
    },
}

impl Slot {
    pub fn len(&self) -> usize {
        match self.0 {
            Place::Inline { length, .. } => length.into(),
            Place::Slab { length, .. } => length as usize,
        }
    }
}

#[derive(Default)]
struct Slab {
    bytes: Box<[u8]>,
    used: u32,
    /// The offset of the most recently freed slot.
    freed: u32,
    /// The offset from which no slot has been used yet.
    untouched: u32,
    /// Its index in its class's `partial`, while it is there.
    partial_at: u32,
}

struct Class {
    slot_bytes: u32,
    slots: u32,
    partial: Vec<u32>,
}

pub(crate) struct SlabPool {
    slabs: Vec<Slab>,
    classes: Vec<Class>,
    /// The class for each length, in steps of 8 bytes.
    class_by_length: Vec<u8>,
    /// Unused slabs that still have their memory.
    spare: Vec<u32>,
    /// Unused slabs that have given it back.
    vacant: Vec<u32>,
    bytes_in_use: usize,
    /// The part of that which is in slots that are taken.
    bytes_taken: usize,
}

impl Default for SlabPool {
    fn default() -> Self {
        let next = |&size: &usize| {
            (size < LARGEST_SLOT).then(|| (size + size / 8).next_multiple_of(8).min(LARGEST_SLOT))
        };
        let sizes: Vec<usize> = std::iter::successors(Some(16), next).collect();
        let class_for = |step: usize| sizes.partition_point(|&size| size < step * 8) as u8;
        let class = |&size: &usize| Class {
            slot_bytes: size as u32,
            slots: (SLAB_BYTES / size) as u32,
            partial: Vec::new(),
        };
        Self {
            slabs: Vec::new(),
            classes: sizes.iter().map(class).collect(),
            class_by_length: (0..=LARGEST_SLOT / 8).map(class_for).collect(),
            spare: Vec::new(),
            vacant: Vec::new(),
            bytes_in_use: 0,
            bytes_taken: 0,
        }
    }
}

impl SlabPool {
    /// The memory of all partial and full slabs.
    pub fn bytes_in_use(&self) -> usize {
        self.bytes_in_use
    }

    /// The part of [`Self::bytes_in_use`] that is in free slots.
    pub fn bytes_free(&self) -> usize {
        self.bytes_in_use - self.bytes_taken
    }

    pub fn get<'a>(&'a self, slot: &'a Slot) -> &'a [u8] {
        let from = match &slot.0 {
            Place::Inline { bytes, .. } => bytes,
            Place::Slab { id, offset, .. } => &self.slabs[*id as usize].bytes[*offset as usize..],
        };
        &from[..slot.len()]
    }

    pub fn insert(&mut self, bytes: &[u8]) -> Slot {
        let length = u32::try_from(bytes.len()).expect("a cell is smaller than a transaction");
        let mut inline = [0; INLINE_BYTES];
        if let Some(start) = inline.get_mut(..bytes.len()) {
            start.copy_from_slice(bytes);
            return Slot(Place::Inline { length: length as u8, bytes: inline });
        }
        self.bytes_taken += self.slot_bytes(bytes.len());
        let Some(class) = self.class_of(bytes.len()) else {
            self.bytes_in_use += bytes.len();
            return Slot(Place::Slab { id: self.adopt(bytes.into()), offset: 0, length });
        };
        let id = match self.classes[class].partial.last() {
            Some(&id) => id,
            None => self.cut_slab(class),
        };
        let (class, slab) = (&mut self.classes[class], &mut self.slabs[id as usize]);
        let offset = if slab.freed == END_OF_LIST {
            slab.untouched += class.slot_bytes;
            slab.untouched - class.slot_bytes
        } else {
            let link = slab.bytes[slab.freed as usize..].first_chunk().expect("slots hold a link");
            std::mem::replace(&mut slab.freed, u32::from_ne_bytes(*link))
        };
        slab.bytes[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        slab.used += 1;
        if slab.used == class.slots {
            class.partial.pop();
        }
        Slot(Place::Slab { id, offset, length })
    }

    pub fn free(&mut self, slot: Slot) {
        let Place::Slab { id, offset, .. } = slot.0 else { return };
        self.bytes_taken -= self.slot_bytes(slot.len());
        let Some(class) = self.class_of(slot.len()) else {
            self.bytes_in_use -= slot.len();
            return self.vacate(id);
        };
        let (class, slab) = (&mut self.classes[class], &mut self.slabs[id as usize]);
        slab.bytes[offset as usize..][..4].copy_from_slice(&slab.freed.to_ne_bytes());
        slab.freed = offset;
        if slab.used == class.slots {
            slab.partial_at = class.partial.len() as u32;
            class.partial.push(id);
        }
        slab.used -= 1;
        if slab.used > 0 {
            return;
        }
        let at = slab.partial_at;
        class.partial.swap_remove(at as usize);
        if let Some(&moved) = class.partial.get(at as usize) {
            self.slabs[moved as usize].partial_at = at;
        }
        self.bytes_in_use -= SLAB_BYTES;
        if self.spare.len() < SPARE_SLABS {
            self.spare.push(id);
        } else {
            self.vacate(id);
        }
    }

    fn slot_bytes(&self, length: usize) -> usize {
        self.class_of(length).map_or(length, |class| self.classes[class].slot_bytes as usize)
    }

    fn class_of(&self, length: usize) -> Option<usize> {
        self.class_by_length.get(length.div_ceil(8)).map(|&class| usize::from(class))
    }

    fn cut_slab(&mut self, class: usize) -> u32 {
        let id = self.spare.pop().unwrap_or_else(|| self.adopt(vec![0; SLAB_BYTES].into()));
        let (partial, slab) = (&mut self.classes[class].partial, &mut self.slabs[id as usize]);
        (slab.freed, slab.untouched, slab.partial_at) = (END_OF_LIST, 0, partial.len() as u32);
        partial.push(id);
        self.bytes_in_use += SLAB_BYTES;
        id
    }

    fn adopt(&mut self, bytes: Box<[u8]>) -> u32 {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.slabs.push(Slab::default());
            self.slabs.len() as u32 - 1
        });
        self.slabs[id as usize].bytes = bytes;
        id
    }

    fn vacate(&mut self, id: u32) {
        self.slabs[id as usize] = Slab::default();
        self.vacant.push(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_keep_their_bytes_and_all_memory_comes_back() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut pool = SlabPool::default();
            let mut live = Vec::new();
            for _ in 0..3000 {
                if live.is_empty() || rng.u8(..5) < 3 {
                    let longest = [20, 300, LARGEST_SLOT + 50][rng.usize(..3)];
                    let bytes = vec![rng.u8(..); rng.usize(..=longest)];
                    live.push((pool.insert(&bytes), bytes));
                } else {
                    let (slot, bytes) = live.swap_remove(rng.usize(..live.len()));
                    assert_eq!(pool.get(&slot), bytes, "seed {seed}");
                    pool.free(slot);
                }
            }
            for (slot, bytes) in live {
                assert_eq!(pool.get(&slot), bytes, "seed {seed}");
                pool.free(slot);
            }
            assert_eq!(pool.bytes_in_use(), 0);
        }
    }

    #[test]
    fn emptied_slabs_serve_another_class() {
        let mut pool = SlabPool::default();
        let small: Vec<_> = (0..30_000).map(|_| pool.insert(&[1; 64])).collect();
        let slabs = pool.slabs.len();
        small.into_iter().for_each(|slot| pool.free(slot));
        for _ in 0..slabs * 15 {
            pool.insert(&[2; 4097]);
        }
        assert_eq!(pool.slabs.len(), slabs);
    }
}
