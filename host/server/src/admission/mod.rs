//! Admission control: who may use the node, and how much of it.

pub mod auth;
pub mod budgets;
pub mod connections;
pub mod pause;
pub mod scheduler;
pub mod sockets;
pub mod throttle;
pub mod uptime;

use crate::Settings;
use atoll_model::TenantId;
use scheduler::FairScheduler;
use std::pin::Pin;
use std::sync::Arc;

pub struct Admission {
    pub scheduler: Arc<FairScheduler>,
}

impl Admission {
    pub fn start(settings: &Settings, cores: usize) -> Arc<Self> {
        Arc::new(Self { scheduler: FairScheduler::start(cores, settings.queue_time) })
    }

    /// Drives `work` in a tenant's turns, however long those are in coming.
    pub async fn run<F: Future>(&self, tenant: TenantId, work: Pin<&mut F>) -> F::Output {
        self.scheduler.run(tenant, work).await
    }
}
