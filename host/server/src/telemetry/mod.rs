//! What a node tells of its tenants' work. `docs/operating/monitoring.md` is its contract.
//!
//! Each of the `tenants` has `meters` and a `ring` of its guests' lines on every node that it has
//! used. `stats` and `logs` put those of all nodes together, by a `survey` of the peers. With a
//! `collector`, the counts are also sent there by `push`, and so are `traces`.

mod collector;
mod logs;
mod meters;
mod push;
mod ranking;
mod ring;
mod stats;
mod survey;
mod tenants;
mod traces;

pub use meters::Meters;
pub use tenants::Tenant;
pub use traces::RootSpan;

use crate::Settings;
use crate::driver::Driver;
use crate::envelope::survey::Note;
use crate::metrics::Exposition;
use crate::settings::otel::Export;
use anyhow::Result;
use atoll_model::NodeId;
use atoll_model::guest::Origin;
use atoll_model::job::LogLevel;
use collector::Collector;
use futures_util::future::OptionFuture;
use logs::LogReader;
use push::MetricsPusher;
use stats::ClusterStats;
use std::sync::Arc;
use std::time::Duration;
use survey::Surveyor;
use tenants::Tenants;
use traces::Traces;

/// How long a node that stops waits for its collector.
const FLUSH_TIME: Duration = Duration::from_secs(2);

pub struct Telemetry {
    pub tenants: Arc<Tenants>,
    pub stats: Arc<ClusterStats>,
    pub logs: LogReader,
    pub traces: Option<Arc<Traces>>,
    pusher: Option<Arc<MetricsPusher>>,
    surveyor: Arc<Surveyor>,
}

impl Telemetry {
    pub fn start(settings: &Settings, driver: Arc<Driver>) -> Result<Arc<Self>> {
        let (node, cluster) = (driver.links.local.member.node, driver.cluster.clone());
        let tenants = Arc::new(Tenants::new(cluster.clone(), settings.log_memory as usize));
        let surveyor = Arc::new(Surveyor::new(driver, tenants.clone()));
        let stats = Arc::new(ClusterStats::new(cluster.clone(), surveyor.clone()));
        let logs = LogReader { cluster, surveyor: surveyor.clone() };
        let mut telemetry = Self { tenants, stats, logs, traces: None, pusher: None, surveyor };
        telemetry.start_exports(settings, node)?;
        Ok(Arc::new(telemetry))
    }

    fn start_exports(&mut self, settings: &Settings, node: NodeId) -> Result<()> {
        let Export { attributes, traces, metrics, warnings } =
            Export::new(settings, std::env::vars_os());
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if traces.is_none() && metrics.is_none() {
            return Ok(());
        }
        let (runtime, resource) =
            (crate::threads::side_runtime("otlp")?, collector::resource(node, attributes));
        let reach = |destination| Collector::new(destination, resource.clone(), runtime.clone());
        if let Some((destination, options)) = traces {
            self.traces = Some(Traces::start(reach(destination), options, settings.trace_spans)?);
        }
        if let Some((destination, options)) = metrics {
            let (tenants, stats) = (self.tenants.clone(), self.stats.clone());
            let pusher = Arc::new(MetricsPusher { collector: reach(destination), tenants, stats });
            runtime.spawn(self.pusher.insert(pusher).clone().run(options));
        }
        Ok(())
    }

    /// Keeps a guest's line.
    pub fn write_line(&self, origin: &Origin, level: LogLevel, text: &str) {
        self.tenants.write_line(origin, level, text);
    }

    /// Takes a peer's question, or its answer to one of ours.
    pub fn take_note(&self, from: NodeId, note: Note) {
        self.surveyor.take_note(from, note);
    }

    /// The text of the page, with the tenants' metrics added. With thousands of tenants that takes
    /// too long for a thread that serves requests.
    pub async fn expose(&self, mut page: Exposition) -> String {
        let (stored, tenants) = (self.stats.stored_bytes().await, self.tenants.clone());
        let writing = tokio::task::spawn_blocking(move || {
            meters::expose(&mut page, &tenants.all(), &stored);
            collector::expose(&mut page);
            page.text()
        });
        writing.await.unwrap_or_default()
    }

    /// Sends the collector what it has not had yet, unless that takes long.
    pub async fn flush(&self) {
        let traces = self.traces.clone();
        let spans = tokio::task::spawn_blocking(move || {
            traces.iter().for_each(|traces| traces.flush(FLUSH_TIME));
        });
        let counts = OptionFuture::from(self.pusher.as_ref().map(|pusher| pusher.push()));
        _ = tokio::time::timeout(FLUSH_TIME, async { tokio::join!(spans, counts) }).await;
    }
}
