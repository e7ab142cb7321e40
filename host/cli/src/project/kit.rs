//! The SDKs, the WIT and the templates, which are inside the binary.

use anyhow::{Context, Result};
use std::fs;
use std::path::Path;

/// Each file's path in the checkout, and its text.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/kit.rs"));

/// The files under a folder of the checkout, with their paths from there.
pub fn files(folder: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    FILES.iter().filter_map(move |&(path, text)| {
        Some((path.strip_prefix(folder)?.strip_prefix('/')?, text))
    })
}

pub fn text(path: &str) -> &'static str {
    FILES.iter().find(|file| file.0 == path).expect("build.rs lists the file").1
}

pub fn unpack(folder: &str, destination: &Path) -> Result<()> {
    files(folder).try_for_each(|(path, text)| write(&destination.join(path), text.as_bytes()))
}

/// Leaves a file that has these bytes alone, since compilers go by its time.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|present| present == bytes) {
        return Ok(());
    }
    let made = path.parent().map_or(Ok(()), fs::create_dir_all);
    made.and_then(|()| fs::write(path, bytes))
        .with_context(|| format!("cannot write {}", path.display()))
}
