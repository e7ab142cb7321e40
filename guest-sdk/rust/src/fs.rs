//! The space's [file system](atoll_fs), as `atoll mount` shows it.
//!
//! What a function does to files is part of its transaction, like all else that it does.
//!
//! ```
//! # atoll_sdk::testing::Space::new().run(|tx| {
//! let mut fs = tx.fs();
//! fs.make_directories("reports/2030")?;
//! fs.write_file("reports/2030/tea.txt", "12 cups\n")?;
//! fs.rename_path("reports", "archive")?;
//! assert_eq!(fs.read_file("archive/2030/tea.txt")?, b"12 cups\n");
//! # Ok(()) }).unwrap();
//! ```

pub use atoll_fs::*;

use crate::{KeyRange, ScanOptions, Tx};
use std::time::Duration;

impl Tx {
    /// The space's file system.
    pub fn fs(&self) -> Fs<&Self> {
        Fs::new(self)
    }
}

fn refused(error: crate::Error) -> Error {
    Error::Store { code: error.code().into(), message: error.message().into() }
}

impl Store for &Tx {
    fn get(&mut self, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.get_many(keys).map_err(refused)
    }

    fn scan(&mut self, start: &[u8], end: &[u8], limit: u32, with_values: bool) -> Result<Page> {
        let range = KeyRange { start: start.into(), end: Some(end.into()) };
        let options = ScanOptions { reverse: false, keys_only: !with_values };
        let page = Tx::scan(self, range, limit, options).map_err(refused)?;
        Ok((page.entries, page.rest.map(|rest| rest.start)))
    }

    fn read(&mut self, parts: &[(Vec<u8>, u64, u32)]) -> Result<Vec<Vec<u8>>> {
        let read = |(key, offset, length): &(Vec<u8>, u64, u32)| {
            Ok(Tx::read(self, key, *offset, *length).map_err(refused)?.unwrap_or_default())
        };
        parts.iter().map(read).collect()
    }

    fn set(&mut self, key: Vec<u8>, value: &[u8], ttl_seconds: Option<u64>) -> Result<()> {
        match ttl_seconds {
            Some(seconds) => self.set_with_ttl(&key, value, Duration::from_secs(seconds)),
            None => Tx::set(self, &key, value),
        }
        .map_err(refused)
    }

    fn write(&mut self, key: Vec<u8>, offset: u64, bytes: &[u8]) -> Result<()> {
        Tx::write(self, &key, offset, bytes).map_err(refused)
    }

    fn delete(&mut self, key: Vec<u8>) -> Result<()> {
        Tx::delete(self, &key).map_err(refused)
    }

    fn add(&mut self, key: Vec<u8>, delta: i64) -> Result<()> {
        Tx::add(self, &key, delta).map_err(refused)
    }

    fn now(&mut self) -> Time {
        Time::from(self.now_ms()) * 1_000_000
    }

    fn random(&mut self) -> u64 {
        let mut bytes = [0; 8];
        self.fill_random(&mut bytes);
        u64::from_le_bytes(bytes)
    }
}
