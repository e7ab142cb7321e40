//! Tenants' operations, and what runs them.
//!
//! An `operation` is what a door makes of a request. It runs here or, forwarded, on its lane's
//! leader; `sites` decides which. A call finds its guest through `modules`. What runs long is
//! in `jobs`, and what runs later in `schedules`, once `sweeps` finds it due.

/// Runs a block as a transaction. An async closure would do, could it be known to be `Send`.
macro_rules! transact {
    ($cluster:expr, $space:expr, |$transaction:ident| $body:expr) => {{
        let body = |transaction: atoll_txn::Transaction| async {
            let mut owned = transaction;
            let $transaction = &mut owned;
            let result: atoll_model::Result<_> = async { $body }.await;
            (owned, result)
        };
        $cluster.transact($space, body).await.map(|(value, _)| value)
    }};
}

mod execute;
mod guest;
mod jobs;
mod leases;
mod modules;
mod operation;
mod ranges;
mod schedules;
mod sites;
mod sweeps;

pub use jobs::Submission;
pub use operation::{Call, Condition, Expected, Once, Operation, Step, Tags, Value, Work, reply};
pub use ranges::{Keys, Ranged, Scanned};

use crate::Settings;
use crate::admission::Admission;
use crate::driver::Driver;
use crate::env::Tokio;
use crate::envelope::Errand;
use crate::metrics::Exposition;
use crate::telemetry::Telemetry;
use anyhow::Result;
use atoll_cluster::{Forwarded, Outcome, SpaceRef};
use atoll_model::TenantId;
use atoll_runtime::Runtime;
use atoll_service::Env;
use atoll_txn::{Cluster, Transaction};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;

const METER_INTERVAL: Duration = Duration::from_millis(50);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

pub struct Worker {
    pub cluster: Cluster,
    pub telemetry: Arc<Telemetry>,
    pub admission: Arc<Admission>,
    driver: Arc<Driver>,
    runtime: Runtime<Transaction>,
    sites: sites::Sites,
    loading: modules::Loading,
    jobs: jobs::Jobs,
    sweeps: sweeps::Sweeps,
    idempotency_ms: u64,
    /// Whether any tenant has used up its processor time, so that calls must ask the node.
    is_rationing: AtomicBool,
    this: Weak<Self>,
}

impl Worker {
    pub fn expose(&self, page: &mut Exposition) {
        let help =
            "New instances of guests. An attempt that finds one that has been reset makes none.";
        page.counter("guest_instances_started_total", help, self.runtime.instances_started());
    }

    /// Starts the guest runtime, and the tasks that work for other nodes and clean up.
    pub fn start(
        settings: &Settings,
        driver: Arc<Driver>,
        admission: Arc<Admission>,
        errands: UnboundedReceiver<Errand>,
        cache_dir: PathBuf,
        cores: usize,
    ) -> Result<Arc<Self>> {
        let (limits, max_instances) = (settings.limits(), settings.max_instances);
        let instance_memory = settings.instance_memory as usize;
        let telemetry = Telemetry::start(settings, driver.clone())?;
        let sink = telemetry.clone();
        let runtime = Runtime::new(atoll_runtime::Config {
            cache_dir,
            limits,
            cores,
            max_instances,
            instance_memory,
            log_sink: Arc::new(move |origin, level, text| sink.write_line(origin, level, text)),
        })?;
        let worker = Arc::new_cyclic(|this| Self {
            cluster: driver.cluster.clone(),
            telemetry,
            admission,
            driver,
            runtime,
            sites: Default::default(),
            loading: Default::default(),
            jobs: jobs::Jobs::new(settings),
            sweeps: Default::default(),
            idempotency_ms: settings.idempotency_time.as_millis() as u64,
            is_rationing: AtomicBool::new(false),
            this: this.clone(),
        });
        tokio::spawn(worker.clone().run_errands(errands));
        tokio::spawn(worker.clone().sweep());
        tokio::spawn(worker.clone().meter());
        tokio::spawn(worker.clone().trim());
        tokio::spawn(worker.clone().patrol());
        Ok(worker)
    }

    /// Runs each operation as a transaction of its own, in order.
    pub async fn run(&self, space: SpaceRef, operations: &[Operation]) -> Vec<Outcome> {
        self.cluster.run(self, space, operations).await
    }

    pub async fn run_one(&self, space: SpaceRef, operation: Operation) -> Outcome {
        self.run(space, &[operation]).await.pop().expect("an operation has an outcome")
    }

    async fn run_errands(self: Arc<Self>, mut errands: UnboundedReceiver<Errand>) {
        while let Some(errand) = errands.recv().await {
            let worker = self.clone();
            match errand {
                Errand::Run(forwarded) => {
                    tokio::spawn(async move { worker.serve(forwarded).await });
                }
                Errand::Prepare(space, module) => {
                    tokio::spawn(async move { worker.prepare(space, &module).await });
                }
                Errand::Job(from, memo) => self.take_memo(from, memo),
                Errand::Survey(from, note) => self.telemetry.take_note(from, note),
            }
        }
    }

    /// The node that has forwarded these has admitted them, so they are not refused here.
    async fn serve(&self, forwarded: Forwarded) {
        let tenant = self.tenant_of(forwarded.space);
        self.admission.run(tenant, pin!(self.cluster.serve(self, forwarded))).await;
    }

    /// In whose turns a space's work runs. A space that has been deleted is nobody's.
    fn tenant_of(&self, space: SpaceRef) -> TenantId {
        self.cluster.lock().catalog().spaces.get(&space.id).map(|it| it.tenant).unwrap_or_default()
    }

    /// Charges tenants for their guests' time, and pauses the workers of those that have none left.
    async fn meter(self: Arc<Self>) {
        loop {
            sleep(METER_INTERVAL).await;
            let used = self.runtime.take_cpu();
            for &(tenant, time) in &used {
                self.telemetry.tenants.get(tenant).inspect(|it| it.meters.count_cpu(time));
            }
            let spent = {
                let mut node = self.cluster.lock();
                for (tenant, time) in used {
                    node.spend_cpu(tenant, time.as_micros() as u64);
                }
                node.out_of_cpu()
            };
            self.is_rationing.store(!spent.is_empty(), Ordering::Relaxed);
            let until = Instant::now() + 2 * METER_INTERVAL;
            spent.into_iter().for_each(|tenant| self.runtime.throttle(tenant, until));
        }
    }

    async fn trim(self: Arc<Self>) {
        loop {
            Tokio.sleep(TRIM_INTERVAL).await;
            self.runtime.trim();
            self.sites.age();
            self.loading.trim();
            self.jobs.trim();
            self.telemetry.tenants.trim();
        }
    }
}
