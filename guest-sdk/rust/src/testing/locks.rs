//! The locks of a test's job, by the host's rules: a request is granted once no earlier one of
//! another worker conflicts with it.

use crate::{LockMode, Result, bail, ensure};
use std::collections::{BTreeMap, BTreeSet};

const MAX_NAME_BYTES: usize = 256;
const MAX_LOCKS: usize = 64;

type Queue = Vec<(u32, LockMode)>;

#[derive(Default)]
pub(super) struct Table(BTreeMap<Vec<u8>, Queue>);

/// Whom the request at this place waits for.
fn conflicts(queue: &Queue, at: usize) -> impl Iterator<Item = u32> {
    let (worker, mode) = queue[at];
    queue[..at].iter().filter_map(move |&(other, earlier)| {
        (other != worker && earlier.max(mode) == LockMode::Exclusive).then_some(other)
    })
}

fn last_of(queue: &Queue, worker: u32) -> Option<usize> {
    queue.iter().rposition(|request| request.0 == worker)
}

impl Table {
    /// Adds a request, unless it would have to wait and may not.
    pub(super) fn ask(
        &mut self,
        worker: u32,
        name: &[u8],
        mode: LockMode,
        may_wait: bool,
    ) -> Result<bool> {
        ensure!(!name.is_empty(), code = "invalid", "a lock's name must have at least one byte");
        ensure!(
            name.len() <= MAX_NAME_BYTES,
            code = "limit_exceeded",
            "a name of {} bytes is over the limit: the longest name of a lock is {MAX_NAME_BYTES}",
            name.len()
        );
        let held = self.0.values().filter_map(|queue| last_of(queue, worker)).count();
        let queue = self.0.entry(name.to_vec()).or_default();
        let at = match last_of(queue, worker) {
            Some(at) if queue[at].1 >= mode => return Ok(true),
            Some(_) => (0..queue.len()).take_while(|&at| conflicts(queue, at).count() == 0).count(),
            None if held < MAX_LOCKS => queue.len(),
            None => bail!(
                code = "limit_exceeded",
                "another lock is over the limit: the most locks of a worker is {MAX_LOCKS}"
            ),
        };
        queue.insert(at, (worker, mode));
        if !self.is_waiting(worker) || may_wait && !self.waits_for_itself(worker) {
            return Ok(true);
        }
        self.0.get_mut(name).expect("it was just joined").remove(at);
        ensure!(
            !may_wait,
            code = "deadlock",
            "a wait for the lock \"{}\" would never end",
            name.escape_ascii()
        );
        Ok(false)
    }

    pub(super) fn is_waiting(&self, worker: u32) -> bool {
        self.blockers(worker).next().is_some()
    }

    pub(super) fn release(&mut self, worker: u32, is_meant: impl Fn(&[u8]) -> bool) {
        self.0.retain(|name, queue| {
            queue.retain(|request| request.0 != worker || !is_meant(name));
            !queue.is_empty()
        });
    }

    fn blockers(&self, worker: u32) -> impl Iterator<Item = u32> {
        let of = move |queue| Some(conflicts(queue, last_of(queue, worker)?));
        self.0.values().filter_map(of).flatten()
    }

    fn waits_for_itself(&self, worker: u32) -> bool {
        let (mut ahead, mut seen) = (vec![worker], BTreeSet::new());
        while let Some(next) = ahead.pop() {
            ahead.extend(self.blockers(next).filter(|&blocker| seen.insert(blocker)));
        }
        seen.contains(&worker)
    }
}
