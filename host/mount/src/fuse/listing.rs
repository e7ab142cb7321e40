//! An open directory, read a page at a time. The next page is fetched while the kernel takes this one.

use crate::Remote;
use crate::remote::MAX_CACHED_PAGE;
use atoll_fs::{Entry, Ino, Kind, Result};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

/// Those after the first, which is short enough to come soon and to be cached.
const PAGE_ENTRIES: u32 = 4_000;

/// Entries, and the name to go on from.
type Page = (Vec<Entry>, Option<Vec<u8>>);

/// The kernel reads on from a count of entries. The space reads on from a name, so no entry that
/// stays is skipped or repeated, whatever others do meanwhile.
#[derive(Default)]
pub struct Listing {
    /// How many entries came before the page.
    before: u64,
    page: Vec<Entry>,
    next: Option<Vec<u8>>,
    /// The fetch of the page at `next`.
    ahead: Option<JoinHandle<Result<Page>>>,
}

fn fetch(remote: &Remote, directory: Ino, first: &[u8]) -> Result<Page> {
    let limit = if first.is_empty() { MAX_CACHED_PAGE } else { PAGE_ENTRIES };
    remote.run(|fs| fs.list(directory, first, limit))
}

impl Listing {
    /// Some entries from the one at `offset` on. There are none only at the end.
    pub fn from(&mut self, remote: &Arc<Remote>, directory: Ino, offset: u64) -> Result<&[Entry]> {
        if offset == 0 || offset < self.before {
            let parent = remote.run_within(Duration::MAX, |fs| fs.stat(directory))?.parent;
            let dot =
                |(name, ino): (&str, _)| Entry { name: name.into(), ino, kind: Kind::Directory };
            let page = [(".", directory), ("..", parent)].map(dot).into();
            *self = Self { before: 0, page, next: Some(Vec::new()), ahead: None };
        }
        while offset >= self.before + self.page.len() as u64
            && let Some(first) = &self.next
        {
            let (page, next) = match self.ahead.take() {
                Some(ahead) => ahead.join().expect("a fetch does not panic"),
                None => fetch(remote, directory, first),
            }?;
            let ahead = next.clone().and_then(|first| {
                let remote = remote.clone();
                // Without a thread, the reader fetches it.
                std::thread::Builder::new().spawn(move || fetch(&remote, directory, &first)).ok()
            });
            *self = Self { before: self.before + self.page.len() as u64, page, next, ahead };
        }
        Ok(self.page.get((offset - self.before) as usize..).unwrap_or_default())
    }
}
