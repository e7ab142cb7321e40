//! The encoding of log entries, stored records and peer messages: compact MessagePack.
//!
//! Structs are arrays and enums go by variant name. So a later release may add a variant, or a
//! last field with `#[serde(default)]`, but must not reorder fields or rename a variant.

use serde::{Deserialize, Serialize};

pub use rmp_serde::decode::Error as DecodeError;

/// Appends `value` to `buffer`.
pub fn encode_into<T: Serialize + ?Sized>(buffer: &mut Vec<u8>, value: &T) {
    rmp_serde::encode::write(buffer, value)
        .expect("our types encode, and a vector takes any write");
}

/// Encodes `value`.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(128);
    encode_into(&mut buffer, value);
    buffer
}

/// The length of `value` once encoded.
pub fn encoded_len<T: Serialize + ?Sized>(value: &T) -> usize {
    struct Counter(usize);
    impl std::io::Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    rmp_serde::encode::write(&mut counter, value).expect("our types encode");
    counter.0
}

/// Decodes a value, which may borrow from `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, DecodeError> {
    rmp_serde::from_slice(bytes)
}
