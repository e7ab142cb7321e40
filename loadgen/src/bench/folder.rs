//! The files of a data folder. A node that runs may delete any of them at any time.

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Every file under a folder, sorted.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut found: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    found.sort();
    found
}

/// The room that the files take on their disk.
pub fn allocated_bytes(folder: &Path) -> u64 {
    files(folder).iter().filter_map(|file| file.metadata().ok()).map(|it| 512 * it.blocks()).sum()
}

/// Makes `to` a copy of `from`, whatever it had before.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    if to.exists() {
        fs::remove_dir_all(to)?;
    }
    let status = Command::new("cp").arg("-a").args([from, to]).status().context("cannot run cp")?;
    ensure!(status.success(), "cannot copy {}", from.display());
    Ok(())
}

/// Has the kernel drop the clean pages of these files, and of no others.
pub fn drop_page_cache(folder: &Path) -> Result<()> {
    let mut opened = files(folder).into_iter().filter_map(|file| File::open(file).ok());
    Ok(opened.try_for_each(|file| fadvise(&file, 0, None, Advice::DontNeed))?)
}
