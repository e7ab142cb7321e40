//! What a guest is given besides [`Objects`](crate::Objects). The service provides it, and the
//! runtime uses it, so neither depends on the other.

use crate::job::{LockMode, LogLevel};
use crate::{Hint, Level, Name, Principal, Result, SpaceId, TenantId};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

/// Whose module it is.
#[derive(Clone, Debug)]
pub struct Owner {
    /// Who is charged for its instances, CPU and log lines.
    pub tenant: TenantId,
    /// The only space that its instances ever serve.
    pub space: SpaceId,
    /// `TENANT/SPACE`, for logs.
    pub label: String,
}

/// What is being run, and for whom.
#[derive(Clone, Debug)]
pub struct Origin {
    /// Where it runs.
    pub space: SpaceId,
    /// The name under which the module is deployed.
    pub module: Arc<str>,
    /// A function, a job, or [`crate::web::FUNCTION`].
    pub function: Arc<str>,
    /// Who has asked for it.
    pub principal: Principal,
}

/// Who a worker is. The fields are those of `worker` in the WIT.
#[derive(Clone, Debug)]
pub struct WorkerIdentity {
    pub job: String,
    pub index: u32,
    pub count: u32,
    pub incarnation: u32,
    pub scratch: String,
}

/// What a worker has asked of its [`WorkerContext`], and waits for.
pub type Request<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Something that those outside a worker can see.
pub type Output = Box<dyn FnOnce() + Send>;

/// What a worker with transactions of type `T` needs of its node.
///
/// [`Retry`](crate::Code::Retry) from `commit` or `abandon` has the guest run its transaction again. A refusal
/// of what it wrote is the guest's to handle. Any other error stops the worker.
pub trait WorkerContext<T>: Send {
    /// Who the worker is.
    fn identity(&self) -> &WorkerIdentity;
    /// Says whether its strict transactions may commit locally from now on.
    fn allow_local_commits(&mut self, is_allowed: bool);
    /// Opens a transaction.
    fn begin(&mut self, level: Level) -> Request<'_, T>;
    /// Commits it.
    fn commit(&mut self, transaction: T) -> Request<'_, ()>;
    /// Rolls it back.
    fn abandon(&mut self, transaction: T) -> Request<'_, ()>;
    /// Gives [`Code::Retry`](crate::Code::Retry) if what it has read may not be relied on, as when its
    /// snapshot was old or a deposed leader's. A commit and a rollback see to that themselves.
    fn confirm<'a>(&'a mut self, transaction: &'a mut T) -> Request<'a, ()>;
    /// Rolls it back, and resolves once something that it read may have changed.
    fn wait(&mut self, transaction: T) -> Request<'_, ()>;
    /// Adds a hint to it.
    fn hint<'a>(&self, transaction: &'a mut T, name: Name<'a>, hint: Hint) -> Request<'a, ()>;
    /// Publishes local commits, and catches up.
    fn sync(&mut self) -> Request<'_, ()>;
    /// Resolves once all workers have reached this barrier or a later one.
    fn barrier(&mut self, number: u32) -> Request<'_, ()>;
    /// Resolves once the worker has a lock, or with `false` once `patience` has passed.
    fn lock(&mut self, name: Vec<u8>, mode: LockMode, patience: Duration) -> Request<'_, bool>;
    /// Gives up those of these locks that it has.
    fn unlock(&mut self, names: Vec<Vec<u8>>) -> Request<'_, ()>;
    /// Notes how far the worker says that it is.
    fn progress(&mut self, done: u64, total: u64);
    /// Takes a line for the job's log, and what writes it to other logs. Like progress, both wait until
    /// the commits before them are logged.
    fn log(&mut self, level: LogLevel, line: &str, elsewhere: Output);
}
