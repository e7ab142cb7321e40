//! The way to an OpenTelemetry collector: OTLP over HTTP, from a thread that does nothing else.

use crate::Settings;
use crate::metrics::{Counter, Exposition};
use anyhow::Result;
use async_trait::async_trait;
use atoll_model::NodeId;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{HeaderMap, Request, Response};
use opentelemetry::KeyValue;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_sdk::Resource;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::runtime::Handle;

const REQUEST_TIME: Duration = Duration::from_secs(10);
const REPLY_BYTES: usize = 64 << 10;

static FAILURES: Counter = Counter::new();

pub fn expose(page: &mut Exposition) {
    page.counter("otlp_failures_total", "Requests that the collector did not take", FAILURES.get());
}

#[derive(Clone, Debug)]
pub struct Collector {
    pub endpoint: String,
    /// Says which node speaks.
    pub resource: Resource,
    pub runtime: Handle,
    headers: HeaderMap,
    client: atoll_https::Client<Full<Bytes>>,
    is_failing: Arc<AtomicBool>,
}

impl Collector {
    /// There is none unless `otlp_endpoint` is set.
    pub fn new(settings: &Settings, node: NodeId) -> Result<Option<Self>> {
        let Some(endpoint) = settings.otlp_endpoint.clone() else { return Ok(None) };
        let resource = Resource::builder().with_service_name("atoll").with_attributes([
            KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
            KeyValue::new("service.instance.id", node.to_string()),
        ]);
        Ok(Some(Self {
            client: atoll_https::Options::new(endpoint.to_lowercase().starts_with("https:"))
                .client(),
            endpoint,
            resource: resource.build(),
            runtime: crate::threads::side_runtime("otlp")?,
            headers: settings.otlp_headers.iter().cloned().collect(),
            is_failing: Arc::default(),
        }))
    }

    async fn exchange(&self, mut request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        request.headers_mut().extend(self.headers.clone());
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
                tracing::warn!("cannot send {path} to `otlp_endpoint`: {cause}")
            }
            (true, None) => tracing::info!("`otlp_endpoint` takes {path}"),
            _ => {}
        }
    }

    /// The same collector, for another kind of data, which it may take or refuse on its own.
    pub fn for_other_signal(&self) -> Self {
        Self { is_failing: Arc::default(), ..self.clone() }
    }
}

#[async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let this = self.clone();
        let sending = self.runtime.spawn(async move {
            let path = request.uri().path().to_owned();
            let result = tokio::time::timeout(REQUEST_TIME, this.exchange(request)).await;
            let result = result.unwrap_or_else(|_| Err("it does not answer".into()));
            this.report(&path, &result);
            result
        });
        sending.await?
    }
}
