//! Pooled HTTP and HTTPS connections, for the Rust client, S3 and the telemetry collector.
//!
//! A [`Client`] follows no redirect and uses no proxy, so a request goes only where its URL says.
//! Servers and peers share its [`provider`] of cryptography, and its reading of PEM.

use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use std::sync::Arc;
use std::time::Duration;

/// The cryptography of all of Atoll's TLS.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificates in PEM text, of which there must be one at least.
pub fn parse_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if chain.is_empty() => Err("it holds no PEM certificate".into()),
        chain => chain.map_err(|error| format!("it is not PEM: {error}")),
    }
}

/// A client for requests whose bodies are `B`.
pub type Client<B> = legacy::Client<HttpsConnector<HttpConnector>, B>;

/// How a [`Client`] makes and keeps its connections.
pub struct Options {
    /// The authorities that it trusts.
    pub roots: RootCertStore,
    /// The certificate that it presents to a server that asks for one.
    pub identity: Option<Arc<CertifiedKey>>,
    /// Whether it offers HTTP/2 over TLS, besides HTTP/1.1.
    pub offers_http2: bool,
    /// How long a TCP connection may take to open.
    pub connect_time: Duration,
    /// How long an unused connection is kept.
    pub idle_time: Duration,
    /// The most unused connections to one host.
    pub max_idle: usize,
}

impl Options {
    /// HTTP/1.1. Reading the system's roots takes a while, so it is done only for `https`.
    pub fn new(is_https: bool) -> Self {
        let mut roots = RootCertStore::empty();
        if is_https {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        Self {
            roots,
            identity: None,
            offers_http2: false,
            connect_time: Duration::from_secs(5),
            idle_time: Duration::from_secs(4),
            max_idle: usize::MAX,
        }
    }

    /// Makes the client, which connects at its first request.
    pub fn client<B: Body<Data: Send> + Send>(self) -> Client<B> {
        let tls = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default TLS versions")
            .with_root_certificates(self.roots);
        let tls = match self.identity {
            Some(it) => tls.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(it))),
            None => tls.with_no_client_auth(),
        };
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(self.connect_time));
        let builder = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        let connector = match self.offers_http2 {
            true => builder.enable_all_versions().wrap_connector(tcp),
            false => builder.enable_http1().wrap_connector(tcp),
        };
        legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(self.idle_time)
            .pool_max_idle_per_host(self.max_idle)
            .build(connector)
    }
}

/// The innermost cause, since hyper's outer messages say only which layer failed.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
