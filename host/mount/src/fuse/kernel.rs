//! Keeps what the kernel has cached true: names for a while, and a file's bytes from one open or
//! lock to the next.

use super::Options;
use super::known::Known;
use super::listing::Listing;
use crate::process::has_signal;
use crate::session;
use crate::volume::{Handle, Volume, Wish};
use ahash::AHashMap;
use atoll_client::lock::Mode;
use atoll_fs::{Change, Error, Ino, Inode, Kind, New, Result};
use fuser::{Errno, FopenFlags, INodeNo, Notifier, OpenAccMode};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A process that waits for a lock is looked at this often, for signals.
const LOCK_PATIENCE: Duration = Duration::from_millis(200);

pub type Place<'a> = (Ino, &'a [u8]);

pub struct Kernel {
    pub volume: Arc<Volume>,
    pub options: Options,
    pub is_writable: bool,
    /// How long the kernel keeps a name or an attribute, which may have been as old when it came.
    pub ttl: Duration,
    pub has_ended: AtomicBool,
    /// Whether a handle that passes the cache by can be mapped with `MAP_SHARED`: from Linux 6.6.
    pub maps_direct_files: AtomicBool,
    pub known: Known,
    pub listings: Mutex<AHashMap<u64, Arc<Mutex<Listing>>>>,
    last_listing: AtomicU64,
    notifier: OnceLock<Notifier>,
}

impl Kernel {
    pub fn new(volume: Arc<Volume>, options: Options, is_writable: bool) -> Self {
        let (has_ended, maps_direct_files, known, listings, last_listing, notifier) =
            Default::default();
        let ttl = options.cache_time / 2;
        Self {
            volume,
            options,
            is_writable,
            ttl,
            has_ended,
            maps_direct_files,
            known,
            listings,
            last_listing,
            notifier,
        }
    }

    pub fn connect(&self, notifier: Notifier) {
        _ = self.notifier.set(notifier);
    }

    pub fn lookup(&self, place: Place<'_>) -> Result<Inode> {
        let inode = self.volume.remote().run_within(self.ttl, |fs| {
            // An error has the name checked, which has since been taken from this orphan.
            Some(fs.lookup(place)?).filter(|inode| inode.links > 0).ok_or(Error::Stale)
        })?;
        self.announce(inode.ino, place)
    }

    /// The inode that the kernel is about to be told has this name.
    pub fn announce(&self, ino: Ino, place: Place<'_>) -> Result<Inode> {
        self.volume.stat(ino, Duration::MAX).inspect(|_| self.known.note_lookup(ino, place))
    }

    pub fn create(&self, place: Place<'_>, new: New<'_>) -> Result<Inode> {
        let new = New {
            is_transactional: self.options.is_transactional && new.kind == Kind::File,
            ..new
        };
        let created = self.volume.remote().run(|fs| fs.create(place, new));
        created.inspect(|inode| self.known.note_lookup(inode.ino, place))
    }

    pub fn unlink(&self, place: Place<'_>) -> Result<()> {
        let remote = self.volume.remote();
        let keeper = self.volume.grace().keeper();
        match keeper.and_then(|keeper| remote.run(|fs| fs.unlink(place, Some(keeper)))) {
            Err(error) if error.code() == "full" => match remote.run(|fs| fs.find(place))? {
                Some(entry) if self.volume.is_open(entry.ino) => Err(error),
                _ => session::unlink(remote, place),
            },
            unlinked => unlinked.map(|orphan| self.keep(orphan)),
        }
    }

    /// Keeps an orphan for as long as a program here may use it.
    pub fn keep(&self, orphan: Option<Ino>) {
        let unknown = orphan.filter(|&orphan| !self.known.note_orphan(orphan));
        unknown.into_iter().for_each(|orphan| self.volume.abandon(orphan));
    }

    /// Opens a file as it is now, and says how the kernel is to cache its bytes.
    /// [`Error::Stale`] has the kernel look the name up again.
    pub fn open(&self, ino: Ino, access: OpenAccMode) -> Result<(Handle, FopenFlags)> {
        let place = self.known.place(ino);
        let inode = self.volume.remote().run(|fs| {
            if let Some((directory, name)) = &place
                && fs.find((*directory, name))?.is_none_or(|entry| entry.ino != ino)
            {
                return Err(Error::Stale);
            }
            fs.stat(ino)
        });
        let inode = inode.inspect_err(|_| self.known.forget_place(ino))?;
        let is_current = self.known.is_current(ino, inode.generation);
        if !is_current {
            self.invalidate(ino, false);
        }
        // All handles share the kernel's cache, so one that is to read a commit of its own cannot use it.
        let is_direct = inode.is_transactional
            && match access {
                OpenAccMode::O_RDONLY => true,
                OpenAccMode::O_WRONLY => false,
                OpenAccMode::O_RDWR => self.maps_direct_files.load(Relaxed),
            };
        let handle = self.volume.open(inode, access != OpenAccMode::O_RDONLY)?;
        if is_direct {
            let isolated = self.volume.isolate(ino, handle);
            isolated.inspect_err(|_| self.volume.release(ino, handle, None))?;
        }
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, is_current);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        Ok((handle, flags))
    }

    /// Empties a file as part of its open. The kernel leaves it to this to drop the set-id bits.
    pub fn empty(&self, ino: Ino, handle: Handle, is_root: bool) -> Result<()> {
        let mode = self.volume.stat(ino, Duration::MAX)?.mode;
        let kept = mode & if mode & 0o010 == 0 { !0o4000 } else { !0o6000 };
        if kept != mode && !is_root {
            self.volume.change(ino, Change { mode: Some(kept), ..Change::default() })?;
        }
        self.volume.truncate((ino, Some(handle), None), 0)
    }

    /// Passes on how a commit went. If writes were lost, the kernel's pages are not to be used again.
    pub fn written(&self, ino: Ino, result: Result<()>) -> Result<()> {
        result.inspect_err(|_| self.known.forget_generation(ino))
    }

    pub fn open_listing(&self) -> u64 {
        let handle = self.last_listing.fetch_add(1, Relaxed);
        self.listings.lock().insert(handle, Arc::default());
        handle
    }

    /// Takes or gives up a lock. With a `waiter`, the id of a thread, it waits until that has a signal.
    pub fn lock(
        &self,
        (ino, handle): (Ino, Handle),
        wish: Wish,
        waiter: Option<u32>,
    ) -> std::result::Result<(), Errno> {
        let patience = if waiter.is_some() { LOCK_PATIENCE } else { Duration::ZERO };
        while !self.volume.lock((ino, handle), wish, patience).map_err(super::words::errno)? {
            if has_signal(waiter.ok_or(Errno::EAGAIN)?) {
                return Err(Errno::EINTR);
            }
        }
        if wish.mode != Mode::Unlock {
            // The lock is held whether or not this works, and the next read says why it did not.
            let generation = self.volume.stat(ino, Duration::ZERO).map(|inode| inode.generation);
            if !generation.is_ok_and(|generation| self.known.is_current(ino, generation)) {
                self.invalidate(ino, true);
            }
        }
        Ok(())
    }

    /// Has the kernel drop an inode's attributes, and perhaps its bytes.
    pub fn invalidate(&self, ino: Ino, with_bytes: bool) {
        let offset = if with_bytes { 0 } else { -1 };
        _ = self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino.0), offset, 0));
    }
}
