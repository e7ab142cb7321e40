//! Turning text files, as editors save them, into the UTF-8 that Atoll takes.

use crate::{Error, Result};

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark. Text with a NUL is refused.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    atoll_model::decode_text(bytes).map(String::from).map_err(Error::input)
}
