//! Cuts a list of operations, in JSON or MessagePack, into their fields.

use super::encoding::{next_value, too_deep, without_mark};
use atoll_model::{Error, Limits, Result};
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use std::fmt;

/// Declares [`Field`] and [`NAMES`] in one order.
macro_rules! fields {
    ($($field:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, Deserialize)]
        #[serde(field_identifier)]
        pub enum Field { $(#[serde(rename = $name)] $field,)* }

        pub const NAMES: &[&str] = &[$($name,)*];
    };
}

fields! {
    Op = "op",
    Module = "module",
    Function = "function",
    Args = "args",
    Key = "key",
    KeyBase64 = "key_base64",
    Value = "value",
    ValueBase64 = "value_base64",
    Ttl = "ttl",
    Delta = "delta",
    Version = "version",
    Exists = "exists",
    ExpiresAtMs = "expires_at_ms",
    Offset = "offset",
    Length = "length",
    Start = "start",
    StartBase64 = "start_base64",
    End = "end",
    EndBase64 = "end_base64",
    Limit = "limit",
    KeysOnly = "keys_only",
    Count = "count",
    Lock = "lock",
    Owner = "owner",
}

/// One operation's fields, each still encoded.
#[derive(Default)]
pub struct Fields<'a>(pub [Option<&'a [u8]>; NAMES.len()]);

impl<'a> Fields<'a> {
    pub fn argument(&self) -> Option<&'a [u8]> {
        self.0[Field::Args as usize]
    }
}

fn no_list(cause: impl fmt::Display) -> Error {
    let cause: String = cause.to_string().chars().take(300).collect();
    Error::invalid(format!("the body is not a list of operations: {cause}"))
}

pub fn each_in_message_pack<'a>(
    mut rest: &'a [u8],
    limits: &Limits,
    push: &mut dyn FnMut(Fields<'a>) -> Result<()>,
) -> Result<()> {
    let next = |rest: &mut &'a [u8]| {
        next_value(rest, limits.max_nesting).map_err(|error| match error {
            rmp_serde::decode::Error::DepthLimitExceeded => too_deep(limits),
            _ => no_list(error),
        })
    };
    for _ in 0..rmp::decode::read_array_len(&mut rest).map_err(no_list)? {
        let mut fields = Fields::default();
        for _ in 0..rmp::decode::read_map_len(&mut rest).map_err(no_list)? {
            let field: Field = rmp_serde::from_slice(next(&mut rest)?).map_err(no_list)?;
            fields.0[field as usize] = Some(next(&mut rest)?);
        }
        push(fields)?;
    }
    if rest.is_empty() { Ok(()) } else { Err(no_list("more follows the list")) }
}

pub fn each_in_json<'a>(
    body: &'a [u8],
    push: &mut dyn FnMut(Fields<'a>) -> Result<()>,
) -> Result<()> {
    let mut list = List { push, refusal: None };
    let mut decoder = serde_json::Deserializer::from_str(
        simdutf8::compat::from_utf8(without_mark(body)).map_err(no_list)?,
    );
    let parsed = decoder.deserialize_seq(&mut list).and_then(|()| decoder.end());
    parsed.map_err(|error| list.refusal.unwrap_or_else(|| no_list(error)))
}

/// Hands on each operation as it is read, so that a list past the limit costs no memory.
struct List<'a, 'p> {
    push: &'p mut dyn FnMut(Fields<'a>) -> Result<()>,
    refusal: Option<Error>,
}

impl<'a> Visitor<'a> for &mut List<'a, '_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<(), A::Error> {
        while let Some(fields) = list.next_element()? {
            (self.push)(fields)
                .map_err(|refusal| de::Error::custom(self.refusal.insert(refusal)))?;
        }
        Ok(())
    }
}

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(decoder: D) -> Result<Self, D::Error> {
        decoder.deserialize_map(Self::default())
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an operation, such as {\"op\": \"get\", \"key\": \"a\"}")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((field, raw)) = map.next_entry::<Field, &RawValue>()? {
            self.0[field as usize] = Some(raw.get().as_bytes());
        }
        Ok(self)
    }
}
