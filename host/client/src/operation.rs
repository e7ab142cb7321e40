//! The operations of a batch or a txn, and their outcomes.

use crate::request::from_json;
use crate::{Error, ErrorKind, Result, api};
use atoll_model::BASE64;
use base64::Engine;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, value::RawValue};

/// One operation of a batch or a txn.
#[derive(Clone, Debug, Serialize)]
pub struct Operation(Map<String, Value>);

impl Operation {
    /// Calls a function.
    pub fn call(module: &str, function: &str, argument: Value) -> Self {
        Self::new("call").with("module", module).with("function", function).with("args", argument)
    }

    /// Reads an object.
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self::new("get").with_bytes("key", key)
    }

    /// Replaces an object.
    pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new("set").with_bytes("key", key).with_bytes("value", value)
    }

    /// Makes the object of a `set` expire.
    pub fn ttl(self, seconds: u64) -> Self {
        self.with("ttl", seconds)
    }

    /// Makes the object of a `set` expire at this time, in milliseconds since 1970.
    pub fn expires_at_ms(self, time_ms: u64) -> Self {
        self.with("expires_at_ms", time_ms)
    }

    /// Deletes an object.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::new("delete").with_bytes("key", key)
    }

    /// Adds to a counter.
    pub fn add(key: impl AsRef<[u8]>, delta: i64) -> Self {
        Self::new("add").with_bytes("key", key).with("delta", delta)
    }

    /// Fails unless the object has this version.
    pub fn check_version(key: impl AsRef<[u8]>, version: &str) -> Self {
        Self::new("check").with_bytes("key", key).with("version", version)
    }

    /// Fails unless the object has this value.
    pub fn check_value(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new("check").with_bytes("key", key).with_bytes("value", value)
    }

    /// Fails unless the object exists, or unless it does not.
    pub fn check_exists(key: impl AsRef<[u8]>, exists: bool) -> Self {
        Self::new("check").with_bytes("key", key).with("exists", exists)
    }

    fn new(op: &str) -> Self {
        Self(Map::new()).with("op", op)
    }

    fn with(mut self, field: &str, value: impl Into<Value>) -> Self {
        self.0.insert(field.to_owned(), value.into());
        self
    }

    fn with_bytes(self, field: &str, bytes: impl AsRef<[u8]>) -> Self {
        match simdutf8::basic::from_utf8(bytes.as_ref()) {
            Ok(text) => self.with(field, text),
            Err(_) => self.with(&format!("{field}_base64"), BASE64.encode(bytes)),
        }
    }
}

/// How one operation ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub status: u16,
    /// The result as it was sent, so that no number is rounded. `None` if it is null.
    pub result: Option<Box<RawValue>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<api::ErrorDetail>,
}

impl Outcome {
    /// The result, or the operation's error.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        if let Some(detail) = &self.error {
            let kind = ErrorKind::Status { status: self.status, code: detail.code.clone() };
            let error = Error::new(kind, &detail.message);
            return Err(Error { in_doubt: error.is_ambiguous(), ..error });
        }
        from_json(self.result.as_deref().map_or("null", RawValue::get).as_bytes())
    }
}
