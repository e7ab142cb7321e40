//! Plain text as an argument or a result, in the encodings that editors save.

use crate::payload::invalid_argument;
use crate::{Argument, Format, Payload, Reply, Result};
use std::borrow::Cow;
use std::ops::Deref;

/// An argument or a result that is plain text.
///
/// As an argument it is the body under any label, so `curl --data-binary @FILE` works. A body that
/// is one JSON or MessagePack string, and is labelled so, is unquoted; that is how text comes in a
/// batch. The text must be UTF-8, or UTF-16 with a byte-order mark. The mark is dropped. A NUL is
/// refused, since UTF-16 without a mark would pass for UTF-8; take such a body as [`crate::Bytes`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Text(pub String);

impl Text {
    /// Reads a file's bytes: UTF-8, or UTF-16 with a byte-order mark. The mark is dropped.
    pub fn from_file(bytes: Vec<u8>) -> Result<Self> {
        Ok(Self(decode(&bytes)?.into_owned()))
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
        let body = std::mem::take(&mut payload.body);
        let unquoted = match payload.format {
            Format::MessagePack => rmp_serde::from_slice::<&[u8]>(&body).ok().map(Vec::from),
            Format::Json => serde_json::from_str::<String>(&decode(&body)?).ok().map(Vec::from),
            Format::Text | Format::Bytes => None,
        };
        Self::from_file(unquoted.unwrap_or(body))
    }
}

/// Does what the host's interface `text` does, without the cost of a call to the host.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(bytes);
    let fault = if text.contains('\0') {
        "the text has a NUL, as UTF-16 without a byte-order mark has".into()
    } else if is_damaged {
        let sound_lines = text.split('\n').take_while(|line| !line.contains('\u{fffd}'));
        format!("line {} of the text is not {}", sound_lines.count() + 1, encoding.name())
    } else {
        return Ok(text);
    };
    Err(invalid_argument(format_args!("{fault}; save it as UTF-8")))
}

impl Reply for Text {
    fn encode(self, _: Format) -> Result<Payload> {
        Ok(Payload { format: Format::Text, body: self.0.into_bytes() })
    }
}
