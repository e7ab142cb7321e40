//! The bytes of large objects: runs of blocks.
//!
//! Besides its blocks a run has a record, which gives its size. Every change to the run rewrites the
//! record without reading it, so the record's version is the object's, yet writers of different blocks
//! do not conflict. A record with an expiry belongs to a run that is being staged or has been
//! replaced, and the sweeper deletes the run when it passes.

use crate::cells::{Cells, FETCH_CELLS};
use atoll_model::{
    BLOCK_BYTES, CellKey, CellRef, Content, Error, Head, Result, Run, RunId, Version,
};
use std::ops::Range;

const BLOCK: u64 = BLOCK_BYTES as u64;

fn blocks_of(bytes: Range<u64>) -> Range<u32> {
    (bytes.start / BLOCK) as u32..bytes.end.div_ceil(BLOCK) as u32
}

/// The size that a run's record gives.
pub(crate) fn recorded_size(record: &Head) -> Result<u64> {
    match &record.content {
        Content::Inline(bytes) => bytes.as_slice().try_into().ok().map(u64::from_le_bytes),
        Content::Run(_) => None,
    }
    .ok_or_else(|| Error::internal("the record of a large object is damaged"))
}

impl Cells {
    pub(crate) fn new_run(&mut self) -> Run {
        let id = RunId(self.cluster.shard(self.snapshot.space.lane).random().to_be_bytes());
        self.made_runs.push(id);
        Run { id, size: 0 }
    }

    pub(crate) fn put_record(&mut self, owner: &CellKey, run: Run, expires_at_ms: Option<u64>) {
        let content = Content::Inline(run.size.to_le_bytes().into());
        self.put(CellKey::run(run.id, owner), Head::new(content, expires_at_ms));
    }

    /// Makes `run` the content of `owner`.
    pub(crate) fn put_run(&mut self, owner: CellKey, run: Run, expires_at_ms: Option<u64>) {
        self.put_record(&owner, run, None);
        self.put(owner, Head::new(Content::Run(run), expires_at_ms));
    }

    /// Writes whole blocks from `offset`, which is at the start of one.
    pub(crate) fn put_blocks(&mut self, run: RunId, offset: u64, bytes: &[u8]) {
        for (index, block) in ((offset / BLOCK) as u32..).zip(bytes.chunks(BLOCK_BYTES)) {
            let mut content = Vec::with_capacity(block.len() + 1);
            content.extend_from_slice(block);
            self.put(CellKey::block(run, index), Head::plain(content));
        }
    }

    /// The bytes of a range of a run, and the latest version among their blocks.
    pub(crate) async fn read_run(
        &mut self,
        run: RunId,
        range: Range<u64>,
    ) -> Result<(Vec<u8>, Version)> {
        if range.is_empty() {
            return Ok(Default::default());
        }
        self.check_read(range.end - range.start)?;
        let keys: Vec<_> =
            blocks_of(range.clone()).map(|index| CellKey::block(run, index)).collect();
        // Callers add a byte.
        let (mut bytes, mut latest) =
            (Vec::with_capacity(keys.len() * BLOCK_BYTES + 1), Version::default());
        let mut append = |block: Option<CellRef<'_>>| {
            let end = bytes.len() + BLOCK_BYTES;
            if let Some(block) = block {
                bytes.extend_from_slice(block.bytes);
                latest = latest.max(block.version);
            }
            bytes.resize(end, 0);
        };
        for keys in keys.chunks(FETCH_CELLS) {
            let shown = self.show_at_hand(keys, &mut append)?;
            for block in self.get_many(&keys[shown..]).await? {
                append(match &block {
                    Some((version, Head { content: Content::Inline(bytes), .. })) => {
                        Some(CellRef { version: *version, bytes })
                    }
                    _ => None,
                });
            }
        }
        bytes.drain(..(range.start % BLOCK) as usize);
        bytes.truncate((range.end - range.start) as usize);
        Ok((bytes, latest))
    }

    /// Widens a write at `offset` to whole blocks, with what the run has around it. Only the
    /// blocks at its two ends are read, and only if it does not cover them.
    pub(crate) async fn widen(
        &mut self,
        run: Run,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(u64, Vec<u8>)> {
        let (start, end) = (offset - offset % BLOCK, offset + bytes.len() as u64);
        let (mut whole, _) = self.read_run(run.id, start..offset).await?;
        whole.extend_from_slice(bytes);
        whole
            .extend(self.read_run(run.id, end..end.next_multiple_of(BLOCK).min(run.size)).await?.0);
        Ok((start, whole))
    }
}
