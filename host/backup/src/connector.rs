//! The HTTP client under S3. It follows no redirect and uses no proxy, so requests go only to the
//! endpoint.

use async_trait::async_trait;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Body;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService,
};
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const IDLE_TIME: Duration = Duration::from_secs(4);
/// A request may take this long, and as long again as its body takes at the least rate.
const REQUEST_TIME: Duration = Duration::from_secs(40);
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;
/// Files are read in ranges and listed in pages, which are all smaller.
const REPLY_BYTES: usize = 16 << 20;

/// A client of HTTP/1.1, in the clear or over TLS, for requests whose bodies are `B`.
pub type WebClient<B> = Client<HttpsConnector<connect::HttpConnector>, B>;

/// Reading the system's roots takes a while, so it is done only for `https`.
pub fn web_client<B: Body<Data: Send> + Send>(is_https: bool) -> WebClient<B> {
    let mut roots = rustls::RootCertStore::empty();
    if is_https {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("ring supports the default TLS versions")
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut tcp = connect::HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIME));
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp);
    Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIME)
        .build(connector)
}

#[derive(Clone, Debug)]
pub(crate) struct Connector(WebClient<HttpRequestBody>);

impl Connector {
    pub fn new(is_https: bool) -> Self {
        Self(web_client(is_https))
    }

    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.request(request).await.map_err(|error| match error.is_connect() {
            true => failure(HttpErrorKind::Connect, &error),
            false => failure(HttpErrorKind::Request, &error),
        })?;
        let (head, body) = response.into_parts();
        match Limited::new(body, REPLY_BYTES).collect().await {
            Ok(body) => Ok(HttpResponse::from_parts(head, body.to_bytes().into())),
            Err(error) if error.is::<LengthLimitError>() => {
                Err(failure(HttpErrorKind::Decode, &*error))
            }
            Err(error) => Err(failure(HttpErrorKind::Interrupted, &*error)),
        }
    }
}

/// Keeps the innermost cause, since hyper's outer messages say only which layer failed.
fn failure(kind: HttpErrorKind, mut error: &dyn Error) -> HttpError {
    while let Some(source) = error.source() {
        error = source;
    }
    HttpError::new_boxed(kind, error.to_string().into())
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Connector {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let sending_s = request.body().content_length() / LEAST_BYTES_PER_SECOND;
        let most = REQUEST_TIME + Duration::from_secs(sending_s as u64);
        let result = tokio::time::timeout(most, self.exchange(request)).await;
        result.map_err(|elapsed| HttpError::new(HttpErrorKind::Timeout, elapsed))?
    }
}
