//! Sends the tenants' counts to the collector.
//!
//! The messages are made from the meters as they are. The SDK's instruments would take a lock for
//! each request, keep the series of deleted tenants, and lump together those past a limit.

use super::collector::Collector;
use super::meters::{CPU_HELP, FIGURES, REQUESTS_HELP, STORED_HELP, TIMES_HELP};
use super::stats::ClusterStats;
use super::tenants::{Tenant, Tenants};
use crate::driver;
use crate::envelope::survey::{CLASSES, Counts};
use crate::metrics::BUCKETS_US;
use crate::settings::otel::Pushing;
use hyper::header::CONTENT_TYPE;
use opentelemetry_http::HttpClient;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::common::v1::{InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, Gauge, Histogram, HistogramDataPoint, Metric, NumberDataPoint,
    ResourceMetrics, ScopeMetrics, Sum, metric::Data,
};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::transform::common::tonic::ResourceAttributesWithSchema;
use prost::Message;
use std::sync::Arc;

/// It keeps a request under 1 MiB.
const TENANTS_PER_REQUEST: usize = 500;
const CUMULATIVE: i32 = AggregationTemporality::Cumulative as i32;

pub struct MetricsPusher {
    pub collector: Collector,
    pub tenants: Arc<Tenants>,
    pub stats: Arc<ClusterStats>,
}

impl MetricsPusher {
    pub async fn run(self: Arc<Self>, options: Pushing) {
        loop {
            tokio::time::sleep(options.interval).await;
            _ = tokio::time::timeout(options.export_time, self.push()).await;
        }
    }

    /// Stops at the first failure. The counts are cumulative, so the next push makes up for it.
    pub async fn push(&self) -> Option<()> {
        let collector = &self.collector;
        let (stored, tenants) = (self.stats.stored_bytes().await, self.tenants.all());
        let now_ns = driver::now().wall_ms * 1_000_000;
        let (mut counted, mut sized) =
            (tenants.chunks(TENANTS_PER_REQUEST), stored.chunks(TENANTS_PER_REQUEST));
        loop {
            let mut metrics = counted.next().map_or(Vec::new(), |some| of_counts(some, now_ns));
            metrics.extend(sized.next().map(|some| of_sizes(some, now_ns)));
            if metrics.is_empty() {
                return Some(());
            }
            let request = hyper::Request::post(collector.url.as_str())
                .header(CONTENT_TYPE, "application/x-protobuf")
                .body(encode(&collector.resource, metrics).into());
            collector.send_bytes(request.ok()?).await.ok().filter(|it| it.status().is_success())?;
        }
    }
}

fn encode(resource: &opentelemetry_sdk::Resource, metrics: Vec<Metric>) -> Vec<u8> {
    let attributes = ResourceAttributesWithSchema::from(resource).attributes.0;
    let scope = Some(InstrumentationScope { name: "atoll".into(), ..Default::default() });
    let resource_metrics = vec![ResourceMetrics {
        resource: Some(Resource { attributes, ..Default::default() }),
        scope_metrics: vec![ScopeMetrics { scope, metrics, ..Default::default() }],
        ..Default::default()
    }];
    ExportMetricsServiceRequest { resource_metrics }.encode_to_vec()
}

fn attribute(key: &str, value: &str) -> KeyValue {
    let value = Some(opentelemetry::Value::from(value.to_owned()).into());
    KeyValue { key: key.into(), value, ..Default::default() }
}

fn metric(name: &str, unit: &str, help: &str, data: Data) -> Metric {
    let (name, data) = (format!("atoll.tenant.{name}"), Some(data));
    Metric { name, description: help.into(), unit: unit.into(), data, ..Default::default() }
}

fn sum(data_points: Vec<NumberDataPoint>) -> Data {
    Data::Sum(Sum { data_points, aggregation_temporality: CUMULATIVE, is_monotonic: true })
}

fn point(tenant: &str, since_ms: u64, now_ns: u64, value: Value) -> NumberDataPoint {
    NumberDataPoint {
        attributes: vec![attribute("tenant", tenant)],
        start_time_unix_nano: since_ms * 1_000_000,
        time_unix_nano: now_ns,
        value: Some(value),
        ..Default::default()
    }
}

fn of_sizes(sizes: &[(String, u64)], now_ns: u64) -> Metric {
    let sizes = sizes.iter().map(|(name, it)| point(name, 0, now_ns, Value::AsInt(*it as i64)));
    metric("stored", "By", STORED_HELP, Data::Gauge(Gauge { data_points: sizes.collect() }))
}

fn of_counts(tenants: &[Arc<Tenant>], now_ns: u64) -> Vec<Metric> {
    let rows: Vec<_> = tenants.iter().map(|tenant| (tenant, tenant.meters.read())).collect();
    let points = |value: &dyn Fn(&Counts) -> Value| -> Vec<_> {
        rows.iter()
            .map(|(it, counts)| point(&it.name, it.since_ms, now_ns, value(counts)))
            .collect()
    };
    let mut requests = Vec::new();
    for (index, class) in CLASSES.iter().enumerate() {
        for mut point in points(&|counts| Value::AsInt(counts.requests[index] as i64)) {
            point.attributes.push(attribute("class", class));
            requests.push(point);
        }
    }
    let times = rows.iter().map(|(tenant, Counts { times, .. })| HistogramDataPoint {
        attributes: vec![attribute("tenant", &tenant.name)],
        start_time_unix_nano: tenant.since_ms * 1_000_000,
        time_unix_nano: now_ns,
        count: times.counts.iter().sum(),
        sum: Some(times.total_us as f64 / 1e6),
        bucket_counts: times.counts.to_vec(),
        explicit_bounds: BUCKETS_US.map(|bound| bound as f64 / 1e6).to_vec(),
        ..Default::default()
    });
    let times = Histogram { data_points: times.collect(), aggregation_temporality: CUMULATIVE };
    let cpu = points(&|counts| Value::AsDouble(counts.cpu_us as f64 / 1e6));
    let mut metrics = vec![
        metric("requests", "", REQUESTS_HELP, sum(requests)),
        metric("request", "s", TIMES_HELP, Data::Histogram(times)),
        metric("cpu", "s", CPU_HELP, sum(cpu)),
    ];
    for figure in FIGURES {
        let points = points(&|counts| Value::AsInt((figure.of)(counts) as i64));
        metrics.push(metric(figure.name, "", figure.help, sum(points)));
    }
    metrics
}
