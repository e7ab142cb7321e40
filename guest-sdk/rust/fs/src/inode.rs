//! Inodes: what is known of a file besides its names and its bytes.

use crate::{Entry, Error, Fs, Result, Store, layout};

/// The first byte of a stored inode.
const FORMAT: u8 = 1;
const SET_GROUP: u16 = 0o2000;

/// An inode's number. All but the root's are random, so making one conflicts with nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The top directory.
    pub const ROOT: Self = Self(1);
}

/// Nanoseconds since 1970.
pub type Time = i128;

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl Kind {
    pub(crate) fn from_byte(byte: u8) -> Option<Self> {
        use Kind::*;
        [File, Directory, Symlink, Fifo, Socket, CharDevice, BlockDevice]
            .get(byte as usize)
            .copied()
    }
}

/// A file, directory or link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inode {
    /// Its number.
    pub ino: Ino,
    /// What it is.
    pub kind: Kind,
    /// Whether the writes up to an fsync or a close appear at once. A directory hands this down.
    pub is_transactional: bool,
    /// The permission bits.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// A device's number.
    pub device: u32,
    /// How many names it has.
    pub links: u32,
    /// A file's length in bytes.
    pub size: u64,
    /// No more of those bytes than this are stored. The rest are holes.
    pub stored: u64,
    /// Rises with each change of a file's bytes.
    pub generation: u64,
    /// A directory's parent.
    pub parent: Ino,
    /// What a file's chunks are filed under.
    pub(crate) stream: u64,
    /// As it was last set. Reading does not change it.
    pub accessed: Time,
    /// When its bytes or its entries last changed.
    pub modified: Time,
    /// When anything of it last changed.
    pub changed: Time,
    /// Where a symbolic link leads.
    pub target: Vec<u8>,
}

/// An inode to make.
#[derive(Clone, Copy, Debug)]
pub struct New<'a> {
    /// What it is.
    pub kind: Kind,
    /// The permission bits.
    pub mode: u16,
    /// Its owner and its group.
    pub owner: (u32, u32),
    /// A device's number.
    pub device: u32,
    /// Where a symbolic link leads.
    pub target: &'a [u8],
    /// Makes it transactional even if its directory is not.
    pub is_transactional: bool,
}

impl New<'_> {
    /// One with no device or target.
    pub fn of(kind: Kind, mode: u16, owner: (u32, u32)) -> Self {
        Self { kind, mode, owner, device: 0, target: &[], is_transactional: false }
    }
}

/// What to set of an [`Inode`]. The fields are as there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Change {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    pub is_transactional: Option<bool>,
}

impl Inode {
    pub(crate) fn new(ino: Ino, new: New<'_>, now: Time) -> Self {
        Self {
            ino,
            kind: new.kind,
            is_transactional: new.is_transactional,
            mode: new.mode & 0o7777,
            uid: new.owner.0,
            gid: new.owner.1,
            device: new.device,
            links: 1,
            size: new.target.len() as u64,
            stored: 0,
            generation: 0,
            parent: Ino::ROOT,
            stream: ino.0,
            accessed: now,
            modified: now,
            changed: now,
            target: new.target.into(),
        }
    }

    /// Takes over what a directory hands down.
    pub(crate) fn inherit(&mut self, directory: &Self) {
        self.parent = directory.ino;
        self.is_transactional |= directory.is_transactional;
        if directory.mode & SET_GROUP != 0 {
            self.gid = directory.gid;
            self.mode |= if self.kind == Kind::Directory { SET_GROUP } else { 0 };
        }
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT, self.kind as u8, self.is_transactional.into()];
        bytes.extend(self.mode.to_le_bytes());
        bytes.extend([self.uid, self.gid, self.device, self.links].map(u32::to_le_bytes).concat());
        let numbers = [self.size, self.stored, self.generation, self.parent.0, self.stream];
        bytes.extend(numbers.map(u64::to_le_bytes).concat());
        bytes.extend([self.accessed, self.modified, self.changed].map(Time::to_le_bytes).concat());
        bytes.extend(&self.target);
        bytes
    }

    fn decode(ino: Ino, mut bytes: &[u8]) -> Option<Self> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let rest = &mut bytes;
        let [FORMAT, kind, is_transactional @ 0..=1] = take(rest)? else { return None };
        let inode = Self {
            ino,
            kind: Kind::from_byte(kind)?,
            is_transactional: is_transactional == 1,
            mode: u16::from_le_bytes(take(rest)?),
            uid: u32::from_le_bytes(take(rest)?),
            gid: u32::from_le_bytes(take(rest)?),
            device: u32::from_le_bytes(take(rest)?),
            links: u32::from_le_bytes(take(rest)?),
            size: u64::from_le_bytes(take(rest)?),
            stored: u64::from_le_bytes(take(rest)?),
            generation: u64::from_le_bytes(take(rest)?),
            parent: Ino(u64::from_le_bytes(take(rest)?)),
            stream: u64::from_le_bytes(take(rest)?),
            accessed: Time::from_le_bytes(take(rest)?),
            modified: Time::from_le_bytes(take(rest)?),
            changed: Time::from_le_bytes(take(rest)?),
            target: rest.to_vec(),
        };
        (inode.size.max(inode.stored) <= crate::data::MAX_FILE_BYTES).then_some(inode)
    }
}

impl<S: Store> Fs<S> {
    /// Gives the top directory an owner, unless it has one. Until then it is root's.
    pub fn claim_root(&mut self, owner: (u32, u32)) -> Result<()> {
        if self.get(layout::inode(Ino::ROOT))?.is_some() {
            return Ok(());
        }
        let root = Inode::new(Ino::ROOT, New::of(Kind::Directory, 0o755, owner), self.0.now());
        self.put(&root)
    }

    /// An inode. That of a directory conflicts with changes of its entries, since it has their time.
    pub fn stat(&mut self, ino: Ino) -> Result<Inode> {
        let mut inode = self.inode(ino)?;
        if inode.kind == Kind::Directory {
            let found = self.0.get(&[layout::touched(ino), layout::subdirectories(ino)])?;
            if let Some(time) = &found[0] {
                inode.modified = Time::from_le_bytes(time[..].try_into().or(Err(Error::Damaged))?);
                inode.changed = inode.changed.max(inode.modified);
            }
            let count =
                found[1].as_deref().and_then(|text| str::from_utf8(text).ok()?.parse().ok());
            inode.links = count.unwrap_or(0u32).saturating_add(2);
        }
        Ok(inode)
    }

    /// Reads at once all that [`Self::stat`] needs for these entries, for a store that caches.
    pub fn prefetch(&mut self, entries: &[Entry]) -> Result<()> {
        let directories = entries.iter().filter(|it| it.kind == Kind::Directory).map(|it| it.ino);
        let counts =
            directories.flat_map(|ino| [layout::touched(ino), layout::subdirectories(ino)]);
        let keys: Vec<_> = entries.iter().map(|it| layout::inode(it.ino)).chain(counts).collect();
        self.0.get(&keys).map(drop)
    }

    /// Sets an inode's mode, owner, times or kind of data.
    pub fn change(&mut self, ino: Ino, change: Change) -> Result<()> {
        let mut inode = self.inode(ino)?;
        inode.mode = change.mode.map_or(inode.mode, |mode| mode & 0o7777);
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.accessed = change.accessed.unwrap_or(inode.accessed);
        inode.modified = change.modified.unwrap_or(inode.modified);
        inode.is_transactional = change.is_transactional.unwrap_or(inode.is_transactional);
        if inode.kind == Kind::Directory && change.modified.is_some() {
            self.0.delete(layout::touched(ino))?;
        }
        self.put_changed(&mut inode)
    }

    /// An inode as it is stored.
    pub(crate) fn inode(&mut self, ino: Ino) -> Result<Inode> {
        match self.get(layout::inode(ino))? {
            Some(bytes) => Inode::decode(ino, &bytes).ok_or(Error::Damaged),
            None if ino == Ino::ROOT => {
                Ok(Inode::new(ino, New::of(Kind::Directory, 0o755, (0, 0)), 0))
            }
            None => Err(Error::Stale),
        }
    }

    pub(crate) fn put(&mut self, inode: &Inode) -> Result<()> {
        self.0.set(layout::inode(inode.ino), &inode.encode(), None)
    }

    pub(crate) fn put_changed(&mut self, inode: &mut Inode) -> Result<()> {
        inode.changed = self.0.now();
        self.put(inode)
    }

    /// Above the root's, and positive for programs that take it as signed.
    pub(crate) fn new_number(&mut self) -> u64 {
        (self.0.random() >> 1).max(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inode_decodes_to_itself_and_a_cut_or_later_one_to_nothing() {
        let new = New { device: 7, ..New::of(Kind::BlockDevice, 0o4751, (1_000, 100)) };
        let inode = Inode { generation: 9, stored: 3, size: 5, ..Inode::new(Ino(5), new, -12) };
        let mut bytes = inode.encode();
        assert!((0..bytes.len()).all(|end| Inode::decode(Ino(5), &bytes[..end]).is_none()));
        assert_eq!(Inode::decode(Ino(5), &bytes), Some(inode));
        bytes[0] += 1;
        assert_eq!(Inode::decode(Ino(5), &bytes), None);
    }
}
