//! What a mount keeps between transactions: its open files, and its locks.

mod file;
mod local_locks;
mod locks;
mod read_ahead;
mod snapshots;

pub use locks::{LockRequest, Owner};

use crate::Remote;
use crate::grace::Grace;
use crate::remote::{Attempt, time_of};
use crate::session::{collect, purge};
use ahash::AHashMap;
use atoll_client::lock::{Hold, Mode};
use atoll_fs::{Change, Draft, Error, Fs, Ino, Inode, Result, Session};
use file::File;
use locks::Locks;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

/// The kernel's id for an inode, under which it caches one size and one set of pages.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Node(pub u64);

impl Node {
    /// The node of an inode that needs no alias.
    pub fn of(ino: Ino) -> Self {
        Self(ino.0)
    }
}

/// One opening of a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle {
    pub ino: Ino,
    pub node: Node,
    /// No two have the same. It is odd for one that may write.
    pub number: u64,
}

impl Handle {
    pub fn may_write(self) -> bool {
        self.number % 2 == 1
    }
}

/// Some consecutive bytes of a file.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub offset: u64,
    pub length: usize,
}

impl Extent {
    fn end(self) -> u64 {
        self.offset.saturating_add(self.length as u64)
    }

    /// Its part of `bytes`, which lie at `start` in the file.
    fn within(self, bytes: &[u8], start: u64) -> &[u8] {
        let index = |at: u64| at.saturating_sub(start).min(bytes.len() as u64) as usize;
        &bytes[index(self.offset)..index(self.end())]
    }
}

type OpenFile = Arc<Mutex<File>>;

/// What a volume shares with its files, and with their commits in the background.
pub struct Shared {
    remote: Arc<Remote>,
    session: Session,
    grace: Grace,
    locks: Locks,
    dirty_bytes: AtomicUsize,
    /// Orphans that are to be deleted.
    unwanted: Mutex<Vec<Ino>>,
}

impl Shared {
    /// A transaction that commits only if this mount still has the locks that it took on a file.
    fn run_fenced<T>(
        &self,
        ino: Ino,
        mut body: impl FnMut(&mut Fs<Attempt<'_>>) -> Result<T>,
    ) -> Result<T> {
        let locks =
            Vec::from_iter(self.locks.owners(ino).into_iter().map(|it| self.locks.names(ino, it)));
        self.remote.run(|fs| {
            locks.iter().for_each(|(lock, owner)| fs.store().fence(lock, owner));
            body(fs)
        })
    }
}

pub struct Volume {
    shared: Arc<Shared>,
    /// Each with the number of times that it is open.
    files: Mutex<AHashMap<Ino, (usize, OpenFile)>>,
    handles: AtomicU64,
}

impl Volume {
    /// With no session it is read-only.
    pub fn new(remote: Arc<Remote>, session: Option<Session>, lease: Duration) -> Self {
        let (locks, (dirty_bytes, unwanted)) = (Locks::new(session, lease), Default::default());
        let session = session.unwrap_or(Session(0));
        let grace = Grace::new(remote.clone(), session);
        let shared = Arc::new(Shared { remote, session, grace, locks, dirty_bytes, unwanted });
        Self { shared, files: Mutex::default(), handles: AtomicU64::new(0) }
    }

    pub fn remote(&self) -> &Arc<Remote> {
        &self.shared.remote
    }

    pub fn grace(&self) -> &Grace {
        &self.shared.grace
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.files.lock().contains_key(&ino)
    }

    /// An inode as it was up to `age` ago, with this mount's pending writes.
    pub fn stat(&self, ino: Ino, age: Duration) -> Result<Inode> {
        let fetch = || self.remote().run_within(age, |fs| fs.stat(ino));
        self.file(ino).map_or_else(|_| fetch(), |file| file.lock().stat(fetch))
    }

    /// As [`Self::stat`], with the size of the commit that a node is pinned to.
    pub fn stat_node(&self, ino: Ino, node: Node, age: Duration) -> Result<Inode> {
        let mut inode = self.stat(ino, age)?;
        if let Ok(file) = self.file(ino) {
            inode.size = file.lock().snapshots.size_for(node, &inode)?;
        }
        Ok(inode)
    }

    /// Whether any descriptor reads a file one commit at a time.
    pub fn has_readers(&self, ino: Ino) -> bool {
        self.file(ino).is_ok_and(|file| file.lock().snapshots.has_readers())
    }

    /// The node through which to open a file that has just been read.
    pub fn node_for(&self, inode: &Inode) -> Node {
        self.file(inode.ino).map_or(Node::of(inode.ino), |it| it.lock().snapshots.node_for(inode))
    }

    /// Opens a file that has just been read.
    pub fn open(&self, inode: Inode, node: Node, may_write: bool) -> Result<Handle> {
        let (ino, number) = (inode.ino, self.handles.fetch_add(2, Relaxed) + u64::from(may_write));
        let new = || (0, Arc::new(Mutex::new(File::new(self.shared.clone(), inode, node))));
        self.files.lock().entry(ino).or_insert_with(new).0 += 1;
        self.stat(ino, Duration::MAX).inspect_err(|_| self.close(ino))?;
        let handle = Handle { ino, node, number };
        self.file(ino)?.lock().open(handle);
        Ok(handle)
    }

    /// Has a handle read one commit at a time. Gives the size of the commit, if it has taken one.
    pub fn isolate(&self, handle: Handle) -> Result<Option<u64>> {
        self.file(handle.ino)?.lock().isolate(handle)
    }

    /// Lets the pages of a handle's node, which are about to be dropped, be of a later commit.
    pub fn unpin_pages(&self, handle: Handle) {
        _ = self.file(handle.ino).map(|file| file.lock().snapshots.unpin_pages(handle.node));
    }

    /// Undoes an [`Self::open`], and ends the handle's `flock` if it has one. The kernel may by now
    /// have given that owner's number to another handle, whose lock must stay.
    pub fn release(&self, handle: Handle, flock: Option<Owner>) {
        let ino = handle.ino;
        let Ok(file) = self.file(ino) else { return };
        let mut file = file.lock();
        file.release(handle);
        if let Some(owner) = flock.filter(|owner| file.lockers.get(owner) == Some(&handle)) {
            _ = self.unlock(ino, Some(&mut file), LockRequest::all(owner, Mode::Unlock));
        }
        file.lockers.retain(|_, locker| *locker != handle);
        drop(file);
        self.close(ino);
    }

    /// After the last, all of the file's locks are given up.
    fn close(&self, ino: Ino) {
        let owners = self.shared.locks.owners(ino);
        let mut files = self.files.lock();
        let Some((opens, _)) = files.get_mut(&ino) else { return };
        *opens -= 1;
        if *opens == 0 {
            files.remove(&ino);
            drop(files);
            owners.into_iter().for_each(|owner| _ = self.unlock_all(ino, owner));
        }
    }

    /// Hands `reply` the bytes, which are fewer only at the file's end. A read that is `direct` is
    /// for one handle and not for the kernel's cache, and comes with how far behind it may be.
    pub fn read(
        &self,
        handle: Handle,
        extent: Extent,
        direct: Option<Duration>,
        reply: impl FnOnce(Result<&[u8]>),
    ) {
        let (remote, ino, file) = (&self.shared.remote, handle.ino, self.file(handle.ino));
        let Ok(mut file) = file.as_ref().map(|file| file.lock()) else {
            return reply(Err(Error::Stale));
        };
        let commit = match file.commit_for(handle, extent, direct) {
            Ok(commit) => commit,
            Err(error) => return reply(Err(error)),
        };
        if let Some(bytes) = commit.as_ref().and_then(|commit| commit.part(extent)) {
            drop(file);
            return reply(Ok(bytes));
        }
        let wanted = commit.map(|commit| commit.generation);
        let chunks = match file.clean_size() {
            Some(size) => file.ahead.chunks_for(remote, ino, size, extent),
            None if wanted.is_some() => None,
            None => return reply(file.read_dirty(extent).as_deref().map_err(Error::clone)),
        };
        drop(file);
        let Extent { offset, length } = extent;
        let parts = chunks.as_ref().and_then(|chunks| {
            let parts = chunks.iter().map(|it| it.part(remote, extent, wanted));
            parts.collect::<Option<Vec<_>>>()
        });
        match parts.as_deref() {
            Some([whole]) => reply(Ok(whole)),
            Some(parts) if parts.iter().map(|part| part.len()).sum::<usize>() == length => {
                reply(Ok(&parts.concat()))
            }
            _ => match remote.run(|fs| fs.read(ino, offset, length)) {
                Ok((_, inode)) if wanted.is_some_and(|it| it != inode.generation) => {
                    reply(Err(Error::Stale))
                }
                Ok((bytes, _)) => reply(Ok(&bytes)),
                Err(error) => reply(Err(error)),
            },
        }
    }

    /// Has a thread's `write` go to the file's draft.
    pub fn write(
        &self,
        handle: Handle,
        thread: u32,
        write: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let file = self.file(handle.ino)?;
        let mut file = file.lock();
        file.note_writer(thread);
        file.edit(handle, time_of(SystemTime::now()), write)
    }

    /// Sets a file's size. Through a handle of a transactional file, that is like any write. But with
    /// no `thread` it is part of an open, and the opener's `close` does not commit it.
    pub fn truncate(&self, handle: Handle, thread: Option<u32>, size: u64) -> Result<()> {
        let file = self.file(handle.ino)?;
        let mut file = file.lock();
        thread.into_iter().for_each(|thread| file.note_writer(thread));
        file.edit(handle, time_of(SystemTime::now()), |draft| draft.truncate(size))?;
        if handle.may_write() && file.is_transactional() { Ok(()) } else { file.commit() }
    }

    /// Sets a file's size with no handle, and commits that.
    pub fn truncate_node(&self, ino: Ino, node: Node, size: u64) -> Result<()> {
        let handle = self.open(self.stat(ino, Duration::MAX)?, node, false)?;
        let result = self.truncate(handle, None, size);
        self.close(ino);
        result
    }

    pub fn change(&self, ino: Ino, change: Change) -> Result<()> {
        let file = self.file(ino);
        let mut file = file.as_ref().ok().map(|file| file.lock());
        file.iter_mut().zip(change.modified).for_each(|(file, time)| file.set_modified(time));
        self.remote().run(|fs| fs.change(ino, change))
    }

    pub fn sync(&self, handle: Handle) -> Result<()> {
        self.file(handle.ino)?.lock().sync(handle)
    }

    /// A thread closes a descriptor that may write.
    pub fn flush(&self, handle: Handle, thread: u32) -> Result<()> {
        self.file(handle.ino)?.lock().flush(handle, thread)
    }

    /// Who has a lock that is in the way.
    pub fn blocker(&self, ino: Ino, wanted: LockRequest) -> Result<Option<Hold>> {
        Ok(self.shared.locks.test(self.remote(), ino, wanted)?.blocker)
    }

    /// Takes or gives up a lock, and says whether that was granted within `timeout`. Whoever has
    /// it next sees all that was written under it.
    pub fn lock(&self, handle: Handle, wanted: LockRequest, timeout: Duration) -> Result<bool> {
        let ino = handle.ino;
        let file = self.file(ino)?;
        let mut file = file.lock();
        if wanted.mode == Mode::Unlock {
            return self.unlock(ino, Some(&mut file), wanted).map(|()| true);
        }
        file.lockers.insert(wanted.owner, handle);
        if self.shared.locks.owners(ino).contains(&wanted.owner) {
            file.commit()?;
        }
        drop(file);
        let is_granted = self.shared.locks.set(self.remote(), ino, wanted, timeout)?;
        if is_granted {
            self.file(ino)?.lock().snapshots.note_lock(handle, wanted.is_whole());
        }
        Ok(is_granted)
    }

    pub fn unlock_all(&self, ino: Ino, owner: Owner) -> Result<()> {
        let file = self.file(ino).ok();
        let mut file = file.as_ref().map(|file| file.lock());
        file.iter_mut().for_each(|file| _ = file.lockers.remove(&owner));
        self.unlock(ino, file.as_deref_mut(), LockRequest::all(owner, Mode::Unlock))
    }

    /// The file is held meanwhile, so that no commit is fenced by what is given up.
    fn unlock(&self, ino: Ino, file: Option<&mut File>, wanted: LockRequest) -> Result<()> {
        if !self.shared.locks.owners(ino).contains(&wanted.owner) {
            return Ok(());
        }
        let committed = file.map_or(Ok(()), File::commit);
        committed.and(self.shared.locks.set(self.remote(), ino, wanted, Duration::ZERO).map(drop))
    }

    /// Renews its hold on locks and on orphans.
    pub fn renew(&self) {
        self.shared.locks.renew_all(self.remote());
        self.shared.grace.renew();
    }

    /// Has an orphan deleted soon.
    pub fn abandon(&self, orphan: Ino) {
        self.shared.unwanted.lock().push(orphan);
    }

    /// Commits the writes that have waited long enough, and deletes the orphans that it has given
    /// up. If it `is_thorough`, it also deletes what others have left.
    pub fn clean_up(&self, is_thorough: bool) {
        for file in self.open_files() {
            file.try_lock().into_iter().for_each(|mut file| file.write_back());
        }
        let unwanted = std::mem::take(&mut *self.shared.unwanted.lock());
        let mut cleaned = purge(self.remote(), &unwanted);
        if cleaned.is_err() {
            self.shared.unwanted.lock().extend(unwanted);
        } else if is_thorough {
            cleaned = collect(self.remote(), Some(self.shared.session));
        }
        _ = cleaned.inspect_err(|error| tracing::warn!("cannot delete what is unused: {error}"));
    }

    /// Commits the writes of all plain files, as the mount ends.
    pub fn sync_plain(&self) -> Result<()> {
        let sync = |file: &mut File| if file.is_transactional() { Ok(()) } else { file.commit() };
        let synced: Vec<_> = self.open_files().iter().map(|file| sync(&mut file.lock())).collect();
        synced.into_iter().collect()
    }

    fn open_files(&self) -> Vec<OpenFile> {
        self.files.lock().values().map(|(_, file)| file.clone()).collect()
    }

    fn file(&self, ino: Ino) -> Result<OpenFile> {
        self.files.lock().get(&ino).map(|(_, file)| file.clone()).ok_or(Error::Stale)
    }
}
