//! Read-ahead: the chunks of a file that a sequential reader is about to want.

use super::Extent;
use crate::Remote;
use atoll_fs::{CHUNK_BYTES, Ino};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

const CHUNK: u64 = CHUNK_BYTES as u64;
/// How far ahead of one reader it gets, and the chunks of all files together.
const MAX_WINDOW: u64 = 6;
const MAX_CHUNKS: usize = 256;

static CHUNKS: AtomicUsize = AtomicUsize::new(0);

/// A chunk that is fetched once, by whoever first wants it.
pub struct Chunk {
    ino: Ino,
    index: u64,
    /// With the generation of the file that they are of.
    bytes: OnceLock<Option<(Vec<u8>, u64)>>,
}

impl Chunk {
    /// Its part of these bytes of the file, or `None` if it could not be fetched, or is not of the
    /// generation that is `wanted`.
    pub fn part(&self, remote: &Remote, extent: Extent, wanted: Option<u64>) -> Option<&[u8]> {
        let start = self.index * CHUNK;
        let fetch = || {
            let (bytes, inode) = remote.run(|fs| fs.read(self.ino, start, CHUNK_BYTES)).ok()?;
            Some((bytes, inode.generation))
        };
        let (bytes, generation) = self.bytes.get_or_init(fetch).as_ref()?;
        if wanted.is_some_and(|wanted| wanted != *generation) {
            return None;
        }
        Some(extent.within(bytes, start))
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        CHUNKS.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub struct ReadAhead {
    chunks: BTreeMap<u64, Arc<Chunk>>,
    /// Where the last read ended, and the bytes that have been read in a row up to there.
    end: u64,
    streak: u64,
}

impl ReadAhead {
    /// The chunks that have these bytes of a file of `size`, unless the reader is jumping about.
    /// It starts to fetch those that follow.
    pub fn chunks_for(
        &mut self,
        remote: &Arc<Remote>,
        ino: Ino,
        size: u64,
        Extent { offset, length }: Extent,
    ) -> Option<Vec<Arc<Chunk>>> {
        // The kernel's own read-ahead comes on several threads, and so a little out of order.
        let is_in_row = offset.abs_diff(self.end) <= CHUNK / 2;
        self.streak = if is_in_row { self.streak + length as u64 } else { 0 };
        self.end = offset + length as u64;
        let (first, last) = (offset / CHUNK, self.end.saturating_sub(1) / CHUNK);
        self.chunks
            .retain(|&index, _| (first.saturating_sub(1)..=last + MAX_WINDOW).contains(&index));
        if self.streak < CHUNK / 4 && !self.chunks.contains_key(&first) {
            return None;
        }
        let window = (2 * self.streak / CHUNK).min(MAX_WINDOW);
        for index in first..size.div_ceil(CHUNK).min(last + window + 1) {
            if !self.chunks.contains_key(&index) && CHUNKS.load(Relaxed) < MAX_CHUNKS {
                CHUNKS.fetch_add(1, Relaxed);
                let chunk = Arc::new(Chunk { ino, index, bytes: OnceLock::new() });
                self.chunks.insert(index, chunk.clone());
                let remote = remote.clone();
                // Without a thread, the reader fetches it.
                _ = std::thread::Builder::new()
                    .spawn(move || _ = chunk.part(&remote, Extent::default(), None));
            }
        }
        (first..=last).map(|index| self.chunks.get(&index).cloned()).collect()
    }
}
