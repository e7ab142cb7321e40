//! The transaction that a function runs in, at the level of bytes.

use crate::backend::Backend;
use crate::buffer::Buffer;
use crate::{Entries, KeyRange, Page, Result, ScanOptions};
use std::fmt;
use std::time::Duration;

/// The most that the host gives in one call.
const MAX_RANDOM_BYTES: usize = 64 << 10;

/// How an object is found. Strings and bytes convert to keys, and a `u64` to an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name<'a> {
    /// By a key of one or more bytes.
    Key(&'a [u8]),
    /// By the id that [`Tx::allocate`] gave.
    Id(u64),
}

impl<'a, K: AsRef<[u8]> + ?Sized> From<&'a K> for Name<'a> {
    fn from(key: &'a K) -> Self {
        Self::Key(key.as_ref())
    }
}

impl From<u64> for Name<'_> {
    fn from(id: u64) -> Self {
        Self::Id(id)
    }
}

impl fmt::Display for Name<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(formatter, "{:?}", String::from_utf8_lossy(key)),
            Self::Id(id) => write!(formatter, "object {id}"),
        }
    }
}

/// What is known of an object besides its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    /// Its length in bytes.
    pub size: u64,
    /// The last commit that changed it, or 0 if this transaction has.
    pub version: u64,
    /// When it expires, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
}

/// How much a log line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Detail that a node leaves out by default.
    Debug,
    /// Something happened.
    Info,
    /// Something looks wrong.
    Warn,
    /// Something is wrong.
    Error,
}

/// One snapshot of the guest's space, plus this transaction's own writes.
///
/// An operation that fails has changed nothing, and the transaction may go on. For typed values
/// see [`Map`](crate::Map), [`Counters`](crate::Counters), [`Single`](crate::Single) and
/// [`Id`](crate::Id).
///
/// ```
/// # atoll_sdk::testing::Space::new().run(|tx| {
/// tx.set("greeting", "hello")?;
/// tx.write("greeting", 0, "j")?;
/// assert_eq!(tx.get("greeting")?.unwrap(), b"jello");
/// # Ok(()) }).unwrap();
/// ```
pub struct Tx {
    pub(crate) backend: Box<dyn Backend>,
}

impl Tx {
    pub(crate) fn new(backend: impl Backend + 'static) -> Self {
        Self { backend: Box::new(backend) }
    }

    /// Reads a whole object.
    pub fn get<'a>(&self, name: impl Into<Name<'a>>) -> Result<Option<Vec<u8>>> {
        Ok(self.backend.get(name.into())?.map(Buffer::into_vec))
    }

    /// Reads several objects, with at most one round trip to each node.
    pub fn get_many<'a>(
        &self,
        names: impl IntoIterator<Item: Into<Name<'a>>>,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        self.backend.get_many(&names.into_iter().map(Into::into).collect::<Vec<_>>())
    }

    /// Reads an object's size, version and expiry.
    pub fn stat<'a>(&self, name: impl Into<Name<'a>>) -> Result<Option<Metadata>> {
        self.backend.stat(name.into())
    }

    /// Replaces an object, which then never expires. An id must name one that exists.
    pub fn set<'a>(&self, name: impl Into<Name<'a>>, value: impl AsRef<[u8]>) -> Result<()> {
        self.backend.set(name.into(), value.as_ref(), None)
    }

    /// Replaces an object, which expires after `ttl`, rounded up to a millisecond.
    pub fn set_with_ttl<'a>(
        &self,
        name: impl Into<Name<'a>>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        let ttl_ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        self.backend.set(name.into(), value.as_ref(), Some(ttl_ms))
    }

    /// Removes an object, if it is there.
    pub fn delete<'a>(&self, name: impl Into<Name<'a>>) -> Result<()> {
        self.backend.delete(name.into())
    }

    /// Adds to a counter in decimal text; a missing one counts as 0.
    ///
    /// Adds do not conflict with each other, which is why none gives the sum. If the object is not
    /// a counter, or the sum overflows, the whole call fails when it commits.
    pub fn add<'a>(&self, name: impl Into<Name<'a>>, delta: i64) -> Result<()> {
        self.backend.add(name.into(), delta)
    }

    /// Reads the objects of a range in key order, fetching pages as they are needed.
    pub fn iter(&self, range: KeyRange, options: ScanOptions) -> Entries<'_> {
        Entries::new(self, range, options)
    }

    /// Reads one page of at most `limit` objects. A commit that adds or changes a key in the
    /// scanned part conflicts with this transaction.
    pub fn scan(&self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page> {
        self.backend.scan(range, limit, options)
    }

    /// Makes an object with a new id, in the same region as `near` if that is given.
    pub fn allocate(&self, value: impl AsRef<[u8]>, near: Option<Name<'_>>) -> Result<u64> {
        self.backend.allocate(value.as_ref(), near)
    }

    /// Reads up to `length` bytes from `offset`; fewer at the object's end.
    pub fn read<'a>(
        &self,
        name: impl Into<Name<'a>>,
        offset: u64,
        length: u32,
    ) -> Result<Option<Vec<u8>>> {
        self.backend.read(name.into(), offset, length)
    }

    /// Overwrites bytes from `offset`, growing the object with zeros as needed. A missing key is
    /// created.
    pub fn write<'a>(
        &self,
        name: impl Into<Name<'a>>,
        offset: u64,
        bytes: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.backend.write(name.into(), offset, bytes.as_ref())
    }

    /// Writes a line to the space's log, even if this attempt is then retried.
    pub fn log(&self, level: Level, message: impl fmt::Display) {
        self.backend.log(level, &message.to_string());
    }

    /// The time in milliseconds since 1970. It stands still during an attempt.
    pub fn now_ms(&self) -> u64 {
        self.backend.now_ms()
    }

    /// Fills `bytes` with randomness. On a node it is fit for secrets.
    pub fn fill_random(&self, bytes: &mut [u8]) {
        for chunk in bytes.chunks_mut(MAX_RANDOM_BYTES) {
            chunk.copy_from_slice(&self.backend.random(chunk.len() as u32));
        }
    }
}
