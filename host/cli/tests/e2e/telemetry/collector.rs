//! A collector on loopback, which decodes OTLP.

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value::Value};
use opentelemetry_proto::tonic::metrics::v1::Metric;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

/// All that has come. Spans and metrics are listed with the ids of their nodes.
#[derive(Default)]
pub struct Received {
    pub requests: Vec<(HeaderMap, Bytes)>,
    pub resources: Vec<Vec<KeyValue>>,
    pub spans: Vec<(String, Span)>,
    pub metrics: Vec<(String, Metric)>,
    /// While this is set, requests are counted in `stalled` and never answered.
    pub is_stalling: bool,
    pub stalled: usize,
}

pub struct Collector {
    pub url: String,
    received: Arc<Mutex<Received>>,
}

impl Collector {
    pub async fn start() -> Self {
        Self::start_with(None).await
    }

    pub async fn start_with(tls: Option<TlsAcceptor>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let collector = Self { url, received: Arc::default() };
        let received = collector.received.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                match &tls {
                    None => tokio::spawn(serve(stream, received.clone())),
                    Some(tls) => {
                        tokio::spawn(serve(tls.accept(stream).await.unwrap(), received.clone()))
                    }
                };
            }
        });
        collector
    }

    pub fn received(&self) -> MutexGuard<'_, Received> {
        self.received.lock().unwrap()
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, received: Arc<Mutex<Received>>) {
    let service = service_fn(move |request| take(received.clone(), request));
    _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}

async fn take(
    received: Arc<Mutex<Received>>,
    request: Request<Incoming>,
) -> hyper::Result<Response<Empty<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    if !received.lock().unwrap().accept(head.uri.path(), head.headers, body) {
        std::future::pending::<()>().await;
    }
    Ok(Response::default())
}

impl Received {
    fn accept(&mut self, path: &str, headers: HeaderMap, mut body: Bytes) -> bool {
        if self.is_stalling {
            self.stalled += 1;
            return false;
        }
        if headers.contains_key("content-encoding") {
            let mut plain = Vec::new();
            flate2::read::GzDecoder::new(&body[..]).read_to_end(&mut plain).unwrap();
            body = plain.into();
        }
        let mut node_of = |resource: Option<Resource>| {
            let attributes = resource.unwrap().attributes;
            self.resources.push(attributes.clone());
            attribute(&attributes, "service.instance.id")
        };
        if path == "/v1/traces" {
            for part in ExportTraceServiceRequest::decode(body.clone()).unwrap().resource_spans {
                let (node, spans) = (node_of(part.resource), part.scope_spans.into_iter());
                self.spans.extend(spans.flat_map(|it| it.spans).map(|it| (node.clone(), it)));
            }
        } else {
            assert_eq!(path, "/v1/metrics");
            let request = ExportMetricsServiceRequest::decode(body.clone()).unwrap();
            for part in request.resource_metrics {
                let (node, scopes) = (node_of(part.resource), part.scope_metrics.into_iter());
                self.metrics.extend(scopes.flat_map(|it| it.metrics).map(|it| (node.clone(), it)));
            }
        }
        self.requests.push((headers, body));
        true
    }
}

/// An attribute as text, which is empty if it is missing.
pub fn attribute(attributes: &[KeyValue], key: &str) -> String {
    let found = attributes.iter().find(|it| it.key == key);
    match found.and_then(|it| it.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        other => other.map_or(String::new(), |it| format!("{it:?}")),
    }
}
