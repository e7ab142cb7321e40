//! Snapshot reads of a transactional file: a descriptor reads one commit, whatever others commit.
//!
//! The space keeps an old version for only seconds, so a commit is copied here, in one read. If
//! there is no room for that, the descriptor notes the commit's generation, and its reads fail once
//! the file has another.

use crate::Remote;
use atoll_fs::{Inode, Result};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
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
    pub fn latest(remote: &Remote, known: &Inode, last: &mut Weak<Self>) -> Result<Arc<Self>> {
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
                Ok(Arc::new(Self { generation, size, copy }))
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
    pub fn part(&self, offset: u64, length: usize) -> Option<&[u8]> {
        let (bytes, _) = self.copy.as_ref()?;
        let within = |at: u64| at.min(bytes.len() as u64) as usize;
        Some(&bytes[within(offset)..within(offset.saturating_add(length as u64))])
    }

    /// Whether it is known to have only appended to `earlier`.
    fn extends(&self, earlier: &Self) -> bool {
        let copies = self.copy.as_ref().zip(earlier.copy.as_ref());
        copies.is_some_and(|((new, _), (old, _))| new.starts_with(old))
    }
}

/// What one descriptor reads.
#[derive(Default)]
pub struct Reader {
    commit: Option<Arc<Commit>>,
    /// How far it has read from the start with no gap. `None` before its first read.
    read_to: Option<u64>,
    /// The generation that it last found not to extend its commit.
    passed_over: Option<u64>,
    /// Whether the mount has been granted a lock on the file since the commit was taken.
    pub is_before_lock: bool,
}

impl Reader {
    pub fn of(commit: Arc<Commit>) -> Self {
        Self { commit: Some(commit), ..Self::default() }
    }

    /// The commit from which to serve a read. `stat` gives the file's inode, and `latest` its commit.
    ///
    /// It moves on to a later commit only where that mixes nothing: when a new pass over the file
    /// begins, and at the file's end, if all that was read is also the start of the later commit.
    pub fn commit_for(
        &mut self,
        (offset, length): (u64, usize),
        stat: impl FnOnce() -> Result<Inode>,
        latest: impl FnOnce(&Inode) -> Result<Arc<Commit>>,
    ) -> Result<Arc<Commit>> {
        let goes_on = |commit: &Arc<Commit>| match self.read_to {
            Some(read_to) => offset > 0 || (read_to < commit.size && !self.is_before_lock),
            None => commit.copy.is_some() && !self.is_before_lock,
        };
        let commit = match self.commit.clone().filter(goes_on) {
            None => {
                let commit = latest(&stat()?)?;
                *self = Self::default();
                commit
            }
            Some(commit) if offset < commit.size || commit.copy.is_none() => commit,
            // A file that another mount has deleted still ends where its commit does.
            Some(commit) => match stat() {
                Ok(now) if now.size > commit.size && self.passed_over != Some(now.generation) => {
                    let later = latest(&now)?;
                    self.passed_over = Some(later.generation);
                    if later.extends(&commit) { later } else { commit }
                }
                _ => commit,
            },
        };
        let (read_to, end) = (self.read_to.unwrap_or(0), offset.saturating_add(length as u64));
        let reached = if offset <= read_to { end.min(commit.size) } else { 0 };
        self.read_to = Some(read_to.max(reached));
        Ok(self.commit.insert(commit).clone())
    }
}
