//! Files with no name: those that are unlinked but in use, and those that are still being written.
//!
//! Each is owned by a session, which is an object that expires. Once that has gone they are abandoned.
//! So a program that dies leaves nothing behind for good.

use crate::{Fs, Ino, Inode, Kind, New, Result, Store, layout};

const PAGE_ORPHANS: u32 = 256;
/// Few enough that a txn's reply is short, and so is kept even when its tenant has no room.
const SWEPT_CHUNKS: usize = 96;

/// One run of a program that keeps orphans. It picks a random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Session(pub u64);

/// The session that an orphan's object names.
fn owner_of(value: &[u8]) -> Session {
    Session(value.try_into().map_or(0, u64::from_le_bytes))
}

impl<S: Store> Fs<S> {
    /// Keeps a session's orphans for this long from now.
    pub fn renew(&mut self, session: Session, seconds: u64) -> Result<()> {
        self.0.set(layout::session(session), &[], Some(seconds))
    }

    /// Gives up a session's orphans at once.
    pub fn end(&mut self, session: Session) -> Result<()> {
        self.0.delete(layout::session(session))
    }

    /// Makes an empty file with no name, to be filled and then [adopted](Self::adopt).
    pub fn create_orphan(&mut self, owner: Session) -> Result<Ino> {
        let (ino, now) = (Ino(self.new_number()), self.0.now());
        self.put(&Inode { links: 0, ..Inode::new(ino, New::of(Kind::File, 0o600, (0, 0)), now) })?;
        self.0.set(layout::whole(ino), &[], None)?;
        self.0.set(layout::orphan(ino), &owner.0.to_le_bytes(), None).map(|()| ino)
    }

    /// Deletes the first few of these, as far as they are orphans, and says how many it is done with.
    /// That may be none, if the first is large. It writes nothing but deletions.
    pub fn purge(&mut self, orphans: &[Ino]) -> Result<usize> {
        let keys: Vec<_> = orphans.iter().map(|&ino| layout::inode(ino)).collect();
        for (done, (&ino, found)) in orphans.iter().zip(self.0.get(&keys)?).enumerate() {
            let inode = found.map(|_| self.inode(ino)).transpose()?.filter(|it| it.links == 0);
            if let Some(inode) = inode
                && ((done > 0 && inode.is_large()) || !self.erode(&inode)?)
            {
                return Ok(done);
            }
            self.0.delete(layout::orphan(ino))?;
        }
        Ok(orphans.len())
    }

    /// Takes a step towards deleting a file that has one name, and says whether it is gone. This is
    /// for a tenant that is out of room: it writes nothing but deletions. Any other gives `None`.
    pub fn shed(&mut self, place: (Ino, &[u8])) -> Result<Option<bool>> {
        let inode = self.lookup(place)?;
        if inode.links != 1 {
            return Ok(None);
        }
        let is_gone = self.erode(&inode)?;
        if is_gone {
            self.0.delete(layout::entry(place.0, place.1))?;
        }
        Ok(Some(is_gone))
    }

    /// Deletes some of a file's chunks, and with the last its inode. Says whether it has.
    fn erode(&mut self, inode: &Inode) -> Result<bool> {
        self.0.delete(layout::whole(inode.ino))?;
        if !inode.is_large() {
            self.discard(inode)?;
        } else if !self.delete_chunks(inode.stream)? {
            return Ok(false);
        }
        self.0.delete(layout::inode(inode.ino)).map(|()| true)
    }

    /// Deletes some of a stream's chunks, and says whether those were all.
    fn delete_chunks(&mut self, stream: u64) -> Result<bool> {
        let chunks = self.chunks(stream, 0, SWEPT_CHUNKS)?;
        let is_all = chunks.len() < SWEPT_CHUNKS;
        chunks.into_iter().try_for_each(|key| self.0.delete(key)).map(|()| is_all)
    }

    /// Some orphans from `first` on whose sessions have ended, but for `own`'s, and where to go on.
    pub fn abandoned(
        &mut self,
        first: Ino,
        own: Option<Session>,
    ) -> Result<(Vec<Ino>, Option<Ino>)> {
        let (start, end) = (layout::orphan(first), layout::end_of(layout::ORPHANS));
        let (found, rest) = self.0.scan(&start, &end, PAGE_ORPHANS, true)?;
        let keys: Vec<_> =
            found.iter().map(|(_, value)| layout::session(owner_of(value))).collect();
        let ended = found
            .iter()
            .zip(self.0.get(&keys)?)
            .filter(|((_, value), session)| session.is_none() && Some(owner_of(value)) != own);
        let orphans = ended.filter_map(|((key, _), _)| layout::number_of(key).map(Ino)).collect();
        // The rest starts at a key, or just after one.
        let next = rest.and_then(|rest| match rest.strip_suffix(b"\0") {
            Some(last) => layout::number_of(last)?.checked_add(1),
            None => layout::number_of(&rest),
        });
        Ok((orphans, next.map(Ino)))
    }

    /// The session that owns each of these, if it is an orphan.
    pub fn owners(&mut self, orphans: &[Ino]) -> Result<Vec<Option<Session>>> {
        let keys: Vec<_> = orphans.iter().map(|&ino| layout::orphan(ino)).collect();
        Ok(self.0.get(&keys)?.iter().map(|value| value.as_deref().map(owner_of)).collect())
    }

    /// Deletes some chunks of large files that are gone. Says whether there may be more.
    pub fn sweep(&mut self) -> Result<bool> {
        let (mut start, end) = (Some(layout::GARBAGE.to_vec()), layout::end_of(layout::GARBAGE));
        while let Some(from) = start {
            let mut found;
            (found, start) = self.0.scan(&from, &end, 1, false)?;
            let Some((key, _)) = found.pop() else { continue };
            if layout::number_of(&key).map_or(Ok(true), |stream| self.delete_chunks(stream))? {
                self.0.delete(key)?;
            }
            return Ok(true);
        }
        Ok(false)
    }

    pub(crate) fn drop_link(&mut self, ino: Ino, owner: Option<Session>) -> Result<Option<Ino>> {
        let mut inode = self.inode(ino)?;
        inode.links = inode.links.saturating_sub(1);
        let owner = match owner {
            _ if inode.links > 0 => return self.put_changed(&mut inode).map(|()| None),
            None => return self.delete(&inode).map(|()| None),
            Some(owner) => owner,
        };
        self.0.set(layout::orphan(ino), &owner.0.to_le_bytes(), None)?;
        self.put_changed(&mut inode).map(|()| Some(ino))
    }

    fn delete(&mut self, inode: &Inode) -> Result<()> {
        self.discard(inode)?;
        self.0.delete(layout::inode(inode.ino))
    }
}
