//! Makes steps of the operations in the body of a batch or a txn.
//!
//! Arguments and values are never decoded: they go on as the slices of the body that they are.

mod repeats;

use super::encoding::{Encoding, next_text};
use super::fields::{Field, Fields, NAMES, each_in_json, each_in_message_pack};
use super::transcode::{Refusal, transcode};
use atoll_model::api::Isolation;
use atoll_model::{BASE64, Error, Limits, Payload, Principal, Result, Version, check_name};
use atoll_service::{Call, Expected, Keys, Ranged, Step, Value};
use base64::Engine;

use bytes::Bytes;
use memchr::memchr;
use serde::de::DeserializeOwned;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;

/// The longest time to live, which is a hundred years.
const MAX_TTL_SECONDS: u64 = 100 * 366 * 24 * 3600;
/// A time in 1973. An earlier one is likely in seconds, and would delete the object.
const LEAST_EXPIRY_MS: u64 = 100_000_000_000;
/// So many names of modules and functions are checked and copied once for a whole batch.
const SHARED_NAMES: usize = 16;

/// Checks a set's `ttl` and `expires_at_ms`, and gives both in milliseconds.
pub fn expiry(ttl: Option<u64>, at_ms: Option<u64>) -> Result<(Option<u64>, Option<u64>)> {
    match (ttl, at_ms) {
        (Some(_), Some(_)) => Err(Error::invalid("give ttl or expires_at_ms, not both")),
        (_, Some(time @ ..LEAST_EXPIRY_MS)) => Err(Error::invalid(format!(
            "expires_at_ms is in milliseconds since 1970, and {time} looks like seconds"
        ))),
        _ => Ok((ttl.map(ttl_ms).transpose()?, at_ms)),
    }
}

fn ttl_ms(seconds: u64) -> Result<u64> {
    if !(1..=MAX_TTL_SECONDS).contains(&seconds) {
        return Err(Error::invalid(
            "ttl is a whole number of seconds from 1 to a hundred years; leave it out for an object that stays",
        ));
    }
    Ok(seconds * 1_000)
}

pub struct Parser<'a> {
    body: &'a Bytes,
    encoding: Encoding,
    limits: &'a Limits,
    isolation: Isolation,
    principal: Principal,
    transcoded_bytes: Cell<usize>,
    names: RefCell<Vec<Arc<str>>>,
}

impl<'a> Parser<'a> {
    pub fn new(
        body: &'a Bytes,
        encoding: Encoding,
        limits: &'a Limits,
        isolation: Isolation,
        principal: Principal,
    ) -> Self {
        let (transcoded_bytes, names) = Default::default();
        Self { body, encoding, limits, isolation, principal, transcoded_bytes, names }
    }

    /// The JSON that has been made of MessagePack values.
    pub fn transcoded_bytes(&self) -> usize {
        self.transcoded_bytes.get()
    }

    pub fn steps(&self) -> Result<Vec<Step>> {
        let shortcut = || repeats::calls(self, self.body, self.limits.max_operations);
        (self.encoding == Encoding::Json)
            .then(shortcut)
            .flatten()
            .map_or_else(|| self.any_steps(), Ok)
    }

    fn any_steps(&self) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        let mut push = |fields| {
            let (index, most) = (steps.len(), self.limits.max_operations);
            if index == most {
                return Err(Error::limit("the number of operations", "max_operations", most));
            }
            let step = self.step(fields);
            steps.push(step.map_err(|error| {
                Error::new(error.code, format!("operation {index}: {}", error.message))
            })?);
            Ok(())
        };
        match self.encoding {
            Encoding::Json => each_in_json(self.body, &mut push)?,
            Encoding::MessagePack => each_in_message_pack(self.body, self.limits, &mut push)?,
        }
        Ok(steps)
    }

    fn step(&self, mut fields: Fields<'a>) -> Result<Step> {
        let fields = &mut fields;
        let op = self.lent_text(fields, Field::Op)?.ok_or_else(|| missing("op"))?;
        let step = match &op[..] {
            b"call" => Step::Call(self.call(fields)?),
            b"get" => Step::Get { key: self.key(fields)? },
            b"set" => {
                let key = self.key(fields)?;
                let value = Value::Whole(self.value(fields)?.ok_or_else(|| missing("value"))?);
                let mut time =
                    |field| self.typed::<Option<u64>>(fields, field).map(Option::flatten);
                let (ttl_ms, expires_at_ms) = expiry(time(Field::Ttl)?, time(Field::ExpiresAtMs)?)?;
                Step::Set { key, value, ttl_ms, condition: None, expires_at_ms }
            }
            b"delete" => Step::Delete { key: self.key(fields)?, condition: None },
            b"add" => Step::Add {
                key: self.key(fields)?,
                delta: self.typed(fields, Field::Delta)?.ok_or_else(|| missing("delta"))?,
            },
            b"read" | b"write" | b"scan" => Step::Ranged(Box::new(self.ranged(&op, fields)?)),
            b"check" if fields.0[Field::Count as usize].is_some() => {
                Step::Ranged(Box::new(self.ranged(&op, fields)?))
            }
            b"check" if let Some(name) = self.text(fields, Field::Lock)? => {
                let owner = self.text(fields, Field::Owner)?.ok_or_else(|| missing("owner"))?;
                Step::CheckLock { name, owner }
            }
            b"check" => Step::Check { key: self.key(fields)?, expected: self.expected(fields)? },
            _ => {
                return Err(Error::invalid(format!(
                    "\"op\" is one of call, get, set, delete, add, read, write, scan and check, not \"{}\"",
                    op[..op.len().min(64)].escape_ascii()
                )));
            }
        };
        match fields.0.iter().position(Option::is_some) {
            Some(unused) => Err(Error::invalid(format!(
                "{:?} has no place in this {}",
                NAMES[unused],
                op.escape_ascii()
            ))),
            None => Ok(step),
        }
    }

    fn ranged(&self, op: &[u8], fields: &mut Fields<'a>) -> Result<Ranged> {
        Ok(match op {
            b"read" => Ranged::Read {
                key: self.key(fields)?,
                offset: self.typed(fields, Field::Offset)?.unwrap_or(0),
                length: self.typed(fields, Field::Length)?.ok_or_else(|| missing("length"))?,
            },
            b"write" => Ranged::Write {
                key: self.key(fields)?,
                offset: self.typed(fields, Field::Offset)?.ok_or_else(|| missing("offset"))?,
                value: self.value(fields)?.ok_or_else(|| missing("value"))?,
            },
            b"scan" => Ranged::Scan {
                keys: self.keys(fields)?,
                limit: self.typed(fields, Field::Limit)?.map_or(1_000, NonZeroU32::get),
                keys_only: self.typed(fields, Field::KeysOnly)?.unwrap_or(false),
            },
            _ => Ranged::Check {
                keys: self.keys(fields)?,
                count: self.typed(fields, Field::Count)?.ok_or_else(|| missing("count"))?,
                version: self.version(fields)?.unwrap_or(Version::MAX),
            },
        })
    }

    fn keys(&self, fields: &mut Fields<'a>) -> Result<Keys> {
        let start = self.bytes(fields, Field::Start, Field::StartBase64)?.unwrap_or_default();
        Ok(Keys { start, end: self.bytes(fields, Field::End, Field::EndBase64)? })
    }

    fn call(&self, fields: &mut Fields<'a>) -> Result<Call> {
        let module = self.name(fields, Field::Module)?;
        let function = self.name(fields, Field::Function)?;
        let argument = self.argument(fields.0[Field::Args as usize].take().unwrap_or_default())?;
        Ok(Call {
            module,
            function,
            argument,
            isolation: self.isolation,
            principal: self.principal.clone(),
        })
    }

    fn name(&self, fields: &mut Fields<'a>, field: Field) -> Result<Arc<str>> {
        let (what, mut names) = (NAMES[field as usize], self.names.borrow_mut());
        let text = self.lent_text(fields, field)?.ok_or_else(|| missing(what))?;
        if let Some(known) = names.iter().find(|name| name.as_bytes() == &*text) {
            return Ok(known.clone());
        }
        let name = Arc::from(String::from_utf8_lossy(&text));
        check_name(what, &name)?;
        if names.len() < SHARED_NAMES {
            names.push(name.clone());
        }
        Ok(name)
    }

    fn argument(&self, raw: &'a [u8]) -> Result<Payload> {
        self.encoding.check_nesting(raw, self.limits)?;
        Ok(Payload { format: self.encoding.format(), body: self.body.slice_ref(raw) })
    }

    fn version(&self, fields: &mut Fields<'a>) -> Result<Option<Version>> {
        let Some(text) = self.text(fields, Field::Version)? else { return Ok(None) };
        let version = str::from_utf8(&text).ok().and_then(|text| text.parse().ok());
        let unfit = || Error::invalid("\"version\" is a string of digits, as a reply gave it");
        version.map(Version).ok_or_else(unfit).map(Some)
    }

    fn expected(&self, fields: &mut Fields<'a>) -> Result<Expected> {
        if let Some(version) = self.version(fields)? {
            return Ok(Expected::Version(version));
        }
        match self.value(fields)? {
            Some(value) => Ok(Expected::Value(value)),
            None => self.typed(fields, Field::Exists)?.map(Expected::Exists).ok_or_else(|| {
                Error::invalid("a check takes one of \"version\", \"value\" and \"exists\"")
            }),
        }
    }

    fn key(&self, fields: &mut Fields<'a>) -> Result<Bytes> {
        self.bytes(fields, Field::Key, Field::KeyBase64)?.ok_or_else(|| missing("key"))
    }

    fn bytes(&self, fields: &mut Fields<'a>, plain: Field, coded: Field) -> Result<Option<Bytes>> {
        match self.text(fields, plain)? {
            Some(bytes) => Ok(Some(bytes)),
            None => self.base64(fields, coded),
        }
    }

    /// A string's text, or any other value as JSON.
    fn value(&self, fields: &mut Fields<'a>) -> Result<Option<Bytes>> {
        let Some(raw) = fields.0[Field::Value as usize] else {
            return self.base64(fields, Field::ValueBase64);
        };
        if self.is_text(raw) {
            return self.text(fields, Field::Value);
        }
        self.encoding.check_nesting(raw, self.limits)?;
        fields.0[Field::Value as usize] = None;
        if self.encoding == Encoding::Json {
            return Ok(Some(self.body.slice_ref(raw)));
        }
        let (mut json, most) = (Vec::new(), self.limits.max_transaction);
        match transcode(raw, Encoding::Json, &mut json, most - self.transcoded_bytes()) {
            Ok(()) => self.transcoded_bytes.update(|bytes| bytes + json.len()),
            Err(Refusal::Unfit(cause)) => return Err(misfit(Field::Value, cause)),
            Err(Refusal::TooLarge) => {
                return Err(Error::limit("the JSON of the values so far", "max_transaction", most));
            }
        }
        Ok(Some(json.into()))
    }

    fn base64(&self, fields: &mut Fields<'a>, field: Field) -> Result<Option<Bytes>> {
        let decode = |text| BASE64.decode(text).map_err(|error| misfit(field, error));
        Ok(self.text(fields, field)?.map(decode).transpose()?.map(Bytes::from))
    }

    /// A string, or in MessagePack also binary.
    fn text(&self, fields: &mut Fields<'a>, field: Field) -> Result<Option<Bytes>> {
        Ok(self.lent_text(fields, field)?.map(|text| match text {
            Cow::Borrowed(text) => self.body.slice_ref(text),
            Cow::Owned(text) => text.into(),
        }))
    }

    fn lent_text(&self, fields: &mut Fields<'a>, field: Field) -> Result<Option<Cow<'a, [u8]>>> {
        let Some(mut raw) = fields.0[field as usize] else { return Ok(None) };
        let text = match (self.encoding, raw) {
            (Encoding::Json, [b'"', plain @ .., b'"']) if memchr(b'\\', plain).is_none() => {
                Some(plain)
            }
            (Encoding::Json, [b'"', ..]) => {
                return Ok(self.typed::<String>(fields, field)?.map(|it| it.into_bytes().into()));
            }
            (Encoding::Json, _) => None,
            (Encoding::MessagePack, _) => next_text(&mut raw),
        };
        fields.0[field as usize] = None;
        text.map(|text| Some(text.into())).ok_or_else(|| misfit(field, "it must be a string"))
    }

    fn is_text(&self, mut raw: &[u8]) -> bool {
        match self.encoding {
            Encoding::Json => raw.starts_with(b"\""),
            Encoding::MessagePack => next_text(&mut raw).is_some(),
        }
    }

    fn typed<T: DeserializeOwned>(
        &self,
        fields: &mut Fields<'a>,
        field: Field,
    ) -> Result<Option<T>> {
        fields.0[field as usize]
            .take()
            .map(|raw| self.encoding.parse(raw).map_err(|cause| misfit(field, cause)))
            .transpose()
    }
}

fn missing(name: &str) -> Error {
    Error::invalid(format!("{name:?} is missing"))
}

fn misfit(field: Field, cause: impl fmt::Display) -> Error {
    Error::invalid(format!("{:?} does not fit: {cause}", NAMES[field as usize]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use atoll_model::codec;
    use serde_json::json;

    fn parse(encoding: Encoding, body: Vec<u8>) -> Result<Vec<Step>> {
        Parser::new(
            &body.into(),
            encoding,
            &Limits::default(),
            Isolation::default(),
            Principal::default(),
        )
        .steps()
    }

    fn sample() -> serde_json::Value {
        json!([
            {"op": "set", "key": "a\"é", "value": {"n": [1, null]}, "ttl": 5},
            {"op": "set", "key_base64": "/w==", "value": ""},
            {"op": "add", "key": "n", "delta": -3},
            {"op": "check", "key": "n", "version": "18446744073709551615"},
            {"op": "check", "key": "n", "value": null},
            {"op": "check", "key": "n", "exists": false},
            {"op": "get", "key": "n"},
            {"op": "delete", "key": "n"},
            {"op": "read", "key": "n", "offset": 1, "length": 2},
            {"op": "write", "key": "n", "offset": 1, "value": "x"},
            {"op": "scan", "start": "a", "end_base64": "/w==", "limit": 2, "keys_only": true},
            {"op": "check", "start": "a", "end": "b", "count": 0, "version": "7"},
            {"op": "check", "lock": "l", "owner": "me"},
        ])
    }

    #[test]
    fn both_encodings_give_the_same_steps() {
        let [json, packed] = [Encoding::Json, Encoding::MessagePack]
            .map(|it| parse(it, it.encode(&sample())).unwrap());
        assert_eq!(codec::encode(&json), codec::encode(&packed));
        let Step::Set { key, value: Value::Whole(value), ttl_ms, .. } = &json[0] else { panic!() };
        assert_eq!(
            (&key[..], &value[..], *ttl_ms),
            ("a\"é".as_bytes(), &br#"{"n":[1,null]}"#[..], Some(5_000))
        );
    }

    #[test]
    fn a_damaged_body_is_the_clients_fault_and_a_cut_one_never_passes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for encoding in [Encoding::Json, Encoding::MessagePack] {
            let whole = encoding.encode(&sample());
            for _ in 0..3_000 {
                let (mut body, at) = (whole.clone(), rng.usize(..whole.len()));
                assert!(parse(encoding, body[..at].to_vec()).is_err());
                body[at] = rng.u8(..);
                if let Err(error) = parse(encoding, body) {
                    assert_eq!(error.code.status(), 400, "{error}");
                }
            }
        }
    }

    #[test]
    fn a_refusal_names_the_operation_and_the_field() {
        for (operation, wanted) in [
            (json!({"op": "get"}), "operation 0: \"key\" is missing"),
            (json!({"op": "get", "key": "a", "ttl": 1}), "\"ttl\" has no place in this get"),
            (json!({"op": "set", "key": "a", "value": 1, "expires_at_ms": 9}), "like seconds"),
            (json!({"op": "set", "key": "a", "value": 1, "ttl": 1, "expires_at_ms": 9}), "both"),
            (json!({"op": "get", "kye": "a"}), "unknown field `kye`"),
            (json!({"op": "add", "key": "a", "delta": 1.5}), "\"delta\" does not fit"),
            (json!({"op": "check", "key": "a", "version": 7}), "it must be a string"),
        ] {
            let error = parse(Encoding::Json, Encoding::Json.encode(&[operation])).err().unwrap();
            assert!(error.message.contains(wanted), "{error}");
        }
    }
}
