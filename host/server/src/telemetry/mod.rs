//! What a node tells of its tenants' work. `docs/operating/monitoring.md` is its contract.
//!
//! Each of the `tenants` has `counts` and a `ring` of its guests' lines on every node that it has
//! used. `stats` and `logs` put those of all nodes together, by a `survey` of the peers. With a
//! `collector`, the counts are also sent there by `push`, and so are `traces`.

mod collector;
mod counts;
mod logs;
mod push;
mod ring;
mod roster;
mod stats;
mod survey;
mod tenants;
mod traces;

pub use counts::Meters;
pub use tenants::Tenant;
pub use traces::Root;

use crate::driver::Driver;
use crate::{Settings, secret};
use anyhow::Result;
use collector::Collector;
use std::sync::Arc;
use std::time::Duration;
use tenants::Tenants;
use traces::Traces;

/// How long a node that stops waits for its collector.
const FLUSH_TIME: Duration = Duration::from_secs(2);

pub struct Telemetry {
    pub tenants: Tenants,
    driver: Arc<Driver>,
    /// Random for each start of the node, with which its counts and lines begin anew.
    run: u64,
    surveys: survey::Surveys,
    caches: stats::Caches,
    roster: parking_lot::Mutex<roster::Roster>,
    collector: Option<Collector>,
    pub traces: Option<Arc<Traces>>,
}

impl Telemetry {
    pub fn start(settings: &Settings, driver: Arc<Driver>) -> Result<Arc<Self>> {
        let node = driver.links.local.member.node;
        let collector = Collector::new(settings, node)?;
        let traces = collector.as_ref().map(|it| Traces::start(settings, it)).transpose()?;
        let telemetry = Arc::new(Self {
            tenants: Tenants::new(driver.cluster.clone(), settings.log_memory as usize),
            driver,
            run: u64::from_le_bytes(secret::random()),
            surveys: Default::default(),
            caches: Default::default(),
            roster: Default::default(),
            collector,
            traces,
        });
        if let Some(collector) = &telemetry.collector {
            collector.runtime.spawn(telemetry.clone().keep_pushing(settings.otlp_interval));
        }
        Ok(telemetry)
    }

    /// Sends the collector what it has not had yet, unless that takes long.
    pub async fn flush(&self) {
        let Some(traces) = self.traces.clone() else { return };
        let spans = tokio::task::spawn_blocking(move || traces.flush(FLUSH_TIME));
        _ = tokio::time::timeout(FLUSH_TIME, async { tokio::join!(spans, self.push()) }).await;
    }
}
