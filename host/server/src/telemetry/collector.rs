//! The way to an OpenTelemetry collector: OTLP over HTTP, from a thread that does nothing else.

use crate::metrics::{Counter, Exposition};
use crate::settings::otel::Destination;
use async_trait::async_trait;
use atoll_model::NodeId;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{CONTENT_ENCODING, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use opentelemetry::KeyValue;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::TelemetryResourceDetector;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::runtime::Handle;

const REPLY_BYTES: usize = 64 << 10;

static FAILURES: Counter = Counter::new();

pub fn expose(page: &mut Exposition) {
    page.counter("otlp_failures_total", "Requests that the collector did not take", FAILURES.get());
}

/// Says which node speaks. The operator's `attributes` beat the node's own.
pub fn resource(node: NodeId, attributes: Vec<KeyValue>) -> Resource {
    Resource::builder_empty()
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_service_name("atoll")
        .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")))
        .with_attribute(KeyValue::new("service.instance.id", node.to_string()))
        .with_attributes(attributes)
        .build()
}

/// A collector, as it takes one signal: traces or metrics.
#[derive(Clone, Debug)]
pub struct Collector {
    pub url: String,
    pub resource: Resource,
    /// How long one request may take.
    pub timeout: Duration,
    runtime: Handle,
    headers: HeaderMap,
    is_gzipped: bool,
    client: atoll_https::Client<Full<Bytes>>,
    is_failing: Arc<AtomicBool>,
}

impl Collector {
    pub fn new(destination: Destination, resource: Resource, runtime: Handle) -> Self {
        let Destination { url, headers, timeout, is_gzipped, roots, identity } = destination;
        let is_https = url.to_lowercase().starts_with("https:");
        let mut options = atoll_https::Options::new(is_https && roots.is_none());
        options.roots.add_parsable_certificates(roots.unwrap_or_default());
        options.identity = identity;
        let (client, is_failing) = (options.client(), Arc::default());
        Self { url, resource, timeout, runtime, headers, is_gzipped, client, is_failing }
    }

    async fn exchange(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        request.headers_mut().extend(self.headers.clone());
        if self.is_gzipped {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(request.body())?;
            *request.body_mut() = encoder.finish()?.into();
            request.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        let (head, body) = self.client.request(request.map(Full::new)).await?.into_parts();
        let body = Limited::new(body, REPLY_BYTES).collect().await?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    /// Counts a failure, and logs when they start and end.
    fn report(&self, path: &str, result: &Result<Response<Bytes>, HttpError>) {
        let cause = match result {
            Ok(response) if response.status().is_success() => None,
            Ok(response) => Some(format!("it answers {}", response.status())),
            Err(error) => {
                let causes = std::iter::successors(error.source(), |error| error.source());
                Some(causes.last().map_or_else(|| error.to_string(), ToString::to_string))
            }
        };
        FAILURES.add(cause.is_some().into());
        match (self.is_failing.swap(cause.is_some(), Relaxed), cause) {
            (false, Some(cause)) => {
                tracing::warn!("cannot send {path} to the collector: {cause}")
            }
            (true, None) => tracing::info!("the collector takes {path}"),
            _ => {}
        }
    }
}

#[async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let this = self.clone();
        let sending = self.runtime.spawn(async move {
            let path = request.uri().path().to_owned();
            let result = tokio::time::timeout(this.timeout, this.exchange(request)).await;
            let result = result.unwrap_or_else(|_| Err("it does not answer".into()));
            this.report(&path, &result);
            result
        });
        sending.await?
    }
}
