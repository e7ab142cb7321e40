//! Shared and exclusive locks, which a worker holds across its transactions.

use crate::backend::JobBackend;
use crate::{Error, Level, Result, Tx};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockMode {
    /// Together with any others who share it.
    Shared,
    /// Alone.
    Exclusive,
}

type Wishes = BTreeMap<Vec<u8>, LockMode>;

/// The locks of one run of [`Job::with_locks`](crate::Job::with_locks).
///
/// A lock is named by 1 to 256 bytes, is the same for all jobs of the space, and keeps out only
/// those who ask for it. Take locks between transactions. At every level, a transaction then sees
/// all that earlier holders have committed. A worker that is started again has no locks.
///
/// ```
/// use atoll_sdk::testing::{Space, Workers, json};
/// use atoll_sdk::{Consistency::Release, Job, Result};
///
/// #[atoll_sdk::job]
/// fn sign(job: &Job) -> Result<()> {
///     job.with_locks(|locks| {
///         locks.exclusive("book")?;
///         let book = job.transact(Release, |tx| tx.get("book"))?.unwrap_or_default();
///         job.transact(Release, |tx| tx.set("book", [&book[..], b"x"].concat()))
///     })
/// }
///
/// # fn main() -> Result<()> {
/// let space = Space::new();
/// space.run_job("sign", Workers::new(3), json!({}))?;
/// assert_eq!(space.run(|tx| tx.get("book"))?.unwrap(), b"xxx");
/// # Ok(())
/// # }
/// ```
pub struct Locks<'a> {
    backend: &'a dyn JobBackend,
    held: RefCell<BTreeSet<Vec<u8>>>,
    /// What the work has waited for and not released, and what it was refused for a deadlock.
    wishes: RefCell<Wishes>,
    /// Whether a request has been refused for a deadlock.
    is_deadlocked: Cell<bool>,
}

fn is_deadlock(error: &Error) -> bool {
    error.code() == "deadlock"
}

impl Locks<'_> {
    /// Sleeps until this worker shares a lock, or has it alone.
    pub fn shared(&self, name: impl AsRef<[u8]>) -> Result<()> {
        self.wait(name.as_ref(), LockMode::Shared)
    }

    /// Sleeps until this worker has a lock alone. If it shares the lock, it goes on doing so
    /// meanwhile.
    pub fn exclusive(&self, name: impl AsRef<[u8]>) -> Result<()> {
        self.wait(name.as_ref(), LockMode::Exclusive)
    }

    /// Takes a lock, or gives `false` once `patience` has passed, which may be zero.
    pub fn try_for(
        &self,
        name: impl AsRef<[u8]>,
        mode: LockMode,
        patience: Duration,
    ) -> Result<bool> {
        self.take(name.as_ref(), mode, u64::try_from(patience.as_nanos().div_ceil(1_000_000)).ok())
    }

    /// Gives up a lock early, if this worker has it.
    pub fn release(&self, name: impl AsRef<[u8]>) -> Result<()> {
        let name = name.as_ref();
        self.backend.unlock(&[name.to_vec()])?;
        self.held.borrow_mut().remove(name);
        self.wishes.borrow_mut().remove(name);
        Ok(())
    }

    fn wait(&self, name: &[u8], mode: LockMode) -> Result<()> {
        let result = self.take(name, mode, None);
        if result.as_ref().err().is_none_or(is_deadlock) {
            let mut wishes = self.wishes.borrow_mut();
            let wish = wishes.entry(name.to_vec()).or_insert(mode);
            *wish = mode.max(*wish);
        }
        result.map(drop)
    }

    fn take(&self, name: &[u8], mode: LockMode, timeout_ms: Option<u64>) -> Result<bool> {
        let result = self.backend.lock(name, mode, timeout_ms);
        match &result {
            Ok(true) => _ = self.held.borrow_mut().insert(name.to_vec()),
            Err(error) if is_deadlock(error) => self.is_deadlocked.set(true),
            _ => {}
        }
        result
    }

    fn release_all(&self) -> Result<()> {
        let names = Vec::from_iter(self.held.take());
        if names.is_empty() {
            return Ok(());
        }
        // `unlock` would sync too, but if that were refused it would leave the locks held.
        let synced = self.backend.sync();
        self.backend.unlock(&names).and(synced)
    }
}

/// Runs `work` until it ends in anything but a deadlock.
///
/// A later run starts with the locks that the last one wished for, taken in the order of their
/// names and each in its strongest mode. So those who run again do not deadlock in the same way.
pub(crate) fn run<T>(
    backend: &dyn JobBackend,
    tx: &Tx,
    mut work: impl FnMut(&Locks<'_>) -> Result<T>,
) -> Result<T> {
    let mut plan = Wishes::new();
    loop {
        let (held, wishes, is_deadlocked) = Default::default();
        let locks = Locks { backend, held, wishes, is_deadlocked };
        let taken =
            plan.iter().try_for_each(|(name, &mode)| locks.take(name, mode, None).map(drop));
        let result = taken.and_then(|()| {
            let result = work(&locks);
            plan = locks.wishes.take();
            result
        });
        locks.release_all()?;
        match result {
            Err(error) if is_deadlock(&error) && locks.is_deadlocked.get() => {
                tx.log(Level::Debug, error);
            }
            result => return result,
        }
    }
}
