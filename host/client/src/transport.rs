//! One attempt of a request on one node, over pooled HTTP or HTTPS connections.

use crate::error::{Error, ErrorKind, Result, quote};
use crate::upload::{Body, Progress};
use atoll_https::{Options, root_cause};
use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{HeaderMap, HeaderName, RETRY_AFTER};
use std::path::Path;
use std::pin::pin;
use std::time::Duration;
use tokio::time::timeout;

const CONNECT_TIME: Duration = Duration::from_secs(3);
const IDLE_TIME: Duration = Duration::from_secs(20);
const MAX_IDLE_CONNECTIONS: usize = 256;
/// The largest reply that is gathered in memory. Larger objects are read in chunks.
const MAX_REPLY_BYTES: usize = 1 << 30;
/// Marks the reply of a guest's `wasi:http` handler: `committed` or `rolled-back`.
const HANDLER: HeaderName = HeaderName::from_static("atoll-handler");

pub(crate) struct Transport(atoll_https::Client<Body>);

impl Transport {
    pub fn new(https: bool, ca_cert: Option<&Path>) -> Result<Self> {
        let mut options = Options {
            offers_http2: true,
            connect_time: CONNECT_TIME,
            idle_time: IDLE_TIME,
            max_idle: MAX_IDLE_CONNECTIONS,
            ..Options::new(https)
        };
        if https && let Some(path) = ca_cert {
            trust(&mut options.roots, path)?;
        }
        Ok(Self(options.client()))
    }

    /// Gives up once `patience` passes with no reply and no progress of the upload.
    pub async fn send(
        &self,
        url: &str,
        request: hyper::Request<Body>,
        progress: &Progress,
        patience: Duration,
    ) -> Result<Reply> {
        let mut pending = pin!(self.0.request(request));
        let response = loop {
            let before = progress.bytes();
            match timeout(patience, &mut pending).await {
                Ok(Ok(response)) => break response,
                Ok(Err(error)) if error.is_connect() => return Err(unreachable(url, &error)),
                Ok(Err(error)) => return Err(progress.fault().unwrap_or(broken(url, &error))),
                Err(_) if progress.bytes() == before => return Err(silent(url, patience)),
                Err(_) => {}
            }
        };
        let (head, body) = response.into_parts();
        let (status, headers) = (head.status.as_u16(), head.headers);
        let mut reply = Reply { url: url.to_owned(), status, headers, body, patience };
        if head.status.is_success() {
            return Ok(reply);
        }
        let body = reply.gather().await.unwrap_or_default();
        if let Some(kind) = reply.handler() {
            return Err(Error::new(kind, format!("the handler said {status} {}", quote(&body))));
        }
        let mut error = Error::from_reply(url, status, &body);
        let seconds = reply.header(RETRY_AFTER).and_then(|seconds| seconds.parse::<u16>().ok());
        error.retry_after = seconds.map(|seconds| Duration::from_secs(seconds.into()));
        Err(error)
    }
}

/// A successful reply whose body is still arriving.
pub(crate) struct Reply {
    url: String,
    status: u16,
    headers: HeaderMap,
    body: Incoming,
    patience: Duration,
}

impl Reply {
    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// What an error of this reply is, if a guest's handler gave it and not the host.
    fn handler(&self) -> Option<ErrorKind> {
        let has_committed = self.headers.get(HANDLER)? != "rolled-back";
        Some(ErrorKind::Handler { status: self.status, has_committed })
    }

    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        // A handler has run by the time that its reply begins, however that ends.
        let chunk = self.next_data().await;
        chunk.map_err(|error| Error::new(self.handler().unwrap_or(error.kind), error.message))
    }

    async fn next_data(&mut self) -> Result<Option<Bytes>> {
        loop {
            let frame = timeout(self.patience, self.body.frame()).await;
            let Some(frame) = frame.map_err(|_| silent(&self.url, self.patience))? else {
                return Ok(None);
            };
            if let Ok(data) = frame.map_err(|error| broken(&self.url, &error))?.into_data() {
                return Ok(Some(data));
            }
        }
    }

    pub async fn gather(&mut self) -> Result<Bytes> {
        let stated = self.header(hyper::header::CONTENT_LENGTH).and_then(|it| it.parse().ok());
        let mut body = BytesMut::with_capacity(stated.unwrap_or(0).min(MAX_REPLY_BYTES));
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > MAX_REPLY_BYTES {
                let message = format!("the reply is over {MAX_REPLY_BYTES} bytes; use `download`");
                return Err(Error::new(ErrorKind::Reply, message));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.freeze())
    }
}

fn trust(roots: &mut rustls::RootCertStore, path: &Path) -> Result<()> {
    let unfit = |cause: String| {
        let path = path.display();
        Error::input(format!("cannot trust {path}: {cause}; give a PEM file of CA certificates"))
    };
    let bytes = std::fs::read(path).map_err(|error| unfit(error.to_string()))?;
    let text = crate::decode_text(&bytes).map_err(|error| unfit(error.to_string()))?;
    let certificates = atoll_https::parse_certificates(&text).map_err(unfit)?;
    match roots.add_parsable_certificates(certificates) {
        (0, _) => Err(unfit("it holds no certificate".into())),
        _ => Ok(()),
    }
}

fn unreachable(url: &str, error: &dyn std::error::Error) -> Error {
    let cause = root_cause(error);
    let advice = if cause.contains("certificate") {
        "if the node's CA is a private one, name its PEM file in ATOLL_CA_CERT"
    } else {
        "check that a node runs there, and whether it speaks http or https"
    };
    Error::new(ErrorKind::Unreachable, format!("cannot connect to {url}: {cause}; {advice}"))
}

fn broken(url: &str, error: &dyn std::error::Error) -> Error {
    Error::new(ErrorKind::Broken, format!("the connection to {url} broke: {}", root_cause(error)))
}

fn silent(url: &str, patience: Duration) -> Error {
    Error::new(ErrorKind::Broken, format!("{url} said nothing for {patience:.0?}"))
}
