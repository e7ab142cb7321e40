//! What a mount keeps between transactions: its open files, and its locks.

mod ahead;
mod file;
mod locks;
mod reader;

pub use locks::{Owner, Wish};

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

/// One opening of a file. No two have the same number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle(pub u64);

impl Handle {
    pub fn may_write(self) -> bool {
        self.0 % 2 == 1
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
    pub fn new(remote: Arc<Remote>, session: Session, lease: Duration) -> Self {
        let (locks, (dirty_bytes, unwanted)) = (Locks::new(session, lease), Default::default());
        let grace = Grace::new(remote.clone(), session);
        let shared = Arc::new(Shared { remote, session, grace, locks, dirty_bytes, unwanted });
        Self { shared, files: Mutex::default(), handles: AtomicU64::new(0) }
    }

    pub fn remote(&self) -> &Remote {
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

    /// Opens a file that has just been read.
    pub fn open(&self, inode: Inode, may_write: bool) -> Result<Handle> {
        let (ino, handle) =
            (inode.ino, Handle(self.handles.fetch_add(2, Relaxed) + u64::from(may_write)));
        let new = || (0, Arc::new(Mutex::new(File::new(self.shared.clone(), inode))));
        self.files.lock().entry(ino).or_insert_with(new).0 += 1;
        self.stat(ino, Duration::MAX).inspect_err(|_| self.close(ino))?;
        self.file(ino)?.lock().open(handle);
        Ok(handle)
    }

    /// Has a handle's direct reads be of one commit at a time.
    pub fn isolate(&self, ino: Ino, handle: Handle) -> Result<()> {
        self.file(ino)?.lock().isolate(handle)
    }

    /// Undoes an [`Self::open`], and ends the handle's `flock` if it has one. The kernel may by now
    /// have given that owner's number to another handle, whose lock must stay.
    pub fn release(&self, ino: Ino, handle: Handle, flock: Option<Owner>) {
        let Ok(file) = self.file(ino) else { return };
        let mut file = file.lock();
        file.release(handle);
        if let Some(owner) = flock.filter(|owner| file.lockers.get(owner) == Some(&handle)) {
            _ = self.unlock(ino, Some(&mut file), Wish::all(owner, Mode::Unlock));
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
        (ino, direct): (Ino, Option<(Handle, Duration)>),
        (offset, length): (u64, usize),
        reply: impl FnOnce(Result<&[u8]>),
    ) {
        let (remote, file) = (&self.shared.remote, self.file(ino));
        let Ok(mut file) = file.as_ref().map(|file| file.lock()) else {
            return reply(Err(Error::Stale));
        };
        let commit = direct.map(|(handle, age)| file.commit_for(handle, (offset, length), age));
        let commit = match commit.transpose() {
            Ok(commit) => commit.flatten(),
            Err(error) => return reply(Err(error)),
        };
        if let Some(bytes) = commit.as_ref().and_then(|commit| commit.part(offset, length)) {
            drop(file);
            return reply(Ok(bytes));
        }
        let Some(size) = file.clean_size() else {
            return reply(file.read_dirty(offset, length).as_deref().map_err(Error::clone));
        };
        let chunks = file.ahead.chunks_for(remote, (ino, size), (offset, length));
        drop(file);
        let wanted = commit.map(|commit| commit.generation);
        let parts = chunks.as_ref().and_then(|chunks| {
            let parts = chunks.iter().map(|it| it.part(remote, (offset, length), wanted));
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
        (ino, handle, thread): (Ino, Handle, u32),
        write: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let file = self.file(ino)?;
        let mut file = file.lock();
        file.note_writer(thread);
        file.edit(handle, time_of(SystemTime::now()), write)
    }

    /// Sets a file's size. Through a handle of a transactional file, that is like any write. But with
    /// no `thread` it is part of an open, and the opener's `close` does not commit it.
    pub fn truncate(
        &self,
        (ino, handle, thread): (Ino, Option<Handle>, Option<u32>),
        size: u64,
    ) -> Result<()> {
        let cut = |handle, is_write| {
            let file = self.file(ino)?;
            let mut file = file.lock();
            thread.into_iter().for_each(|thread| file.note_writer(thread));
            file.edit(handle, time_of(SystemTime::now()), |draft| draft.truncate(size))?;
            if is_write && file.is_transactional() { Ok(()) } else { file.commit() }
        };
        if let Some(handle) = handle {
            return cut(handle, handle.may_write());
        }
        let handle = self.open(self.stat(ino, Duration::MAX)?, false)?;
        let result = cut(handle, false);
        self.close(ino);
        result
    }

    pub fn change(&self, ino: Ino, change: Change) -> Result<()> {
        let file = self.file(ino);
        let mut file = file.as_ref().ok().map(|file| file.lock());
        file.iter_mut().zip(change.modified).for_each(|(file, time)| file.set_modified(time));
        self.remote().run(|fs| fs.change(ino, change))
    }

    pub fn sync(&self, ino: Ino, handle: Handle) -> Result<()> {
        self.file(ino)?.lock().sync(handle)
    }

    /// A thread closes a descriptor that may write.
    pub fn flush(&self, ino: Ino, handle: Handle, thread: u32) -> Result<()> {
        self.file(ino)?.lock().flush(handle, thread)
    }

    /// Who has a lock that is in the way.
    pub fn blocker(&self, ino: Ino, wish: Wish) -> Result<Option<Hold>> {
        Ok(self.shared.locks.test(self.remote(), ino, wish)?.blocker)
    }

    /// Takes or gives up a lock, and says whether that was granted within `patience`. Whoever has
    /// it next sees all that was written under it.
    pub fn lock(
        &self,
        (ino, handle): (Ino, Handle),
        wish: Wish,
        patience: Duration,
    ) -> Result<bool> {
        let file = self.file(ino)?;
        let mut file = file.lock();
        if wish.mode == Mode::Unlock {
            return self.unlock(ino, Some(&mut file), wish).map(|()| true);
        }
        file.lockers.insert(wish.owner, handle);
        if self.shared.locks.owners(ino).contains(&wish.owner) {
            file.commit()?;
        }
        drop(file);
        let is_granted = self.shared.locks.set(self.remote(), ino, wish, patience)?;
        if is_granted {
            self.file(ino)?.lock().note_lock(handle, wish.start == 0 && wish.end.is_none());
        }
        Ok(is_granted)
    }

    pub fn unlock_all(&self, ino: Ino, owner: Owner) -> Result<()> {
        let file = self.file(ino).ok();
        let mut file = file.as_ref().map(|file| file.lock());
        file.iter_mut().for_each(|file| _ = file.lockers.remove(&owner));
        self.unlock(ino, file.as_deref_mut(), Wish::all(owner, Mode::Unlock))
    }

    /// The file is held meanwhile, so that no commit is fenced by what is given up.
    fn unlock(&self, ino: Ino, file: Option<&mut File>, wish: Wish) -> Result<()> {
        if !self.shared.locks.owners(ino).contains(&wish.owner) {
            return Ok(());
        }
        let committed = file.map_or(Ok(()), File::commit);
        committed.and(self.shared.locks.set(self.remote(), ino, wish, Duration::ZERO).map(drop))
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
    pub fn tidy(&self, is_thorough: bool) {
        for file in self.open_files() {
            file.try_lock().into_iter().for_each(|mut file| file.write_back());
        }
        let unwanted = std::mem::take(&mut *self.shared.unwanted.lock());
        let mut tidied = purge(self.remote(), &unwanted);
        if tidied.is_err() {
            self.shared.unwanted.lock().extend(unwanted);
        } else if is_thorough {
            tidied = collect(self.remote(), Some(self.shared.session));
        }
        _ = tidied.inspect_err(|error| tracing::warn!("cannot delete what is unused: {error}"));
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
