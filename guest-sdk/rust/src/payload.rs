//! Arguments and results, and how they are encoded.

use crate::{Error, Result};
use serde::{Deserialize, Serialize};
use std::fmt::Display;

/// How a [`Payload`] is encoded, as its sender labelled it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// JSON, or anything that was not labelled otherwise.
    Json,
    /// MessagePack.
    MessagePack,
    /// Plain text.
    Text,
    /// Raw bytes.
    Bytes,
}

/// An argument or a result as it travels.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payload {
    /// What the sender says that `body` is.
    pub format: Format,
    /// The encoded value.
    pub body: Vec<u8>,
}

/// What a function can take: any [`Deserialize`] type, [`Text`](crate::Text) or [`Bytes`].
///
/// A `Deserialize` type is read as MessagePack under that label, and as JSON under any other. It
/// may borrow from the request. An empty body stands for `null`, and `null` for `{}` if the type
/// has no use for it.
pub trait Argument<'a>: Sized {
    /// Decodes the request's body, which it may rewrite or take.
    fn decode(payload: &'a mut Payload) -> Result<Self>;
}

/// What a function can return: any [`Serialize`] type, [`Text`](crate::Text) or [`Bytes`].
///
/// A `Serialize` type goes out as MessagePack if the request was, and otherwise as JSON.
pub trait Reply {
    /// Encodes the result of a request that was in the given format.
    fn encode(self, request: Format) -> Result<Payload>;
}

/// If `body` starts with a byte-order mark, rewrites it as UTF-8 without one.
pub(crate) fn resolve_byte_order_mark(body: &mut Vec<u8>) -> Result<()> {
    *body = match body.as_slice() {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => return Ok(()),
    };
    Ok(())
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (pairs, odd) = bytes.as_chunks();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if odd.is_empty() => Ok(text.into_bytes()),
        _ => Err(invalid_argument("the text starts as UTF-16 but is damaged; save it as UTF-8")),
    }
}

pub(crate) fn invalid_argument(cause: impl Display) -> Error {
    Error::with_code("invalid_argument", format!("the argument does not fit: {cause}"))
}

impl<'a, T: Deserialize<'a>> Argument<'a> for T {
    fn decode(payload: &'a mut Payload) -> Result<Self> {
        const NIL: u8 = 0xc0;
        let packed = payload.format == Format::MessagePack;
        if !packed {
            resolve_byte_order_mark(&mut payload.body)?;
        }
        let body = payload.body.as_slice();
        match (packed, body) {
            (true, [] | [NIL]) => from_nothing(),
            (true, _) => rmp_serde::from_slice(body).map_err(invalid_argument),
            _ if matches!(body.trim_ascii(), b"" | b"null") => from_nothing(),
            // One check of the whole text is much cheaper than one for each string in it.
            _ => match str::from_utf8(body) {
                Ok(text) => serde_json::from_str(text).map_err(invalid_argument),
                Err(_) => serde_json::from_slice(body).map_err(invalid_argument),
            },
        }
    }
}

fn from_nothing<'a, T: Deserialize<'a>>() -> Result<T> {
    let parse = serde_json::from_slice;
    parse(b"null").or_else(|_| parse(b"{}")).map_err(invalid_argument)
}

impl<T: Serialize> Reply for T {
    fn encode(self, request: Format) -> Result<Payload> {
        Ok(match request {
            Format::MessagePack => {
                Payload { format: request, body: rmp_serde::to_vec_named(&self)? }
            }
            _ => Payload { format: Format::Json, body: serde_json::to_vec(&self)? },
        })
    }
}

/// An argument or a result that is the body itself, untouched.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bytes(pub Vec<u8>);

impl Argument<'_> for Bytes {
    fn decode(payload: &mut Payload) -> Result<Self> {
        Ok(Self(std::mem::take(&mut payload.body)))
    }
}

impl Reply for Bytes {
    fn encode(self, _: Format) -> Result<Payload> {
        Ok(Payload { format: Format::Bytes, body: self.0 })
    }
}
