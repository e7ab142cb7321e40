//! What a job's worker is given, and needs of its node.

use crate::Origin;
use atoll_model::job::{LockMode, LogLevel};
use atoll_model::{Hint, Level, Payload, Result};
use std::pin::Pin;
use std::time::Duration;

/// What a [`Crew`] is doing.
pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Who a worker is. The fields are those of `worker` in the WIT.
#[derive(Clone, Debug)]
pub struct Identity {
    pub job: String,
    pub index: u32,
    pub count: u32,
    pub incarnation: u32,
    pub scratch: String,
}

/// One start of a worker.
pub struct Shift<'a, T> {
    /// The export to run, and who started it.
    pub origin: Origin,
    /// What it is given.
    pub argument: &'a Payload,
    /// The bytes of memory that it may have.
    pub memory: usize,
    /// Its way to the space and to the other workers.
    pub crew: Box<dyn Crew<T>>,
}

/// What a worker with transactions of type `T` needs of its node.
///
/// [`Retry`](atoll_model::Code::Retry) from `commit` or `abandon` has the guest run its transaction again. A refusal
/// of what it wrote is the guest's to handle. Any other error stops the worker.
pub trait Crew<T>: Send {
    /// Who the worker is.
    fn identity(&self) -> &Identity;
    /// Opens a transaction.
    fn begin(&mut self, level: Level) -> Pending<'_, T>;
    /// Commits it.
    fn commit(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Rolls it back.
    fn abandon(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Rolls it back, and resolves once something that it read may have changed.
    fn wait(&mut self, transaction: T) -> Pending<'_, ()>;
    /// Adds a hint to it.
    fn hint<'a>(
        &self,
        transaction: &'a mut T,
        name: atoll_model::Name<'a>,
        hint: Hint,
    ) -> Pending<'a, ()>;
    /// Publishes local commits, and catches up.
    fn sync(&mut self) -> Pending<'_, ()>;
    /// Resolves once all workers have reached this barrier or a later one.
    fn barrier(&mut self, number: u32) -> Pending<'_, ()>;
    /// Resolves once the worker has a lock, or with `false` once `patience` has passed.
    fn lock(&mut self, name: Vec<u8>, mode: LockMode, patience: Duration) -> Pending<'_, bool>;
    /// Gives up those of these locks that it has.
    fn unlock(&mut self, names: Vec<Vec<u8>>) -> Pending<'_, ()>;
    /// Notes how far the worker says that it is.
    fn progress(&mut self, done: u64, total: u64);
    /// Takes a line for the job's log.
    fn log(&mut self, level: LogLevel, line: &str);
}
