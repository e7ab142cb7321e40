//! Turning text files, as editors save them, into the UTF-8 that Atoll takes.

use crate::{Error, Result};

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark. A zero byte is refused:
/// no text has one, and UTF-16 with no mark would otherwise pass for UTF-8.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        let message = "it has zero bytes, as binary files and UTF-16 with no byte-order mark do";
        return Err(Error::input(format!("{message}; save it as UTF-8")));
    }
    if is_malformed {
        return Err(Error::input(format!("it is not valid {}; save it as UTF-8", encoding.name())));
    }
    Ok(text.into_owned())
}

#[cfg(test)]
mod tests {
    use super::decode_text;

    #[test]
    fn every_encoding_gives_the_same_text() {
        for bytes in [
            &b"\xc3\xa9a"[..],
            b"\xef\xbb\xbf\xc3\xa9a",
            b"\xff\xfe\xe9\0a\0",
            b"\xfe\xff\0\xe9\0a",
        ] {
            assert_eq!(decode_text(bytes).unwrap(), "éa");
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_the_cause() {
        for (bytes, cause) in [
            (&b"\0asm"[..], "zero bytes"),
            (b"\xe9\0a\0", "UTF-16 with no byte-order mark"),
            (b"caf\xe9", "not valid UTF-8"),
            (b"\xff\xfea\0b", "not valid UTF-16LE"),
        ] {
            let message = decode_text(bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
