//! The bounds on what a tenant may send. Each field is a setting of the same name.

use crate::{Error, Result};
use std::time::Duration;

/// The size of a large object's blocks, and the largest object that is stored in one piece.
pub const BLOCK_BYTES: usize = 4096;

/// The bounds on a tenant's input.
#[derive(Clone, Debug)]
pub struct Limits {
    /// The longest key, in bytes.
    pub max_key: usize,
    /// The largest object, in bytes.
    pub max_object: u64,
    /// The largest value in a cache space or through the memcached port, in bytes.
    pub max_item: usize,
    /// The bytes that one transaction may write, and the largest body that is not streamed.
    pub max_transaction: usize,
    /// The bytes that one transaction may spend on remembering its reads, or get in one read.
    pub max_read: usize,
    /// The largest module, in bytes.
    pub max_module: u64,
    /// The most operations in one batch or txn request.
    pub max_operations: usize,
    /// How deep JSON and MessagePack may nest.
    pub max_nesting: usize,
    /// How long one attempt of a function may take, host calls included.
    pub function_time: Duration,
    /// The memory of one guest instance, in bytes.
    pub function_memory: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_key: 1 << 10,
            max_object: 1 << 30,
            max_item: 1 << 20,
            max_transaction: 16 << 20,
            max_read: 64 << 20,
            max_module: 128 << 20,
            max_operations: 10_000,
            max_nesting: 128,
            function_time: Duration::from_secs(5),
            function_memory: 256 << 20,
        }
    }
}

impl Limits {
    /// Refuses a key that is empty or too long.
    pub fn check_key(&self, key: &[u8]) -> Result<()> {
        match key.len() {
            0 => Err(Error::invalid("a key must have at least one byte")),
            length if length > self.max_key => {
                Err(Error::limit(format_args!("a key of {length} bytes"), "max_key", self.max_key))
            }
            _ => Ok(()),
        }
    }

    /// Refuses an object that is too large.
    pub fn check_object(&self, size: u64) -> Result<()> {
        if size > self.max_object {
            let what = format_args!("an object of {size} bytes");
            return Err(Error::limit(what, "max_object", self.max_object));
        }
        Ok(())
    }
}

/// Refuses a name of a tenant, space, module or function that is unfit for URLs, logs or labels.
pub fn check_name(what: &str, name: &str) -> Result<()> {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if (1..=64).contains(&name.len()) && name.bytes().all(fits) && !name.starts_with(['.', '-']) {
        return Ok(());
    }
    let shown: String = name.chars().take(80).collect();
    Err(Error::invalid(format!(
        "{shown:?} cannot name a {what}: use 1 to 64 letters, digits, '_', '-' or '.', \
         and start with neither '-' nor '.'"
    )))
}
