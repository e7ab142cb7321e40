//! An open file: its writes that have not been committed, and what has been read ahead of it.
//!
//! Writes gather in a draft. One that has grown large is sent in the background, while the next one
//! fills. That of a transactional file goes to a shadow, an orphan with a copy of the file, whose
//! bytes the file takes over at the next sync.

use super::Shared;
use super::ahead::Ahead;
use crate::process::process_of;
use atoll_fs::{Change, Draft, Error, Inode, Result, Time};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A draft is sent once it is this heavy, or at once while all drafts together are over the most.
const DRAFT_BYTES: usize = 4 << 20;
const MAX_DIRTY_BYTES: usize = 256 << 20;
/// How long a plain file's writes wait for more.
const DRAFT_TIME: Duration = Duration::from_secs(1);

pub struct File {
    shared: Arc<Shared>,
    /// As it was last seen.
    inode: Inode,
    shadow: Option<Inode>,
    draft: Draft,
    /// When the first write that is not synced came, and the time that the file is to show.
    dirty: Option<(Instant, Time)>,
    /// The draft's part of the volume's dirty bytes.
    counted: usize,
    flight: Option<JoinHandle<Result<Inode>>>,
    /// Why writes have been lost. The next sync reports it.
    failure: Option<Error>,
    /// The processes that have written since the last sync, each with its latest thread.
    writers: Vec<(u32, Option<u64>)>,
    pub ahead: Ahead,
}

impl File {
    pub fn new(shared: Arc<Shared>, inode: Inode) -> Self {
        let (shadow, draft, dirty, counted, flight, failure, writers, ahead) = Default::default();
        Self { shared, inode, shadow, draft, dirty, counted, flight, failure, writers, ahead }
    }

    /// The inode as this mount's users are to see it. `fetch` gives it as it is stored.
    pub fn stat(&mut self, fetch: impl FnOnce() -> Result<Inode>) -> Result<Inode> {
        self.land();
        self.note(fetch()?);
        let mut inode = self.inode.clone();
        if let Some((_, time)) = self.dirty {
            inode.size = self.draft.size(self.base().size);
            inode.stored = inode.size.min(self.base().stored + self.draft.weight() as u64);
            (inode.modified, inode.changed) = (time, inode.changed.max(time));
        }
        Ok(inode)
    }

    /// Its size, if what is stored is all that there is of it.
    pub fn clean_size(&mut self) -> Option<u64> {
        self.land();
        (self.draft.is_empty() && self.shadow.is_none()).then_some(self.inode.size)
    }

    /// Reads what is stored, with the draft on top.
    pub fn read_dirty(&mut self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (base, draft) = (self.base(), &self.draft);
        let up_to = |end: u64| end.saturating_sub(offset).min(length as u64) as usize;
        let (kept, mut bytes) = (up_to(draft.kept(base.size)), Vec::new());
        if kept > 0 {
            bytes = self.shared.remote.run(|fs| fs.read(base.ino, offset, kept))?.0;
        }
        bytes.resize(up_to(draft.size(base.size)), 0);
        draft.overlay(offset, &mut bytes);
        Ok(bytes)
    }

    /// Has `change` write to the draft, or truncate it.
    pub fn edit(&mut self, now: Time, change: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        change(&mut self.draft)?;
        self.dirty = Some((self.dirty.map_or_else(Instant::now, |(since, _)| since), now));
        if self.count() > MAX_DIRTY_BYTES || self.draft.weight() >= DRAFT_BYTES {
            self.send();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Keeps writes that came before from overriding a time that has been set.
    pub fn set_modified(&mut self, time: Time) {
        self.land();
        self.dirty.iter_mut().for_each(|(_, modified)| *modified = time);
    }

    pub fn is_transactional(&self) -> bool {
        self.inode.is_transactional || self.shadow.is_some()
    }

    /// Notes that this thread is about to write.
    pub fn note_writer(&mut self, thread: u32) {
        if self.is_transactional() && self.writers.last().is_none_or(|last| last.0 != thread) {
            let process = process_of(thread);
            self.writers.retain(|writer| writer.1 != process);
            self.writers.push((thread, process));
        }
    }

    /// A thread closes a descriptor. So does every child process, and a shell right after it has
    /// opened the file, so a transactional file commits only if that process has written to it.
    pub fn flush(&mut self, thread: u32) -> Result<()> {
        if self.is_transactional() && self.failure.is_none() {
            let closer = process_of(thread);
            let is_closer = |(_, writer): &(u32, _)| [None, closer].contains(writer);
            if !self.writers.iter().any(is_closer) {
                return Ok(());
            }
        }
        self.commit()
    }

    /// Commits a plain file's writes if they have waited long enough.
    pub fn write_back(&mut self) {
        if !self.is_transactional() && self.dirty.is_some_and(|it| it.0.elapsed() >= DRAFT_TIME) {
            _ = self.commit();
        }
    }

    /// As [`Self::sync`], for a caller that may well ignore a failure, which therefore stays.
    pub fn commit(&mut self) -> Result<()> {
        self.sync().inspect_err(|error| self.failure = Some(error.clone()))
    }

    /// Commits all writes, or says why some are lost.
    pub fn sync(&mut self) -> Result<()> {
        self.land();
        self.writers.clear();
        let (draft, dirty, shadow) = (self.take_draft(), self.dirty.take(), self.shadow.take());
        let (ino, shadow) = (self.inode.ino, shadow.map(|shadow| shadow.ino));
        let committed = match (self.failure.take(), dirty) {
            (Some(error), _) => Err(error),
            (None, None) => return Ok(()),
            (None, Some((_, time))) => self.shared.run_fenced(ino, |fs| {
                let inode = fs.apply(shadow.unwrap_or(ino), &draft)?;
                let Some(shadow) = shadow else { return Ok(inode) };
                fs.change(shadow, Change { modified: Some(time), ..Change::default() })?;
                fs.adopt(ino, shadow)
            }),
        };
        if committed.is_err() {
            self.shared.unwanted.lock().extend(shadow);
        }
        committed.map(|inode| self.note(inode))
    }

    fn base(&self) -> &Inode {
        self.shadow.as_ref().unwrap_or(&self.inode)
    }

    fn note(&mut self, inode: Inode) {
        if inode.generation != self.inode.generation {
            self.ahead = Ahead::default();
        }
        self.inode = inode;
    }

    /// Brings the volume's dirty bytes up to date, and gives them.
    fn count(&mut self) -> usize {
        let more = self.draft.weight().wrapping_sub(self.counted);
        self.counted = self.draft.weight();
        self.shared.dirty_bytes.fetch_add(more, Relaxed).wrapping_add(more)
    }

    fn take_draft(&mut self) -> Draft {
        let mut draft = std::mem::take(&mut self.draft);
        draft.modified = self.dirty.map(|(_, time)| time);
        self.count();
        draft
    }

    fn send(&mut self) {
        self.land();
        if self.failure.is_none() && self.inode.is_transactional && self.shadow.is_none() {
            self.failure = self.fork().err();
        }
        let (draft, shared) = (self.take_draft(), self.shared.clone());
        let (ino, target) = (self.inode.ino, self.base().ino);
        if self.failure.is_none() {
            let commit = move || shared.run_fenced(ino, |fs| fs.apply(target, &draft));
            self.flight = Some(std::thread::spawn(commit));
        }
    }

    /// Waits for the draft that is on its way.
    fn land(&mut self) {
        match self.flight.take().map(|flight| flight.join().expect("a commit does not panic")) {
            Some(Ok(inode)) if self.shadow.is_some() => self.shadow = Some(inode),
            Some(Ok(inode)) => self.note(inode),
            Some(Err(error)) => self.failure = Some(error),
            None => {}
        }
    }

    /// Makes the shadow, with those of the file's bytes that the draft keeps.
    fn fork(&mut self) -> Result<()> {
        let (remote, ino) = (&self.shared.remote, self.inode.ino);
        let create =
            remote.run(|fs| fs.create_orphan(self.shared.session).and_then(|it| fs.stat(it)));
        let shadow = self.shadow.insert(create?);
        loop {
            let offset = shadow.size;
            let length = self.draft.kept(u64::MAX).saturating_sub(offset).min(DRAFT_BYTES as u64);
            let (piece, _) = remote.run(|fs| fs.read(ino, offset, length as usize))?;
            if piece.is_empty() {
                return Ok(());
            }
            // A hole stays one.
            let (mut copy, last) = (Draft::default(), piece.len() - 1);
            let skipped = if piece.iter().all(|&byte| byte == 0) { last } else { 0 };
            copy.write(offset + skipped as u64, &piece[skipped..])?;
            *shadow = remote.run(|fs| fs.apply(shadow.ino, &copy))?;
        }
    }
}
