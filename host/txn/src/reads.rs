//! What an attempt has read, and until when that holds.

use atoll_cluster::{ReadSet, Snapshot};
use atoll_model::{CellKey, Error, Head, Result};

/// What remembering a read costs besides its key.
const ENTRY_BYTES: usize = 32;
const REUSED_KEYS: usize = 256;

pub(crate) struct Reads {
    pub set: ReadSet,
    bytes: usize,
    max_bytes: usize,
    /// The earliest expiry among the cells that it saw alive.
    pub valid_until_ms: u64,
    /// Whether it saw a cell as expired by a time that is not in the log yet.
    pub needs_logged_time: bool,
}

impl Reads {
    pub fn new(max_bytes: usize) -> Self {
        let set = ReadSet::default();
        Self { set, bytes: 0, max_bytes, valid_until_ms: u64::MAX, needs_logged_time: false }
    }

    /// Takes over the list that an earlier attempt has made, unless that is long.
    pub fn reuse(&mut self, Self { set: ReadSet { mut keys, .. }, .. }: Self) {
        if keys.capacity() <= REUSED_KEYS {
            keys.clear();
            self.set.keys = keys;
        }
    }

    pub fn note(&mut self, key: &CellKey) -> Result<()> {
        self.charge(key.as_bytes().len())?;
        self.set.keys.push(key.clone());
        Ok(())
    }

    /// Counts an entry of the set, whose keys have this many bytes.
    pub fn charge(&mut self, key_bytes: usize) -> Result<()> {
        let bytes = self.bytes + key_bytes + ENTRY_BYTES;
        if bytes > self.max_bytes {
            let what = "the list of what this transaction has read";
            return Err(Error::limit(what, "max_read", self.max_bytes));
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Whether the cell with these bytes has yet to expire, which the attempt then relies on.
    pub fn is_alive(&mut self, bytes: &[u8], snapshot: &Snapshot) -> bool {
        let Some(time_ms) = Head::expiry_of(bytes) else { return true };
        if time_ms <= snapshot.time_ms {
            self.needs_logged_time |= time_ms > snapshot.logged_ms;
            return false;
        }
        self.valid_until_ms = self.valid_until_ms.min(time_ms);
        true
    }

    /// The set so far, which it then forgets.
    pub fn take(&mut self) -> ReadSet {
        self.set.normalize();
        self.bytes = 0;
        std::mem::take(&mut self.set)
    }

    pub fn to_set(&self) -> ReadSet {
        let mut set = self.set.clone();
        set.normalize();
        set
    }
}
