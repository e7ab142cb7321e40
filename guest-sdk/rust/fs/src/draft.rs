//! Changes to a file's bytes that have not been committed.

use crate::data::MAX_FILE_BYTES;
use crate::{Error, Result, Time};
use std::collections::BTreeMap;

/// What an extent may cost a transaction besides its bytes: the blocks at its two ends.
const EXTENT_BYTES: usize = 8 << 10;

/// Writes and truncations, added up. [`Fs::apply`](crate::Fs::apply) makes them all at once.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    /// The least size that the file has been cut to. Stored bytes from there on are gone.
    pub(crate) cut: Option<u64>,
    /// The file's size if it has been cut, and otherwise the least that it is.
    pub(crate) end: u64,
    /// By their offsets. None overlaps another.
    pub(crate) extents: BTreeMap<u64, Vec<u8>>,
    /// If all writes are appends, where the file was thought to end.
    pub(crate) appended_at: Option<u64>,
    bytes: usize,
    /// The time that the file is to show as modified; by default, that of the commit.
    pub modified: Option<Time>,
}

impl Draft {
    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        self.cut.is_none() && self.extents.is_empty()
    }

    /// The most that it adds to a transaction, in bytes.
    pub fn weight(&self) -> usize {
        self.bytes + self.extents.len() * EXTENT_BYTES
    }

    /// The size of a file that has `stored` bytes without it.
    pub fn size(&self, stored: u64) -> u64 {
        if self.cut.is_some() { self.end } else { self.end.max(stored) }
    }

    /// How many of the stored bytes still count.
    pub fn kept(&self, stored: u64) -> u64 {
        self.cut.map_or(stored, |cut| cut.min(stored))
    }

    /// Writes at the end of the file, which is thought to be at `offset`. As long as the draft has
    /// only appends, they go wherever the file ends when it is applied.
    pub fn append(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (appended_at, offset) = match self.appended_at {
            Some(start) => (Some(start), self.end),
            None => (self.is_empty().then_some(offset), offset),
        };
        self.write(offset, bytes)?;
        self.appended_at = appended_at.filter(|_| !self.is_empty());
        Ok(())
    }

    /// Overwrites bytes. A gap before them is a hole.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(Error::TooLarge)?;
        if bytes.is_empty() {
            return Ok(());
        }
        (self.end, self.appended_at) = (self.end.max(end), None);
        while let Some((&start, _)) = self.extents.range(offset + 1..=end).next()
            && start < end
        {
            let mut covered = self.extents.remove(&start).expect("it was just found");
            let lost = covered.len().min((end - start) as usize);
            self.bytes -= lost;
            if lost < covered.len() {
                self.extents.insert(end, covered.split_off(lost));
            }
        }
        let before = self.extents.range(..=offset).next_back();
        let joined = before.filter(|(start, extent)| *start + extent.len() as u64 >= offset);
        let start = joined.map_or(offset, |(&start, _)| start);
        let extent = self.extents.entry(start).or_default();
        let at = (offset - start) as usize;
        let (over, beyond) = bytes.split_at(bytes.len().min(extent.len() - at));
        extent[at..at + over.len()].copy_from_slice(over);
        extent.extend_from_slice(beyond);
        self.bytes += beyond.len();
        Ok(())
    }

    /// Cuts the file, or lengthens it with a hole.
    pub fn truncate(&mut self, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        (self.cut, self.end, self.appended_at) = (Some(self.kept(size)), size, None);
        self.extents.split_off(&size);
        if let Some((start, extent)) = self.extents.iter_mut().next_back() {
            extent.truncate((size - start).try_into().unwrap_or(usize::MAX));
        }
        self.bytes = self.extents.values().map(Vec::len).sum();
        Ok(())
    }

    /// Lays its writes over `bytes`, which stand for the file from `offset` on.
    pub fn overlay(&self, offset: u64, bytes: &mut [u8]) {
        let end = offset + bytes.len() as u64;
        for (&start, extent) in self.extents.range(..end).rev() {
            let (from, to) = (start.max(offset), end.min(start + extent.len() as u64));
            if to <= offset {
                break;
            }
            bytes[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&extent[(from - start) as usize..(to - start) as usize]);
        }
    }
}
