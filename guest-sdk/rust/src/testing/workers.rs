//! A job's workers in a test: a thread each, of which one at a time has a transaction open.

use super::attempt::Attempt;
use super::locks::Table;
use super::objects::{Place, Shared};
use crate::backend::JobBackend;
use crate::job::Identity;
use crate::{Consistency, Error, Hint, Job, LockMode, Name, Payload, Result, Tx};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

const SCRATCH: &str = "jobs/test/";

/// How many workers a test's job has, and what befalls them.
#[derive(Clone, Copy, Debug)]
pub struct Workers {
    count: u32,
    is_unlucky: bool,
}

/// What unwinds a worker that is to start again, or whose job has failed.
struct Stopped;

#[derive(Default)]
struct Floor {
    /// The worker that has a transaction open.
    speaker: Option<u32>,
    /// Counts whatever could end a sleep.
    changes: u64,
    /// The workers that have slept since the last change, and those that have not returned.
    asleep: u32,
    running: u32,
    barriers: Vec<Option<u32>>,
    locks: Table,
    commits: u64,
    writes: u64,
    failure: Option<Error>,
}

struct Crew {
    objects: Shared,
    is_unlucky: bool,
    floor: Mutex<Floor>,
    bell: Condvar,
}

struct Member(Arc<Crew>, u32);

impl Workers {
    /// Workers to which nothing happens.
    pub fn new(count: u32) -> Self {
        Self { count: count.max(1), is_unlucky: false }
    }

    /// Workers that lose every third commit that writes, and are started again after the first and
    /// every fifth that holds. A sound job gives the same result.
    pub fn unlucky(count: u32) -> Self {
        Self { is_unlucky: true, ..Self::new(count) }
    }

    pub(super) fn run(
        self,
        objects: &Shared,
        work: impl Fn(&Job) -> Result<Payload> + Sync,
    ) -> Result<Payload> {
        let Self { count, is_unlucky } = self;
        let floor =
            Floor { running: count, barriers: vec![None; count as usize], ..Floor::default() };
        let (objects, floor, bell) = (objects.clone(), Mutex::new(floor), Condvar::new());
        let crew = Arc::new(Crew { objects, is_unlucky, floor, bell });
        let result = std::thread::scope(|scope| {
            for index in 1..count {
                let (member, work) = (Member(crew.clone(), index), &work);
                scope.spawn(move || member.live(count, work));
            }
            Member(crew.clone(), 0).live(count, &work)
        });
        let is_scratch = |key: &[u8]| key.starts_with(SCRATCH.as_bytes());
        crew.objects
            .lock()
            .all
            .retain(|place, _| !matches!(place, Place::Key(key) if is_scratch(key)));
        let failure = crew.lock().failure.take();
        failure.map_or_else(|| Ok(result.expect("a job that has not failed has a result")), Err)
    }
}

impl Crew {
    fn lock(&self) -> MutexGuard<'_, Floor> {
        self.floor.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn announce(&self, floor: &mut Floor) {
        (floor.changes, floor.asleep) = (floor.changes + 1, 0);
        self.bell.notify_all();
    }

    fn until<'a>(
        &self,
        mut floor: MutexGuard<'a, Floor>,
        holds: impl Fn(&Floor) -> bool,
    ) -> MutexGuard<'a, Floor> {
        // Not `wait_while`, which gives up once a worker has unwound with the lock.
        while floor.failure.is_none() && !holds(&floor) {
            floor = self.bell.wait(floor).unwrap_or_else(PoisonError::into_inner);
        }
        if floor.failure.is_some() {
            resume_unwind(Box::new(Stopped));
        }
        floor
    }

    /// Sleeps until the next change. If nobody is left to make one, the job fails.
    fn sleep<'a>(&self, mut floor: MutexGuard<'a, Floor>) -> MutexGuard<'a, Floor> {
        floor.asleep += 1;
        if floor.asleep == floor.running {
            floor.failure.get_or_insert(Error::with_code("deadlock", "every worker waits"));
            self.bell.notify_all();
        }
        let seen = floor.changes;
        self.until(floor, |floor| floor.changes != seen)
    }
}

impl Member {
    fn live(self, count: u32, work: &impl Fn(&Job) -> Result<Payload>) -> Option<Payload> {
        let Self(crew, index) = &self;
        let mut incarnation = 0;
        let result = loop {
            incarnation += 1;
            let (job, scratch) = ("test".into(), SCRATCH.into());
            let identity = Identity { job, index: *index, count, incarnation, scratch };
            let tx = Tx::new(Attempt(crew.objects.clone()));
            let job = Job::new(identity, tx, Self(crew.clone(), *index));
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&job)));
            self.release(crew.lock(), |_| true);
            match outcome {
                Err(panic) if panic.is::<Stopped>() && crew.lock().failure.is_none() => {}
                outcome => break outcome.unwrap_or_else(super::trapped),
            }
        };
        let mut floor = crew.lock();
        if floor.speaker == Some(*index) {
            self.roll_back(&mut floor);
        }
        floor.running -= 1;
        floor.barriers[*index as usize] = Some(u32::MAX);
        crew.announce(&mut floor);
        result.map_err(|error| _ = floor.failure.get_or_insert(error)).ok()
    }

    fn roll_back(&self, floor: &mut Floor) {
        _ = self.0.objects.lock().end::<()>(Err(Error::new("")));
        floor.speaker = None;
        self.0.bell.notify_all();
    }

    fn release(&self, mut floor: MutexGuard<'_, Floor>, is_meant: impl Fn(&[u8]) -> bool) {
        floor.locks.release(self.1, is_meant);
        self.0.announce(&mut floor);
    }

    fn between_transactions(&self) -> MutexGuard<'_, Floor> {
        let floor = self.0.lock();
        assert!(floor.speaker != Some(self.1), "a transaction is open: end it first");
        floor
    }
}

impl JobBackend for Member {
    /// A worker that is started again after a commit covers what undoing the next ones would show.
    fn allow_local_commits(&self, _: bool) {
        drop(self.between_transactions());
    }

    fn begin(&self, _: Consistency) {
        let mut floor = self.0.until(self.between_transactions(), |floor| floor.speaker.is_none());
        floor.speaker = Some(self.1);
        self.0.objects.lock().begin();
    }

    fn commit(&self) -> Result<bool> {
        let mut floor = self.0.lock();
        if !self.0.objects.lock().has_writes() {
            self.roll_back(&mut floor);
            return Ok(true);
        }
        floor.commits += 1;
        if self.0.is_unlucky && floor.commits.is_multiple_of(3) {
            self.roll_back(&mut floor);
            return Ok(false);
        }
        let result = self.0.objects.lock().end(Ok(true));
        (floor.speaker, floor.writes) = (None, floor.writes + 1);
        self.0.announce(&mut floor);
        if self.0.is_unlucky && result.is_ok() && floor.writes % 5 == 1 {
            resume_unwind(Box::new(Stopped));
        }
        result
    }

    fn abort(&self) -> bool {
        self.roll_back(&mut self.0.lock());
        true
    }

    /// The clock stands still, so a wait with a timeout runs out at once.
    fn wait(&self, timeout_ms: Option<u64>) -> bool {
        let mut floor = self.0.lock();
        self.roll_back(&mut floor);
        if timeout_ms.is_none() {
            drop(self.0.sleep(floor));
        }
        timeout_ms.is_none()
    }

    fn hint(&self, name: Name<'_>, _: Hint) -> Result<()> {
        Place::of(name).map(drop)
    }

    fn sync(&self) -> Result<()> {
        drop(self.between_transactions());
        Ok(())
    }

    fn barrier(&self, number: u32) -> Result<()> {
        let mut floor = self.between_transactions();
        let mine = &mut floor.barriers[self.1 as usize];
        *mine = Some(number).max(*mine);
        self.0.announce(&mut floor);
        while floor.barriers.iter().any(|&reached| reached < Some(number)) {
            floor = self.0.sleep(floor);
        }
        Ok(())
    }

    fn progress(&self, _: u64, _: u64) {}

    /// As with `wait`, a timeout runs out at once.
    fn lock(&self, name: &[u8], mode: LockMode, timeout_ms: Option<u64>) -> Result<bool> {
        let mut floor = self.between_transactions();
        if !floor.locks.ask(self.1, name, mode, timeout_ms.is_none())? {
            return Ok(false);
        }
        while floor.locks.is_waiting(self.1) {
            floor = self.0.sleep(floor);
        }
        Ok(true)
    }

    fn unlock(&self, names: &[Vec<u8>]) -> Result<()> {
        self.release(self.between_transactions(), |name| names.iter().any(|it| it == name));
        Ok(())
    }
}
