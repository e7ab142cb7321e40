//! Tenants' operations, and what runs them.
//!
//! An `operation` is what a door makes of a request. It runs here or, forwarded, on its lane's
//! leader; `sites` decides which. A call finds its guest through `modules`. What runs long is
//! in `jobs`.

mod execute;
mod jobs;
mod modules;
mod operation;
mod sites;

pub use jobs::{Memo, Submission};
pub use operation::{Call, Condition, Expected, Once, Operation, Step, Tags, Value, Work, reply};

use crate::Settings;
use crate::driver::Driver;
use anyhow::Result;
use atoll_cluster::{Forwarded, Outcome, SpaceRef};
use atoll_model::{NodeId, TenantId};
use atoll_runtime::Runtime;
use atoll_txn::{Cluster, Transaction};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::sleep;

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// Work from other nodes for the door's threads.
pub enum Errand {
    Run(Forwarded),
    /// A module has been deployed, and may soon be called here.
    Prepare(SpaceRef, String),
    Job(NodeId, Memo),
}

pub struct Worker {
    pub cluster: Cluster,
    driver: Arc<Driver>,
    runtime: Runtime<Transaction>,
    sites: sites::Sites,
    loading: modules::Loading,
    jobs: jobs::Jobs,
    idempotency_ms: u64,
    this: Weak<Self>,
}

impl Worker {
    /// Starts the guest runtime, and the tasks that work for other nodes and clean up.
    pub fn start(
        settings: &Settings,
        driver: Arc<Driver>,
        errands: UnboundedReceiver<Errand>,
        cache_dir: PathBuf,
        cores: usize,
    ) -> Result<Arc<Self>> {
        let (limits, max_instances) = (settings.limits(), settings.max_instances);
        let instance_memory = settings.instance_memory as usize;
        let runtime = Runtime::new(atoll_runtime::Config {
            cache_dir,
            limits,
            cores,
            max_instances,
            instance_memory,
        })?;
        let worker = Arc::new_cyclic(|this| Self {
            cluster: driver.cluster.clone(),
            driver,
            runtime,
            sites: Default::default(),
            loading: Default::default(),
            jobs: jobs::Jobs::new(settings),
            idempotency_ms: settings.idempotency_time.as_millis() as u64,
            this: this.clone(),
        });
        tokio::spawn(worker.clone().run_errands(errands));
        tokio::spawn(worker.clone().sweep());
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

    /// The time for which each tenant's guests have run here since this was last called.
    #[allow(dead_code, reason = "for the quota on guests' processor time")]
    pub fn take_cpu(&self) -> Vec<(TenantId, Duration)> {
        self.runtime.take_cpu()
    }

    /// Pauses the workers of a tenant's jobs on this node.
    #[allow(dead_code, reason = "for the quota on guests' processor time")]
    pub fn throttle(&self, tenant: TenantId, until: Instant) {
        self.runtime.throttle(tenant, until);
    }

    async fn run_errands(self: Arc<Self>, mut errands: UnboundedReceiver<Errand>) {
        while let Some(errand) = errands.recv().await {
            let worker = self.clone();
            match errand {
                Errand::Run(forwarded) => {
                    tokio::spawn(async move { worker.cluster.serve(&*worker, forwarded).await });
                }
                Errand::Prepare(space, module) => {
                    tokio::spawn(async move { worker.prepare(space, &module).await });
                }
                Errand::Job(from, memo) => self.take_memo(from, memo),
            }
        }
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            while self.cluster.sweep().await {}
        }
    }

    async fn trim(self: Arc<Self>) {
        loop {
            sleep(TRIM_INTERVAL).await;
            self.runtime.trim();
            self.sites.age();
            self.loading.trim();
            self.jobs.trim();
        }
    }
}
