//! The slab pool beside the node's allocator: what an item costs in time and in memory.
//!
//! Unlike the other benchmarks here, this one depends on the machine.

use atoll_store::slab::{SlabPool, SlotId};
use std::hint::black_box;
use std::io;
use std::ops::RangeInclusive;
use std::time::Instant;

const FILL_BYTES: usize = 64 << 20;
const REPLACEMENTS: u32 = 3_000_000;
/// Records of 300 and 900 bytes have a header of 44 and memcaslap's key of 64 besides.
const SIZES: [RangeInclusive<usize>; 4] = [100..=100, 408..=408, 1_008..=1_008, 64..=4_000];

trait Allocator {
    type Item;

    fn store(&mut self, bytes: &[u8]) -> Self::Item;
    fn free(&mut self, item: Self::Item);
}

impl Allocator for SlabPool {
    type Item = SlotId;

    fn store(&mut self, bytes: &[u8]) -> SlotId {
        let spot = self.allocate(bytes.len());
        self.slot_mut(spot)[..bytes.len()].copy_from_slice(bytes);
        spot
    }

    fn free(&mut self, spot: SlotId) {
        self.release(spot);
    }
}

struct Heap;

impl Allocator for Heap {
    type Item = Box<[u8]>;

    fn store(&mut self, bytes: &[u8]) -> Box<[u8]> {
        bytes.into()
    }

    fn free(&mut self, _: Box<[u8]>) {}
}

fn resident_bytes() -> io::Result<usize> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<usize>().ok());
    Ok(kib.ok_or_else(|| io::Error::other("the kernel does not tell the resident size"))? << 10)
}

/// The nanoseconds to replace an item, and then the resident bytes of each beyond its own.
fn measure<A: Allocator>(
    mut allocator: A,
    sizes: &RangeInclusive<usize>,
) -> io::Result<(f64, f64)> {
    let (mut rng, bytes) = (fastrand::Rng::with_seed(1), vec![1; *sizes.end()]);
    let count = 2 * FILL_BYTES / (sizes.start() + sizes.end());
    let mut items: Vec<_> = (0..count).map(|_| black_box((None, 0))).collect();
    let before = resident_bytes()?;
    let mut replace = |at: usize, length: usize| {
        items[at].0.take().into_iter().for_each(|old| allocator.free(old));
        items[at] = (Some(allocator.store(&bytes[..length])), length);
    };
    (0..count).for_each(|at| replace(at, rng.usize(sizes.clone())));
    let start = Instant::now();
    (0..REPLACEMENTS).for_each(|_| replace(rng.usize(..count), rng.usize(sizes.clone())));
    let time_ns = start.elapsed().as_nanos() as f64 / f64::from(REPLACEMENTS);
    let held: usize = items.iter().map(|(_, length)| length).sum();
    let overhead = (resident_bytes()? as f64 - (before + held) as f64) / count as f64;
    // Memory that was given back would serve the next case, and not show in its resident size.
    std::mem::forget(black_box((allocator, items)));
    Ok((time_ns, overhead))
}

/// Runs the benchmark, and prints its table.
pub fn slab() -> io::Result<()> {
    println!("Replacing random items among 64 MiB of them, {REPLACEMENTS} times");
    println!("                ns for each         bytes of overhead for each");
    println!("item bytes     slabs     heap        slabs     heap");
    for sizes in &SIZES {
        let (ours, heap) = (measure(SlabPool::for_items(), sizes)?, measure(Heap, sizes)?);
        let label = format!("{}-{}", sizes.start(), sizes.end());
        println!("{label:>10}  {:8.0} {:8.0}     {:8.1} {:8.1}", ours.0, heap.0, ours.1, heap.1);
    }
    Ok(())
}
