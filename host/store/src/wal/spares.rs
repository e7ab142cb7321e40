//! Segments that are no longer needed, and wait to be written over.
//!
//! A write over blocks that a file has changes no metadata, and finds its pages in the cache. So it
//! is synced in half the time of one that makes the file grow, with a third of the processor's.

use super::segment::sync_folder_of;
use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const EXTENSION: &str = "spare";

/// The oldest first. A new segment takes one if there is any, so they and the log together are never
/// larger than the log has been.
#[derive(Default)]
pub struct Spares(VecDeque<(Instant, PathBuf)>);

impl Spares {
    /// Deletes those that an earlier run has left.
    pub fn delete_all_in(folder: &Path) -> io::Result<()> {
        for file in fs::read_dir(folder)? {
            let path = file?.path();
            if path.extension().is_some_and(|it| it == EXTENSION) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes a segment out of the log. That is so once the folder is synced.
    pub fn add(&mut self, segment: &Path) -> io::Result<()> {
        let spare = segment.with_extension(EXTENSION);
        match fs::rename(segment, &spare) {
            Ok(()) => self.0.push_back((Instant::now(), spare)),
            Err(error) if error.kind() == ErrorKind::StorageFull => fs::remove_file(segment)?,
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Gives a spare the name `path`, and says whether there was one. It is the newest, so that those
    /// which are never needed grow old.
    pub fn move_to(&mut self, path: &Path) -> bool {
        self.0.pop_back_if(|(_, spare)| fs::rename(spare, path).is_ok()).is_some()
    }

    /// Deletes the oldest if it has waited for `age`, and gives it.
    pub fn delete(&mut self, age: Duration) -> io::Result<Option<File>> {
        let Some((_, path)) = self.0.front().filter(|(added, _)| added.elapsed() >= age) else {
            return Ok(None);
        };
        let (path, file) = (path.clone(), File::open(path).ok());
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => self.0.pop_front(),
        };
        sync_folder_of(&path).map(|()| file)
    }
}
