//! The locks of a read-only mount, which may not take those of the space.
//!
//! The kernel would keep them for each node, and so not across the commits of a transactional file.

use ahash::AHashMap;
use atoll_client::lock::{Hold, Mode, Reply, Request};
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
        let Request { owner, mode, start, end, .. } = request;
        let overlaps = |hold: &Hold| {
            end.is_none_or(|end| hold.start < end) && hold.end.is_none_or(|end| start < end)
        };
        let blocks = |hold: &&Hold| {
            let conflicts = mode != Mode::Unlock && [mode, hold.mode].contains(&Mode::Exclusive);
            conflicts && hold.owner != owner && overlaps(hold)
        };
        let blocker = |all: &AHashMap<Ino, Vec<Hold>>| all.get(&ino)?.iter().find(blocks).cloned();
        let (mut all, timeout) = (self.holds.lock(), Duration::from_millis(request.wait_ms));
        self.changed.wait_while_for(&mut all, |all| blocker(all).is_some(), timeout);

        let blocker = blocker(&all);
        let mut holds = all.remove(&ino).unwrap_or_default();
        if blocker.is_none() && !request.test {
            let replaced = holds.extract_if(.., |hold| hold.owner == owner && overlaps(hold));
            for old in replaced.collect::<Vec<_>>() {
                holds.extend((old.start < start).then(|| Hold { end: Some(start), ..old.clone() }));
                let rest = end.filter(|&end| old.end.is_none_or(|old_end| end < old_end));
                holds.extend(rest.map(|start| Hold { start, ..old }));
            }
            let new = Hold { owner: owner.clone(), mode, start, end, expires_at_ms: 0, serial: 0 };
            holds.extend((mode != Mode::Unlock).then_some(new));
            self.changed.notify_all();
        }
        let held = holds.iter().any(|hold| hold.owner == owner);
        all.extend((!holds.is_empty()).then_some((ino, holds)));
        Reply { granted: blocker.is_none(), held, blocker }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_behave_as_a_table_of_single_bytes_does() {
        let (locks, mut rng) = (LocalLocks::default(), fastrand::Rng::with_seed(1));
        // The last byte stands for all that follow.
        let mut model = [[Mode::Unlock; 9]; 3];
        for _ in 0..5_000 {
            let (owner, start) = (rng.usize(..3), rng.usize(..8));
            let end = rng.usize(start + 1..=9);
            let mode = [Mode::Shared, Mode::Exclusive, Mode::Unlock][rng.usize(..3)];
            let conflicts = |&other: &Mode| {
                ![mode, other].contains(&Mode::Unlock) && [mode, other].contains(&Mode::Exclusive)
            };
            let is_free =
                (0..3).all(|it| it == owner || !model[it][start..end].iter().any(conflicts));
            if is_free {
                model[owner][start..end].fill(mode);
            }
            let request = Request {
                owner: owner.to_string(),
                mode,
                start: start as u64,
                end: (end < 9).then_some(end as u64),
                ttl_ms: None,
                wait_ms: 0,
                test: false,
                serial: 0,
                if_held: false,
            };
            let reply = locks.ask(Ino(2), request);
            assert_eq!((reply.granted, reply.held), (is_free, model[owner] != [Mode::Unlock; 9]));
        }
    }
}
