//! Plain text as an argument or a result, in the encodings that editors save.

use crate::payload::{invalid_argument, resolve_byte_order_mark};
use crate::{Argument, Format, Payload, Reply, Result};
use std::ops::Deref;

/// An argument or a result that is plain text.
///
/// As an argument it is the body under any label, so `curl --data-binary @FILE` works. A body that
/// is one JSON or MessagePack string, and is labelled so, is unquoted; that is how text comes in a
/// batch. The text must be UTF-8, or UTF-16 with a byte-order mark. The mark is dropped.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(pub String);

impl Text {
    /// Reads a file's bytes: UTF-8, or UTF-16 with a byte-order mark. The mark is dropped.
    pub fn from_file(mut bytes: Vec<u8>) -> Result<Self> {
        resolve_byte_order_mark(&mut bytes)?;
        from_utf8(bytes).map(Self)
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Argument<'_> for Text {
    fn decode(payload: &mut Payload) -> Result<Self> {
        let mut body = std::mem::take(&mut payload.body);
        if payload.format == Format::MessagePack
            && let Ok(Some(inner)) = rmp_serde::from_slice::<Option<&[u8]>>(&body)
        {
            body = inner.to_vec();
        }
        resolve_byte_order_mark(&mut body)?;
        if payload.format == Format::Json
            && let Ok(unquoted) = serde_json::from_slice::<String>(&body)
        {
            body = unquoted.into_bytes();
            resolve_byte_order_mark(&mut body)?;
        }
        from_utf8(body).map(Self)
    }
}

fn from_utf8(bytes: Vec<u8>) -> Result<String> {
    String::from_utf8(bytes).map_err(|error| {
        let offset = error.utf8_error().valid_up_to();
        let line = 1 + error.as_bytes()[..offset].iter().filter(|&&byte| byte == b'\n').count();
        invalid_argument(format_args!(
            "the text is not UTF-8 at byte {offset}, on line {line}; save it as UTF-8"
        ))
    })
}

impl Reply for Text {
    fn encode(self, _: Format) -> Result<Payload> {
        Ok(Payload { format: Format::Text, body: self.0.into_bytes() })
    }
}
