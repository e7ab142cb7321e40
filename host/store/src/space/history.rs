//! The old versions of a space's cells, in the order in which they were replaced.
//!
//! They are numbered, and each version has the number of the one before it. Numbers wrap, so a link
//! counts only if what it leads to was replaced by the version that it leads from.

use super::record::{CellVersion, HAS_PREVIOUS};
use atoll_model::Version;
use smallvec::SmallVec;
use std::collections::VecDeque;

struct Replaced {
    by: Version,
    version: Version,
    previous: u32,
    flags: u8,
    bytes: Option<SmallVec<[u8; 16]>>,
}

impl Replaced {
    fn memory(&self) -> usize {
        size_of::<Self>() + self.bytes.as_ref().map_or(0, SmallVec::len)
    }
}

#[derive(Default)]
pub(super) struct History {
    replaced: VecDeque<Replaced>,
    /// The number of the first of those.
    first: u32,
    pub memory: usize,
}

impl History {
    /// Keeps a version that is being replaced, and gives its number.
    #[inline]
    pub fn push(&mut self, old: CellVersion, by: Version) -> u32 {
        let CellVersion { version, previous, flags, bytes } = old;
        let replaced =
            Replaced { by, version, previous, flags, bytes: bytes.map(SmallVec::from_slice) };
        self.memory += replaced.memory();
        self.replaced.push_back(replaced);
        self.first.wrapping_add(self.replaced.len() as u32 - 1)
    }

    /// Follows a chain from `newest` to the first version that is no newer than `at`.
    #[inline]
    pub fn at<'a>(&'a self, mut newest: CellVersion<'a>, at: Version) -> Option<CellVersion<'a>> {
        while newest.version > at {
            let old = self.replaced.get(newest.previous.wrapping_sub(self.first) as usize)?;
            let &Replaced { by, version, previous, flags, .. } = old;
            let old = CellVersion { version, previous, flags, bytes: old.bytes.as_deref() };
            newest = (newest.has(HAS_PREVIOUS) && by == newest.version).then_some(old)?;
        }
        Some(newest)
    }

    /// Drops what no read at `watermark` or later can see.
    pub fn collect(&mut self, watermark: Version) {
        while let Some(old) = self.replaced.pop_front_if(|old| old.by <= watermark) {
            (self.first, self.memory) = (self.first.wrapping_add(1), self.memory - old.memory());
        }
    }

    /// Gives back the room that a long snapshot has made it take.
    pub fn shrink(&mut self) {
        self.replaced.shrink_to(2 * self.replaced.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_the_numbers_have_lapped_leads_nowhere() {
        let mut history = History::default();
        let first = |at| CellVersion { version: Version(at), previous: 0, flags: 0, bytes: None };
        let replace = |history: &mut History, old, at| CellVersion {
            previous: history.push(old, Version(at)),
            flags: HAS_PREVIOUS,
            ..first(at)
        };
        let idle = replace(&mut history, first(1), 2);
        history.collect(Version(2));
        history.first = u32::MAX;
        let busy = (4..=5).fold(first(3), |old, at| replace(&mut history, old, at));
        let version = |newest, at| history.at(newest, Version(at)).map(|found| found.version.0);
        assert_eq!([2, 3, 4].map(|at| version(busy, at)), [None, Some(3), Some(4)]);
        assert_eq!(version(idle, 1), None);
    }
}
