//! Ranges of keys, and reading them page by page.

use crate::{Result, Tx};

/// Pages start small, since all that is fetched can conflict, and double up to a bound.
const FIRST_PAGE: u32 = 16;
const LARGEST_PAGE: u32 = 1024;

/// The keys from `start` up to, but without, `end`. The default is all keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyRange {
    /// The first key that may be in the range.
    pub start: Vec<u8>,
    /// The first key past the range, if there is one.
    pub end: Option<Vec<u8>>,
}

impl KeyRange {
    /// The keys that start with `prefix`.
    pub fn with_prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let last = prefix.iter().rposition(|&byte| byte != u8::MAX);
        let end = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { start: prefix.to_vec(), end }
    }
}

/// How to scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanOptions {
    /// From the end of the range towards its start.
    pub reverse: bool,
    /// Leave the values empty.
    pub keys_only: bool,
}

/// One step of a scan. It may be short, or empty, and still have a rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// Keys with their values, in the scan's order.
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    /// What is still to be scanned.
    pub rest: Option<KeyRange>,
}

/// The keys and values of a range, from [`Tx::iter`]. It ends after an error.
///
/// Writes made while iterating show only in the pages that are yet to be fetched.
pub struct Entries<'a> {
    tx: &'a Tx,
    options: ScanOptions,
    page: std::vec::IntoIter<(Vec<u8>, Vec<u8>)>,
    rest: Option<KeyRange>,
    limit: u32,
}

impl<'a> Entries<'a> {
    pub(crate) fn new(tx: &'a Tx, range: KeyRange, options: ScanOptions) -> Self {
        Self { tx, options, page: Vec::new().into_iter(), rest: Some(range), limit: FIRST_PAGE }
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(entry) = self.page.next() {
                return Some(Ok(entry));
            }
            match self.tx.scan(self.rest.take()?, self.limit, self.options) {
                Ok(page) => (self.page, self.rest) = (page.entries.into_iter(), page.rest),
                Err(error) => return Some(Err(error)),
            }
            self.limit = LARGEST_PAGE.min(self.limit * 2);
        }
    }
}
