//! Arguments and results, and how they are encoded.

use crate::{Error, Result, finite, text};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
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
    /// Decodes the request's body, which it may take.
    fn decode(payload: &'a mut Payload) -> Result<Self>;
}

/// What a function can return: any [`Serialize`] type, [`Text`](crate::Text) or [`Bytes`].
///
/// A `Serialize` type goes out as MessagePack if the request was, and otherwise as JSON.
pub trait Reply {
    /// Encodes the result of a request that was in the given format.
    fn encode(self, request: Format) -> Result<Payload>;
}

pub(crate) fn invalid_argument(cause: impl Display) -> Error {
    Error::with_code("invalid_argument", format!("the argument does not fit: {cause}"))
}

impl<'a, T: Deserialize<'a>> Argument<'a> for T {
    fn decode(payload: &'a mut Payload) -> Result<Self> {
        const NIL: u8 = 0xc0;
        if payload.format == Format::MessagePack {
            return match payload.body.as_slice() {
                [] | [NIL] => from_nothing(),
                body => rmp_serde::from_slice(body).map_err(invalid_argument),
            };
        }
        let text = match text::decode(&payload.body)? {
            Cow::Borrowed(text) => text,
            // The argument may borrow from it. The host resets all memory after the call.
            Cow::Owned(text) => text.leak(),
        };
        match text.trim_ascii() {
            "" | "null" => from_nothing(),
            _ => serde_json::from_str(text).map_err(invalid_argument),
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
            _ => {
                let body = serde_json::to_vec(&self)?;
                finite::check(&self, &body)?;
                Payload { format: Format::Json, body }
            }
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
