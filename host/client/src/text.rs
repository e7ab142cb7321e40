//! Turning text files, as editors save them, into the UTF-8 that Atoll takes.

/// Decodes UTF-8, or UTF-16 with a byte-order mark, and drops the mark. Gives `None` for anything
/// else, and for bytes that hold a NUL, which mark a binary file.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => std::str::from_utf8(rest).ok()?.to_owned(),
    };
    (!text.contains('\0')).then_some(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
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
            assert_eq!(decode_text(bytes).as_deref(), Some("éa"));
        }
    }

    #[test]
    fn binary_and_cut_off_files_are_not_text() {
        for bytes in [&b"\0asm"[..], b"\x89PNG", b"\xff\xfea\0b"] {
            assert_eq!(decode_text(bytes), None);
        }
    }
}
