//! The client's nodes and token, and its policy of failover and retry.

use crate::error::{Error, ErrorKind, Result};
use crate::request::{Effect, Request, from_json};
use crate::transport::{Reply, Transport};
use crate::upload::Progress;
use bytes::Bytes;
use hyper::Uri;
use hyper::header::{AUTHORIZATION, CONTENT_LENGTH, HeaderName};
use serde::de::DeserializeOwned;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(30);
/// Until some node has accepted a connection, the likely fault is a wrong URL: it is told soon.
const FIRST_CONTACT: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// A key protects a repeat only while its reply is kept: 5 minutes, by default.
const KEY_TIME: Duration = Duration::from_secs(240);
const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// A handle to a cluster. Clones are cheap and share connections.
#[derive(Clone)]
pub struct Client {
    nodes: Arc<Nodes>,
    token: Arc<str>,
    deadline: Duration,
    retries: bool,
    idempotency_key: Option<Arc<str>>,
}

struct Nodes {
    transport: Transport,
    urls: Vec<String>,
    ca_cert: Option<PathBuf>,
    /// The node that requests go to first. It changes when that node fails.
    preferred: AtomicUsize,
    reached: AtomicBool,
}

impl Client {
    /// A client of the nodes at `urls`, separated by commas. Over `https` it trusts the system's
    /// roots and the PEM file that `ATOLL_CA_CERT` names.
    pub fn new(urls: &str, token: &str) -> Result<Self> {
        let ca_cert = std::env::var_os("ATOLL_CA_CERT").filter(|path| !path.is_empty());
        Self::with_ca_cert(urls, token, ca_cert.map(PathBuf::from).as_deref())
    }

    /// Like [`Client::new`], with the CA file given here.
    pub fn with_ca_cert(urls: &str, token: &str, ca_cert: Option<&Path>) -> Result<Self> {
        let urls = urls.split(',').map(str::trim).filter(|url| !url.is_empty());
        let urls: Vec<_> = urls.map(base_url).collect::<Result<_>>()?;
        if urls.is_empty() {
            return Err(Error::input("no URL is given; name a node, as in http://127.0.0.1:7400"));
        }
        let transport = Transport::new(urls.iter().any(|url| url.starts_with("https:")), ca_cert)?;
        let ca_cert = ca_cert.map(Path::to_owned);
        let nodes = Nodes { transport, urls, ca_cert, preferred: 0.into(), reached: false.into() };
        Ok(Self {
            nodes: Arc::new(nodes),
            token: token.trim().into(),
            deadline: DEFAULT_DEADLINE,
            retries: true,
            idempotency_key: None,
        })
    }

    /// The same client, with more nodes to fall back on.
    pub fn with_more_urls(&self, urls: &str) -> Result<Self> {
        let urls = format!("{},{urls}", self.nodes.urls.join(","));
        let wider = Self::with_ca_cert(&urls, &self.token, self.nodes.ca_cert.as_deref())?;
        Ok(Self { nodes: wider.nodes, ..self.clone() })
    }

    /// The same client under another token.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.trim().into(), ..self.clone() }
    }

    /// Sets how long a request is retried, and how long a node may stay silent: 30 s by default.
    /// With several nodes and retries, a node gets half of it. Streams that move are not cut off.
    pub fn with_deadline(&self, deadline: Duration) -> Self {
        Self { deadline, ..self.clone() }
    }

    /// Sends each request once, with no automatic idempotency key, and gives the raw outcome.
    /// See [`Error::may_have_committed`].
    pub fn without_retries(&self) -> Self {
        Self { retries: false, ..self.clone() }
    }

    /// Sends this key with writes in place of a random one. Use the result for one request.
    pub fn with_idempotency_key(&self, key: &str) -> Self {
        Self { idempotency_key: Some(key.into()), ..self.clone() }
    }

    /// The nodes' URLs, each with its scheme and no trailing slash.
    pub fn urls(&self) -> &[String] {
        &self.nodes.urls
    }

    /// The same client, with one idempotency key for all that it sends.
    pub(crate) fn with_one_key(&self) -> Self {
        let random = || self.retries.then(|| random_key().into());
        Self { idempotency_key: self.idempotency_key.clone().or_else(random), ..self.clone() }
    }

    /// The same client, with the time that is left to repeat a keyed write that began at `started`.
    pub(crate) fn with_time_left(&self, started: Instant) -> Option<Self> {
        let left = self.deadline.min(KEY_TIME).checked_sub(started.elapsed());
        left.filter(|_| self.retries).map(|left| self.with_deadline(left))
    }

    /// Has requests go to another node first.
    pub(crate) fn prefer_next(&self) {
        let next = (self.nodes.preferred.load(Relaxed) + 1) % self.nodes.urls.len();
        self.nodes.preferred.store(next, Relaxed);
    }

    pub(crate) async fn json<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        from_json(&self.gather(request).await?.1)
    }

    pub(crate) async fn done(&self, request: Request) -> Result<()> {
        self.gather(request).await.map(drop)
    }

    /// Deletes something that must exist. If an earlier attempt may have, it need not any more.
    pub(crate) async fn remove(&self, path: String) -> Result<()> {
        match self.done(Request::delete(path)).await {
            Err(error) if error.status() == Some(404) && error.may_have_committed() => Ok(()),
            result => result,
        }
    }

    /// Sends a request and reads its whole reply, retrying a reply that is cut short too.
    pub(crate) async fn gather(&self, request: Request) -> Result<(Reply, Bytes)> {
        let read = |mut reply: Reply| async move {
            let body = reply.gather().await?;
            Ok((reply, body))
        };
        self.send(request, read).await
    }

    /// Tries the nodes in turn, and pauses each time that all have failed.
    pub(crate) async fn send<T, F>(&self, request: Request, read: impl Fn(Reply) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let request = self.keyed(request);
        let (started, count) = (Instant::now(), self.nodes.urls.len());
        let first = self.nodes.preferred.load(Relaxed);
        let (mut node, mut pause, mut doubted_since) = (first, FIRST_PAUSE, None::<Instant>);
        loop {
            let (progress, sent_at) = (Arc::default(), Instant::now());
            let attempt = async { read(self.attempt(node, &request, &progress).await?).await };
            let result = attempt.await;
            if !result.as_ref().is_err_and(|error| error.kind == ErrorKind::Unreachable) {
                self.nodes.reached.store(true, Relaxed);
            }
            let mut error = match result {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            // Doubt outlives later refusals: a stalled node may still run the earlier attempt.
            if error.is_ambiguous() && request.effect != Effect::None {
                doubted_since.get_or_insert(sent_at);
            }
            error.in_doubt |= doubted_since.is_some();
            if !error.is_transient() {
                return Err(error);
            }
            let next = (node + 1) % count;
            _ = self.nodes.preferred.compare_exchange(node, next, Relaxed, Relaxed);
            node = next;

            let (mut wait, mut deadline) = (Duration::ZERO, self.deadline);
            if node == first {
                wait = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
                wait = wait.max(error.retry_after.unwrap_or_default());
                pause = LONGEST_PAUSE.min(pause * 2);
                if !self.nodes.reached.load(Relaxed) {
                    deadline = deadline.min(FIRST_CONTACT);
                }
            }
            let is_safe = match request.effect {
                Effect::None | Effect::Idempotent => true,
                Effect::Keyed => doubted_since.is_none_or(|at| at.elapsed() + wait < KEY_TIME),
                Effect::KeyedUnlessCache | Effect::Additive => doubted_since.is_none(),
            };
            let repeatable = is_safe && request.body.can_repeat(&progress);
            if !self.retries || !repeatable || started.elapsed() + wait >= deadline {
                return Err(error);
            }
            sleep(wait).await;
        }
    }

    fn keyed(&self, request: Request) -> Request {
        match &self.idempotency_key {
            _ if !matches!(request.effect, Effect::Keyed | Effect::KeyedUnlessCache) => request,
            Some(key) => request.header(IDEMPOTENCY_KEY, &**key),
            None if self.retries => request.header(IDEMPOTENCY_KEY, random_key()),
            None => request,
        }
    }

    async fn attempt(
        &self,
        node: usize,
        request: &Request,
        progress: &Arc<Progress>,
    ) -> Result<Reply> {
        let url = &self.nodes.urls[node];
        let (body, length) = request.body.body(progress).await?;
        let mut head =
            hyper::Request::builder().method(&request.method).uri(format!("{url}{}", request.path));
        if !self.token.is_empty() {
            head = head.header(AUTHORIZATION, format!("Bearer {}", self.token));
        }
        if let Some(length) = length {
            head = head.header(CONTENT_LENGTH, length);
        }
        for (name, value) in &request.headers {
            head = head.header(name, value);
        }
        let message = head.body(body).map_err(|error| {
            Error::input(format!("cannot form the request: {error}; check the token and the key"))
        })?;
        let shares = if self.retries && self.nodes.urls.len() > 1 { 2 } else { 1 };
        let patience = request.patience.max(self.deadline / shares);
        self.nodes.transport.send(url, message, progress, patience).await
    }
}

/// 128 random bits from the operating system, in hex.
fn random_key() -> String {
    let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new());
    hex::encode(random.expect("the operating system gives random bytes").expose())
}

fn base_url(given: &str) -> Result<String> {
    let url = if given.contains("://") { given.to_owned() } else { format!("http://{given}") };
    let fits = url.parse::<Uri>().is_ok_and(|uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.query().is_none()
    });
    if !fits {
        return Err(Error::input(format!("{given:?} is not a URL like http://127.0.0.1:7400")));
    }
    Ok(url.trim_end_matches('/').to_owned())
}
