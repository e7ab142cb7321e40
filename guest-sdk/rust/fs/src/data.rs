//! A file's bytes: a stream of chunks, each an object that the space keeps in blocks of 4 KiB.
//!
//! A chunk that is missing or short reads as zeros. No chunk has bytes past the file's end.

use crate::{Draft, Error, Fs, Ino, Inode, Kind, Result, Store, layout};
use std::ops::Range;

/// The part of a file that is in one object.
pub const CHUNK_BYTES: usize = 1 << 20;
const CHUNK: u64 = CHUNK_BYTES as u64;
pub(crate) const MAX_FILE_BYTES: u64 = 16 << 40;
/// So many chunks are deleted without a look at which of them exist.
const FEW_CHUNKS: u64 = 16;
const MAX_CUT_CHUNKS: usize = 4_096;

/// The parts of a range of a file: each a chunk's index, and a range within that chunk.
fn parts(range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    let indexes =
        if range.is_empty() { 0..0 } else { range.start / CHUNK..range.end.div_ceil(CHUNK) };
    indexes.map(move |index| {
        let start = index * CHUNK;
        (index, range.start.max(start) - start..range.end.min(start + CHUNK) - start)
    })
}

impl Inode {
    fn most_chunks(&self) -> u64 {
        if self.stored == 0 { 0 } else { self.size.div_ceil(CHUNK) }
    }

    /// Whether it takes a look to find its chunks.
    pub(crate) fn is_large(&self) -> bool {
        self.most_chunks() > FEW_CHUNKS
    }
}

impl<S: Store> Fs<S> {
    /// Up to `length` bytes from `offset`, fewer at the file's end, and its inode.
    pub fn read(&mut self, ino: Ino, offset: u64, length: usize) -> Result<(Vec<u8>, Inode)> {
        let inode = self.file(ino)?;
        let parts: Vec<_> = parts(offset..inode.size.min(offset.saturating_add(length as u64)))
            .map(|(index, part)| {
                (layout::chunk(inode.stream, index), part.start, (part.end - part.start) as u32)
            })
            .collect();
        let mut bytes = Vec::new();
        for (mut found, (.., length)) in self.0.read(&parts)?.into_iter().zip(&parts) {
            found.resize(*length as usize, 0);
            if bytes.is_empty() { bytes = found } else { bytes.append(&mut found) }
        }
        Ok((bytes, inode))
    }

    /// Makes a draft's changes, and gives the inode as it then is.
    pub fn apply(&mut self, ino: Ino, draft: &Draft) -> Result<Inode> {
        let mut inode = self.file(ino)?;
        if draft.is_empty() {
            return Ok(inode);
        }
        let kept = draft.kept(inode.size);
        if kept < inode.size {
            self.cut(&mut inode, kept)?;
        }
        let place = |offset: u64| draft.appended_at.map_or(offset, |start| offset - start + kept);
        inode.size = if draft.appended_at.is_some() { place(draft.end) } else { draft.size(kept) };
        if inode.size > MAX_FILE_BYTES {
            return Err(Error::TooLarge);
        }
        for (&offset, extent) in &draft.extents {
            let mut rest = &extent[..];
            for (index, part) in parts(place(offset)..place(offset) + extent.len() as u64) {
                let bytes =
                    rest.split_off(..(part.end - part.start) as usize).expect("parts add up");
                let key = layout::chunk(inode.stream, index);
                // With nothing to keep, the chunk need not be read.
                if part.start == 0 && (part.end == CHUNK || index * CHUNK + part.end == inode.size)
                {
                    self.0.set(key, bytes, None)?;
                } else {
                    self.0.write(key, part.start, bytes)?;
                }
            }
            inode.stored += extent.len() as u64;
        }
        inode.stored = inode.stored.min(inode.size);
        inode.generation = inode.generation.wrapping_add(1);
        inode.modified = draft.modified.unwrap_or_else(|| self.0.now());
        self.put_changed(&mut inode).map(|()| inode)
    }

    /// Gives a file the bytes of `shadow`, from [`Self::create_orphan`], which is then gone. This is how more than fits
    /// in one transaction appears at once.
    pub fn adopt(&mut self, ino: Ino, shadow: Ino) -> Result<Inode> {
        let (old, new) = (self.file(ino)?, self.file(shadow)?);
        self.get(layout::whole(shadow))?.ok_or(Error::Stale)?;
        self.0.delete(layout::whole(shadow))?;
        self.discard(&old)?;
        self.0.delete(layout::inode(shadow))?;
        self.0.delete(layout::orphan(shadow))?;
        let Inode { size, stored, stream, modified, .. } = new;
        let generation = old.generation.wrapping_add(1);
        let mut inode = Inode { size, stored, stream, modified, generation, ..old };
        self.put_changed(&mut inode).map(|()| inode)
    }

    /// Deletes all of a file's chunks, or leaves them to [`Self::sweep`] if there may be many.
    pub(crate) fn discard(&mut self, inode: &Inode) -> Result<()> {
        if inode.is_large() {
            return self.0.set(layout::garbage(inode.stream), &[], None);
        }
        (0..inode.most_chunks())
            .try_for_each(|index| self.0.delete(layout::chunk(inode.stream, index)))
    }

    /// The keys of up to `most` of a stream's chunks, from `first` on.
    pub(crate) fn chunks(&mut self, stream: u64, first: u64, most: usize) -> Result<Vec<Vec<u8>>> {
        let end = layout::end_of(&layout::chunks(stream));
        let (mut keys, mut rest) = (Vec::new(), Some(layout::chunk(stream, first)));
        while let Some(start) = rest.filter(|_| keys.len() < most) {
            let found;
            (found, rest) = self.0.scan(&start, &end, (most - keys.len()) as u32, false)?;
            keys.extend(found.into_iter().map(|(key, _)| key));
        }
        Ok(keys)
    }

    fn cut(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        if size == 0 {
            self.discard(inode)?;
            (inode.stream, inode.stored) = (self.new_number(), 0);
            return Ok(());
        }
        let (stream, gone) = (inode.stream, size.div_ceil(CHUNK)..inode.size.div_ceil(CHUNK));
        let keys = match gone.end - gone.start {
            ..=FEW_CHUNKS => gone.map(|index| layout::chunk(stream, index)).collect(),
            _ => self.chunks(stream, gone.start, MAX_CUT_CHUNKS + 1)?,
        };
        if keys.len() > MAX_CUT_CHUNKS {
            return Err(Error::TooLarge);
        }
        keys.into_iter().try_for_each(|key| self.0.delete(key))?;
        let (last, length) = (layout::chunk(stream, size / CHUNK), (size % CHUNK) as usize);
        if length > 0 {
            let found = self.0.read(&[(last.clone(), 0, length as u32 + 1)])?.concat();
            if found.len() > length {
                self.0.set(last, &found[..length], None)?;
            }
        }
        inode.stored = inode.stored.min(size);
        Ok(())
    }

    fn file(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid("only a regular file has bytes")),
        }
    }
}
