//! The locks of a read-only mount, which may not take those of the space.
//!
//! The kernel would keep them for each node, and so not across the commits of a transactional file.

use ahash::AHashMap;
use atoll_client::lock::{Hold, Reply, Request};
use atoll_fs::Ino;
use parking_lot::{Condvar, Mutex};
use std::time::Duration;

#[derive(Default)]
pub struct LocalLocks {
    holds: Mutex<AHashMap<Ino, Vec<Hold>>>,
    changed: Condvar,
}

impl LocalLocks {
    /// Answers as the space would, but with no leases.
    pub fn ask(&self, ino: Ino, request: Request) -> Reply {
        let is_blocked = |all: &mut AHashMap<Ino, Vec<Hold>>| {
            all.get(&ino).is_some_and(|holds| request.blocker(holds).is_some())
        };
        let mut all = self.holds.lock();
        self.changed.wait_while_for(&mut all, is_blocked, Duration::from_millis(request.wait_ms));
        let mut holds = all.remove(&ino).unwrap_or_default();
        let reply = request.apply_to(&mut holds, 0);
        all.extend((!holds.is_empty()).then_some((ino, holds)));
        if reply.granted && !request.test {
            self.changed.notify_all();
        }
        reply
    }
}
