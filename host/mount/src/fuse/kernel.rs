//! Keeps what the kernel has cached true: names for a while, and a file's bytes from one open or
//! lock to the next.

use super::Options;
use super::inodes::Inodes;
use super::listing::Listing;
use super::stat_ahead::StatAhead;
use crate::process::has_signal;
use crate::remote::Attempt;
use crate::session;
use crate::volume::{Handle, LockRequest, Node, Volume};
use ahash::AHashMap;
use atoll_client::lock::Mode;
use atoll_fs::{Change, Error, Fs, Ino, Inode, Kind, New, Result};
use fuser::{Errno, FopenFlags, INodeNo, Notifier, OpenAccMode};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A process that waits for a lock is looked at this often, for signals.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(200);

pub type Place<'a> = (Ino, &'a [u8]);

pub struct Kernel {
    pub volume: Arc<Volume>,
    pub options: Options,
    /// How long the kernel keeps a name or an attribute, which may have been as old when it came.
    pub ttl: Duration,
    pub has_ended: AtomicBool,
    /// Whether a handle that passes the cache by can be mapped with `MAP_SHARED`: from Linux 6.6.
    pub maps_direct_files: AtomicBool,
    pub inodes: Inodes,
    pub listings: Mutex<AHashMap<u64, Arc<Mutex<Listing>>>>,
    stat_ahead: StatAhead,
    last_listing: AtomicU64,
    notifier: OnceLock<Notifier>,
}

impl Kernel {
    pub fn new(volume: Arc<Volume>, options: Options) -> Self {
        let (has_ended, maps_direct_files, inodes, listings, last_listing, notifier) =
            Default::default();
        let ttl = options.cache_time / 2;
        Self {
            volume,
            options,
            ttl,
            has_ended,
            maps_direct_files,
            inodes,
            listings,
            stat_ahead: StatAhead::new(ttl),
            last_listing,
            notifier,
        }
    }

    pub fn connect(&self, notifier: Notifier) {
        _ = self.notifier.set(notifier);
    }

    pub fn lookup(&self, place: Place<'_>) -> Result<(Node, Inode)> {
        let (remote, (directory, name)) = (self.volume.remote(), place);
        let find = |fs: &mut Fs<Attempt<'_>>| {
            // An error has the name checked, which has since been taken from this orphan.
            Some(fs.lookup(place)?)
                .filter(|inode| inode.links > 0)
                .map(|it| it.ino)
                .ok_or(Error::Stale)
        };
        let mut ino = if let Some(ino) = remote.recall(self.ttl, find) {
            self.stat_ahead.note_hit(directory);
            ino
        } else {
            let window = self.stat_ahead.window(directory);
            if let Some(window) = window {
                // If this fails, the look-up says why.
                _ = remote
                    .run(|fs| fs.list(directory, name, window).and_then(|it| fs.prefetch(&it.0)));
            }
            let ino = remote.run_within(self.ttl, find)?;
            self.stat_ahead.note_found(directory, window);
            ino
        };
        // An open joins the commit that its node is pinned to, so that must be the latest.
        if self.volume.has_readers(ino) {
            ino = remote.run(find)?;
        }
        self.announce(ino, place)
    }

    /// The inode that the kernel is about to be told has this name, and its node.
    pub fn announce(&self, ino: Ino, place: Place<'_>) -> Result<(Node, Inode)> {
        let inode = self.volume.stat(ino, Duration::MAX)?;
        let node = self.volume.node_for(&inode);
        self.inodes.note_lookup(node, ino, place.0, place.1);
        Ok((node, inode))
    }

    /// How long the kernel keeps a name. That of a transactional file may soon lead to another node.
    pub fn name_ttl(&self, inode: &Inode) -> Duration {
        if inode.is_transactional && inode.kind == Kind::File { Duration::ZERO } else { self.ttl }
    }

    pub fn create(&self, place: Place<'_>, new: New<'_>) -> Result<(Node, Inode)> {
        let new = New {
            is_transactional: self.options.is_transactional && new.kind == Kind::File,
            ..new
        };
        let inode = self.volume.remote().run(|fs| fs.create(place, new))?;
        let node = Node::of(inode.ino);
        self.inodes.note_lookup(node, inode.ino, place.0, place.1);
        Ok((node, inode))
    }

    pub fn unlink(&self, place: Place<'_>) -> Result<()> {
        let remote = self.volume.remote();
        let owner = self.volume.grace().hold();
        match owner.and_then(|owner| remote.run(|fs| fs.unlink(place, Some(owner)))) {
            Err(error) if error.code() == "full" => match remote.run(|fs| fs.find(place))? {
                Some(entry) if self.volume.is_open(entry.ino) => Err(error),
                _ => session::unlink(remote, place),
            },
            unlinked => unlinked.map(|orphan| self.keep(orphan)),
        }
    }

    /// Keeps an orphan for as long as a program here may use it.
    pub fn keep(&self, orphan: Option<Ino>) {
        let unknown = orphan.filter(|&orphan| !self.inodes.note_orphan(orphan));
        unknown.into_iter().for_each(|orphan| self.volume.abandon(orphan));
    }

    /// Opens a file as it is now, and says how the kernel is to cache its bytes.
    /// [`Error::Stale`] has the kernel look the name up again.
    pub fn open(&self, node: Node, access: OpenAccMode) -> Result<(Handle, FopenFlags)> {
        let ino = self.inodes.ino_of(node);
        let place = self.inodes.place(ino);
        let inode = self.volume.remote().run(|fs| {
            if let Some((directory, name)) = &place
                && fs.find((*directory, name))?.is_none_or(|entry| entry.ino != ino)
            {
                return Err(Error::Stale);
            }
            fs.stat(ino)
        });
        let inode = inode.inspect_err(|_| self.inodes.forget_place(ino))?;
        // A node's handles share its pages, so `read` must pass those by to keep a commit of its own.
        let is_direct = inode.is_transactional
            && match access {
                OpenAccMode::O_RDONLY => true,
                OpenAccMode::O_WRONLY => false,
                OpenAccMode::O_RDWR => self.maps_direct_files.load(Relaxed),
            };
        let is_current = !is_direct && self.inodes.is_current(node, &inode);
        let handle = self.volume.open(inode, node, access != OpenAccMode::O_RDONLY)?;
        if is_direct {
            self.inodes.forget_generation(ino);
            let size = self.volume.isolate(handle);
            let size = size.inspect_err(|_| self.volume.release(handle, None))?;
            // `sendfile` stops at the size that the kernel has, unasked. Storing nothing raises it.
            if let Some((kernel, size)) = self.notifier.get().zip(size) {
                _ = kernel.store(INodeNo(node.0), size, &[]);
            }
        }
        if !is_current {
            self.invalidate(node, false);
        }
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, is_current);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        Ok((handle, flags))
    }

    /// Empties a file as part of its open. The kernel leaves it to this to drop the set-id bits.
    pub fn empty(&self, handle: Handle, is_root: bool) -> Result<()> {
        let ino = handle.ino;
        let mode = self.volume.stat(ino, Duration::MAX)?.mode;
        let kept = mode & if mode & 0o010 == 0 { !0o4000 } else { !0o6000 };
        if kept != mode && !is_root {
            self.volume.change(ino, Change { mode: Some(kept), ..Change::default() })?;
        }
        self.volume.truncate(handle, None, 0)
    }

    /// Passes on how a commit went. If writes were lost, the kernel's pages are not to be used again.
    pub fn written(&self, ino: Ino, result: Result<()>) -> Result<()> {
        result.inspect_err(|_| self.inodes.forget_generation(ino))
    }

    pub fn open_listing(&self) -> u64 {
        let handle = self.last_listing.fetch_add(1, Relaxed);
        self.listings.lock().insert(handle, Arc::default());
        handle
    }

    /// Takes or gives up a lock. With a `waiter`, the id of a thread, it waits until that has a signal.
    pub fn lock(
        &self,
        handle: Handle,
        wanted: LockRequest,
        waiter: Option<u32>,
    ) -> std::result::Result<(), Errno> {
        let timeout = if waiter.is_some() { SIGNAL_INTERVAL } else { Duration::ZERO };
        while !self.volume.lock(handle, wanted, timeout).map_err(super::convert::errno)? {
            if has_signal(waiter.ok_or(Errno::EAGAIN)?) {
                return Err(Errno::EINTR);
            }
        }
        if wanted.mode != Mode::Unlock {
            // The lock is held whether or not this works, and the next read says why it did not.
            let inode = self.volume.stat(handle.ino, Duration::ZERO);
            if !inode.is_ok_and(|inode| self.inodes.is_current(handle.node, &inode)) {
                self.volume.unpin_pages(handle);
                self.invalidate(handle.node, true);
            }
        }
        Ok(())
    }

    /// Has the kernel drop a node's attributes, and perhaps its bytes.
    fn invalidate(&self, node: Node, with_bytes: bool) {
        let offset = if with_bytes { 0 } else { -1 };
        _ = self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(node.0), offset, 0));
    }
}
