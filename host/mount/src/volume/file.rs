//! An open file: its writes that have not been committed, and what has been read ahead of it.
//!
//! Writes gather in a draft. One that has grown large is sent in the background, while the next one
//! fills. That of a transactional file goes to a shadow, an orphan with a copy of the file, whose
//! bytes the file takes over at the next sync.

use super::read_ahead::ReadAhead;
use super::snapshots::{Commit, Snapshots};
use super::{Extent, Handle, Node, Owner, Shared};
use crate::process::process_of;
use ahash::AHashMap;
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
    shadow: Option<Shadow>,
    draft: Draft,
    /// When the first write that is not synced came, and the time that the file is to show.
    dirty: Option<(Instant, Time)>,
    /// The draft's part of the volume's dirty bytes.
    counted: usize,
    in_flight: Option<JoinHandle<Result<Inode>>>,
    /// The handles that may write, each with why writes were lost, until its next sync reports that.
    handles: AHashMap<Handle, Option<Error>>,
    /// The processes that have written since the last sync, each with its latest thread.
    writers: Vec<(u32, Option<u64>)>,
    pub ahead: ReadAhead,
    pub snapshots: Snapshots,
    /// The handle through which each owner last asked for a lock.
    pub lockers: AHashMap<Owner, Handle>,
}

struct Shadow {
    inode: Inode,
    /// The generation of the file that it has bytes of, if it has any.
    origin: Option<u64>,
}

/// Fails if another mount has committed since a shadow was made, as one of the two would be lost.
fn ensure_origin(origin: Option<u64>, inode: &Inode) -> Result<()> {
    if origin.is_none_or(|generation| generation == inode.generation) {
        return Ok(());
    }
    let message = "another mount has committed to the transactional file meanwhile".into();
    Err(Error::Store { code: "conflict".into(), message })
}

impl File {
    pub fn new(shared: Arc<Shared>, inode: Inode, node: Node) -> Self {
        let (shadow, draft, dirty, counted, in_flight) = Default::default();
        let (handles, writers, ahead, lockers) = Default::default();
        let snapshots = Snapshots::new(shared.remote.clone(), node);
        Self {
            shared,
            inode,
            shadow,
            draft,
            dirty,
            counted,
            in_flight,
            handles,
            writers,
            ahead,
            snapshots,
            lockers,
        }
    }

    pub fn open(&mut self, handle: Handle) {
        if handle.may_write() {
            _ = self.await_sent();
            self.handles.insert(handle, None);
        }
    }

    /// Has a handle read one commit at a time. One that can only read takes its commit now, and is
    /// told its size.
    pub fn isolate(&mut self, handle: Handle) -> Result<Option<u64>> {
        let takes_commit = !handle.may_write() && self.clean_size().is_some();
        self.snapshots.add(handle, takes_commit.then_some(&self.inode))
    }

    /// The commit that a read is to be of. `None` if the handle reads the file as it is by then.
    pub fn commit_for(
        &mut self,
        handle: Handle,
        extent: Extent,
        direct: Option<Duration>,
    ) -> Result<Option<Arc<Commit>>> {
        let is_clean = self.clean_size().is_some();
        let Some(age) = direct else {
            return self.snapshots.for_pages(handle.node, is_clean.then_some(&self.inode));
        };
        let shared = self.shared.clone();
        let stat = || shared.remote.run_within(age, |fs| fs.stat(handle.ino));
        let commit = if is_clean { self.snapshots.for_read(handle, extent, stat)? } else { None };
        // The kernel does not ask for attributes before a read that passes its cache by.
        let needs_inode =
            |it: &Arc<Commit>| it.part(extent).is_none() && it.generation != self.inode.generation;
        if commit.as_ref().is_none_or(needs_inode) {
            self.stat(stat)?;
        }
        Ok(commit)
    }

    /// The kernel is done with a handle, perhaps long after its `close`.
    pub fn release(&mut self, handle: Handle) {
        self.snapshots.remove(handle);
        let was_writer = self.handles.remove(&handle).is_some();
        if was_writer && (self.handles.is_empty() || !self.is_transactional()) {
            _ = self.commit();
        }
    }

    /// The inode as this mount's users are to see it. `fetch` gives it as it is stored.
    pub fn stat(&mut self, fetch: impl FnOnce() -> Result<Inode>) -> Result<Inode> {
        _ = self.await_sent();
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
        _ = self.await_sent();
        (self.draft.is_empty() && self.shadow.is_none()).then_some(self.inode.size)
    }

    /// Reads what is stored, with the draft on top.
    pub fn read_dirty(&mut self, Extent { offset, length }: Extent) -> Result<Vec<u8>> {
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
    pub fn edit(
        &mut self,
        handle: Handle,
        now: Time,
        change: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        self.check(handle)?;
        change(&mut self.draft)?;
        self.snapshots.note_write(handle);
        self.dirty = Some((self.dirty.map_or_else(Instant::now, |(since, _)| since), now));
        if self.count() > MAX_DIRTY_BYTES || self.draft.weight() >= DRAFT_BYTES {
            self.send()?;
        }
        Ok(())
    }

    /// Keeps writes that came before from overriding a time that has been set.
    pub fn set_modified(&mut self, time: Time) {
        _ = self.await_sent();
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
    pub fn flush(&mut self, handle: Handle, thread: u32) -> Result<()> {
        self.check(handle)?;
        if self.is_transactional() {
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

    /// As [`Self::commit`], but it also says if writes were lost earlier. A handle that may write
    /// hears that once, and can then write again.
    pub fn sync(&mut self, handle: Handle) -> Result<()> {
        let committed = self.commit();
        let lost = match self.handles.get_mut(&handle) {
            Some(failure) => failure.take(),
            None => self.handles.values().find_map(Clone::clone),
        };
        lost.map_or(committed, Err)
    }

    /// Commits all writes that are pending.
    pub fn commit(&mut self) -> Result<()> {
        self.await_sent()?;
        self.writers.clear();
        let (draft, Some((_, time))) = (self.take_draft(), self.dirty.take()) else {
            return Ok(());
        };
        let (ino, target) = (self.inode.ino, self.base().ino);
        let committed = self.shared.run_fenced(ino, |fs| {
            let inode = fs.apply(target, &draft)?;
            let Some(shadow) = &self.shadow else { return Ok(inode) };
            ensure_origin(shadow.origin, &fs.stat(ino)?)?;
            fs.change(target, Change { modified: Some(time), ..Change::default() })?;
            fs.adopt(ino, target)
        });
        let inode = committed.inspect_err(|error| self.fail(error))?;
        self.shadow = None;
        self.note(inode);
        Ok(())
    }

    fn check(&self, handle: Handle) -> Result<()> {
        self.handles.get(&handle).cloned().flatten().map_or(Ok(()), Err)
    }

    /// Drops all that is pending, and has each handle that may write hear of it.
    fn fail(&mut self, error: &Error) {
        self.take_draft();
        self.dirty = None;
        self.writers.clear();
        self.shared.unwanted.lock().extend(self.shadow.take().map(|shadow| shadow.inode.ino));
        self.handles.values_mut().for_each(|failure| *failure = Some(error.clone()));
    }

    fn base(&self) -> &Inode {
        self.shadow.as_ref().map_or(&self.inode, |shadow| &shadow.inode)
    }

    fn note(&mut self, inode: Inode) {
        if inode.generation != self.inode.generation {
            self.ahead = ReadAhead::default();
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
        if let Some(shadow) = &mut self.shadow
            && draft.kept(u64::MAX) == 0
        {
            shadow.origin = None;
        }
        self.count();
        draft
    }

    fn send(&mut self) -> Result<()> {
        self.await_sent()?;
        if self.inode.is_transactional && self.shadow.is_none() {
            self.fork().inspect_err(|error| self.fail(error))?;
        }
        let (draft, shared) = (self.take_draft(), self.shared.clone());
        let (ino, target) = (self.inode.ino, self.base().ino);
        let commit = move || shared.run_fenced(ino, |fs| fs.apply(target, &draft));
        self.in_flight = Some(std::thread::spawn(commit));
        Ok(())
    }

    /// Waits for the draft that is on its way.
    fn await_sent(&mut self) -> Result<()> {
        let Some(in_flight) = self.in_flight.take() else { return Ok(()) };
        let sent = in_flight.join().expect("a commit does not panic");
        let inode = sent.inspect_err(|error| self.fail(error))?;
        match &mut self.shadow {
            Some(shadow) => shadow.inode = inode,
            None => self.note(inode),
        }
        Ok(())
    }

    /// Makes the shadow, with those of the file's bytes that the draft keeps.
    fn fork(&mut self) -> Result<()> {
        let (remote, ino) = (&self.shared.remote, self.inode.ino);
        let owner = self.shared.grace.hold()?;
        let create = remote.run(|fs| fs.create_orphan(owner).and_then(|it| fs.stat(it)));
        let shadow = self.shadow.insert(Shadow { inode: create?, origin: None });
        loop {
            let offset = shadow.inode.size;
            let length = self.draft.kept(u64::MAX).saturating_sub(offset).min(DRAFT_BYTES as u64);
            let (piece, inode) = remote.run(|fs| fs.read(ino, offset, length as usize))?;
            ensure_origin(shadow.origin.replace(inode.generation), &inode)?;
            if piece.is_empty() {
                return Ok(());
            }
            // A hole stays one.
            let (mut copy, last) = (Draft::default(), piece.len() - 1);
            let skipped = if piece.iter().all(|&byte| byte == 0) { last } else { 0 };
            copy.write(offset + skipped as u64, &piece[skipped..])?;
            shadow.inode = remote.run(|fs| fs.apply(shadow.inode.ino, &copy))?;
        }
    }
}
