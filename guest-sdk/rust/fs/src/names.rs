//! Directories and their entries.

use crate::{Error, Fs, Ino, Inode, Kind, New, Result, Session, Store, layout};

/// The longest name of an entry.
pub const MAX_NAME_BYTES: usize = 255;
const MAX_TARGET_BYTES: usize = 4_095;
/// How far a rename looks up for the directory that it moves.
const MAX_DEPTH: usize = 4_096;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Any bytes but a slash or a zero.
    pub name: Vec<u8>,
    /// What it names.
    pub ino: Ino,
    /// What that is.
    pub kind: Kind,
}

/// What a rename does if the new name is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    /// It unlinks what has that name.
    Yes,
    /// It fails.
    No,
    /// It swaps the two, and fails if the name is not in use.
    Exchange,
}

/// A directory, and a name in it.
type Place<'a> = (Ino, &'a [u8]);

fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\0".contains(byte)) {
        return Err(Error::Invalid("a name is not empty, . or .., and has no slash or zero byte"));
    }
    Ok(())
}

fn decode(name: &[u8], bytes: &[u8]) -> Result<Entry> {
    let Some((ino, &[kind])) = bytes.split_first_chunk() else { return Err(Error::Damaged) };
    // Whoever lists a directory may go on to use its names as parts of local paths.
    check_name(name).or(Err(Error::Damaged))?;
    let kind = Kind::from_byte(kind).ok_or(Error::Damaged)?;
    Ok(Entry { name: name.into(), ino: Ino(u64::from_le_bytes(*ino)), kind })
}

impl<S: Store> Fs<S> {
    /// A directory's entry with this name.
    pub fn find(&mut self, (directory, name): Place<'_>) -> Result<Option<Entry>> {
        check_name(name)?;
        self.get(layout::entry(directory, name))?.map(|bytes| decode(name, &bytes)).transpose()
    }

    /// The inode with this name.
    pub fn lookup(&mut self, place: Place<'_>) -> Result<Inode> {
        let entry = self.find(place)?.ok_or(Error::NotFound)?;
        self.stat(entry.ino)
    }

    /// Up to `limit` entries in order, from the name `first` on, and the name to go on from.
    pub fn list(
        &mut self,
        directory: Ino,
        first: &[u8],
        limit: u32,
    ) -> Result<(Vec<Entry>, Option<Vec<u8>>)> {
        let (prefix, start) = (layout::entry(directory, b""), layout::entry(directory, first));
        let (found, rest) = self.0.scan(&start, &layout::end_of(&prefix), limit, true)?;
        let entries = found.iter().map(|(key, bytes)| decode(&key[prefix.len()..], bytes));
        Ok((entries.collect::<Result<_>>()?, rest.map(|rest| rest[prefix.len()..].into())))
    }

    /// Makes an inode under a name that is not in use.
    pub fn create(&mut self, place: Place<'_>, new: New<'_>) -> Result<Inode> {
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        let directory = self.directory(place.0)?;
        if self.find(place)?.is_some() {
            return Err(Error::Exists);
        }
        let mut inode = Inode::new(Ino(self.new_number()), new, self.0.now());
        inode.inherit(&directory);
        self.put(&inode)?;
        self.enter(place, &inode)?;
        inode.links += u32::from(inode.kind == Kind::Directory);
        Ok(inode)
    }

    /// Gives an inode another name.
    pub fn link(&mut self, ino: Ino, place: Place<'_>) -> Result<Inode> {
        self.directory(place.0)?;
        let mut inode = self.inode(ino)?;
        match inode {
            _ if self.find(place)?.is_some() => return Err(Error::Exists),
            Inode { kind: Kind::Directory, .. } => return Err(Error::IsDirectory),
            Inode { links: 0, .. } => return Err(Error::NotFound),
            _ => inode.links = inode.links.checked_add(1).ok_or(Error::Damaged)?,
        }
        self.put_changed(&mut inode)?;
        self.enter(place, &inode).map(|()| inode)
    }

    /// Takes away a name of what is no directory. If that was its last, and there is an `owner`, it
    /// stays as that session's orphan, whose number this gives.
    pub fn unlink(&mut self, place: Place<'_>, owner: Option<Session>) -> Result<Option<Ino>> {
        let entry = self.find(place)?.ok_or(Error::NotFound)?;
        if entry.kind == Kind::Directory {
            return Err(Error::IsDirectory);
        }
        self.remove(place, &entry, owner)
    }

    /// Deletes an empty directory.
    pub fn remove_directory(&mut self, place: Place<'_>) -> Result<()> {
        let entry = self.find(place)?.ok_or(Error::NotFound)?;
        if entry.kind != Kind::Directory {
            return Err(Error::NotDirectory);
        }
        self.remove(place, &entry, None).map(drop)
    }

    /// Moves an entry. What it replaces may stay as an orphan, as with [`Self::unlink`].
    pub fn rename(
        &mut self,
        (from, to): (Place<'_>, Place<'_>),
        replace: Replace,
        owner: Option<Session>,
    ) -> Result<Option<Ino>> {
        let moved = self.find(from)?.ok_or(Error::NotFound)?;
        let (_, other) = (self.directory(to.0)?, self.find(to)?);
        match (&other, replace) {
            (None, Replace::Exchange) => return Err(Error::NotFound),
            (Some(_), Replace::No) => return Err(Error::Exists),
            (Some(other), _) if other.ino == moved.ino => return Ok(None),
            _ => self.check_move(&moved, from.0, to.0)?,
        }
        let mut orphan = None;
        match &other {
            Some(other) if replace == Replace::Exchange => {
                self.check_move(other, to.0, from.0)?;
                self.leave(to, other.kind)?;
            }
            Some(other) => match (moved.kind == Kind::Directory, other.kind == Kind::Directory) {
                (true, false) => return Err(Error::NotDirectory),
                (false, true) => return Err(Error::IsDirectory),
                _ => orphan = self.remove(to, other, owner)?,
            },
            None => {}
        }
        self.leave(from, moved.kind)?;
        let swapped = other.filter(|_| replace == Replace::Exchange).map(|other| (other, from));
        for (entry, place) in [(moved, to)].into_iter().chain(swapped) {
            let mut inode = Inode { parent: place.0, ..self.inode(entry.ino)? };
            self.put_changed(&mut inode)?;
            self.enter(place, &inode)?;
        }
        Ok(orphan)
    }

    /// Refuses to move a directory below itself. Reading the way up makes two such moves conflict.
    fn check_move(&mut self, moved: &Entry, from: Ino, mut to: Ino) -> Result<()> {
        for _ in 0..MAX_DEPTH {
            if moved.kind != Kind::Directory || to == from || to == Ino::ROOT {
                return Ok(());
            }
            if to == moved.ino {
                return Err(Error::Invalid("a directory cannot be moved into itself"));
            }
            to = self.inode(to)?.parent;
        }
        Err(Error::Invalid("a directory cannot be moved over 4096 deep"))
    }

    fn directory(&mut self, ino: Ino) -> Result<Inode> {
        match self.inode(ino) {
            Ok(inode) if inode.kind != Kind::Directory => Err(Error::NotDirectory),
            Err(Error::Stale) => Err(Error::NotFound),
            found => found,
        }
    }

    fn remove(
        &mut self,
        place: Place<'_>,
        &Entry { ino, kind, .. }: &Entry,
        owner: Option<Session>,
    ) -> Result<Option<Ino>> {
        if kind != Kind::Directory {
            self.leave(place, kind)?;
            return self.drop_link(ino, owner);
        }
        let mut first = Some(Vec::new());
        while let Some(name) = first {
            let entries;
            (entries, first) = self.list(ino, &name, 1)?;
            if !entries.is_empty() {
                return Err(Error::NotEmpty);
            }
        }
        for key in [layout::inode(ino), layout::touched(ino), layout::subdirectories(ino)] {
            self.0.delete(key)?;
        }
        self.leave(place, kind).map(|()| None)
    }

    fn enter(&mut self, (directory, name): Place<'_>, inode: &Inode) -> Result<()> {
        let value = [&inode.ino.0.to_le_bytes()[..], &[inode.kind as u8]].concat();
        self.0.set(layout::entry(directory, name), &value, None)?;
        self.touch(directory, inode.kind, 1)
    }

    fn leave(&mut self, (directory, name): Place<'_>, kind: Kind) -> Result<()> {
        self.0.delete(layout::entry(directory, name))?;
        self.touch(directory, kind, -1)
    }

    /// Neither write depends on what was there, so any number of them commit in any order.
    fn touch(&mut self, directory: Ino, kind: Kind, entries: i64) -> Result<()> {
        if kind == Kind::Directory {
            self.0.add(layout::subdirectories(directory), entries)?;
        }
        let now = self.0.now();
        self.0.set(layout::touched(directory), &now.to_le_bytes(), None)
    }
}
