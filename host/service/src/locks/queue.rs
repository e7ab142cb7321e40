//! One lock's requests, in order. A request is granted once no earlier one of another worker
//! conflicts with it. So the granted ones are at the front, and no reader passes a writer.

use crate::records;
use atoll_model::CellKey;
use atoll_model::job::LockMode;
use serde::{Deserialize, Serialize};

/// A worker. Its incarnation is left out, since each starts with no locks.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WorkerId {
    pub job: String,
    pub index: u32,
}

impl WorkerId {
    pub fn new(job: &str, index: u32) -> Self {
        Self { job: job.into(), index }
    }

    /// The cell with the names of the locks that it has or waits for.
    pub(super) fn requested(&self) -> CellKey {
        records::key(format!("asked/{}/{}", self.job, self.index))
    }

    /// The cell with the name of the lock that it waits for.
    pub(super) fn awaited(&self) -> CellKey {
        records::key(format!("awaited/{}/{}", self.job, self.index))
    }
}

/// It has one request of each worker, and a second of one that has shared the lock and then asked
/// for it alone. So `max_workers` bounds it, but for jobs that are being cleared away.
#[derive(Default)]
pub struct Queue(pub Vec<(WorkerId, LockMode)>);

impl Queue {
    /// The most that a worker has asked for.
    pub fn mode_of(&self, owner: &WorkerId) -> Option<LockMode> {
        self.last_of(owner).map(|at| self.0[at].1)
    }

    /// Whom a worker waits for.
    pub fn blockers(&self, owner: &WorkerId) -> Vec<WorkerId> {
        self.last_of(owner).into_iter().flat_map(|at| self.conflicts(at)).cloned().collect()
    }

    /// Adds a request. That of a holder goes before all who wait, since they wait for it.
    pub fn join(&mut self, owner: &WorkerId, mode: LockMode) {
        let at = if self.last_of(owner).is_some() { self.granted() } else { self.0.len() };
        self.0.insert(at, (owner.clone(), mode));
    }

    /// Takes a worker's latest request out, and gives those who get the lock by that.
    pub fn leave(&mut self, owner: &WorkerId) -> Vec<WorkerId> {
        let Some(at) = self.last_of(owner) else { return Vec::new() };
        let granted = self.granted();
        self.0.remove(at);
        let still_granted = granted - usize::from(at < granted);
        self.0[still_granted..self.granted()].iter().map(|(owner, _)| owner.clone()).collect()
    }

    fn last_of(&self, owner: &WorkerId) -> Option<usize> {
        self.0.iter().rposition(|(other, _)| other == owner)
    }

    fn granted(&self) -> usize {
        (0..self.0.len()).take_while(|&at| self.conflicts(at).next().is_none()).count()
    }

    fn conflicts(&self, at: usize) -> impl Iterator<Item = &WorkerId> {
        let (owner, mode) = &self.0[at];
        self.0[..at].iter().filter_map(move |(other, earlier)| {
            ((*earlier).max(*mode) == LockMode::Exclusive && other != owner).then_some(other)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use LockMode::{Exclusive, Shared};

    fn worker(index: u32) -> WorkerId {
        WorkerId::new("job", index)
    }

    fn queue(requests: &[(u32, LockMode)]) -> Queue {
        let mut queue = Queue::default();
        requests.iter().for_each(|&(index, mode)| queue.join(&worker(index), mode));
        queue
    }

    #[test]
    fn readers_that_come_after_a_writer_wait_for_it_and_then_go_together() {
        let mut queue = queue(&[(0, Shared), (1, Exclusive), (2, Shared), (3, Shared)]);
        assert_eq!(queue.blockers(&worker(3)), [worker(1)]);
        assert_eq!(queue.leave(&worker(0)), [worker(1)]);
        assert_eq!(queue.leave(&worker(1)), [worker(2), worker(3)]);
    }

    #[test]
    fn an_upgrade_passes_those_who_wait_and_keeps_its_share_if_it_gives_up() {
        let mut queue = queue(&[(0, Shared), (1, Shared), (2, Exclusive), (0, Exclusive)]);
        assert_eq!(queue.blockers(&worker(0)), [worker(1)]);
        assert_eq!(queue.leave(&worker(0)), []);
        assert_eq!(queue.mode_of(&worker(0)), Some(Shared));
    }

    #[test]
    fn holders_never_conflict_and_each_waiter_is_told_when_it_becomes_one() {
        let (mut rng, mut queue) = (fastrand::Rng::with_seed(1), Queue::default());
        let (mut held, mut wanted) = ([None; 5], [None; 5]);
        for _ in 0..20_000 {
            let (index, mode) = (rng.usize(..5), rng.choice([Shared, Exclusive]).unwrap());
            let me = worker(index as u32);
            if wanted[index].is_none() && held[index] < Some(mode) {
                queue.join(&me, mode);
                let is_granted = queue.blockers(&me).is_empty();
                *if is_granted { &mut held[index] } else { &mut wanted[index] } = Some(mode);
            } else {
                let successors = queue.leave(&me);
                (held[index], wanted[index]) = (queue.mode_of(&me), None);
                for successor in successors.iter().map(|successor| successor.index as usize) {
                    held[successor] = Some(wanted[successor].take().unwrap());
                }
            }
            assert!(!held.contains(&Some(Exclusive)) || held.iter().flatten().count() == 1);
            for (index, wanted) in (0..).zip(wanted) {
                assert_eq!(queue.blockers(&worker(index)).is_empty(), wanted.is_none());
            }
        }
    }
}
