//! Deltas: a cell's new bytes, as the chunks in which they differ from an earlier version.

use atoll_model::{BLOCK_BYTES, Cell, Version};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

const CHUNK_BYTES: usize = 16;
/// What its version, its length and their framing take.
const HEADER_BYTES: usize = 16;
/// The most zeros that a delta may add without carrying them. It leaves room for a block or a small
/// object, and keeps a false length from taking the node's memory.
const IMPLIED_BYTES: usize = 2 * BLOCK_BYTES;

/// The way from one version of a cell to a later one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delta {
    /// `None` if the cell was absent, which for a block is all zeros.
    pub(crate) base: Option<Version>,
    length: usize,
    /// A bit for each chunk, up to the last that has changed.
    changed: Bytes,
    chunks: Bytes,
}

impl Delta {
    /// `None` unless it is shorter than `new`, and one that [`Self::apply`] takes.
    pub(crate) fn between(base: Option<&Cell>, new: &[u8]) -> Option<Self> {
        let (mut changed, mut chunks) = (Vec::new(), Vec::new());
        for (index, chunk) in new.chunks(CHUNK_BYTES).enumerate() {
            let old =
                base.map_or(Some(&[0; CHUNK_BYTES][..]), |it| it.bytes.get(index * CHUNK_BYTES..));
            if !old.is_some_and(|old| old.starts_with(chunk)) {
                changed.resize(index / 8 + 1, 0u8);
                changed[index / 8] |= 1 << (index % 8);
                chunks.extend_from_slice(chunk);
            }
        }
        let (changed, chunks) = (changed.into(), chunks.into());
        Some(Self { base: base.map(|it| it.version), length: new.len(), changed, chunks })
            .filter(|delta| delta.size() < new.len())
            .filter(|delta| delta.is_in_reach(base.map_or(0, |it| it.bytes.len())))
    }

    /// The new bytes, given those of the base. `None` if its parts do not fit each other.
    pub(crate) fn apply(&self, base: &[u8]) -> Option<Vec<u8>> {
        if !self.is_in_reach(base.len()) {
            return None;
        }
        let mut bytes = vec![0; self.length];
        let kept = base.len().min(self.length);
        bytes[..kept].copy_from_slice(&base[..kept]);
        let has_changed = |index: &usize| self.changed[index / 8] >> (index % 8) & 1 == 1;
        let mut chunks = &self.chunks[..];
        for index in (0..self.changed.len() * 8).filter(has_changed) {
            let place = bytes.chunks_mut(CHUNK_BYTES).nth(index)?;
            place.copy_from_slice(chunks.split_off(..place.len())?);
        }
        chunks.is_empty().then_some(bytes)
    }

    fn is_in_reach(&self, base_bytes: usize) -> bool {
        self.length <= base_bytes + self.chunks.len() + IMPLIED_BYTES
    }

    pub(super) fn size(&self) -> usize {
        HEADER_BYTES + self.changed.len() + self.chunks.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delta_gives_the_new_bytes_however_they_were_changed_cut_or_grown() {
        let (mut rng, mut made) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..2_000 {
            let bytes: Vec<_> = (0..rng.usize(..600)).map(|_| rng.u8(..20) / 19).collect();
            let mut new = bytes.clone();
            new.resize((new.len() + rng.usize(..40)).saturating_sub(rng.usize(..40)), 0);
            for _ in 0..rng.usize(..20).min(new.len()) {
                let at = rng.usize(..new.len());
                new[at] = rng.u8(..);
            }
            let base = Some(Cell { version: Version(1), bytes }).filter(|_| rng.u8(..4) > 0);
            if let Some(delta) = Delta::between(base.as_ref(), &new) {
                assert_eq!(delta.apply(&base.map(|it| it.bytes).unwrap_or_default()), Some(new));
                made += 1;
            }
        }
        assert!(made > 1_000, "{made}");
    }

    #[test]
    fn a_delta_whose_parts_do_not_fit_is_refused() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..2_000 {
            let base = Cell { version: Version(1), bytes: vec![7; rng.usize(200..600)] };
            let mut new = base.bytes.clone();
            for _ in 0..rng.usize(1..5) {
                new[rng.usize(..base.bytes.len())] = 8;
            }
            let mut delta = Delta::between(Some(&base), &new).unwrap();
            let (mut changed, mut chunks) = (delta.changed.to_vec(), delta.chunks.to_vec());
            let bit = rng.usize(..changed.len() * 8);
            match rng.u8(..6) {
                0 => chunks.truncate(rng.usize(..chunks.len())),
                1 => chunks.resize(chunks.len() + rng.usize(1..40), 8),
                2 => changed[bit / 8] ^= 1 << (bit % 8),
                3 => changed.push(rng.u8(1..)),
                4 => delta.length = rng.usize(..chunks.len()),
                _ => delta.length = usize::MAX >> rng.u32(..usize::BITS - 16),
            }
            (delta.changed, delta.chunks) = (changed.into(), chunks.into());
            assert_eq!(delta.apply(&base.bytes), None, "{delta:?}");
        }
    }

    #[test]
    fn no_delta_is_made_that_would_be_refused_for_its_length() {
        let zeros = vec![0; IMPLIED_BYTES];
        assert_eq!(Delta::between(None, &zeros).unwrap().apply(&[]), Some(zeros));
        assert!(Delta::between(None, &[0; IMPLIED_BYTES + 1]).is_none());
    }

    #[test]
    fn a_change_at_the_end_of_a_block_takes_a_chunk_and_a_bitmap_of_32_bytes() {
        let (base, mut new) = (Cell { version: Version(1), bytes: vec![0; 4_097] }, vec![0; 4_097]);
        new[4_095] = 1;
        for base in [Some(&base), None] {
            assert_eq!(Delta::between(base, &new).unwrap().size(), HEADER_BYTES + 32 + 16);
            assert!(Delta::between(base, &[1; 4_097]).is_none());
        }
    }
}
