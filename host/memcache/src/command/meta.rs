//! The meta commands: a key, then flags that say what to do and what to tell.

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
    pub verb: Verb,
    /// As it was sent, which may be in base64.
    pub key: Bytes,
    /// As they were sent, since the reply keeps their order.
    pub flags: Bytes,
    pub is_base64: bool,
    pub is_quiet: bool,
    pub with_value: bool,
    /// The version whose value the client has already.
    pub known_version: Option<u64>,
}
