//! The routes for single objects.

use crate::request::{Effect, Request, escape};
use crate::transport::Reply;
use crate::{Error, Result, Space, Upload, api};
use bytes::Bytes;
use hyper::Method;
use hyper::header::{CONTENT_LENGTH, ETAG, HeaderName, IF_MATCH, IF_NONE_MATCH, RANGE};
use std::ops::RangeInclusive;

/// What must hold of an object for a request to go ahead. If it does not, the status is 412, or
/// 304 for a read under [`Condition::ChangedFrom`].
#[derive(Clone, Debug, Default)]
pub enum Condition {
    #[default]
    Always,
    /// It has this version.
    Version(String),
    /// It does not have this version. For reads only.
    ChangedFrom(String),
    /// It exists.
    Present,
    /// It does not exist. For sets only.
    Absent,
}

impl Condition {
    fn apply(&self, request: Request) -> Request {
        match self {
            Self::Always => request,
            Self::Version(version) => request.header(IF_MATCH, format!("\"{version}\"")),
            Self::ChangedFrom(version) => request.header(IF_NONE_MATCH, format!("\"{version}\"")),
            Self::Present => request.header(IF_MATCH, "*"),
            Self::Absent => request.header(IF_NONE_MATCH, "*"),
        }
    }
}

/// How to read an object.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The first and last byte to read.
    pub range: Option<RangeInclusive<u64>>,
    pub condition: Condition,
}

/// How to write an object.
#[derive(Clone, Debug, Default)]
pub struct WriteOptions {
    pub ttl_seconds: Option<u64>,
    /// In place of `ttl_seconds`, in milliseconds since 1970.
    pub expires_at_ms: Option<u64>,
    pub condition: Condition,
}

/// An object, read whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    pub value: Bytes,
    pub version: String,
}

/// An object whose bytes are still arriving.
pub struct Download(Reply);

impl Download {
    /// The object's version.
    pub fn version(&self) -> &str {
        self.0.header(ETAG).unwrap_or_default().trim_matches('"')
    }

    /// The size of the object, or of the range that was asked for.
    pub fn size(&self) -> Option<u64> {
        self.0.header(CONTENT_LENGTH)?.parse().ok()
    }

    /// When the object expires, in milliseconds since 1970.
    pub fn expires_at_ms(&self) -> Option<u64> {
        self.0.header(HeaderName::from_static("atoll-expires-at-ms"))?.parse().ok()
    }

    /// The next bytes, or `None` at the end. A download that is cut short is an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.chunk().await
    }
}

impl Space {
    /// Reads an object of up to 1 GiB. `None` means that it, or its space, does not exist.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Object>> {
        match self.client.gather(Request::get(self.object_path(key.as_ref())?)).await {
            Ok((reply, value)) => {
                Ok(Some(Object { value, version: Download(reply).version().to_owned() }))
            }
            Err(error) if error.code() == "not_found" => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Starts to read an object of any size. One that does not exist is an error, of status 404.
    pub async fn download(&self, key: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Download> {
        let mut request = options.condition.apply(Request::get(self.object_path(key.as_ref())?));
        if let Some(range) = &options.range {
            request = request.header(RANGE, format!("bytes={}-{}", range.start(), range.end()));
        }
        self.client.send(request, |reply| async { Ok(Download(reply)) }).await
    }

    /// Like [`Space::download`], for the version and size alone.
    pub async fn head(&self, key: impl AsRef<[u8]>) -> Result<Download> {
        let request = Request::new(Method::HEAD, self.object_path(key.as_ref())?, Effect::None);
        Ok(Download(self.client.gather(request).await?.0))
    }

    /// Replaces an object, and gives its new version.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: impl Into<Upload>) -> Result<String> {
        self.set_with(key, value, &WriteOptions::default()).await
    }

    /// Like [`Space::set`], with an expiry or a condition.
    pub async fn set_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Upload>,
        options: &WriteOptions,
    ) -> Result<String> {
        let mut path = self.object_path(key.as_ref())?;
        let mut separator = '?';
        for (name, time) in [("ttl", options.ttl_seconds), ("expires_at_ms", options.expires_at_ms)]
        {
            if let Some(time) = time {
                path += &format!("{}{name}={time}", std::mem::replace(&mut separator, '&'));
            }
        }
        let request = Request::new(Method::PUT, path, Effect::Keyed);
        let request = options.condition.apply(request.body("application/octet-stream", value));
        Ok(self.client.json::<api::Written>(request).await?.version)
    }

    /// Deletes an object, whether or not it is there.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.delete_if(key, &Condition::Always).await
    }

    /// Like [`Space::delete`], with a condition.
    pub async fn delete_if(&self, key: impl AsRef<[u8]>, condition: &Condition) -> Result<()> {
        let request = Request::new(Method::DELETE, self.object_path(key.as_ref())?, Effect::Keyed);
        self.client.done(condition.apply(request)).await
    }

    fn object_path(&self, key: &[u8]) -> Result<String> {
        if key.is_empty() {
            return Err(Error::input("a key must have at least one byte"));
        }
        Ok(format!("{}/objects/{}", self.path(), escape(key)))
    }
}
