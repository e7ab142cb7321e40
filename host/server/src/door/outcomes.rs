//! Writes the list that answers a batch or a txn.

use super::encoding::Encoding;
use super::response;
use crate::work::{Step, reply};
use atoll_cluster::Done;
use atoll_model::{Error, Format, Payload, Version, api};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;
use serde_json::value::RawValue;

/// `{"status": 200, "result":` in each encoding.
const JSON_START: &[u8] = br#"{"status":200,"result":"#;
const PACKED_START: &[u8] = b"\x82\xA6status\xCC\xC8\xA6result";

pub struct Outcomes {
    encoding: Encoding,
    body: Vec<u8>,
}

#[derive(Serialize)]
struct Failure {
    status: u16,
    error: api::ErrorDetail,
}

/// Bytes, as the encoding at hand can carry them.
#[derive(Serialize)]
enum Value<'a> {
    #[serde(rename = "value")]
    Text(&'a str),
    #[serde(rename = "value")]
    Binary(&'a serde_bytes::Bytes),
    #[serde(rename = "value_base64")]
    Base64(String),
}

#[derive(Serialize)]
struct Found<'a> {
    #[serde(flatten)]
    value: Value<'a>,
    version: String,
}

impl Outcomes {
    pub fn new(encoding: Encoding, count: usize) -> Self {
        let mut body = Vec::with_capacity(32 * count + 8);
        match encoding {
            Encoding::Json => body.push(b'['),
            Encoding::MessagePack => _ = rmp::encode::write_array_len(&mut body, count as u32),
        }
        Self { encoding, body }
    }

    pub fn fail(&mut self, error: &Error) {
        let (status, error) = response::detail(error);
        self.push(&Failure { status, error });
        self.separate();
    }

    pub fn succeed(&mut self, step: &Step, Done { version, reply }: &Done) {
        let is_json = self.encoding == Encoding::Json;
        self.body.extend_from_slice(if is_json { JSON_START } else { PACKED_START });
        match step {
            Step::Call(_) if reply.is_empty() => self.push(&()),
            Step::Call(_) => self.push_result(&reply::result(reply)),
            Step::Get { .. } => {
                // Version 0 is a write of this very transaction.
                let found = reply::object(reply).map(|(value, seen)| Found {
                    value: self.value(value),
                    version: if seen == Version::default() { *version } else { seen }.to_string(),
                });
                self.push(&found);
            }
            Step::Check { .. } => self.push(&()),
            Step::Set { .. } | Step::Delete { .. } | Step::Add { .. } => {
                self.push(&api::Written { version: version.to_string() })
            }
        }
        self.body.extend(is_json.then_some(b'}'));
        self.separate();
    }

    pub fn finish(mut self) -> Vec<u8> {
        if self.encoding == Encoding::Json {
            self.body.pop_if(|last| *last == b',');
            self.body.push(b']');
        }
        self.body
    }

    /// A guest's result may not be what it is labelled, and must not break the list around it.
    fn push_result(&mut self, Payload { format, body }: &Payload) {
        let is_whole = match (format, self.encoding) {
            (Format::Json, Encoding::Json) => serde_json::from_slice::<&RawValue>(body).is_ok(),
            (Format::MessagePack, Encoding::MessagePack) => {
                let mut rest = &body[..];
                super::encoding::next_value(&mut rest, 512).is_ok() && rest.is_empty()
            }
            _ => false,
        };
        if is_whole {
            return self.body.extend_from_slice(body);
        }
        match (decode(*format, body), self.value(body)) {
            (Some(value), _) => self.push(&value),
            (None, Value::Text(text)) if *format != Format::Bytes => self.push(&text),
            _ if self.encoding == Encoding::MessagePack => {
                self.push(&serde_bytes::Bytes::new(body))
            }
            _ => self.push(&Value::Base64(BASE64_STANDARD.encode(body))),
        }
    }

    fn value<'a>(&self, bytes: &'a [u8]) -> Value<'a> {
        match (str::from_utf8(bytes), self.encoding) {
            (Ok(text), _) => Value::Text(text),
            (Err(_), Encoding::Json) => Value::Base64(BASE64_STANDARD.encode(bytes)),
            (Err(_), Encoding::MessagePack) => Value::Binary(serde_bytes::Bytes::new(bytes)),
        }
    }

    fn push(&mut self, value: &impl Serialize) {
        match self.encoding {
            Encoding::Json => {
                serde_json::to_writer(&mut self.body, value).expect("a reply encodes")
            }
            Encoding::MessagePack => {
                rmp_serde::encode::write_named(&mut self.body, value).expect("a reply encodes")
            }
        }
    }

    fn separate(&mut self) {
        self.body.extend((self.encoding == Encoding::Json).then_some(b','));
    }
}

/// The largest result that is carried over into the other encoding, which takes many times its size.
const TRANSCODED_BYTES: usize = 4 << 20;

/// A structured result as a value, if it is one.
pub fn decode(format: Format, body: &[u8]) -> Option<serde_json::Value> {
    match format {
        _ if body.len() > TRANSCODED_BYTES => None,
        Format::Json => serde_json::from_slice(body).ok(),
        Format::MessagePack => {
            let mut decoder = rmp_serde::Deserializer::from_read_ref(body);
            decoder.set_max_depth(128);
            serde::Deserialize::deserialize(&mut decoder).ok()
        }
        Format::Text | Format::Bytes => None,
    }
}
