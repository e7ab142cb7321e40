//! Whole paths and whole files, for programs that are no kernel.
//!
//! A path starts at the top of the space, with or without a slash, and so does an absolute link.
//! What is made here belongs to the owner of its directory.

use crate::{Draft, Entry, Error, Fs, Ino, Inode, Kind, New, Replace, Result, Store};

const MAX_LINKS: usize = 40;
const PAGE_ENTRIES: u32 = 1_000;

fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Where a path leads.
struct Walk {
    /// The last thing on the way that exists.
    reached: Ino,
    /// The names below that, the next one last.
    missing: Vec<Vec<u8>>,
}

impl<S: Store> Fs<S> {
    /// What a path names, after any symbolic links.
    pub fn resolve(&mut self, path: impl AsRef<[u8]>) -> Result<Ino> {
        let Walk { reached, missing } = self.walk(path.as_ref())?;
        if missing.is_empty() { Ok(reached) } else { Err(Error::NotFound) }
    }

    /// The directory that a path's last name is in, and that name.
    pub fn place<'a>(&mut self, path: &'a [u8]) -> Result<(Ino, &'a [u8])> {
        let name =
            names(path).next_back().ok_or(Error::Invalid("the top directory has no name"))?;
        Ok((self.resolve(&path[..name.as_ptr().addr() - path.as_ptr().addr()])?, name))
    }

    /// The inode that a path names.
    pub fn metadata(&mut self, path: impl AsRef<[u8]>) -> Result<Inode> {
        let ino = self.resolve(path)?;
        self.stat(ino)
    }

    /// All of a file.
    pub fn read_file(&mut self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let ino = self.resolve(path)?;
        Ok(self.read(ino, 0, u32::MAX as usize)?.0)
    }

    /// The file that a path names, which is made with this mode if it is missing.
    pub fn touch_file(&mut self, path: impl AsRef<[u8]>, mode: u16) -> Result<Ino> {
        match self.walk(path.as_ref())? {
            Walk { reached, missing } if missing.is_empty() => Ok(reached),
            Walk { reached, missing } if missing.len() == 1 => {
                self.make((reached, &missing[0]), Kind::File, mode)
            }
            Walk { .. } => Err(Error::NotFound),
        }
    }

    /// Makes or replaces a file.
    pub fn write_file(&mut self, path: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let (ino, mut draft) = (self.touch_file(path, 0o644)?, Draft::default());
        draft.truncate(0).and(draft.write(0, bytes.as_ref()))?;
        self.apply(ino, &draft).map(drop)
    }

    /// Adds to the end of a file, which is made if it is missing.
    pub fn append_file(&mut self, path: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<()> {
        let (ino, mut draft) = (self.touch_file(path, 0o644)?, Draft::default());
        draft.append(0, bytes.as_ref())?;
        self.apply(ino, &draft).map(drop)
    }

    /// Makes a directory and those above it, as far as they are missing.
    pub fn make_directories(&mut self, path: impl AsRef<[u8]>) -> Result<Ino> {
        let Walk { mut reached, missing } = self.walk(path.as_ref())?;
        for name in missing.iter().rev() {
            reached = self.make((reached, name), Kind::Directory, 0o755)?;
        }
        let is_directory = self.inode(reached)?.kind == Kind::Directory;
        if is_directory { Ok(reached) } else { Err(Error::NotDirectory) }
    }

    /// All entries of a directory, in order.
    pub fn read_directory(&mut self, path: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        let directory = self.resolve(path)?;
        if self.inode(directory)?.kind != Kind::Directory {
            return Err(Error::NotDirectory);
        }
        let (mut entries, mut first) = (Vec::new(), Some(Vec::new()));
        while let Some(name) = first {
            let page;
            (page, first) = self.list(directory, &name, PAGE_ENTRIES)?;
            entries.extend(page);
        }
        Ok(entries)
    }

    /// Deletes a file, a link or an empty directory.
    pub fn remove_path(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        let place = self.place(path.as_ref())?;
        match self.find(place)? {
            Some(Entry { kind: Kind::Directory, .. }) => self.remove_directory(place),
            _ => self.unlink(place, None).map(drop),
        }
    }

    /// Moves a file or a directory, in place of whatever has the new name.
    pub fn rename_path(&mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        let places = (self.place(from.as_ref())?, self.place(to.as_ref())?);
        self.rename(places, Replace::Yes, None).map(drop)
    }

    fn make(&mut self, place: (Ino, &[u8]), kind: Kind, mode: u16) -> Result<Ino> {
        let Inode { uid, gid, .. } = self.inode(place.0)?;
        Ok(self.create(place, New::of(kind, mode, (uid, gid)))?.ino)
    }

    fn walk(&mut self, path: &[u8]) -> Result<Walk> {
        let mut ahead: Vec<_> = names(path).rev().map(<[u8]>::to_vec).collect();
        let (mut reached, mut kind, mut links) = (Ino::ROOT, Kind::Directory, 0);
        while let Some(name) = ahead.pop() {
            if kind != Kind::Directory {
                return Err(Error::NotDirectory);
            }
            if name == b".." {
                reached = self.inode(reached)?.parent;
                continue;
            }
            match self.find((reached, &name))? {
                None => {
                    ahead.push(name);
                    break;
                }
                Some(Entry { kind: Kind::Symlink, .. }) if links == MAX_LINKS => {
                    return Err(Error::Loop);
                }
                Some(Entry { kind: Kind::Symlink, ino, .. }) => {
                    let target = self.inode(ino)?.target;
                    ahead.extend(names(&target).rev().map(<[u8]>::to_vec));
                    reached = if target.starts_with(b"/") { Ino::ROOT } else { reached };
                    links += 1;
                }
                Some(entry) => (reached, kind) = (entry.ino, entry.kind),
            }
        }
        Ok(Walk { reached, missing: ahead })
    }
}
