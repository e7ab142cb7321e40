//! Writes a file on this machine that only its owner can read.
//!
//! The library's own writer leaves the mode to the umask, which usually lets every user read.

use object_store::local::LocalFileSystem;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use tokio::fs::{self, DirBuilder, File};
use tokio::io::AsyncWriteExt;

/// It is written as `NAME#NUMBER`, which the library leaves out of listings, and then renamed.
pub(crate) struct PrivateFile {
    path: PathBuf,
    /// The folders to sync: the file's own, and those above it that have gained a new one.
    folders: Vec<PathBuf>,
    /// `None` before the first write, and once it has its name.
    unfinished: Option<(PathBuf, File)>,
}

impl PrivateFile {
    /// Touches nothing yet.
    pub fn new(path: &object_store::path::Path) -> object_store::Result<Self> {
        let path = LocalFileSystem::new().path_to_filesystem(path)?;
        Ok(Self { path, folders: Vec::new(), unfinished: None })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.opened().await?.1.write_all(bytes).await
    }

    /// Gives it its name, and waits until that and its bytes are on the disk.
    pub async fn finish(&mut self) -> io::Result<()> {
        let path = self.path.clone();
        let (unfinished, file) = self.opened().await?;
        // Only a flush reports that the last write has failed.
        file.flush().await?;
        file.sync_all().await?;
        fs::rename(unfinished, path).await?;
        self.unfinished = None;
        for folder in &self.folders {
            File::open(folder).await?.sync_all().await?;
        }
        Ok(())
    }

    /// Deletes it, unless it is finished.
    pub async fn close(self) {
        if let Some((unfinished, _)) = self.unfinished {
            _ = fs::remove_file(unfinished).await;
        }
    }

    async fn opened(&mut self) -> io::Result<&mut (PathBuf, File)> {
        let unfinished = match self.unfinished.take() {
            Some(unfinished) => unfinished,
            None => {
                self.folders = make_folders(&self.path).await?;
                create_beside(&self.path).await?
            }
        };
        Ok(self.unfinished.insert(unfinished))
    }
}

/// Makes the folders that a file lacks. Gives them, and the first one above them that was there.
async fn make_folders(file: &Path) -> io::Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for folder in file.ancestors().skip(1) {
        folders.push(folder.to_owned());
        if fs::try_exists(folder).await? {
            break;
        }
    }
    if let Some(folder) = file.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder).await?;
    }
    Ok(folders)
}

async fn create_beside(path: &Path) -> io::Result<(PathBuf, File)> {
    for number in 1..=u16::MAX {
        let mut name = path.as_os_str().to_owned();
        name.push(format!("#{number}"));
        match File::options().write(true).create_new(true).mode(0o600).open(&name).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return Ok((name.into(), created?)),
        }
    }
    Err(io::Error::other("there are too many unfinished files of that name; delete them"))
}
