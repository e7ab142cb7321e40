//! Writes the list that answers a batch or a txn.
//!
//! Past [`ROOMY_BYTES`], nothing in it takes more than twice the bytes that it stands for.

use super::encoding::Encoding;
use super::transcode::{MAX_DEPTH, transcode};
use crate::http::response;
use atoll_cluster::Done;
use atoll_model::{BASE64, Error, Format, Payload, Version, api, codec};
use atoll_service::{Ranged, Scanned, Step, reply};
use base64::Engine;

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

/// The name of a field, and that which it has in base64.
type Names = [&'static str; 2];

const KEY: Names = ["key", "key_base64"];
pub const VALUE: Names = ["value", "value_base64"];
const NEXT: Names = ["next", "next_base64"];

/// Bytes, as the encoding at hand can carry them.
pub enum Value<'a> {
    Text(&'a str),
    Binary(&'a serde_bytes::Bytes),
    Base64(String),
}

impl<'a> Value<'a> {
    pub fn new(encoding: Encoding, bytes: &'a [u8]) -> Self {
        match (text(encoding, bytes), encoding) {
            (Some(text), _) => Self::Text(text),
            (None, Encoding::Json) => Self::Base64(BASE64.encode(bytes)),
            (None, Encoding::MessagePack) => Self::Binary(serde_bytes::Bytes::new(bytes)),
        }
    }

    /// Adds it to a map, under `name` or, if it is in base64, under `coded_name`.
    pub fn add_to<M: SerializeMap>(
        &self,
        map: &mut M,
        [name, coded_name]: Names,
    ) -> Result<(), M::Error> {
        match self {
            Self::Text(text) => map.serialize_entry(name, text),
            Self::Binary(bytes) => map.serialize_entry(name, bytes),
            Self::Base64(coded) => map.serialize_entry(coded_name, coded),
        }
    }
}

/// The bytes as a string, unless they have control characters that JSON takes six bytes for.
pub fn text(encoding: Encoding, bytes: &[u8]) -> Option<&str> {
    let is_costly =
        |byte: &u8| (*byte < b' ') & (*byte != b'\t') & (*byte != b'\n') & (*byte != b'\r');
    // Without a way out of the loop, the compiler looks at many bytes at once.
    let has_costly = || bytes.iter().fold(false, |any, byte| any | is_costly(byte));
    simdutf8::basic::from_utf8(bytes).ok().filter(|_| encoding != Encoding::Json || !has_costly())
}

/// The result of a get, or with no value that of a write.
struct Versioned<'a>(Option<Value<'a>>, Version);

impl Serialize for Versioned<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(1 + usize::from(self.0.is_some())))?;
        self.0.iter().try_for_each(|value| value.add_to(&mut map, VALUE))?;
        map.serialize_entry("version", itoa::Buffer::new().format(self.1.0))?;
        map.end()
    }
}

/// A map of those of its values that are there.
struct Fields<'a, const COUNT: usize>([(Names, Option<Value<'a>>); COUNT]);

impl<'a> From<Value<'a>> for Fields<'a, 1> {
    fn from(value: Value<'a>) -> Self {
        Self([(VALUE, Some(value))])
    }
}

impl<const COUNT: usize> Serialize for Fields<'_, COUNT> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut present =
            self.0.iter().filter_map(|(names, value)| Some((*names, value.as_ref()?)));
        let mut map = serializer.serialize_map(Some(present.clone().count()))?;
        present.try_for_each(|(names, value)| value.add_to(&mut map, names))?;
        map.end()
    }
}

/// The result of a scan.
struct ScanResult<'a> {
    objects: Vec<Fields<'a, 2>>,
    next: Option<Value<'a>>,
}

impl Serialize for ScanResult<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(1 + usize::from(self.next.is_some())))?;
        map.serialize_entry("objects", &self.objects)?;
        self.next.iter().try_for_each(|next| next.add_to(&mut map, NEXT))?;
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
                Ranged::Read { .. } => {
                    let value =
                        reply.split_last().map(|(_, bytes)| Value::new(self.encoding, bytes));
                    self.push(&value.map(Fields::from))
                }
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
        let (entries, next): Scanned<&[u8]> = codec::decode(reply).unwrap_or_default();
        let shown = |bytes| Value::new(self.encoding, bytes);
        let object = |(key, value)| {
            Fields([(KEY, Some(shown(key))), (VALUE, (!keys_only).then(|| shown(value)))])
        };
        let result = ScanResult {
            objects: entries.into_iter().map(object).collect(),
            next: next.map(shown),
        };
        self.push(&result);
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
                self.push(&Fields::from(Value::Base64(BASE64.encode(body))))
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
