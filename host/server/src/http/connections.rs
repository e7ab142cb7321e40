//! Clients' connections: TLS, HTTP/1.1 or HTTP/2, and a close that loses no reply.

use super::buffering::TunedStream;
use super::observation::Observation;
use super::response::{self, Response};
use super::{HttpFrontend, web};
use crate::admission::{DRAIN_TIME, LINGER_TIME, Slot};
use crate::listen;
use crate::tls::HANDSHAKE_TIME;
use anyhow::Result;
use atoll_model::Error;
use futures_util::FutureExt;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HeaderValue};
use hyper::http::request::Parts;
use hyper::service::service_fn;
use hyper::{Method, StatusCode, Version};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

/// How long a connection may go without a request, or without taking any of a reply.
pub const IDLE_TIME: Duration = Duration::from_secs(120);
/// The largest body that is read and dropped to keep the connection of a request that gets 429.
const SKIPPED_BYTES: u64 = 1 << 20;
/// Room for the longest key, percent-encoded.
const HEAD_BYTES: usize = 128 << 10;
const STREAMS: u32 = 256;
pub const PROTOCOLS: &[&[u8]] = &[b"h2", b"http/1.1"];

/// Reads a short body to its end. A new connection would cost a node that is overloaded more.
pub async fn skip_body(head: &Parts, body: &mut Incoming) {
    let is_short = body.size_hint().upper().is_some_and(|bytes| bytes <= SKIPPED_BYTES);
    if is_short && !body.is_end_stream() && !head.headers.contains_key(EXPECT) {
        _ = timeout(LINGER_TIME, async { while let Some(Ok(_)) = body.frame().await {} }).await;
    }
}

/// Fits a response to the protocol of its request, of which `body` is what has not been read.
pub fn conclude(head: &Parts, mut body: Incoming, response: &mut Response, is_last: bool) {
    if head.version == Version::HTTP_2 {
        // Hyper leaves out the body of a HEAD's response only in HTTP/1.
        if head.method == Method::HEAD {
            let unsent = std::mem::replace(response.body_mut(), Either::Left(Full::default()));
            if let Some(length) = unsent.size_hint().exact().filter(|&length| length > 0) {
                response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
            }
        }
        return;
    }
    // A look at a body would ask a client that awaits `100 Continue` to send it.
    let mut is_over = body.is_end_stream();
    while !is_over && !head.headers.contains_key(EXPECT) {
        match body.frame().now_or_never() {
            Some(Some(Ok(_))) => is_over = body.is_end_stream(),
            Some(None) => is_over = true,
            Some(Some(Err(_))) | None => break,
        }
    }
    // Hyper closes a connection whose body is not read, and a client must not count on it.
    if is_last || !is_over {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
}

/// Makes each part of a streamed reply count as a use of its connection.
fn keep_busy(slot: &Arc<Slot>, mut response: Response) -> Response {
    if let Either::Right(stream) = response.body_mut() {
        let slot = slot.clone();
        let touch = move |frame| {
            slot.touch();
            frame
        };
        *stream = std::mem::take(stream).map_frame(touch).boxed_unsync();
    }
    response
}

/// What the router knows of a request's connection.
#[derive(Clone)]
pub struct Client {
    pub slot: Arc<Slot>,
    /// What its requests are told, if it lacks TLS and may not.
    pub refusal: Option<Arc<Error>>,
}

#[derive(Clone)]
pub struct Connection {
    frontend: Arc<HttpFrontend>,
    client: Client,
}

impl Connection {
    pub fn new(frontend: Arc<HttpFrontend>, slot: Arc<Slot>) -> Self {
        Self { frontend, client: Client { slot, refusal: None } }
    }

    pub async fn open(mut self, stream: TcpStream, tls: Option<TlsAcceptor>) -> Result<()> {
        listen::tune(&stream, IDLE_TIME)?;
        let mut start = [0; 3];
        tokio::select! {
            biased;
            peeked = stream.peek(&mut start) => peeked?,
            () = self.client.slot.dismissal() => timeout(DRAIN_TIME, stream.peek(&mut start)).await??,
        };
        match tls {
            None => {
                let policy = &self.frontend.router.admission.plaintext;
                self.client.refusal = policy.refusal(&stream)?.map(Arc::new);
                self.serve(stream, start == *b"PRI").await
            }
            Some(tls) => {
                let stream = timeout(HANDSHAKE_TIME, tls.accept(stream)).await??;
                let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                Box::pin(self.serve(stream, is_http2)).await
            }
        }
    }

    async fn serve(
        self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        is_http2: bool,
    ) -> Result<()> {
        if is_http2 {
            // Each request is a task, which may outlive the connection.
            let service = service_fn(|request| {
                let this = self.clone();
                async move { Ok::<_, Infallible>(this.handle(request).await) }
            });
            let connection = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .keep_alive_interval(IDLE_TIME)
                .max_concurrent_streams(STREAMS)
                .max_header_list_size(HEAD_BYTES as u32)
                .serve_connection(TokioIo::new(stream), service);
            return self
                .until_closed(connection, |connection| connection.graceful_shutdown())
                .await;
        }
        let handle = |request| self.handle(request).map(Ok::<_, Infallible>);
        let connection = hyper::server::conn::http1::Builder::new()
            .header_read_timeout(None)
            .max_buf_size(HEAD_BYTES)
            .half_close(true)
            .serve_connection(TokioIo::new(TunedStream::new(&mut stream)), service_fn(handle));
        let result =
            self.until_closed(connection, |connection| connection.graceful_shutdown()).await;
        self.client.slot.close(stream).await;
        result
    }

    async fn handle(&self, request: hyper::Request<Incoming>) -> Response {
        let (HttpFrontend { router, is_draining }, slot) = (&*self.frontend, &self.client.slot);
        let (busy, (head, mut body)) = (slot.begin(), request.into_parts());
        let mut observation = Observation::new(&router.telemetry, &head);
        let span = observation.span();
        let result = span
            .around(pin!(router.dispatch(&self.client, &head, &mut body, &mut observation)))
            .await;
        let mut response = result.unwrap_or_else(|error| response::error(&error));
        observation.end(&response);
        drop(busy);

        let is_rejected =
            response.status() == StatusCode::TOO_MANY_REQUESTS && !web::is_from_handler(&response);
        if is_rejected {
            Box::pin(skip_body(&head, &mut body)).await;
        }
        conclude(&head, body, &mut response, is_draining.load(Ordering::Relaxed));
        if is_rejected {
            // It would keep the buffer that it was read into.
            drop(head);
            Box::pin(router.admission.throttle.delay(slot.owner())).await;
        }
        keep_busy(slot, response)
    }

    /// Drives a connection, and has it `wind_up` once it is dismissed.
    async fn until_closed<C: Future<Output = hyper::Result<()>>>(
        &self,
        connection: C,
        wind_up: impl FnOnce(Pin<&mut C>),
    ) -> Result<()> {
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            result = &mut connection => return Ok(result?),
            () = self.client.slot.dismissal() => {}
        }
        wind_up(connection.as_mut());
        // Hyper would wait for ever for the rest of a first request's head.
        match timeout(DRAIN_TIME, &mut connection).await {
            Ok(result) => Ok(result?),
            Err(_) if self.client.slot.is_used() => Ok(connection.await?),
            Err(_) => Ok(()),
        }
    }
}
