//! File locks, as locks of the space. Each owner's are on a lease, which the mount renews.

use super::local_locks::LocalLocks;
use crate::Remote;
use ahash::AHashMap;
use atoll_client::lock::{Mode, Reply, Request};
use atoll_fs::{Error, Ino, Result, Session};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// A process, or an open file for `flock`, as the kernel numbers it.
pub type Owner = u64;

/// What is asked for, from `start` up to `end`.
#[derive(Clone, Copy)]
pub struct LockRequest {
    pub owner: Owner,
    pub mode: Mode,
    pub start: u64,
    pub end: Option<u64>,
}

impl LockRequest {
    pub fn all(owner: Owner, mode: Mode) -> Self {
        Self { owner, mode, start: 0, end: None }
    }

    pub fn is_whole(self) -> bool {
        self.start == 0 && self.end.is_none()
    }
}

pub struct Locks {
    session: Session,
    lease: Duration,
    /// For each file, who has some of it, and until when that is certain.
    held: Mutex<AHashMap<Ino, AHashMap<Owner, Instant>>>,
    serial: AtomicU64,
    /// What a mount with no session asks in place of the space.
    local: Option<LocalLocks>,
}

impl Locks {
    pub fn new(session: Option<Session>, lease: Duration) -> Self {
        let (session, lease, local) = match session {
            Some(session) => (session, lease, None),
            None => (Session(0), Duration::from_secs(u32::MAX.into()), Some(LocalLocks::default())),
        };
        Self { session, lease, held: Mutex::default(), serial: AtomicU64::new(0), local }
    }

    pub fn owners(&self, ino: Ino) -> Vec<Owner> {
        self.held
            .lock()
            .get(&ino)
            .map(|owners| owners.keys().copied().collect())
            .unwrap_or_default()
    }

    /// What the space calls a file's lock, and an owner of it.
    pub fn names(&self, ino: Ino, owner: Owner) -> (String, String) {
        (format!(".fs/{:016x}", ino.0), format!("{:016x}/{owner:016x}", self.session.0))
    }

    /// Says who is in the way, without taking anything.
    pub fn test(&self, remote: &Remote, ino: Ino, wanted: LockRequest) -> Result<Reply> {
        self.ask(remote, ino, wanted, None)
    }

    /// Takes or gives up a range, and says whether that was granted within `timeout`. An owner
    /// whose lease has run out gets nothing more until it has given up all.
    pub fn set(
        &self,
        remote: &Remote,
        ino: Ino,
        wanted: LockRequest,
        timeout: Duration,
    ) -> Result<bool> {
        let start = Instant::now();
        let until = self.until(ino, wanted.owner);
        if wanted.mode != Mode::Unlock && until.is_some_and(|until| until <= start) {
            let message = "the lease of the file's lock has run out".into();
            return Err(Error::Store { code: "precondition_failed".into(), message });
        }
        let reply = self.ask(remote, ino, wanted, Some(timeout));
        let mut held = self.held.lock();
        let owners = held.entry(ino).or_default();
        match (wanted.mode, &reply) {
            // If the space did not hear of it, the lease ends it.
            (Mode::Unlock, _) if wanted.is_whole() => _ = owners.remove(&wanted.owner),
            // If it is the lease that has ended the rest, the owner stays, and so does its fence.
            (Mode::Unlock, Ok(Reply { held: false, .. })) if until > Some(Instant::now()) => {
                owners.remove(&wanted.owner);
            }
            (Mode::Unlock, _) | (_, Err(_) | Ok(Reply { granted: false, .. })) => {}
            (Mode::Renew, _) if !owners.contains_key(&wanted.owner) => {}
            _ => _ = owners.insert(wanted.owner, start + self.lease),
        }
        if owners.is_empty() {
            held.remove(&ino);
        }
        Ok(reply?.granted)
    }

    pub fn renew_all(&self, remote: &Remote) {
        let files: Vec<_> = self.held.lock().keys().copied().collect();
        for (ino, owner) in files
            .into_iter()
            .flat_map(|ino| self.owners(ino).into_iter().map(move |owner| (ino, owner)))
        {
            if let Err(error) =
                self.set(remote, ino, LockRequest::all(owner, Mode::Renew), Duration::ZERO)
            {
                tracing::warn!("cannot renew a lock on inode {}: {error}", ino.0);
            }
        }
    }

    fn ask(
        &self,
        remote: &Remote,
        ino: Ino,
        wanted: LockRequest,
        timeout: Option<Duration>,
    ) -> Result<Reply> {
        let ((name, owner), LockRequest { mode, start, end, .. }) =
            (self.names(ino, wanted.owner), wanted);
        let (ttl_ms, test) = (Some(self.lease.as_millis() as u64), timeout.is_none());
        let wait_ms = timeout.unwrap_or_default().as_millis() as u64;
        let mut request =
            Request { owner, mode, start, end, ttl_ms, wait_ms, test, serial: 0, if_held: false };
        if let Some(local) = &self.local {
            return Ok(local.ask(ino, request));
        }
        let is_owner = || self.until(ino, wanted.owner).is_some();
        loop {
            request.serial = self.serial.fetch_add(1, Relaxed);
            request.if_held = matches!(mode, Mode::Shared | Mode::Exclusive) && is_owner();
            match remote.wait(remote.space.lock(&name, &request)) {
                // Another thread of the same owner has overtaken this one.
                Err(error) if error.code() == "conflict" => {}
                Err(error) if error.code() == "precondition_failed" && !is_owner() => {}
                reply => return reply,
            }
        }
    }

    fn until(&self, ino: Ino, owner: Owner) -> Option<Instant> {
        self.held.lock().get(&ino)?.get(&owner).copied()
    }
}
