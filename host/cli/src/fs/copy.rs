//! `atoll fs cp`.

use super::{bytes, each_entry};
use crate::output::note;
use anyhow::{Context, Result, ensure};
use atoll_fs::{Inode, Kind, New};
use atoll_mount::{Remote, download, upload};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

/// A copy, with what it has done so far.
pub struct Copy {
    pub recursive: bool,
    pub files: u64,
    pub bytes: u64,
}

impl Copy {
    fn count(&mut self, bytes: u64) {
        (self.files, self.bytes) = (self.files + 1, self.bytes + bytes);
    }

    pub fn put(&mut self, remote: &Arc<Remote>, from: &Path, to: &Path) -> Result<()> {
        let target = remote.run(|fs| fs.metadata(bytes(to)));
        let is_into =
            target.is_ok_and(|it| it.kind == Kind::Directory) || bytes(to).ends_with(b"/");
        let to = from.file_name().filter(|_| is_into).map_or(to.into(), |name| to.join(name));
        let above = to.parent().unwrap_or(&to);
        remote.run(|fs| fs.make_directories(bytes(above))).context(above.display().to_string())?;
        if from == "-" {
            self.count(upload(remote, bytes(&to), 0o644, io::stdin())?);
            return Ok(());
        }
        let found = from.metadata().with_context(|| from.display().to_string())?;
        self.put_one(remote, from, &found, &to)
    }

    fn put_one(
        &mut self,
        remote: &Arc<Remote>,
        from: &Path,
        found: &fs::Metadata,
        to: &Path,
    ) -> Result<()> {
        let named = || format!("{} to {}", from.display(), to.display());
        if found.is_dir() {
            ensure!(self.recursive, "{} is a directory; give -r", from.display());
            remote.run(|fs| fs.make_directories(bytes(to))).with_context(named)?;
            for entry in fs::read_dir(from).with_context(named)? {
                let entry = entry?;
                self.put_one(
                    remote,
                    &entry.path(),
                    &entry.metadata()?,
                    &to.join(entry.file_name()),
                )?;
            }
        } else if found.is_symlink() {
            let target = fs::read_link(from).with_context(named)?;
            let linked = remote.run(|fs| {
                let place = fs.place(bytes(to))?;
                let Inode { uid, gid, .. } = fs.stat(place.0)?;
                if fs.find(place)?.is_some() {
                    fs.unlink(place, None)?;
                }
                fs.create(
                    place,
                    New { target: bytes(&target), ..New::of(Kind::Symlink, 0o777, (uid, gid)) },
                )
            });
            linked.with_context(named)?;
        } else if found.is_file() {
            let (file, mode) =
                (fs::File::open(from).with_context(named)?, found.permissions().mode());
            self.count(upload(remote, bytes(to), mode as u16, file).with_context(named)?);
        } else {
            note(&format!("left out {}, which is no file, directory or link", from.display()));
        }
        Ok(())
    }

    pub fn take(&mut self, remote: &Remote, from: &Path, to: &Path) -> Result<()> {
        let found =
            remote.run(|fs| fs.metadata(bytes(from))).context(from.display().to_string())?;
        if to == "-" {
            self.count(download(remote, found.ino, io::stdout())?);
            return Ok(());
        }
        let to = from.file_name().filter(|_| to.is_dir()).map_or(to.into(), |name| to.join(name));
        self.take_one(remote, &found, &to)
    }

    fn take_one(&mut self, remote: &Remote, found: &Inode, to: &Path) -> Result<()> {
        let named = || to.display().to_string();
        match found.kind {
            Kind::Directory => {
                ensure!(self.recursive, "that is a directory; give -r");
                // A link that an earlier copy has left must not lead this one elsewhere.
                ensure!(!to.is_symlink(), "{} is a link, not a directory", to.display());
                fs::create_dir_all(to).with_context(named)?;
                each_entry(remote, found.ino, |entry| {
                    let child = remote.run(|fs| fs.stat(entry.ino))?;
                    self.take_one(remote, &child, &to.join(OsStr::from_bytes(&entry.name)))
                })?;
            }
            Kind::Symlink => {
                _ = fs::remove_file(to);
                std::os::unix::fs::symlink(OsStr::from_bytes(&found.target), to)
                    .with_context(named)?;
            }
            Kind::File => {
                let mut builder = tempfile::Builder::new();
                builder.permissions(fs::Permissions::from_mode(u32::from(found.mode) & 0o777));
                let file = builder.tempfile_in(to.parent().unwrap_or(to)).with_context(named)?;
                let size = download(remote, found.ino, &file).with_context(named)?;
                file.persist(to).with_context(named)?;
                self.count(size);
            }
            _ => note(&format!("left out {}, which is no file, directory or link", to.display())),
        }
        Ok(())
    }
}
