//! A file system in a space. It does no I/O: each method of [`Fs`] is part of one transaction, which
//! a guest, the mount or the command supplies as a [`Store`].
//!
//! An entry is an object keyed by its directory's inode number and its name. So a directory is a
//! range of keys, and is never rewritten: a create reads its parent's inode and writes only keys that
//! no other create reads. `rmdir` scans that range and deletes the inode, so of it and a create, one
//! fails. A rename moves one entry, whatever is below it.
//!
//! `layout` has the keys, `names` the operations on directories, `data` those on files' bytes,
//! `orphans` what has no name left, and `paths` the short way for programs.

mod data;
mod draft;
mod error;
mod inode;
mod layout;
mod names;
mod orphans;
mod paths;

pub use data::CHUNK_BYTES;
pub use draft::Draft;
pub use error::{Error, Result};
pub use inode::{Change, Ino, Inode, Kind, New, Time};
pub use names::{Entry, MAX_NAME_BYTES, Replace};
pub use orphans::Session;

/// Keys with their values, and the key from which to go on.
pub type Page = (Vec<(Vec<u8>, Vec<u8>)>, Option<Vec<u8>>);

/// One strictly serializable transaction.
///
/// `get` must see the transaction's own writes. `scan` and `read` need not, as long as the caller
/// does not list or read what it has changed in the same transaction.
pub trait Store {
    /// Reads whole objects.
    fn get(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>>;
    /// Reads up to `limit` objects from `start` up to `end`. Their values are empty unless asked for.
    fn scan(&mut self, start: &[u8], end: &[u8], limit: u32, with_values: bool) -> Result<Page>;
    /// Reads parts of objects, each a key, an offset and a length. A missing object is empty.
    /// These reads need not be validated: whoever writes the objects also writes their inode.
    fn read(&mut self, parts: &[(Vec<u8>, u64, u32)]) -> Result<Vec<Vec<u8>>>;
    /// Replaces an object, which expires after `ttl_seconds`.
    fn set(&mut self, key: Vec<u8>, value: &[u8], ttl_seconds: Option<u64>) -> Result<()>;
    /// Overwrites part of an object, which is made or grown as needed.
    fn write(&mut self, key: Vec<u8>, offset: u64, bytes: &[u8]) -> Result<()>;
    /// Deletes an object, if it is there.
    fn delete(&mut self, key: Vec<u8>) -> Result<()>;
    /// Adds to a counter, in conflict with no other add.
    fn add(&mut self, key: Vec<u8>, delta: i64) -> Result<()>;
    /// The time.
    fn now(&mut self) -> Time;
    /// A random number, which is to be unlike any other.
    fn random(&mut self) -> u64;
}

/// The file system, within one transaction. After an error that transaction must not commit, unless
/// the method only reads.
///
/// It checks no permissions. Those are for the kernel to enforce on a mount's users.
pub struct Fs<S>(S);

impl<S: Store> Fs<S> {
    /// The file system of the space that `store` is a transaction of. Every space has one, which is
    /// empty at first.
    pub fn new(store: S) -> Self {
        Self(store)
    }

    /// The transaction.
    pub fn store(&mut self) -> &mut S {
        &mut self.0
    }

    fn get(&mut self, key: Vec<u8>) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&[key])?.pop().flatten())
    }
}
