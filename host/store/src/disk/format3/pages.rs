//! The file under redb, in which every page has a checksum that is checked at every read.
//!
//! Each page of 4 KiB follows the CRC32 of its number and bytes. redb writes its header even to
//! read, and that shares the file's first sector with its checksum.

use redb::{BackendError, StorageBackend};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

const PAGE_BYTES: usize = 4_096;
const SUM_BYTES: usize = 4;
const STRIDE: usize = SUM_BYTES + PAGE_BYTES;

#[derive(Debug)]
pub struct Pages(File);

fn checksum(number: u64, page: &[u8]) -> [u8; SUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(page);
    hasher.finalize().to_le_bytes()
}

/// The first page of some bytes, where in it they start, and how many pages they touch.
fn span(offset: u64, length: usize) -> (u64, usize, usize) {
    let within = (offset % PAGE_BYTES as u64) as usize;
    (offset / PAGE_BYTES as u64, within, (within + length).div_ceil(PAGE_BYTES))
}

impl Pages {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).open(path).map(Self)
    }

    /// Pages that have never been written are zeros, and pass only if `may_be_blank`.
    fn read_pages(&self, first: u64, count: usize, may_be_blank: bool) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count * STRIDE];
        self.0.read_exact_at(&mut bytes, first * STRIDE as u64)?;
        for (at, number) in (0..count).zip(first..) {
            let stored = &bytes[at * STRIDE..][..STRIDE];
            let is_blank = || may_be_blank && stored.iter().all(|&byte| byte == 0);
            if stored[..SUM_BYTES] != checksum(number, &stored[SUM_BYTES..]) && !is_blank() {
                let cause =
                    format!("the page at byte {} fails its checksum", number * STRIDE as u64);
                return Err(io::Error::new(ErrorKind::InvalidData, cause));
            }
            bytes.copy_within(at * STRIDE + SUM_BYTES..(at + 1) * STRIDE, at * PAGE_BYTES);
        }
        bytes.truncate(count * PAGE_BYTES);
        Ok(bytes)
    }

    fn write_pages(&self, first: u64, pages: &[u8]) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(pages.len() / PAGE_BYTES * STRIDE);
        for (page, number) in pages.chunks(PAGE_BYTES).zip(first..) {
            bytes.extend_from_slice(&checksum(number, page));
            bytes.extend_from_slice(page);
        }
        self.0.write_all_at(&bytes, first * STRIDE as u64)
    }
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len() / STRIDE as u64 * PAGE_BYTES as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (first, within, count) = span(offset, out.len());
        out.copy_from_slice(&self.read_pages(first, count, false)?[within..][..out.len()]);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length.div_ceil(PAGE_BYTES as u64) * STRIDE as u64)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let (first, within, count) = span(offset, data.len());
        if within == 0 && data.len() == count * PAGE_BYTES {
            return Ok(self.write_pages(first, data)?);
        }
        let mut pages = self.read_pages(first, count, true)?;
        pages[within..][..data.len()].copy_from_slice(data);
        Ok(self.write_pages(first, &pages)?)
    }
}
