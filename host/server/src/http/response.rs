//! Makes responses.

use super::codec::encoding::Encoding;
use atoll_model::api::{ErrorBody, ErrorDetail};
use atoll_model::{Code, Error, Format, Version};
use bytes::Bytes;
use futures_util::Stream;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::Frame;
use hyper::header::{
    ALLOW, CONTENT_TYPE, ETAG, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use hyper::{Method, StatusCode};
use serde::Serialize;

pub type Response = hyper::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Error>>>;

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Either::Left(Full::default()));
    *response.status_mut() = status;
    response
}

pub fn bytes(status: StatusCode, format: Format, body: impl Into<Bytes>) -> Response {
    let mut response = empty(status);
    *response.body_mut() = Either::Left(Full::new(body.into()));
    let label = match format {
        Format::Json => const { HeaderValue::from_static("application/json") },
        Format::MessagePack => const { HeaderValue::from_static("application/msgpack") },
        Format::Text => const { HeaderValue::from_static("text/plain; charset=utf-8") },
        Format::Bytes => const { HeaderValue::from_static("application/octet-stream") },
    };
    response.headers_mut().insert(CONTENT_TYPE, label);
    if matches!(format, Format::Text | Format::Bytes) {
        // A browser must never take a tenant's bytes for a page.
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    }
    response
}

pub fn text(status: StatusCode, text: impl Into<Bytes>) -> Response {
    bytes(status, Format::Text, text)
}

/// A page in Prometheus's text format, whose version a scraper learns from the media type.
pub fn metrics(page: String) -> Response {
    let mut response = text(StatusCode::OK, page);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(prometheus::TEXT_FORMAT));
    response
}

pub fn structured(status: StatusCode, encoding: Encoding, value: &impl Serialize) -> Response {
    bytes(status, encoding.format(), encoding.encode(value))
}

/// Gives a response a body whose reader needs each frame as soon as it is made. Unless it is told
/// not to, nginx holds frames back until its buffer is full.
pub fn live(
    mut response: Response,
    frames: impl Stream<Item = Result<Frame<Bytes>, Error>> + Send + 'static,
) -> Response {
    *response.body_mut() = Either::Right(StreamBody::new(frames).boxed_unsync());
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    response
}

pub fn with_version(mut response: Response, version: Version) -> Response {
    let tag = Bytes::from(["\"", itoa::Buffer::new().format(version.0), "\""].concat());
    let tag = HeaderValue::from_maybe_shared(tag).expect("digits fit in a header");
    response.headers_mut().insert(ETAG, tag);
    response
}

/// An error as a client sees it: its status, and its code and message.
pub fn detail(error: &Error) -> (u16, ErrorDetail) {
    if error.code == Code::Retry {
        return detail(&Error::unavailable(
            "the cluster is changing; nothing was done, so try again",
        ));
    }
    if error.code == Code::Internal {
        tracing::error!(cause = ?error.message, "a request failed");
    }
    (
        error.code.status(),
        ErrorDetail { code: error.code.word().into(), message: error.message.clone() },
    )
}

pub fn error(error: &Error) -> Response {
    let (status, error) = detail(error);
    let status = StatusCode::from_u16(status).expect("every code has a valid status");
    let mut response = structured(status, Encoding::Json, &ErrorBody { error });
    let header = match status {
        StatusCode::UNAUTHORIZED => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            Some((RETRY_AFTER, 1.into()))
        }
        _ => None,
    };
    response.headers_mut().extend(header);
    response
}

pub fn method_not_allowed(method: &Method, allowed: &'static str) -> Response {
    let mut response = error(&Error::new(
        Code::MethodNotAllowed,
        format!("this route takes {allowed}, not {method}"),
    ));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}
