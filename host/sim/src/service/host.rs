//! Stands in for the server and the guest runtime around one node's service.

use super::{SharedLedger, scripts};
use crate::workload::{self, digest, filler};
use crate::{JobScript, SimEnv};
use atoll_cluster::SpaceRef;
use atoll_model::api::Isolation;
use atoll_model::guest::{Origin, Owner, WorkerContext};
use atoll_model::{Error, NodeId, Payload, Result, SpaceId, TenantId};
use atoll_service::{Config, Guests, Host, Message, Service};
use atoll_txn::releases::{Digest, Exports};
use atoll_txn::{Cluster, Effort, Span, SpanIds, Transaction};
use bytes::Bytes;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

pub(crate) type SimService = Arc<Service<SimHost>>;

pub(crate) struct SimHost {
    pub guests: Arc<workload::Guests>,
    pub ledger: SharedLedger,
    compiled: Mutex<BTreeSet<(SpaceId, Digest)>>,
    /// Messages that the world has not taken up yet.
    outbox: Mutex<Vec<(NodeId, Message)>>,
}

impl SimHost {
    pub fn start(
        cluster: Cluster,
        guests: Arc<workload::Guests>,
        ledger: SharedLedger,
    ) -> SimService {
        let hour = Duration::from_secs(3_600);
        let config = Config { idempotency_time: hour, job_time: hour, max_workers: 10 };
        let (env, (compiled, outbox)) = (guests.env.clone(), Default::default());
        Service::start(cluster, env, Self { guests, ledger, compiled, outbox }, config)
    }

    pub fn env(&self) -> &SimEnv {
        &self.guests.env
    }

    pub fn has_module(&self, space: SpaceRef) -> bool {
        self.ledger.lock().deployed.contains(&space.id)
    }

    pub fn take_messages(&self) -> Vec<(NodeId, Message)> {
        std::mem::take(&mut self.outbox.lock())
    }
}

impl Host for SimHost {
    type Env = SimEnv;

    fn send(&self, to: NodeId, message: Message) {
        self.outbox.lock().push((to, message));
    }

    async fn run_as<F: Future + Send>(&self, _: TenantId, work: Pin<&mut F>) -> F::Output {
        work.await
    }

    async fn give_way(&self) {}

    fn count(&self, _: SpaceId, _: Effort) {}

    fn resume_trace(&self, _: SpaceId, _: SpanIds) -> Span {
        Span::NONE
    }
}

/// Any code is the module of `scripts`, so a module is only its digest.
impl Guests for SimHost {
    type Module = Digest;

    fn loaded(&self, space: SpaceId, digest: &Digest) -> Option<Digest> {
        self.compiled.lock().contains(&(space, *digest)).then_some(*digest)
    }

    async fn cached(&self, owner: &Owner, digest: &Digest) -> Result<Option<Digest>> {
        Ok(self.loaded(owner.space, digest))
    }

    async fn compile(&self, owner: &Owner, code: Bytes) -> Result<Digest> {
        let digest = filler(digest(code), size_of::<Digest>()).try_into().expect("it has the size");
        self.compiled.lock().insert((owner.space, digest));
        Ok(digest)
    }

    fn digest(module: &Digest) -> Digest {
        *module
    }

    fn exports(_: &Digest) -> Exports {
        let functions = scripts::FUNCTIONS.map(String::from).into();
        Exports { functions, jobs: JobScript::ALL.map(|it| it.name().into()).into(), http: false }
    }

    fn check_job(_: &Digest, name: &str) -> Result<()> {
        JobScript::named(name).map(drop).ok_or_else(|| Error::not_found(name))
    }

    fn check_cpu(&self, _: SpaceId) -> Result<()> {
        Ok(())
    }

    async fn call(
        &self,
        _: &Digest,
        origin: Origin,
        argument: &Payload,
        _: Isolation,
        mut transaction: Transaction,
    ) -> (Transaction, Result<Payload>) {
        let result = scripts::call(self, &origin, argument, &mut transaction).await;
        (transaction, result)
    }

    async fn work(
        &self,
        _: &Digest,
        origin: Origin,
        argument: &Payload,
        context: Box<dyn WorkerContext<Transaction>>,
    ) -> Result<Payload> {
        let script = JobScript::named(&origin.function).expect("the job has been checked");
        script.run(self, context).await.map(|()| argument.clone())
    }
}
