//! A request for a guest's `wasi:http` handler, and its response.
//!
//! They travel as the argument and the result of a call to [`FUNCTION`], so whatever holds of calls
//! holds of them.

use crate::{Error, Format, Payload, Result, codec};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

/// Stands for the handler. No guest's function can have this name, and no client can call it.
pub const FUNCTION: &str = "wasi:http";

/// Names in lower case, with their values.
pub type Headers<'a> = Vec<(&'a str, &'a Bytes)>;

#[derive(Serialize, Deserialize)]
pub struct Request<'a> {
    pub method: &'a str,
    pub is_https: bool,
    pub authority: &'a str,
    /// The path below the module's route, and the query.
    pub target: &'a str,
    #[serde(borrow)]
    pub headers: Headers<'a>,
    pub body: &'a Bytes,
}

#[derive(Serialize, Deserialize)]
pub struct Response<'a> {
    pub status: u16,
    #[serde(borrow)]
    pub headers: Headers<'a>,
    pub body: &'a Bytes,
}

/// A request or a response as a payload.
pub fn pack(message: &impl Serialize) -> Payload {
    Payload { format: Format::Bytes, body: codec::encode(message).into() }
}

/// The reverse of [`pack`].
pub fn unpack<'a, T: Deserialize<'a>>(payload: &'a Payload) -> Result<T> {
    codec::decode(&payload.body).map_err(|_| Error::internal("an HTTP message is damaged"))
}
