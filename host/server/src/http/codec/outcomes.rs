//! Writes the list that answers a batch or a txn.
//!
//! Past [`ROOMY_BYTES`], nothing in it takes more than twice the bytes that it stands for.

use super::encoding::Encoding;
use super::transcode::{MAX_DEPTH, transcode};
use crate::http::response;
use atoll_cluster::Done;
use atoll_model::{Error, Format, Payload, Version, api, codec};
use atoll_service::{Ranged, Scanned, Step, reply};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

/// `{"status": 200, "result":` in each encoding.
const JSON_START: &[u8] = br#"{"status":200,"result":"#;
const PACKED_START: &[u8] = b"\x82\xA6status\xCC\xC8\xA6result";

/// Up to this size a list spares no bytes.
const ROOMY_BYTES: usize = 16 << 20;
/// What is left of an error's message in a list that is larger.
const SHORT_MESSAGE_BYTES: usize = 128;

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
pub enum Value<'a> {
    #[serde(rename = "value")]
    Text(&'a str),
    #[serde(rename = "value")]
    Binary(&'a serde_bytes::Bytes),
    #[serde(rename = "value_base64")]
    Base64(String),
}

impl<'a> Value<'a> {
    pub fn new(encoding: Encoding, bytes: &'a [u8]) -> Self {
        match (text(encoding, bytes), encoding) {
            (Some(text), _) => Self::Text(text),
            (None, Encoding::Json) => Self::Base64(BASE64_STANDARD.encode(bytes)),
            (None, Encoding::MessagePack) => Self::Binary(serde_bytes::Bytes::new(bytes)),
        }
    }
}

/// The bytes as a string, unless they have control characters that JSON takes six bytes for.
pub fn text(encoding: Encoding, bytes: &[u8]) -> Option<&str> {
    let is_costly =
        |byte: &u8| (*byte < b' ') & (*byte != b'\t') & (*byte != b'\n') & (*byte != b'\r');
    let is_unfit = encoding == Encoding::Json && // Without a way out of the loop, the compiler looks at many bytes at once.
        bytes.iter().fold(false, |any, byte| any | is_costly(byte));
    str::from_utf8(bytes).ok().filter(|_| !is_unfit)
}

/// The result of a get, or with no value that of a write.
struct Versioned<'a>(Option<Value<'a>>, Version);

impl Serialize for Versioned<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(1 + usize::from(self.0.is_some())))?;
        match &self.0 {
            Some(Value::Text(text)) => map.serialize_entry("value", text)?,
            Some(Value::Binary(bytes)) => map.serialize_entry("value", bytes)?,
            Some(Value::Base64(coded)) => map.serialize_entry("value_base64", coded)?,
            None => {}
        }
        map.serialize_entry("version", itoa::Buffer::new().format(self.1.0))?;
        map.end()
    }
}

/// Bytes under names. In JSON, those that are no text have `_base64` after their name.
struct Fields(Encoding, Vec<(&'static str, Bytes)>);

impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.1.len()))?;
        for (name, bytes) in &self.1 {
            match Value::new(self.0, bytes) {
                Value::Text(text) => map.serialize_entry(name, text)?,
                Value::Binary(bytes) => map.serialize_entry(name, bytes)?,
                Value::Base64(coded) => map.serialize_entry(&format!("{name}_base64"), &coded)?,
            }
        }
        map.end()
    }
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

    /// Makes room for these replies, so that large ones are copied once.
    pub fn reserve<'a>(&mut self, replies: impl IntoIterator<Item = &'a Bytes>) {
        self.body.reserve(replies.into_iter().map(|reply| reply.len() + 64).sum());
    }

    pub fn fail(&mut self, error: &Error) {
        let (status, mut error) = response::detail(error);
        if self.body.len() > ROOMY_BYTES {
            error.message.truncate(error.message.floor_char_boundary(SHORT_MESSAGE_BYTES));
        }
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
                let found = reply::object(reply).map(|(value, seen)| {
                    let version = if seen == Version::default() { *version } else { seen };
                    Versioned(Some(Value::new(self.encoding, value)), version)
                });
                self.push(&found);
            }
            Step::Ranged(ranged) => match **ranged {
                Ranged::Read { .. } => self
                    .push(&reply.split_last().map(|(_, bytes)| Value::new(self.encoding, bytes))),
                Ranged::Write { .. } => self.push(&Versioned(None, *version)),
                Ranged::Scan { keys_only, .. } => self.push_scanned(reply, keys_only),
                Ranged::Check { .. } => self.push(&()),
            },
            Step::CheckLock { .. }
            | Step::Check { .. }
            | Step::Item(_)
            | Step::Flush { .. }
            | Step::Due { .. } => self.push(&()),
            Step::Set { .. } | Step::Delete { .. } | Step::Add { .. } => {
                self.push(&Versioned(None, *version))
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

    fn push_scanned(&mut self, reply: &[u8], keys_only: bool) {
        #[derive(Serialize)]
        struct Page {
            objects: Vec<Fields>,
            #[serde(flatten)]
            next: Fields,
        }
        let (entries, next): Scanned = codec::decode(reply).unwrap_or_default();
        let encoding = self.encoding;
        let fields = |named: &[(&'static str, &Bytes)]| {
            Fields(encoding, named.iter().map(|(name, bytes)| (*name, (*bytes).clone())).collect())
        };
        let count = if keys_only { 1 } else { 2 };
        let object =
            |(key, value): &(Bytes, Bytes)| fields(&[("key", key), ("value", value)][..count]);
        let next = fields(Vec::from_iter(next.as_ref().map(|next| ("next", next))).as_slice());
        self.push(&Page { objects: entries.iter().map(object).collect(), next });
    }

    /// A guest's result may not be what it is labelled, and must not break the list around it.
    fn push_result(&mut self, Payload { format, body }: &Payload) {
        let is_whole = match (format, self.encoding) {
            (Format::Json, Encoding::Json) => serde_json::from_slice::<&RawValue>(body).is_ok(),
            (Format::MessagePack, Encoding::MessagePack) => {
                let mut rest = &body[..];
                super::encoding::next_value(&mut rest, MAX_DEPTH).is_ok() && rest.is_empty()
            }
            _ => false,
        };
        if is_whole {
            return self.body.extend_from_slice(body);
        }
        let is_foreign = matches!(format, Format::Json | Format::MessagePack)
            && *format != self.encoding.format();
        let most = ROOMY_BYTES.saturating_sub(self.body.len()).max(2 * body.len());
        if is_foreign && transcode(body, self.encoding, &mut self.body, most).is_ok() {
            return;
        }
        match text(self.encoding, body).filter(|_| *format == Format::Text) {
            Some(text) => self.push(&text),
            None if self.encoding == Encoding::Json => {
                self.push(&Value::Base64(BASE64_STANDARD.encode(body)))
            }
            None => self.push(&serde_bytes::Bytes::new(body)),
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

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::Code;
    use serde_json::json;

    fn shown(format: Format, body: &[u8]) -> serde_json::Value {
        let mut list = Outcomes::new(Encoding::Json, 1);
        list.push_result(&Payload { format, body: body.to_vec().into() });
        serde_json::from_slice::<serde_json::Value>(&list.finish()).unwrap()[0].take()
    }

    #[test]
    fn a_result_is_a_value_a_string_or_else_base64() {
        for (format, body, wanted) in [
            (Format::Json, &b"[1]"[..], json!([1])),
            (Format::MessagePack, b"\x91\x01", json!([1])),
            (Format::Text, b"a\n", json!("a\n")),
            (Format::Text, b"\0", json!({"value_base64": "AA=="})),
            (Format::Bytes, b"a", json!({"value_base64": "YQ=="})),
            (Format::Json, b"a", json!({"value_base64": "YQ=="})),
            (Format::MessagePack, b"\x91", json!({"value_base64": "kQ=="})),
        ] {
            assert_eq!(shown(format, body), wanted);
        }
    }

    #[test]
    fn a_result_that_would_swell_past_the_room_comes_as_base64() {
        let nulls = [&[0xDD, 0, 0x40, 0, 0][..], &vec![0xC0; 4 << 20]].concat();
        assert!(shown(Format::MessagePack, &nulls)["value_base64"].is_string());
    }

    #[test]
    fn messages_are_cut_short_in_a_list_that_is_large() {
        let error = Error::new(Code::Guest("no".into()), "\0".repeat(4096));
        let mut list = Outcomes::new(Encoding::Json, 10_000);
        (0..10_000).for_each(|_| list.fail(&error));
        assert!(list.finish().len() < 2 * ROOMY_BYTES);
    }
}
