//! Snapshot reads of a transactional file: a descriptor reads one commit, whatever others commit.
//!
//! The space keeps an old version for only seconds, so a commit is copied here, in one read. If
//! there is no room for that, the descriptor notes the commit's generation, and its reads fail once
//! the file has another.
//!
//! `read` passes the kernel's cache by, so each descriptor can be given its own commit. But `fstat`,
//! mappings and `sendfile` go by the size and the pages that the kernel keeps for each [`Node`]. So
//! descriptors pin their node to their commit, and whoever looks the file up after a later commit
//! gets a new node: an alias with the same inode number.

use super::{Extent, Handle, Node};
use crate::Remote;
use crate::remote::random;
use ahash::AHashMap;
use atoll_fs::{Inode, Result};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

/// The largest file that is copied, and the copies of all files together.
const MAX_COPY_BYTES: usize = 32 << 20;
const MAX_COPIED_BYTES: usize = 256 << 20;

static COPIED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A file as one commit left it.
pub struct Commit {
    pub generation: u64,
    size: u64,
    copy: Option<(Vec<u8>, Reservation)>,
    /// The last generation that was found not to extend it.
    diverged: AtomicU64,
}

/// A part of [`COPIED_BYTES`].
struct Reservation(usize);

impl Reservation {
    fn new(bytes: u64) -> Option<Self> {
        let bytes = usize::try_from(bytes).ok().filter(|&bytes| bytes <= MAX_COPY_BYTES)?;
        let (reservation, before) = (Self(bytes), COPIED_BYTES.fetch_add(bytes, Relaxed));
        (before + bytes <= MAX_COPIED_BYTES).then_some(reservation)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        COPIED_BYTES.fetch_sub(self.0, Relaxed);
    }
}

impl Commit {
    /// The commit that `known` shows, or a later one. Descriptors share the `last` that was fetched.
    fn latest(remote: &Remote, known: &Inode, last: &mut Weak<Self>) -> Result<Arc<Self>> {
        if let Some(commit) = last.upgrade().filter(|it| it.generation == known.generation) {
            return Ok(commit);
        }
        let fetch = |wants_copy: bool| {
            remote.run(|fs| {
                let Inode { generation, size, .. } = fs.stat(known.ino)?;
                let copy = match Reservation::new(size).filter(|_| wants_copy) {
                    Some(room) => Some((fs.read(known.ino, 0, room.0)?.0, room)),
                    None => None,
                };
                Ok(Arc::new(Self { generation, size, copy, diverged: AtomicU64::new(generation) }))
            })
        };
        let commit = match fetch(true) {
            // The cluster's `max_read` is lower.
            Err(error) if error.code() == "limit_exceeded" => fetch(false),
            commit => commit,
        }?;
        *last = Arc::downgrade(&commit);
        Ok(commit)
    }

    /// Some of its bytes, if it has been copied.
    pub fn part(&self, extent: Extent) -> Option<&[u8]> {
        self.copy.as_ref().map(|(bytes, _)| extent.within(bytes, 0))
    }

    /// The latest commit if that is known to have only appended to this one, and else this one.
    fn extended(
        self: Arc<Self>,
        remote: &Remote,
        now: &Inode,
        last: &mut Weak<Self>,
    ) -> Result<Arc<Self>> {
        let may_extend = now.size > self.size && self.diverged.load(Relaxed) != now.generation;
        let Some((old, _)) = self.copy.as_ref().filter(|_| may_extend) else { return Ok(self) };
        let later = Self::latest(remote, now, last)?;
        if later.copy.as_ref().is_some_and(|(new, _)| new.starts_with(old)) {
            return Ok(later);
        }
        self.diverged.store(later.generation, Relaxed);
        Ok(self)
    }
}

/// What one descriptor reads.
#[derive(Default)]
struct Reader {
    commit: Option<Arc<Commit>>,
    /// How far it has read from the start with no gap. `None` before its first read.
    read_to: Option<u64>,
    /// Whether the mount has been granted a lock on the file since the commit was taken.
    is_before_lock: bool,
}

impl Reader {
    /// Its commit, unless a read from the start would begin a new pass, at the latest one.
    fn unfinished(&self) -> Option<&Arc<Commit>> {
        let commit = self.commit.as_ref().filter(|_| !self.is_before_lock)?;
        self.read_to.is_none_or(|read_to| read_to < commit.size).then_some(commit)
    }
}

/// The commits that the descriptors of one open file read.
pub struct Snapshots {
    remote: Arc<Remote>,
    /// A handle that is not here reads the file as it is at each moment.
    readers: AHashMap<Handle, Reader>,
    /// The commits from which nodes' pages have been filled.
    paged: AHashMap<Node, Arc<Commit>>,
    last: Weak<Commit>,
    /// What a look-up gives. It changes only when it must, so that writers share their pages.
    node: Node,
}

impl Snapshots {
    pub fn new(remote: Arc<Remote>, node: Node) -> Self {
        Self { remote, readers: AHashMap::new(), paged: AHashMap::new(), last: Weak::new(), node }
    }

    pub fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    /// The node through which to open the file as it is `now`.
    pub fn node_for(&mut self, now: &Inode) -> Node {
        if self.pinned(self.node).is_some_and(|commit| commit.generation != now.generation) {
            self.node = Node(random());
        }
        self.node
    }

    /// Has a handle read one commit at a time. With `now` it takes its commit at once, and else at
    /// its first read. Gives that commit's size.
    pub fn add(&mut self, handle: Handle, now: Option<&Inode>) -> Result<Option<u64>> {
        let commit = now.map(|now| self.pinned_or_latest(handle.node, now)).transpose()?;
        let size = commit.as_ref().map(|commit| commit.size);
        self.readers.insert(handle, Reader { commit, ..Reader::default() });
        Ok(size)
    }

    pub fn remove(&mut self, handle: Handle) {
        self.readers.remove(&handle);
        if !self.is_read_through(handle.node) {
            self.unpin_pages(handle.node);
        }
    }

    /// A mount's programs see each other's writes at once.
    pub fn note_write(&mut self, handle: Handle) {
        self.readers.remove(&handle);
        self.readers.values_mut().for_each(|reader| *reader = Reader::default());
        self.unpin_pages(handle.node);
    }

    /// A handle has been granted a lock, and is to see what was written before. Locks of ranges let
    /// others commit meanwhile by design, so their taker reads the file as it is from then on.
    /// The taker may read through another handle, so each of those starts its next pass anew.
    pub fn note_lock(&mut self, handle: Handle, is_whole: bool) {
        self.readers.values_mut().for_each(|reader| reader.is_before_lock = true);
        match self.readers.get_mut(&handle) {
            Some(reader) if is_whole => *reader = Reader::default(),
            _ => self.remove(handle),
        }
    }

    pub fn unpin_pages(&mut self, node: Node) {
        self.paged.remove(&node);
    }

    /// The size that a node shows of a file that is as `now`. It follows appends, which mix nothing.
    pub fn size_for(&mut self, node: Node, now: &Inode) -> Result<u64> {
        let pinned = self.pinned(node).filter(|commit| commit.generation != now.generation);
        let Some(pinned) = pinned else { return Ok(now.size) };
        if pinned.copy.is_none() {
            // Reads fail from here on. A follower of the file's end should try one, and find out.
            return Ok(pinned.size.max(now.size));
        }
        let extended = pinned.clone().extended(&self.remote, now, &mut self.last)?;
        let commits = self.readers.values_mut().flat_map(|reader| &mut reader.commit);
        for commit in commits.chain(self.paged.values_mut()).filter(|it| Arc::ptr_eq(it, &pinned)) {
            *commit = extended.clone();
        }
        Ok(extended.size)
    }

    /// The commit from which to fill a node's pages. `clean` is the file, unless it has a draft.
    pub fn for_pages(&mut self, node: Node, clean: Option<&Inode>) -> Result<Option<Arc<Commit>>> {
        if let Some(now) = clean.filter(|_| self.is_read_through(node)) {
            let commit = self.pinned_or_latest(node, now)?;
            self.paged.insert(node, commit);
        }
        Ok(self.paged.get(&node).cloned())
    }

    /// The commit from which to serve a reader's `read`. `stat` gives the file's inode.
    ///
    /// It moves on to a later commit only where that mixes nothing: when a new pass over the file
    /// begins, and at the file's end, if all that was read is also the start of the later commit.
    pub fn for_read(
        &mut self,
        handle: Handle,
        extent: Extent,
        stat: impl FnOnce() -> Result<Inode>,
    ) -> Result<Option<Arc<Commit>>> {
        let Some(reader) = self.readers.get_mut(&handle) else { return Ok(None) };
        let is_mid_pass = extent.offset > 0 && reader.read_to.is_some();
        let kept = if is_mid_pass { reader.commit.as_ref() } else { reader.unfinished() };
        let commit = match kept.cloned() {
            None => {
                let commit = Commit::latest(&self.remote, &stat()?, &mut self.last)?;
                *reader = Reader::default();
                commit
            }
            Some(commit) if extent.offset < commit.size || commit.copy.is_none() => commit,
            Some(commit) => match stat() {
                Ok(now) => commit.extended(&self.remote, &now, &mut self.last)?,
                // A file that another mount has deleted still ends where its commit does.
                Err(_) => commit,
            },
        };
        let read_to = reader.read_to.unwrap_or(0);
        let reached = if extent.offset <= read_to { extent.end().min(commit.size) } else { 0 };
        reader.read_to = Some(read_to.max(reached));
        reader.commit = Some(commit.clone());
        Ok(Some(commit))
    }

    /// The commit of a node's pages, or else the oldest that is being read through it.
    fn pinned(&self, node: Node) -> Option<Arc<Commit>> {
        let readers = self.readers.iter().filter(|(handle, _)| handle.node == node);
        let unfinished = readers.filter_map(|(_, reader)| reader.unfinished());
        self.paged.get(&node).or_else(|| unfinished.min_by_key(|it| it.generation)).cloned()
    }

    fn pinned_or_latest(&mut self, node: Node, now: &Inode) -> Result<Arc<Commit>> {
        self.pinned(node).map_or_else(|| Commit::latest(&self.remote, now, &mut self.last), Ok)
    }

    fn is_read_through(&self, node: Node) -> bool {
        self.readers.keys().any(|handle| handle.node == node)
    }
}
