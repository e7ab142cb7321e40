//! The HTTP client under S3. It follows no redirect and uses no proxy, so requests go only to the
//! endpoint.

use async_trait::async_trait;
use atoll_https::{Client, Options, root_cause};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService,
};
use std::error::Error;
use std::time::Duration;

/// A request may take this long, and as long again as its body takes at the least rate.
const REQUEST_TIME: Duration = Duration::from_secs(40);
const LEAST_BYTES_PER_SECOND: usize = 64 << 10;
/// Files are read in ranges and listed in pages, which are all smaller.
const REPLY_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Connector(Client<HttpRequestBody>);

impl Connector {
    pub fn new(is_https: bool) -> Self {
        Self(Options::new(is_https).client())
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

fn failure(kind: HttpErrorKind, error: &dyn Error) -> HttpError {
    HttpError::new_boxed(kind, root_cause(error).into())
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
