//! A request, in a form that can be sent more than once.

use crate::error::{Error, ErrorKind, Result, quote};
use crate::upload::Upload;
use bytes::Bytes;
use hyper::Method;
use hyper::header::{CONTENT_TYPE, HeaderName};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use std::time::Duration;

/// Slashes and dots are escaped too, so that no proxy tidies a key such as `a/../b`.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

pub(crate) const JSON: &str = "application/json";

/// What happens if a request is sent again after an attempt whose outcome is unknown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// It changes nothing.
    None,
    /// Twice is the same as once.
    Idempotent,
    /// An `Idempotency-Key` makes it apply once.
    Keyed,
    /// It has an `Idempotency-Key`, but may be for a cache space, which keeps those only for adds.
    KeyedUnlessCache,
    /// It would apply twice.
    Additive,
}

pub(crate) struct Request {
    pub method: Method,
    pub path: String,
    pub effect: Effect,
    pub headers: Vec<(HeaderName, String)>,
    pub body: Upload,
    /// The least time to wait for the reply, for work that is known to be slow.
    pub patience: Duration,
}

impl Request {
    pub fn new(method: Method, path: impl Into<String>, effect: Effect) -> Self {
        let (path, body) = (path.into(), Bytes::new().into());
        Self { method, path, effect, headers: Vec::new(), body, patience: Duration::ZERO }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path, Effect::None)
    }

    pub fn put(path: String) -> Self {
        Self::new(Method::PUT, path, Effect::Idempotent)
    }

    pub fn delete(path: String) -> Self {
        Self::new(Method::DELETE, path, Effect::Idempotent)
    }

    pub fn header(mut self, name: HeaderName, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub fn body(mut self, content_type: &str, body: impl Into<Upload>) -> Self {
        self.body = body.into();
        self.header(CONTENT_TYPE, content_type)
    }

    pub fn json(self, body: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(self.body(JSON, to_json(body)?))
    }
}

pub(crate) fn to_json(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    serde_json::to_vec(value)
        .map_err(|error| Error::input(format!("the request cannot be written as JSON: {error}")))
}

pub(crate) fn from_json<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(|error| {
        Error::new(ErrorKind::Reply, format!("cannot make sense of {}: {error}", quote(body)))
    })
}

/// Makes any bytes fit for a path or a query.
pub(crate) fn escape(bytes: &[u8]) -> PercentEncode<'_> {
    percent_encode(bytes, ESCAPED)
}

/// A name that is valid, and so needs no escaping.
pub(crate) fn name<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    atoll_model::check_name(what, name).map_err(|error| Error::input(error.to_string()))?;
    Ok(name)
}
