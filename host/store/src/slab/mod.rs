//! The slab pool: object bytes, in slabs that are each cut into slots of one size.
//!
//! A slab is unused, partial or full. Allocating and freeing take constant time. A slab whose last
//! slot is freed becomes unused and may be cut anew for any class, so a change in the sizes of
//! values strands no memory. Free slots form a list that is threaded through the slots themselves.

mod any_length;

pub(crate) const SLAB_BYTES: usize = 64 << 10;
/// Fits a block with its trailer.
pub(crate) const LARGEST_SLOT: usize = SLAB_BYTES / 15 / 8 * 8;
/// Unused slabs beyond this many go back to the system.
const SPARE_SLABS: usize = 16;
/// How many partial slabs are compared, to find one that is cheap to empty.
const CANDIDATES: usize = 8;
const END_OF_LIST: u32 = u32::MAX;

/// Where a slot is, in six bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(2))]
pub struct SlotId {
    pub(crate) slab: u32,
    pub(crate) index: u16,
}

#[derive(Default)]
struct Slab {
    bytes: Box<[u8]>,
    slot_bytes: u16,
    class: u16,
    used: u16,
    /// The first slot that has never been used.
    untouched: u16,
    /// The most recently freed slot.
    freed: u32,
    /// Its index in its class's `partial`, while it is there.
    partial_at: u32,
}

impl Slab {
    #[inline]
    fn range(&self, index: u16) -> std::ops::Range<usize> {
        let start = usize::from(index) * usize::from(self.slot_bytes);
        start..start + usize::from(self.slot_bytes)
    }

    fn freed_before(&self, index: u16) -> u32 {
        u32::from_ne_bytes(*self.bytes[self.range(index)].first_chunk().expect("slots hold a link"))
    }
}

struct Class {
    slot_bytes: u16,
    slots: u16,
    /// The last is filled first.
    partial: Vec<u32>,
    free_slots: usize,
}

/// Slots of up to about 4 KiB.
pub struct SlabPool {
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
        Self::new(16, 8)
    }
}

impl SlabPool {
    /// A pool for the items of cache spaces. No slab of it has over 1,024 slots.
    pub fn for_items() -> Self {
        Self::new(64, 20)
    }

    /// A pool whose classes start at `smallest`, each about a `step`th larger than the last.
    fn new(smallest: usize, step: usize) -> Self {
        // A class takes up what its slabs would have left over.
        let widen = |size: usize| (SLAB_BYTES / (SLAB_BYTES / size) / 8 * 8).min(LARGEST_SLOT);
        let next = |&size: &usize| {
            (size < LARGEST_SLOT).then(|| widen((size + size / step).next_multiple_of(8)))
        };
        let sizes: Vec<usize> = std::iter::successors(Some(smallest), next).collect();
        let class_for = |step: usize| sizes.partition_point(|&size| size < step * 8) as u8;
        let class = |&size: &usize| Class {
            slot_bytes: size as u16,
            slots: (SLAB_BYTES / size) as u16,
            partial: Vec::new(),
            free_slots: 0,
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

    /// The memory of all partial and full slabs.
    pub fn bytes_in_use(&self) -> usize {
        self.bytes_in_use
    }

    /// The part of [`Self::bytes_in_use`] that is in free slots.
    pub fn bytes_free(&self) -> usize {
        self.bytes_in_use - self.bytes_taken
    }

    #[inline]
    pub fn slot(&self, slot_id: SlotId) -> &[u8] {
        let slab = &self.slabs[slot_id.slab as usize];
        &slab.bytes[slab.range(slot_id.index)]
    }

    #[inline]
    pub fn slot_mut(&mut self, slot_id: SlotId) -> &mut [u8] {
        let slab = &mut self.slabs[slot_id.slab as usize];
        let range = slab.range(slot_id.index);
        &mut slab.bytes[range]
    }

    /// At most how many more slabs it takes to allocate these counts of slots, by their lengths.
    pub fn slabs_needed(&self, slots: &[(usize, usize)]) -> usize {
        let needed = |(at, &(length, count)): (usize, &(usize, usize))| {
            let alike =
                slots[..at].iter().filter(|it| self.class_of(it.0) == self.class_of(length));
            let class = &self.classes[self.class_of(length)];
            let free = class.free_slots.saturating_sub(alike.map(|it| it.1).sum());
            count.saturating_sub(free).div_ceil(class.slots.into())
        };
        slots.iter().enumerate().map(needed).sum()
    }

    /// A slot of at least `length` bytes, which is at most `LARGEST_SLOT`.
    pub fn allocate(&mut self, length: usize) -> SlotId {
        let class = self.class_of(length);
        let id = match self.classes[class].partial.last() {
            Some(&id) => id,
            None => self.cut_slab(class),
        };
        let (class, slab) = (&mut self.classes[class], &mut self.slabs[id as usize]);
        let index = if slab.freed == END_OF_LIST {
            slab.untouched += 1;
            slab.untouched - 1
        } else {
            let index = slab.freed as u16;
            slab.freed = slab.freed_before(index);
            index
        };
        self.bytes_taken += usize::from(class.slot_bytes);
        (slab.used, class.free_slots) = (slab.used + 1, class.free_slots - 1);
        if slab.used == class.slots {
            class.partial.pop();
        }
        SlotId { slab: id, index }
    }

    pub fn release(&mut self, SlotId { slab: id, index }: SlotId) {
        let slab = &mut self.slabs[id as usize];
        assert!(slab.used > 0 && index < slab.untouched, "only a slot that is taken is freed");
        let (class, range) = (&mut self.classes[usize::from(slab.class)], slab.range(index));
        slab.bytes[range][..4].copy_from_slice(&slab.freed.to_ne_bytes());
        slab.freed = index.into();
        if slab.used == class.slots {
            slab.partial_at = class.partial.len() as u32;
            class.partial.push(id);
        }
        self.bytes_taken -= usize::from(class.slot_bytes);
        (slab.used, class.free_slots) = (slab.used - 1, class.free_slots + 1);
        if slab.used > 0 {
            return;
        }
        let at = slab.partial_at;
        class.partial.swap_remove(at as usize);
        class.free_slots -= usize::from(class.slots);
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

    /// The taken slots of a slab whose class has room for them in its other slabs, if there is
    /// one. The slab is unused once each of them has been given to [`Self::relocate`].
    pub fn slab_to_empty(&mut self) -> Option<Vec<SlotId>> {
        let class = self.classes.iter_mut().find(|it| it.free_slots >= it.slots.into())?;
        let candidates = class.partial.iter().enumerate().take(CANDIDATES);
        let (at, &id) = candidates.min_by_key(|(_, id)| self.slabs[**id as usize].used)?;
        class.partial.swap(0, at);
        for at in [0, at] {
            self.slabs[class.partial[at] as usize].partial_at = at as u32;
        }
        let slab = &self.slabs[id as usize];
        let (mut is_taken, mut freed) = (vec![true; slab.untouched.into()], slab.freed);
        while freed != END_OF_LIST {
            is_taken[freed as usize] = false;
            freed = slab.freed_before(freed as u16);
        }
        let taken = (0..slab.untouched).filter(|&index| is_taken[usize::from(index)]);
        Some(taken.map(|index| SlotId { slab: id, index }).collect())
    }

    /// Moves the bytes of a slot that [`Self::slab_to_empty`] gave to another slab.
    pub fn relocate(&mut self, from: SlotId) -> SlotId {
        let to = self.allocate(self.slabs[from.slab as usize].slot_bytes.into());
        let both = self.slabs.get_disjoint_mut([from.slab as usize, to.slab as usize]);
        let [source, target] = both.expect("a slab that is being emptied is filled last");
        let range = target.range(to.index);
        target.bytes[range].copy_from_slice(&source.bytes[source.range(from.index)]);
        self.release(from);
        to
    }

    #[inline]
    fn class_of(&self, length: usize) -> usize {
        self.class_by_length[length.div_ceil(8)].into()
    }

    fn cut_slab(&mut self, class_id: usize) -> u32 {
        let id = self.spare.pop().unwrap_or_else(|| self.adopt(vec![0; SLAB_BYTES].into()));
        let (class, slab) = (&mut self.classes[class_id], &mut self.slabs[id as usize]);
        (slab.slot_bytes, slab.class) = (class.slot_bytes, class_id as u16);
        (slab.freed, slab.untouched) = (END_OF_LIST, 0);
        slab.partial_at = class.partial.len() as u32;
        class.partial.push(id);
        class.free_slots += usize::from(class.slots);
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

    fn insert(pool: &mut SlabPool, bytes: &[u8]) -> SlotId {
        let slot = pool.allocate_any(bytes.len());
        pool.bytes_from_mut(slot)[..bytes.len()].copy_from_slice(bytes);
        slot
    }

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
                    live.push((insert(&mut pool, &bytes), bytes));
                } else {
                    let (slot, bytes) = live.swap_remove(rng.usize(..live.len()));
                    assert_eq!(pool.bytes_from(slot)[..bytes.len()], bytes, "seed {seed}");
                    pool.release_any(slot);
                }
            }
            for (slot, bytes) in live {
                assert_eq!(pool.bytes_from(slot)[..bytes.len()], bytes, "seed {seed}");
                pool.release_any(slot);
            }
            assert_eq!(pool.bytes_in_use(), 0);
        }
    }

    #[test]
    fn emptied_slabs_serve_another_class() {
        let mut pool = SlabPool::default();
        let small: Vec<_> = (0..30_000).map(|_| insert(&mut pool, &[1; 64])).collect();
        let slabs = pool.slabs.len();
        small.into_iter().for_each(|slot| pool.release_any(slot));
        for _ in 0..slabs * 15 {
            insert(&mut pool, &[2; 4097]);
        }
        assert_eq!(pool.slabs.len(), slabs);
    }
}
