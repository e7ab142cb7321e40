//! What the service runs in: the guest runtime, the peer links, admission and telemetry.

use crate::Settings;
use crate::admission::{Admission, scheduler};
use crate::driver::Driver;
use crate::env::Tokio;
use crate::envelope::{Envelope, Task};
use crate::metrics::Exposition;
use crate::telemetry::Telemetry;
use crate::threads::run_on;
use atoll_cluster::SpaceRef;
use atoll_model::api::Isolation;
use atoll_model::guest::{Origin, Owner, WorkerContext};
use atoll_model::{NodeId, Payload, Result, SpaceId, TenantId};
use atoll_runtime::{Kind, Module, Runtime};
use atoll_service::{Config, Guests, Host, Message};
use atoll_txn::releases::{Digest, Exports};
use atoll_txn::{Effort, Span, SpanIds, Transaction};
use bytes::Bytes;
use std::future::poll_fn;
use std::path::PathBuf;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;

const METER_INTERVAL: Duration = Duration::from_millis(50);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

pub type Service = atoll_service::Service<ServerHost>;

pub struct ServerHost {
    driver: Arc<Driver>,
    admission: Arc<Admission>,
    telemetry: Arc<Telemetry>,
    runtime: Arc<Runtime<Transaction>>,
    job_memory: usize,
    /// Whether any tenant has used up its processor time, so that calls must ask the node.
    is_rationing: AtomicBool,
}

impl ServerHost {
    /// Starts the guest runtime, which keeps compiled modules in `cache_dir`.
    pub fn new(
        settings: &Settings,
        driver: Arc<Driver>,
        admission: Arc<Admission>,
        telemetry: Arc<Telemetry>,
        cache_dir: PathBuf,
        cores: usize,
    ) -> Result<Self> {
        let (sink, cluster) = (telemetry.clone(), driver.cluster.clone());
        let runtime = Runtime::new(atoll_runtime::Config {
            cache_dir,
            limits: settings.limits(),
            cores,
            max_instances: settings.max_instances,
            instance_memory: settings.instance_memory as usize,
            log_sink: Arc::new(move |origin, level, text| sink.write_line(origin, level, text)),
            wall_clock: Arc::new(move || cluster.now().wall_ms),
        })?;
        let (job_memory, is_rationing) = (settings.job_memory as usize, AtomicBool::new(false));
        Ok(Self { driver, admission, telemetry, runtime: runtime.into(), job_memory, is_rationing })
    }

    /// Starts the service, and has it take the `tasks` that come from other nodes.
    pub fn serve(self, settings: &Settings, tasks: UnboundedReceiver<Task>) -> Arc<Service> {
        let config = Config {
            idempotency_time: settings.idempotency_time,
            job_time: settings.job_time,
            max_workers: settings.max_workers as u32,
        };
        let service = Service::start(self.driver.cluster.clone(), Tokio, self, config);
        tokio::spawn(dispatch(service.clone(), tasks));
        tokio::spawn(repeat(service.clone(), METER_INTERVAL, Self::meter));
        tokio::spawn(repeat(service.clone(), TRIM_INTERVAL, Self::trim));
        service
    }

    pub fn expose(&self, page: &mut Exposition) {
        let help =
            "New instances of guests. An attempt that finds one that has been reset makes none.";
        page.counter("guest_instances_started_total", help, self.runtime.instances_started());
    }

    /// Charges tenants for their guests' time, and pauses the workers of those that have none left.
    fn meter(&self) {
        let cluster = &self.driver.cluster;
        for (tenant, time) in self.runtime.take_cpu() {
            self.telemetry.tenants.get(tenant).inspect(|it| it.meters.count_cpu(time));
            cluster.spend_cpu(tenant, time.as_micros() as u64);
        }
        let spent = cluster.out_of_cpu();
        self.is_rationing.store(!spent.is_empty(), Ordering::Relaxed);
        let until = Instant::now() + 2 * METER_INTERVAL;
        spent.into_iter().for_each(|tenant| self.runtime.throttle(tenant, until));
    }

    fn trim(&self) {
        self.runtime.trim();
        self.telemetry.tenants.trim();
    }
}

async fn dispatch(service: Arc<Service>, mut tasks: UnboundedReceiver<Task>) {
    while let Some(task) = tasks.recv().await {
        match task {
            Task::Run(forwarded) => service.operations.handle_forwarded(forwarded),
            Task::Service(from, message) => service.handle_message(from, message),
            Task::Survey(from, note) => service.host().telemetry.take_note(from, note),
        }
    }
}

async fn repeat(service: Arc<Service>, interval: Duration, act: fn(&ServerHost)) {
    loop {
        sleep(interval).await;
        act(service.host());
    }
}

impl Host for ServerHost {
    type Env = Tokio;

    fn send(&self, to: NodeId, message: Message) {
        if to == self.driver.cluster.id() {
            _ = self.driver.tasks.send(Task::Service(to, message));
        } else {
            self.driver.send(to, &Envelope::Service(message));
        }
    }

    fn run_as<F: Future + Send>(
        &self,
        tenant: TenantId,
        work: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> + Send {
        self.admission.run(tenant, work)
    }

    async fn run_batch<T: Send + 'static>(
        &self,
        tenant: TenantId,
        space: SpaceRef,
        calls: usize,
        batch: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let runtime = self.runtime.clone();
        let batch = async move {
            let mut batch = pin!(batch);
            poll_fn(|context| runtime.in_a_run(tenant, || batch.as_mut().poll(context))).await
        };
        let Driver { cluster, threads, .. } = &*self.driver;
        let Some(home) = threads.index_of(cluster.part_of(space.lane)) else { return batch.await };
        let queue = self.admission.accounts.of_tenant(tenant).queue.clone();
        if !queue.batches[home].has_short_calls() {
            return queue.batches[home].measure(calls, pin!(batch)).await;
        }
        let index = threads.pick(home, queue.batches[home].is_busy(), cluster.now().steady_ms);
        let span = Span::current();
        run_on(threads.runtime(index), async move {
            let batch = pin!(batch);
            let measured = pin!(queue.batches[home].measure(calls, batch));
            let queued = pin!(queue.batches[index].run_in_order(measured));
            span.around(pin!(queue.run(queued))).await
        })
        .await
    }

    fn give_way(&self) -> impl Future<Output = ()> + Send {
        scheduler::give_way()
    }

    fn count(&self, space: SpaceId, Effort { calls, commits, conflicts }: Effort) {
        if calls + commits + conflicts > 0
            && let Some(tenant) = self.telemetry.tenants.of_space(space)
        {
            tenant.meters.calls.add(calls);
            tenant.meters.commits.add(commits);
            tenant.meters.conflicts.add(conflicts);
        }
    }

    fn resume_trace(&self, space: SpaceId, parent: SpanIds) -> Span {
        let found = self.telemetry.traces.as_ref().zip(self.telemetry.tenants.of_space(space));
        found.map_or(Span::NONE, |(traces, tenant)| traces.resume(tenant, parent))
    }
}

impl Guests for ServerHost {
    type Module = Arc<Module<Transaction>>;

    fn loaded(&self, space: SpaceId, digest: &Digest) -> Option<Self::Module> {
        self.runtime.loaded(space, digest)
    }

    async fn cached(&self, owner: &Owner, digest: &Digest) -> Result<Option<Self::Module>> {
        self.runtime.cached(owner, digest).await
    }

    async fn compile(&self, owner: &Owner, code: Bytes) -> Result<Self::Module> {
        self.runtime.compile(owner, code).await
    }

    fn digest(module: &Self::Module) -> Digest {
        module.digest()
    }

    fn exports(module: &Self::Module) -> Exports {
        let (functions, jobs) = (module.functions().into(), module.jobs().into());
        Exports { functions, jobs, http: module.serves_http() }
    }

    fn check_job(module: &Self::Module, name: &str) -> Result<()> {
        module.check(Kind::Job, name)
    }

    fn check_cpu(&self, space: SpaceId) -> Result<()> {
        let is_rationing = self.is_rationing.load(Ordering::Relaxed);
        if is_rationing { self.driver.cluster.check_cpu(space) } else { Ok(()) }
    }

    fn call(
        &self,
        module: &Self::Module,
        origin: Origin,
        argument: &Payload,
        isolation: Isolation,
        transaction: Transaction,
    ) -> impl Future<Output = (Transaction, Result<Payload>)> + Send {
        self.runtime.call(module, origin, argument, isolation, transaction)
    }

    async fn work(
        &self,
        module: &Self::Module,
        origin: Origin,
        argument: &Payload,
        context: Box<dyn WorkerContext<Transaction>>,
    ) -> Result<Payload> {
        self.runtime.work(module, origin, argument, self.job_memory, context).await
    }
}
