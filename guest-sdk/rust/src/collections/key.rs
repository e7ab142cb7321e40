//! The types that can key a collection.

use std::borrow::Cow;

/// A key of a [`Map`](crate::Map) or of [`Counters`](crate::Counters): `str`, `[u8]`, `u64`, or a
/// type of your own. Collections iterate in the order of the encoded bytes.
pub trait Key: ToOwned {
    /// The bytes that follow the collection's prefix.
    fn encode(&self) -> Cow<'_, [u8]>;

    /// The key that encodes to `bytes`, if there is one.
    fn decode(bytes: &[u8]) -> Option<Self::Owned>;
}

impl Key for str {
    fn encode(&self) -> Cow<'_, [u8]> {
        self.as_bytes().into()
    }

    fn decode(bytes: &[u8]) -> Option<String> {
        str::from_utf8(bytes).ok().map(str::to_owned)
    }
}

impl Key for [u8] {
    fn encode(&self) -> Cow<'_, [u8]> {
        self.into()
    }

    fn decode(bytes: &[u8]) -> Option<Vec<u8>> {
        Some(bytes.to_vec())
    }
}

/// Twenty digits, which are readable and sort as the numbers do.
impl Key for u64 {
    fn encode(&self) -> Cow<'_, [u8]> {
        format!("{self:020}").into_bytes().into()
    }

    fn decode(bytes: &[u8]) -> Option<u64> {
        str::from_utf8(bytes).ok()?.parse().ok()
    }
}
