//! The grace period of a mount whose session has lapsed.
//!
//! A lapse does not prove that a mount is dead: it may be paused or cut off, the cluster may have
//! been down, or its tenant may be too full to take a renewal. Its programs still use its unlinked
//! files. So a mount also holds a lock of the space, which lasts a day and can be renewed with no
//! room, and its orphans are spared while it does. The lock's owner names the mount's process, so
//! that on its own machine a mount that is known to be dead is not waited for.

use crate::Remote;
use crate::process::{has_exited, own_identity};
use atoll_client::lock::{Mode, Reply, Request};
use atoll_fs::{Result, Session};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const GRACE_MS: u64 = 24 * 3_600_000;

/// A mount's hold on its orphans.
pub struct Grace {
    remote: Arc<Remote>,
    session: Session,
    owner: String,
    is_held: AtomicBool,
}

impl Grace {
    pub fn new(remote: Arc<Remote>, session: Session) -> Self {
        let owner = own_identity().unwrap_or_else(|| "unknown".into());
        Self { remote, session, owner, is_held: AtomicBool::new(false) }
    }

    /// The session, for an orphan that is about to be made. The lock comes first, so whoever finds
    /// the orphan also finds the lock.
    pub fn hold(&self) -> Result<Session> {
        if !self.is_held.load(Relaxed) {
            ask(&self.remote, self.session, &self.owner, Mode::Exclusive, false)?;
            self.is_held.store(true, Relaxed);
        }
        Ok(self.session)
    }

    /// Starts the period anew, if it has begun.
    pub fn renew(&self) {
        if self.is_held.load(Relaxed)
            && let Err(error) = ask(&self.remote, self.session, &self.owner, Mode::Exclusive, false)
        {
            tracing::warn!("cannot renew the hold on unlinked files: {error}");
        }
    }

    pub fn end(&self) {
        if self.is_held.swap(false, Relaxed) {
            _ = ask(&self.remote, self.session, &self.owner, Mode::Unlock, false);
        }
    }
}

/// Whether the orphans of a session that has lapsed are to be spared.
pub fn is_spared(remote: &Remote, session: Session) -> Result<bool> {
    match ask(remote, session, "collector", Mode::Exclusive, true)?.blocker {
        Some(hold) if has_exited(&hold.owner) => {
            ask(remote, session, &hold.owner, Mode::Unlock, false).map(|_| false)
        }
        hold => Ok(hold.is_some()),
    }
}

fn ask(remote: &Remote, session: Session, owner: &str, mode: Mode, test: bool) -> Result<Reply> {
    let request = Request {
        owner: owner.into(),
        mode,
        start: 0,
        end: None,
        ttl_ms: Some(GRACE_MS),
        wait_ms: 0,
        test,
        serial: 0,
        if_held: false,
    };
    remote.wait(remote.space.lock(&format!(".fs/s/{:016x}", session.0), &request))
}
