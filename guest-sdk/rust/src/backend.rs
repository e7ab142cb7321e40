//! What stands behind a [`crate::Tx`] and a [`crate::Job`]: the host, or the in-memory space of a test.

use crate::buffer::{Buffer, Writer};
use crate::{
    Caller, Consistency, Hint, KeyRange, Later, Level, LockMode, Metadata, Name, Page, Result,
    ScanOptions,
};

/// Keys or values, one after the other.
#[derive(Default)]
pub(crate) struct Joined {
    pub bytes: Vec<u8>,
    pub lengths: Vec<u32>,
}

impl Joined {
    const MISSING: u32 = u32::MAX;

    /// Adds one, or one that is missing.
    #[inline]
    pub fn push(&mut self, written: Option<&Writer>) {
        let start = self.bytes.len();
        written.inspect(|written| written.append_to(&mut self.bytes));
        self.lengths.push(written.map_or(Self::MISSING, |_| (self.bytes.len() - start) as u32));
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<&[u8]>> {
        let mut rest = &self.bytes[..];
        let lengths =
            self.lengths.iter().map(|&length| Some(length).filter(|&it| it != Self::MISSING));
        lengths.map(move |length| rest.split_off(..length? as usize))
    }
}

/// The imports of `wit/space.wit`, one for one.
pub(crate) trait Backend {
    fn get(&self, name: Name<'_>) -> Result<Option<Buffer>>;
    /// It leaves `keys` as they were.
    fn get_joined(&self, keys: &mut Joined) -> Result<Joined>;
    fn get_many(&self, names: &[Name<'_>]) -> Result<Vec<Option<Vec<u8>>>>;
    fn stat(&self, name: Name<'_>) -> Result<Option<Metadata>>;
    fn set(&self, name: Name<'_>, value: &[u8], ttl_ms: Option<u64>) -> Result<()>;
    fn update(&self, name: Name<'_>, value: &[u8]) -> Result<()>;
    fn delete(&self, name: Name<'_>) -> Result<()>;
    fn add(&self, name: Name<'_>, delta: i64) -> Result<()>;
    fn scan(&self, range: KeyRange, limit: u32, options: ScanOptions) -> Result<Page>;
    fn allocate(&self, value: &[u8], near: Option<Name<'_>>) -> Result<u64>;
    fn read(&self, name: Name<'_>, offset: u64, length: u32) -> Result<Option<Vec<u8>>>;
    fn write(&self, name: Name<'_>, offset: u64, bytes: &[u8]) -> Result<()>;
    fn log(&self, level: Level, message: &str);
    fn now_ms(&self) -> u64;
    fn random(&self, length: u32) -> Vec<u8>;
    fn caller(&self) -> Caller;
    fn enqueue(&self, later: Later, at_ms: u64) -> Result<String>;
    fn cancel(&self, id: &str) -> Result<bool>;
}

/// The interfaces `jobs` and `locks` of `wit/space.wit`, one for one.
pub(crate) trait JobBackend {
    fn allow_local_commits(&self, is_allowed: bool);
    fn begin(&self, level: Consistency);
    fn commit(&self) -> Result<bool>;
    fn abort(&self) -> bool;
    fn wait(&self, timeout_ms: Option<u64>) -> bool;
    fn hint(&self, name: Name<'_>, hint: Hint) -> Result<()>;
    fn sync(&self) -> Result<()>;
    fn barrier(&self, number: u32) -> Result<()>;
    fn progress(&self, done: u64, total: u64);
    fn lock(&self, name: &[u8], mode: LockMode, timeout_ms: Option<u64>) -> Result<bool>;
    fn unlock(&self, names: &[Vec<u8>]) -> Result<()>;
}
