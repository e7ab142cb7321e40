//! Keeps a session alive, and deletes what nobody keeps any more.

use crate::Remote;
use crate::grace::is_spared;
use crate::remote::random;
use ahash::AHashMap;
use atoll_fs::{Ino, Result, Session};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

/// The orphans in one transaction; and in one whose reply is short enough to be kept with no room.
const PURGED: usize = 128;
const PURGED_WHEN_FULL: usize = 4;

/// A thread that does something again and again, until this is dropped.
pub(crate) struct Periodic(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Periodic {
    pub fn start(pause: Duration, mut work: impl FnMut() + Send + 'static) -> Self {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                work();
            }
        });
        Self(Some((stop, thread)))
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}

/// A session that is renewed until this is dropped. It outlasts a killed process by its lease.
pub(crate) struct SessionLease {
    pub session: Session,
    remote: Arc<Remote>,
    renewing: Option<Periodic>,
}

impl SessionLease {
    pub fn start(remote: Arc<Remote>, lease: Duration) -> Result<Self> {
        let this = Self::keep(remote, lease);
        this.remote.run(|fs| fs.renew(this.session, lease.as_secs())).map(|()| this)
    }

    /// As [`Self::start`], but the session begins with its first renewal that succeeds.
    pub fn keep(remote: Arc<Remote>, lease: Duration) -> Self {
        let (session, own) = (Session(random()), remote.clone());
        let renewing = Periodic::start(lease / 3, move || {
            let renewed = own.run(|fs| fs.renew(session, lease.as_secs()));
            _ = renewed.inspect_err(|error| tracing::warn!("cannot renew the session: {error}"));
        });
        Self { session, remote, renewing: Some(renewing) }
    }
}

impl Drop for SessionLease {
    fn drop(&mut self) {
        self.renewing = None;
        _ = self.remote.run(|fs| fs.end(self.session));
    }
}

pub(crate) fn purge(remote: &Remote, mut orphans: &[Ino]) -> Result<()> {
    let mut most = PURGED;
    while !orphans.is_empty() {
        match remote.run(|fs| fs.purge(&orphans[..orphans.len().min(most)])) {
            Err(error) if error.code() == "full" && most == PURGED => most = PURGED_WHEN_FULL,
            done => orphans = &orphans[done?..],
        }
    }
    Ok(())
}

/// Deletes the orphans of sessions that have ended, and the rest of large files that are gone.
/// Those of the caller's `own` session stay, and so do those of a mount in its grace period.
pub fn collect(remote: &Remote, own: Option<Session>) -> Result<()> {
    let mut next = Some(Ino::ROOT);
    while let Some(first) = next {
        let (orphans, owners);
        (orphans, owners, next) = remote.run(|fs| {
            let (orphans, next) = fs.abandoned(first, own)?;
            fs.owners(&orphans).map(|owners| (orphans, owners, next))
        })?;
        let mut by_session = AHashMap::<Session, Vec<Ino>>::new();
        for (orphan, owner) in orphans.into_iter().zip(owners) {
            if let Some(owner) = owner {
                by_session.entry(owner).or_default().push(orphan);
            }
        }
        for (session, orphans) in by_session {
            if !is_spared(remote, session)? {
                purge(remote, &orphans)?;
            }
        }
    }
    while remote.run(|fs| fs.sweep())? {}
    Ok(())
}

/// Unlinks a file for good, even if its tenant is out of room.
pub fn unlink(remote: &Remote, place: (Ino, &[u8])) -> Result<()> {
    match remote.run(|fs| fs.unlink(place, None)) {
        Err(error) if error.code() == "full" => {
            while !remote.run(|fs| fs.shed(place)?.ok_or_else(|| error.clone()))? {}
            Ok(())
        }
        unlinked => unlinked.map(drop),
    }
}
