//! An open directory, read a page at a time.

use crate::Remote;
use atoll_fs::{Entry, Ino, Kind, Result};
use std::time::Duration;

const PAGE_ENTRIES: u32 = 2_000;

/// The kernel reads on from a count of entries. The space reads on from a name, so no entry that
/// stays is skipped or repeated, whatever others do meanwhile.
#[derive(Default)]
pub struct Listing {
    /// How many entries came before the page.
    before: u64,
    page: Vec<Entry>,
    next: Option<Vec<u8>>,
}

impl Listing {
    /// Some entries from the one at `offset` on. There are none only at the end.
    pub fn from(&mut self, remote: &Remote, directory: Ino, offset: u64) -> Result<&[Entry]> {
        if offset == 0 || offset < self.before {
            let parent = remote.run_within(Duration::MAX, |fs| fs.stat(directory))?.parent;
            let dot =
                |(name, ino): (&str, _)| Entry { name: name.into(), ino, kind: Kind::Directory };
            let page = [(".", directory), ("..", parent)].map(dot).into();
            *self = Self { before: 0, page, next: Some(Vec::new()) };
        }
        while offset >= self.before + self.page.len() as u64
            && let Some(first) = &self.next
        {
            let (page, next) = remote.run(|fs| fs.list(directory, first, PAGE_ENTRIES))?;
            *self = Self { before: self.before + self.page.len() as u64, page, next };
        }
        Ok(self.page.get((offset - self.before) as usize..).unwrap_or_default())
    }
}
