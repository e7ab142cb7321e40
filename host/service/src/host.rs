//! What the service needs of the process that it runs in, besides an [`Env`].

use crate::{Env, Order, Report};
use atoll_cluster::SpaceRef;
use atoll_model::api::Isolation;
use atoll_model::guest::{Origin, Owner, WorkerContext};
use atoll_model::{NodeId, Payload, Result, SpaceId, TenantId};
use atoll_txn::releases::{Digest, Exports};
use atoll_txn::{Effort, Span, SpanIds, Transaction};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::pin::Pin;

/// What one node's service sends another's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// To a lane's voters: a module may soon be called there, so it is worth compiling.
    Deployed { space: SpaceRef, module: String },
    /// To a lane's leader: the records of this space's jobs have changed.
    JobsChanged(SpaceRef),
    /// From a job's supervisor to each node.
    Order(Order),
    /// The answer to that.
    Report(Report),
}

/// The node around the service: its links to others, its scheduler and its telemetry.
pub trait Host: Guests + Send + Sync + 'static {
    /// Its time, tasks and randomness.
    type Env: Env;

    /// Sends a message towards [`Service::handle_message`](crate::Service::handle_message) of a
    /// node, which may be this one. That is never called before this returns.
    fn send(&self, to: NodeId, message: Message);

    /// Drives `work` within a tenant's fair share of the processor.
    fn run_as<F: Future + Send>(
        &self,
        tenant: TenantId,
        work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> + Send;

    /// Drives a batch of so many operations of a space, on whichever thread suits it.
    fn run_batch<T: Send + 'static>(
        &self,
        _tenant: TenantId,
        _space: SpaceRef,
        _operations: usize,
        batch: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> + Send {
        batch
    }

    /// Lets other work run, if this task has had its time slice.
    fn give_way(&self) -> impl Future<Output = ()> + Send;

    /// Adds to the meters of a space's tenant.
    fn count(&self, space: SpaceId, effort: Effort);

    /// Starts a span within one of another node.
    fn resume_trace(&self, space: SpaceId, parent: SpanIds) -> Span;
}

/// Compiles and runs tenants' code.
pub trait Guests {
    /// One version of a module, ready to run in one space.
    type Module: Clone + Send + Sync + 'static;

    /// The module, if it is in memory.
    fn loaded(&self, space: SpaceId, digest: &Digest) -> Option<Self::Module>;

    /// The module, if this node can load it without its code.
    fn cached(
        &self,
        owner: &Owner,
        digest: &Digest,
    ) -> impl Future<Output = Result<Option<Self::Module>>> + Send;

    /// Checks and compiles a module's code.
    fn compile(
        &self,
        owner: &Owner,
        code: Bytes,
    ) -> impl Future<Output = Result<Self::Module>> + Send;

    /// The hash of its code.
    fn digest(module: &Self::Module) -> Digest;

    /// What it offers.
    fn exports(module: &Self::Module) -> Exports;

    /// Refuses unless it has a job of this name.
    fn check_job(module: &Self::Module, name: &str) -> Result<()>;

    /// Refuses if a space's tenant has used up its processor time.
    fn check_cpu(&self, space: SpaceId) -> Result<()>;

    /// Runs one attempt of a function, and hands the transaction back to be committed or dropped.
    fn call(
        &self,
        module: &Self::Module,
        origin: Origin,
        argument: &Payload,
        isolation: Isolation,
        transaction: Transaction,
    ) -> impl Future<Output = (Transaction, Result<Payload>)> + Send;

    /// Runs one worker of a job, until it returns or this is dropped.
    fn work(
        &self,
        module: &Self::Module,
        origin: Origin,
        argument: &Payload,
        context: Box<dyn WorkerContext<Transaction>>,
    ) -> impl Future<Output = Result<Payload>> + Send;
}
