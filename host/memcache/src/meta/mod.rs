//! The meta commands: a key, then flags that say what to do and what to tell.

mod flags;
mod parse;
mod reply;

pub use parse::parse;
pub use reply::reply;

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

impl Verb {
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"mg" => Self::Get,
            b"ms" => Self::Set,
            b"md" => Self::Delete,
            b"ma" => Self::Arithmetic,
            b"me" => Self::Debug,
            _ => return None,
        })
    }
}

/// What the reply repeats of its request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Echo {
    verb: Verb,
    /// As it was sent, which may be in base64.
    key: Bytes,
    /// As they were sent, since the reply keeps their order.
    flags: Bytes,
    is_base64: bool,
    is_quiet: bool,
    with_value: bool,
    /// The version whose value the client has already.
    known_version: Option<u64>,
}
