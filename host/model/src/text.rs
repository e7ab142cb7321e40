//! Text: as editors and shells save it, and as it stands for bytes.

use base64::engine;
use std::borrow::Cow;
use std::sync::LazyLock;

cfg_select! {
    any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")) => {
        /// Standard base64, for values that may be large.
        pub static BASE64: LazyLock<engine::Simd> =
            LazyLock::new(|| engine::Simd::standard(engine::general_purpose::PAD));
    }
    _ => {
        /// Standard base64.
        pub static BASE64: LazyLock<engine::GeneralPurpose> =
            LazyLock::new(|| engine::general_purpose::STANDARD);
    }
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark. A NUL is refused: no text
/// has one, and UTF-16 with no mark would otherwise pass for UTF-8. The error says what to do.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let fault = if text.contains('\0') {
        "the text has a NUL, as binary files and UTF-16 without a byte-order mark have".into()
    } else if is_malformed {
        let sound = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
        let line = sound.replace("\r\n", "\n").split(['\r', '\n']).count();
        format!("line {line} of the text is not {}", encoding.name())
    } else {
        return Ok(text);
    };
    Err(format!("{fault}; save it as UTF-8"))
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
            (&b"\0asm"[..], "has a NUL"),
            (b"\xe9\0a\0", "UTF-16 without a byte-order mark"),
            (b"a\nb\r\nc\rcaf\xe9", "line 4 of the text is not UTF-8"),
            (b"\xff\xfea\0b", "line 1 of the text is not UTF-16LE"),
        ] {
            let message = decode_text(bytes).unwrap_err();
            assert!(message.contains(cause), "{message}");
        }
    }
}
