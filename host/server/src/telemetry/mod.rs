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
use crate::settings::otel::{Export, Pushing};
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
    /// Where the counts are pushed, and how.
    metrics: Option<(Collector, Pushing)>,
    pub traces: Option<Arc<Traces>>,
}

impl Telemetry {
    pub fn start(settings: &Settings, driver: Arc<Driver>) -> Result<Arc<Self>> {
        let node = driver.links.local.member.node;
        let Export { attributes, traces, metrics, warnings } =
            Export::new(settings, std::env::vars_os());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let exports = traces.is_some() || metrics.is_some();
        let runtime = exports.then(|| crate::threads::side_runtime("otlp")).transpose()?;
        let resource = collector::resource(node, attributes);
        let reach = |destination, runtime| Collector::new(destination, resource.clone(), runtime);
        let traces = traces.zip(runtime.clone()).map(|((destination, options), runtime)| {
            Traces::start(reach(destination, runtime), options, settings.trace_spans)
        });
        let metrics = (metrics.zip(runtime.clone()))
            .map(|((destination, options), runtime)| (reach(destination, runtime), options));
        let telemetry = Arc::new(Self {
            tenants: Tenants::new(driver.cluster.clone(), settings.log_memory as usize),
            driver,
            run: u64::from_le_bytes(secret::random()),
            surveys: Default::default(),
            caches: Default::default(),
            roster: Default::default(),
            metrics,
            traces: traces.transpose()?,
        });
        if let Some(runtime) = runtime {
            runtime.spawn(telemetry.clone().keep_pushing());
        }
        Ok(telemetry)
    }

    /// Sends the collector what it has not had yet, unless that takes long.
    pub async fn flush(&self) {
        let traces = self.traces.clone();
        let spans = tokio::task::spawn_blocking(move || {
            traces.iter().for_each(|traces| traces.flush(FLUSH_TIME));
        });
        _ = tokio::time::timeout(FLUSH_TIME, async { tokio::join!(spans, self.push()) }).await;
    }
}
