//! Which requests are traced, and their spans as the OpenTelemetry SDK records them.
//!
//! Nothing is recorded before a request is authorised for a space. From then on each span is taken from
//! its tenant's limit, parents before children, so a trace that is cut short is still a tree.

use super::Tenant;
use super::collector::Collector;
use crate::settings::otel::Tracing;
use anyhow::{Context as _, Result};
use atoll_txn::{Detail, Recorder, Span, SpanIds};
use hyper::HeaderMap;
use opentelemetry::propagation::{Extractor, TextMapPropagator};
use opentelemetry::trace::{
    Span as _, SpanBuilder, SpanContext, SpanId, SpanKind, Status, TraceContextExt, TraceFlags,
    TraceId, TraceState, TracerProvider,
};
use opentelemetry::{Context, KeyValue};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{
    self as sdk, BatchConfigBuilder, BatchSpanProcessor, Sampler, SamplingDecision, ShouldSample,
};
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

/// The spans that a tenant has had in the current second.
#[derive(Default)]
pub struct SpanLimiter(Mutex<Option<(Instant, u32)>>);

impl SpanLimiter {
    fn take(&self, most: u32) -> bool {
        let mut window = self.0.lock();
        window.take_if(|(opened, _)| opened.elapsed() >= Duration::from_secs(1));
        let (_, taken) = window.get_or_insert_with(|| (Instant::now(), 0));
        let has_room = *taken < most;
        *taken += u32::from(has_room);
        has_room
    }
}

pub struct Traces {
    provider: sdk::SdkTracerProvider,
    tracer: sdk::SdkTracer,
    options: Tracing,
    spans_per_second: u32,
}

/// Shows the propagator `traceparent` alone. `tracestate` is a client's free text.
struct Parent<'a>(&'a str);

impl Extractor for Parent<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        (key == "traceparent").then_some(self.0)
    }

    fn keys(&self) -> Vec<&str> {
        vec!["traceparent"]
    }
}

impl Traces {
    pub(super) fn start(
        mut collector: Collector,
        options: Tracing,
        spans_per_second: u32,
    ) -> Result<Arc<Self>> {
        // A batch is one request.
        collector.timeout = collector.timeout.min(options.export_time);
        let resource = collector.resource.clone();
        let exporter = SpanExporter::builder()
            .with_http()
            .with_endpoint(collector.url.clone())
            .with_timeout(collector.timeout)
            .with_http_client(collector)
            .build()
            .context("cannot export traces to the collector")?;
        let batches = BatchConfigBuilder::default()
            .with_max_queue_size(options.queue_spans)
            .with_max_export_batch_size(options.batch_spans)
            .with_scheduled_delay(options.delay);
        let processor = BatchSpanProcessor::builder(exporter).with_batch_config(batches.build());
        // Whether a request is traced is decided before any span is made, in `sample`.
        let provider = sdk::SdkTracerProvider::builder()
            .with_span_processor(processor.build())
            .with_sampler(Sampler::AlwaysOn)
            .with_max_attributes_per_span(options.attributes)
            .with_resource(resource)
            .build();
        Ok(Arc::new(Self { tracer: provider.tracer("atoll"), provider, options, spans_per_second }))
    }

    /// The root of a request's trace, if the sampler wants one.
    pub fn sample(self: &Arc<Self>, headers: &HeaderMap) -> Option<Arc<RootSpan>> {
        let header = headers.get("traceparent").filter(|_| self.options.reads_traceparent);
        let extract = |text| {
            TraceContextPropagator::new().extract_with_context(&Context::new(), &Parent(text))
        };
        let parent = header.and_then(|value| value.to_str().ok()).map(extract);
        let parent = parent.filter(Context::has_active_span);
        let trace = match &parent {
            Some(parent) => parent.span().span_context().trace_id(),
            None => TraceId::from(fastrand::u128(..)),
        };
        let sampler = &self.options.sampler;
        let sampling =
            sampler.should_sample(parent.as_ref(), trace, "", &SpanKind::Server, &[], &[]);
        let is_sampled = sampling.decision == SamplingDecision::RecordAndSample;
        is_sampled.then(|| {
            let (traces, parent) = (self.clone(), parent.unwrap_or_default());
            Arc::new(RootSpan { traces, parent, start: SystemTime::now(), live: OnceLock::new() })
        })
    }

    /// Carries on a trace of another node.
    pub fn resume(self: &Arc<Self>, tenant: Arc<Tenant>, ids: SpanIds) -> Span {
        let (trace, span) =
            (std::array::from_fn(|at| ids[at]), std::array::from_fn(|at| ids[16 + at]));
        let (trace, span) = (TraceId::from_bytes(trace), SpanId::from_bytes(span));
        let parent = SpanContext::new(trace, span, TraceFlags::SAMPLED, true, TraceState::NONE);
        let builder = SpanBuilder::from_name("serve").with_kind(SpanKind::Server);
        span_of(self.open(tenant, builder, &Context::new().with_remote_span_context(parent)))
    }

    /// Blocks until the spans that have ended are sent, or `patience` is over.
    pub(super) fn flush(&self, patience: Duration) {
        _ = self.provider.shutdown_with_timeout(patience);
    }

    fn open(
        self: &Arc<Self>,
        tenant: Arc<Tenant>,
        builder: SpanBuilder,
        parent: &Context,
    ) -> Option<OpenSpan> {
        tenant.spans.take(self.spans_per_second).then(|| {
            let span = builder.start_with_context(&self.tracer, parent);
            OpenSpan { traces: self.clone(), tenant, span: Mutex::new(span) }
        })
    }
}

fn span_of(live: Option<OpenSpan>) -> Span {
    live.map_or(Span::NONE, |live| Span::new(Arc::new(live)))
}

/// A span that is being recorded. The SDK ends it when it is dropped.
struct OpenSpan {
    traces: Arc<Traces>,
    tenant: Arc<Tenant>,
    span: Mutex<sdk::Span>,
}

impl Recorder for OpenSpan {
    fn child(&self, name: &'static str) -> Span {
        let parent =
            Context::new().with_remote_span_context(self.span.lock().span_context().clone());
        let kind =
            if matches!(name, "forward" | "fetch") { SpanKind::Client } else { SpanKind::Internal };
        let builder = SpanBuilder::from_name(name).with_kind(kind);
        span_of(self.traces.open(self.tenant.clone(), builder, &parent))
    }

    fn set(&self, key: &'static str, detail: Detail<'_>) {
        self.span.lock().set_attribute(match detail {
            Detail::Number(number) => KeyValue::new(key, number as i64),
            Detail::Word(word) => {
                let kept = word.chars().take(self.traces.options.attribute_chars);
                KeyValue::new(key, kept.collect::<String>())
            }
        });
    }

    fn fail(&self, code: &str) {
        self.set("error.type", Detail::Word(code));
        self.span.lock().set_status(Status::error(""));
    }

    fn ids(&self) -> Option<SpanIds> {
        let span = self.span.lock();
        let (trace, span) = (span.span_context().trace_id(), span.span_context().span_id());
        [&trace.to_bytes()[..], &span.to_bytes()].concat().try_into().ok()
    }
}

/// The span of a request that is to be traced. It records nothing until it is opened.
pub struct RootSpan {
    traces: Arc<Traces>,
    parent: Context,
    start: SystemTime,
    live: OnceLock<Option<OpenSpan>>,
}

impl RootSpan {
    /// Starts to record, as of the request's start, if the tenant has spans left.
    pub fn open(&self, tenant: Arc<Tenant>, name: String) {
        let builder =
            SpanBuilder::from_name(name).with_kind(SpanKind::Server).with_start_time(self.start);
        self.live.get_or_init(|| self.traces.open(tenant, builder, &self.parent));
    }

    fn live(&self) -> Option<&OpenSpan> {
        self.live.get()?.as_ref()
    }
}

impl Recorder for RootSpan {
    fn child(&self, name: &'static str) -> Span {
        self.live().map_or(Span::NONE, |live| live.child(name))
    }

    fn set(&self, key: &'static str, detail: Detail<'_>) {
        self.live().inspect(|live| live.set(key, detail));
    }

    fn fail(&self, code: &str) {
        self.live().inspect(|live| live.fail(code));
    }

    fn ids(&self) -> Option<SpanIds> {
        self.live()?.ids()
    }
}
